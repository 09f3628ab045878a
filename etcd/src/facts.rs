//! How etcd is: its members, its size, its alarms, and what it lets us do. Asking changes nothing.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::{Instant, timeout_at};
use tonic::{Code, Status};

use crate::Client;
use crate::api::{
    self, AlarmResponse, CompactionRequest, Compare, MemberListResponse, Operation, RangeRequest,
    StatusResponse, TxnRequest,
};
use crate::client::{Member, describe};
use crate::gauges::Gauges;

/// What etcd takes when it is given none.
pub const DEFAULT_QUOTA_BYTES: u64 = 2 << 30;
/// A key that is never written.
const PROBE: &str = "probe";

/// What is `None` was not told in time, or is not told to our user.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Facts {
    /// Those that the settings name, in that order.
    pub members: Vec<MemberFacts>,
    /// How many members vote, whether or not the settings name them.
    pub voters: Option<usize>,
    pub alarms: Option<BTreeSet<Alarm>>,
    /// To read and write the cluster's keys.
    pub access: Option<Permission>,
    /// Without it etcd keeps all history, and fills.
    pub compaction: Option<Permission>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MemberFacts {
    pub address: String,
    /// Why it does not answer for the cluster. One that has lost the majority does not.
    pub problem: Option<String>,
    pub database_bytes: Option<u64>,
    /// With TLS, only etcd 3.6 and later tell it.
    pub quota_bytes: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Alarm {
    /// It takes no writes until the alarm is disarmed.
    Full,
    Corrupt,
    /// Of a kind that this release does not know.
    Other,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Permission {
    Granted,
    /// With etcd's reason.
    Denied(String),
}

/// Asks all members side by side, and returns within `patience`.
pub async fn inspect(client: &Client, patience: Duration) -> Facts {
    let deadline = Instant::now() + patience;
    let views = join_all(client.members().map(|member| view_of(client, member, deadline))).await;
    views.into_iter().fold(Facts::default(), |all, one| Facts {
        members: [all.members, one.members].concat(),
        voters: all.voters.or(one.voters),
        alarms: all.alarms.or(one.alarms),
        access: stricter(all.access, one.access),
        compaction: stricter(all.compaction, one.compaction),
    })
}

/// Members of different releases may differ, and any of them may be asked.
fn stricter(one: Option<Permission>, other: Option<Permission>) -> Option<Permission> {
    if one == Some(Permission::Granted) { other.or(one) } else { one.or(other) }
}

/// The refusal, or else the failure, of a request that the user may not be allowed to make.
fn permission(outcome: Result<(), Status>) -> Result<Permission, Status> {
    match outcome {
        Ok(()) => Ok(Permission::Granted),
        Err(status) => match status.code() {
            // A wrong password and a missing user are invalid arguments. A user without authentication fails a precondition.
            Code::PermissionDenied
            | Code::Unauthenticated
            | Code::InvalidArgument
            | Code::FailedPrecondition => Ok(Permission::Denied(describe(&status))),
            _ => Err(status),
        },
    }
}

async fn view_of(client: &Client, mut member: Member<'_>, deadline: Instant) -> Facts {
    let uri = member.endpoint.uri().clone();
    let address = uri.authority().map(ToString::to_string).unwrap_or_default();
    let (mut facts, mut own) = (
        Facts::default(),
        MemberFacts { address: address.clone(), problem: Some("no answer".into()), ..MemberFacts::default() },
    );
    let questions = async {
        match permission(greet(client, &mut member).await) {
            Ok(access) => (own.problem, facts.access) = (None, Some(access)),
            Err(status) => return own.problem = Some(describe(&status)),
        }
        ask_details(client, &member, &mut facts, &mut own).await;
    };
    let gauges =
        async { if uri.scheme_str() == Some("http") { Gauges::fetch(&address).await.ok() } else { None } };
    let (_in_time_or_not, gauges) =
        tokio::join!(timeout_at(deadline, questions), timeout_at(deadline, gauges));
    if let Ok(Some(gauges)) = gauges {
        own.database_bytes = own.database_bytes.or(gauges.database_bytes());
        own.quota_bytes = own.quota_bytes.or(gauges.quota_bytes());
    }
    Facts { members: vec![own], ..facts }
}

/// A read is answered only by a member that has a leader.
async fn greet(client: &Client, member: &mut Member<'_>) -> Result<(), Status> {
    member.log_in().await?;
    member.ask(api::RANGE, RangeRequest { key: client.key(PROBE), ..RangeRequest::default() }).await
}

/// Each fact is noted as it comes, since the time may run out.
async fn ask_details(client: &Client, member: &Member<'_>, facts: &mut Facts, own: &mut MemberFacts) {
    // etcd checks the right to a write even if its condition fails, as this one always does.
    let no_write = TxnRequest {
        compare: vec![Compare::modified_at(client.key(PROBE), -1)],
        success: vec![Operation::put(client.key(PROBE), Bytes::new(), 0)],
    };
    if facts.access == Some(Permission::Granted)
        && let Ok(denied @ Permission::Denied(_)) = permission(member.ask(api::TXN, no_write).await)
    {
        facts.access = Some(denied);
    }
    // It also checks the right to compact before it finds that there is no such revision.
    facts.compaction = match member.ask(api::COMPACT, CompactionRequest { revision: i64::MAX }).await {
        Err(status) if status.code() == Code::OutOfRange => Some(Permission::Granted),
        outcome => permission(outcome).ok(),
    };
    if let Ok(StatusResponse { db_size, db_size_quota }) = member.ask(api::STATUS, ()).await {
        own.database_bytes = Some(db_size);
        own.quota_bytes = u64::try_from(db_size_quota).ok().filter(|bytes| *bytes > 0);
    }
    if let Ok(AlarmResponse { alarms }) = member.ask(api::ALARM, ()).await {
        let kinds = alarms.iter().map(|alarm| match alarm.kind {
            1 => Alarm::Full,
            2 => Alarm::Corrupt,
            _ => Alarm::Other,
        });
        facts.alarms = Some(kinds.collect());
    }
    if let Ok(MemberListResponse { members }) = member.ask(api::MEMBER_LIST, ()).await {
        facts.voters = Some(members.iter().filter(|member| !member.is_learner).count());
    }
}

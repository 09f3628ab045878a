//! What etcd's facts mean for the filesystem.

use std::sync::Arc;
use std::time::Duration;

use stripefs_etcd::{Alarm, Client, DEFAULT_QUOTA_BYTES, Facts, MemberFacts, Permission};
use stripefs_meta::EngineInspector;
use stripefs_wire::health::Problem;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

use crate::finding::Finding;
use crate::units::show_size;

/// A new snapshot is written beside the old one and the log, so etcd needs much room to spare.
const FULL_PERCENT: u64 = 70;
pub const FULL: &str = "etcd is full, and takes no writes";
/// `status` is waiting.
const PATIENCE: Duration = Duration::from_secs(2);
/// However many ask, etcd is asked no more often than this.
const ANSWER_LIFE: Duration = Duration::from_secs(1);

/// Leaves out what only follows from another problem.
pub async fn problems(client: &Client, user: Option<&str>) -> Vec<Problem> {
    let (facts, vacancy) = tokio::join!(
        stripefs_etcd::inspect(client, PATIENCE),
        timeout(PATIENCE, stripefs_etcd::check_vacant(client))
    );
    let is_denied = |permission: &Option<Permission>| matches!(permission, Some(Permission::Denied(_)));
    let has_told_size = facts.members.iter().any(|member| member.database_bytes.is_some());
    let is_full = facts.alarms.as_ref().is_some_and(|alarms| alarms.contains(&Alarm::Full));
    let findings = [
        Some((members(&facts), facts.access.is_none())),
        (is_denied(&facts.access) || is_denied(&facts.compaction))
            .then(|| (permissions(&facts, user), is_denied(&facts.access))),
        (has_told_size || is_full).then(|| (quota(&facts), is_full)),
        (vacancy == Ok(Ok(()))).then(|| {
            (
                Finding::bad(
                    "etcd holds no metadata",
                    "Put its data back, or unmount and run `stripefs restore`.",
                ),
                true,
            )
        }),
    ];
    let problem = |(Finding { found, advice }, stops_it): (Finding, bool)| {
        let make = if stops_it { Problem::critical } else { Problem::warning };
        Some(make(format!("{found}."), advice?))
    };
    findings.into_iter().flatten().filter_map(problem).collect()
}

/// For the metadata service, since most folders are not given etcd's secrets.
pub fn inspector(client: Arc<Client>, user: Option<String>) -> EngineInspector {
    let last = Arc::new(Mutex::new(None::<(Instant, Vec<Problem>)>));
    Box::new(move || {
        let (client, user, last) = (client.clone(), user.clone(), last.clone());
        Box::pin(async move {
            let mut last = last.lock().await;
            if let Some((_, found)) = last.as_ref().filter(|(when, _)| when.elapsed() < ANSWER_LIFE) {
                return found.clone();
            }
            let found = problems(&client, user.as_deref()).await;
            last.insert((Instant::now(), found)).1.clone()
        })
    })
}

pub fn members(Facts { members, voters, .. }: &Facts) -> Finding {
    let silent = Vec::from_iter(
        members.iter().filter_map(|member| Some(format!("{}: {}", member.address, member.problem.as_ref()?))),
    );
    let (named, voters) = (members.len(), voters.unwrap_or(members.len()));
    if !silent.is_empty() {
        Finding::bad(
            format!("{} of etcd's {named} members answer; {}", named - silent.len(), silent.join("; ")),
            "Start those members, or open their ports. The filesystem stops when half of them are down.",
        )
    } else if named < voters {
        Finding::bad(
            format!("cluster.toml names {named} of etcd's {voters} members"),
            "List them all in `meta`, so that the others can be used when these are down.",
        )
    } else if voters < 3 {
        Finding::bad(
            format!("etcd cannot lose a member, since it has only {voters}"),
            "Run three members, on different machines.",
        )
    } else {
        Finding::good(format!("all {named} answer"))
    }
}

pub fn permissions(facts: &Facts, user: Option<&str>) -> Finding {
    let user = user.unwrap_or("USER");
    let grant = format!("`etcdctl user grant-role {user} root`");
    match (&facts.access, &facts.compaction) {
        (Some(Permission::Denied(reason)), _) => Finding::bad(
            format!("stripefs may not read and write its keys: {reason}"),
            format!("Check etcd_user in cluster.toml and credentials/etcd-password, and run {grant}."),
        ),
        (_, Some(Permission::Denied(reason))) => Finding::bad(
            format!("stripefs may not compact etcd's history: {reason}"),
            format!(
                "etcd will fill, and stop the filesystem. Only its root role may compact, so run {grant}."
            ),
        ),
        (Some(_), Some(_)) => Finding::good("stripefs may read, write and compact"),
        _ => Finding::bad("etcd did not answer", "Bring a majority of its members back."),
    }
}

pub fn quota(Facts { members, alarms, .. }: &Facts) -> Finding {
    let is_raised = |alarm| alarms.as_ref().is_some_and(|alarms| alarms.contains(&alarm));
    let fullness = |member: &MemberFacts| {
        let (bytes, quota_bytes) =
            (member.database_bytes?, member.quota_bytes.unwrap_or(DEFAULT_QUOTA_BYTES));
        let assumed = if member.quota_bytes.is_some() { "" } else { ", if it has the default quota" };
        let text = format!(
            "etcd at {} holds {} of {}{assumed}",
            member.address,
            show_size(bytes),
            show_size(quota_bytes)
        );
        Some((bytes.saturating_mul(100) / quota_bytes.max(1), text))
    };
    let enlarge = "Restart each member with a larger --quota-backend-bytes";
    match members.iter().filter_map(fullness).max() {
        _ if is_raised(Alarm::Full) => {
            Finding::bad(FULL, format!("{enlarge}, and run `etcdctl alarm disarm`."))
        }
        _ if is_raised(Alarm::Corrupt) || is_raised(Alarm::Other) => Finding::bad(
            "etcd has raised an alarm",
            "`etcdctl alarm list` names the member. Replace one that is corrupt, and run `etcdctl alarm disarm`.",
        ),
        Some((FULL_PERCENT.., found)) => Finding::bad(found, format!("{enlarge}, or run `etcdctl defrag`.")),
        Some((_, found)) => Finding::good(found),
        None => Finding::bad("etcd did not tell its size", "Mend etcd's members and permissions first."),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_user_who_may_write_but_not_compact_is_told_how_to_get_the_right() {
        let compaction = Some(Permission::Denied("permission denied".into()));
        let facts = Facts { access: Some(Permission::Granted), compaction, ..Facts::default() };
        assert!(permissions(&facts, Some("fs")).advice.unwrap().contains("etcdctl user grant-role fs root"));
    }

    #[test]
    fn the_fullest_member_counts_and_an_untold_quota_is_said_to_be_assumed() {
        let member = |bytes, quota_bytes| MemberFacts {
            database_bytes: Some(bytes),
            quota_bytes,
            ..MemberFacts::default()
        };
        let mut facts = Facts { members: vec![member(1 << 30, None)], ..Facts::default() };
        let Finding { found, advice } = quota(&facts);
        assert!(
            found.ends_with("1 GiB of 2 GiB, if it has the default quota") && advice.is_none(),
            "{found}"
        );
        facts.members.push(member(3 << 20, Some(4 << 20)));
        let Finding { found, advice } = quota(&facts);
        assert!(found.ends_with("3 MiB of 4 MiB") && advice.is_some(), "{found}");
    }
}

//! What etcd's facts mean for the filesystem.

use std::time::Duration;

use stripefs_etcd::{Alarm, DEFAULT_QUOTA_BYTES, Facts, MemberFacts, Permission};
use stripefs_wire::Identity;
use stripefs_wire::authority::Authority;
use stripefs_wire::credentials::Credentials;

use super::{Check, Finding};
use crate::local::{self, Cluster};
use crate::units::show_size;

const PATIENCE: Duration = Duration::from_secs(5);
/// A new snapshot is written beside the old one and the log, so etcd needs much room to spare.
const FULL_PERCENT: u64 = 70;

/// None if the metadata is not in etcd, or if the folder is not one that is given etcd's secrets.
pub async fn checks(cluster: &Cluster) -> Vec<Check> {
    let credentials = cluster.folder.credentials();
    if !Credentials::exist(&credentials, Identity::Meta) && !Authority::exists(&credentials) {
        return Vec::new();
    }
    let facts = match local::etcd::client(cluster) {
        Ok(Some(client)) => stripefs_etcd::inspect(&client, PATIENCE).await,
        Ok(None) => return Vec::new(),
        Err(error) => return vec![Check::new("etcd-permissions", Err(error))],
    };
    let user = cluster.config.etcd_user.as_deref().unwrap_or("USER");
    let findings = [
        ("etcd-members", members(&facts)),
        ("etcd-permissions", permissions(&facts, user)),
        ("etcd-quota", quota(&facts)),
    ];
    findings.map(|(name, finding)| Check::new(name, Ok(finding))).into()
}

fn members(Facts { members, voters, .. }: &Facts) -> Finding {
    let silent = Vec::from_iter(
        members.iter().filter_map(|member| Some(format!("{}: {}", member.address, member.problem.as_ref()?))),
    );
    let (named, voters) = (members.len(), voters.unwrap_or(members.len()));
    if !silent.is_empty() {
        Finding::bad(
            format!("{} of {named} answer; {}", named - silent.len(), silent.join("; ")),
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

fn permissions(facts: &Facts, user: &str) -> Finding {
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

fn quota(Facts { members, alarms, .. }: &Facts) -> Finding {
    let is_raised = |alarm| alarms.as_ref().is_some_and(|alarms| alarms.contains(&alarm));
    let fullness = |member: &MemberFacts| {
        let (bytes, quota_bytes) =
            (member.database_bytes?, member.quota_bytes.unwrap_or(DEFAULT_QUOTA_BYTES));
        let assumed = if member.quota_bytes.is_some() { "" } else { ", if it has the default quota" };
        let text =
            format!("{} holds {} of {}{assumed}", member.address, show_size(bytes), show_size(quota_bytes));
        Some((bytes.saturating_mul(100) / quota_bytes.max(1), text))
    };
    let enlarge = "Restart each member with a larger --quota-backend-bytes";
    match members.iter().filter_map(fullness).max() {
        _ if is_raised(Alarm::Full) => Finding::bad(
            "etcd is full, and takes no writes",
            format!("{enlarge}, and run `etcdctl alarm disarm`."),
        ),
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
        assert!(permissions(&facts, "fs").advice.unwrap().contains("etcdctl user grant-role fs root"));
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

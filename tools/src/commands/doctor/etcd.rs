//! The checks of etcd.

use std::time::Duration;

use super::Check;
use crate::etcd_health::{members, permissions, quota};
use crate::local::{self, Cluster};

const PATIENCE: Duration = Duration::from_secs(5);

/// None if the metadata is not in etcd, or if the folder is not one that is given etcd's secrets.
pub async fn checks(cluster: &Cluster) -> Vec<Check> {
    let facts = match local::etcd::client_if_entrusted(cluster) {
        Ok(Some(client)) => stripefs_etcd::inspect(&client, PATIENCE).await,
        Ok(None) => return Vec::new(),
        Err(error) => return vec![Check::new("etcd-permissions", Err(error))],
    };
    let findings = [
        ("etcd-members", members(&facts)),
        ("etcd-permissions", permissions(&facts, cluster.config.etcd_user.as_deref())),
        ("etcd-quota", quota(&facts)),
    ];
    findings.map(|(name, finding)| Check::new(name, Ok(finding))).into()
}

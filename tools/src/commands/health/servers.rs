//! The problems of the metadata's standbys, and of etcd.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use stripefs_meta::host_of;
use stripefs_wire::health::{Problem, Severity};
use stripefs_wire::meta_calls;
use stripefs_wire::quic::Door;

use super::{Report, problems};
use crate::etcd_health;
use crate::local::{self, Config};
use crate::remote::Remote;
use crate::wording::{list, sentence};

pub struct Servers {
    of_etcd: Vec<Problem>,
    /// For each metadata address, if there are several.
    doors: Vec<Option<Door>>,
}

async fn inspect_etcd(remote: &Remote<'_>) -> Vec<Problem> {
    let config = &remote.cluster.config;
    match local::etcd::client_if_entrusted(remote.cluster) {
        Ok(Some(client)) => etcd_health::problems(&client, config.etcd_user.as_deref()).await,
        Ok(None) if config.meta.is_none() => Vec::new(),
        // A service that does not answer is a problem of its own.
        Ok(None) => remote.ask_meta_once(meta_calls::inspect_engine()).await.unwrap_or_default(),
        Err(error) => vec![Problem::warning(
            sentence(&format!("{error:#}")),
            "Mend that, so that etcd can be asked how it is.",
        )],
    }
}

pub async fn inspect(remote: &Remote<'_>) -> Servers {
    let addresses = &remote.cluster.config.meta_addresses;
    let knocks = addresses
        .iter()
        .filter(|_| addresses.len() > 1)
        .map(async |address| remote.knock(address).await.ok());
    let (of_etcd, doors) = tokio::join!(inspect_etcd(remote), join_all(knocks));
    Servers { of_etcd, doors }
}

impl Servers {
    pub fn add_problems(mut self, report: &mut Report, config: &Config) {
        let is_etcd_the_cause = self.of_etcd.iter().any(|problem| problem.severity == Severity::Critical);
        let has_no_process = config.local && report.meta.pid.is_none();
        if report.overview.is_none() && is_etcd_the_cause && !has_no_process {
            let effect = problems::no_service(report);
            report.problems.retain(|problem| *problem != effect);
        }
        for problem in self.of_etcd.iter_mut().filter(|_| report.overview.is_some()) {
            if problem.what.starts_with(etcd_health::FULL) {
                report.health = "failed";
            } else {
                // The service has just answered, so only this machine may be cut off from etcd.
                problem.severity = Severity::Warning;
            }
        }
        report.problems.append(&mut self.of_etcd);
        if report.overview.is_some() {
            let problem = self.standbys(report, config);
            report.problems.extend(problem);
        }
    }

    fn standbys(&self, report: &Report, config: &Config) -> Option<Problem> {
        let hosts = BTreeSet::from_iter(report.nodes.iter().filter_map(|node| node.host.as_ref()));
        if let [only] = &config.meta_addresses[..] {
            let first = if config.meta.is_some() { "" } else { "Move it to etcd with `stripefs migrate`. " };
            return (hosts.len() > 1).then(|| {
                Problem::warning(
                    format!("The metadata has no standby, so the filesystem stops while {} is down.", host_of(only)),
                    format!("{first}Add hosts to `meta_addresses` in cluster.toml, and run `stripefs meta` on them."),
                )
            });
        }
        let silent =
            Vec::from_iter(config.meta_addresses.iter().zip(&self.doors).filter(|(_, door)| door.is_none()));
        let left = if self.doors.contains(&Some(Door::StandingBy)) { "" } else { ", so none stands by" };
        (!silent.is_empty()).then(|| {
            Problem::warning(
                format!(
                    "No metadata process answers at {}{left}.",
                    list(silent.iter().map(|(address, _)| address))
                ),
                "Start `stripefs meta` there.",
            )
        })
    }
}

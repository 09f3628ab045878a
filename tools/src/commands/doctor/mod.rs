//! `stripefs doctor`. It looks from this machine, and needs no part of the cluster to be running.

mod disks;
mod etcd;
mod kernel;
mod packets;

use std::process::ExitCode;

use anyhow::Result;
use serde::Serialize;

use crate::columns::print_beside;
use crate::finding::Finding;
use crate::local::{Cluster, Folder};

/// Scripts rely on these fields: add to them, and change none.
#[derive(Serialize)]
struct Check {
    check: &'static str,
    ok: bool,
    /// Empty if it is ok.
    advice: String,
    found: String,
}

impl Check {
    fn new(check: &'static str, finding: Result<Finding>) -> Self {
        let Finding { found, advice } = finding.unwrap_or_else(|error| {
            Finding::bad(format!("{error:#}"), "Mend that, and run `stripefs doctor` again.")
        });
        Self { check, ok: advice.is_none(), advice: advice.unwrap_or_default(), found }
    }

    fn print(&self) {
        let head = format!("{:<5}{:<18}", if self.ok { "ok" } else { "BAD" }, self.check);
        print_beside(&head, &[&self.found, &self.advice]);
    }
}

pub async fn run(folder: Folder, json: bool) -> Result<ExitCode> {
    folder.check_not_several_sites()?;
    let (settings, cluster) = match folder.read_config() {
        Ok(Some(config)) => (Ok(Finding::good("cluster.toml is in order")), Some(Cluster { folder, config })),
        Ok(None) => (
            Ok(Finding::good(format!(
                "there is no cluster in {:?}, so only the machine is checked",
                folder.0
            ))),
            None,
        ),
        Err(error) => (Err(error), None),
    };
    let mut checks = vec![
        Check::new("settings", settings),
        Check::new("socket-buffers", kernel::socket_buffers()),
        Check::new("open-files", Ok(kernel::open_files())),
        Check::new("clock", kernel::clock(cluster.as_ref().is_some_and(|cluster| cluster.config.local))),
    ];
    if let Some(cluster) = &cluster {
        let (mtu, of_etcd) = tokio::join!(packets::check(&cluster.config), etcd::checks(cluster));
        checks.extend([Check::new("mtu", Ok(mtu)), Check::new("shared-disks", disks::check(cluster))]);
        checks.extend(of_etcd);
    }
    if json {
        println!("{}", serde_json::to_string_pretty(&checks)?);
    } else {
        checks.iter().for_each(Check::print);
    }
    Ok(if checks.iter().all(|check| check.ok) { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

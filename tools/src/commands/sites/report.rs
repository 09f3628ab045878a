//! The sites, as `status` shows them.

use serde::Serialize;
use stripefs_wire::health::Problem;
use stripefs_wire::sites::{SiteState, SiteStatus, SitesStatus};

use crate::units::{show_size, spell_control, spell_durability};

/// Scripts rely on these fields: add to them, and change none.
#[derive(Serialize)]
pub struct Replication {
    /// The one that reports.
    pub site: u8,
    durability: &'static str,
    control: &'static str,
    log_bytes: u64,
    elections: u64,
    comparisons: u64,
    pub problem: Option<String>,
}

#[derive(Clone, Serialize)]
pub struct SiteReport {
    pub id: u8,
    pub state: &'static str,
    view: Option<ViewReport>,
    lag_entries: u64,
    lag_bytes: u64,
    controlled_objects: u64,
    silent_seconds: Option<f64>,
}

#[derive(Clone, Serialize)]
struct ViewReport {
    number: u64,
    members: Vec<u8>,
}

impl SiteReport {
    pub fn away(id: u8) -> Self {
        Self {
            id,
            state: "away",
            view: None,
            lag_entries: 0,
            lag_bytes: 0,
            controlled_objects: 0,
            silent_seconds: None,
        }
    }

    pub fn is_active(&self) -> bool {
        self.state == "active"
    }

    /// For one that is not active.
    pub fn problem(&self) -> Problem {
        let id = self.id;
        match self.state {
            "joining" => Problem::warning(
                format!("Site {id} is catching up."),
                "Nothing. `stripefs wait` waits until that is done.",
            ),
            "cut-off" => Problem::critical(
                format!("Site {id} cannot reach a majority of the sites, and takes no writes."),
                "Mend the network, or start the other sites.",
            ),
            _ if self.controlled_objects > 0 => Problem::warning(
                format!("Site {id} is away, and controls files that the others cannot change."),
                format!("Bring it back, or see `stripefs sites release {id}`."),
            ),
            _ => Problem::warning(format!("Site {id} is away."), "Start it, or mend the network."),
        }
    }

    /// Nothing of its own or of others' is still on its way.
    pub fn is_at_rest(&self) -> bool {
        (self.lag_entries, self.lag_bytes, self.controlled_objects) == (0, 0, 0)
    }
}

pub fn describe(status: &SitesStatus) -> (Replication, Vec<SiteReport>) {
    let describe_site = |(id, site): (u8, &SiteStatus)| SiteReport {
        id,
        state: match site.state {
            SiteState::Active => "active",
            SiteState::Joining => "joining",
            SiteState::CutOff => "cut-off",
            SiteState::Away => "away",
        },
        view: site.view.map(|(ballot, members)| ViewReport {
            number: ballot.0,
            members: members.iter().map(|site| site.0).collect(),
        }),
        lag_entries: site.lag_entries,
        lag_bytes: site.lag_bytes,
        controlled_objects: site.controlled_objects,
        silent_seconds: site.silence.map(|silence| silence.as_millis() as f64 / 1000.0),
    };
    let replication = Replication {
        site: status.site.0,
        durability: spell_durability(status.durability),
        control: spell_control(status.grain),
        log_bytes: status.log_bytes,
        elections: status.elections,
        comparisons: status.comparisons,
        problem: status.problem.clone(),
    };
    (replication, (0..).zip(&status.sites).map(describe_site).collect())
}

pub fn print(replication: &Replication, sites: &[SiteReport]) {
    println!(
        "\nAs site {} sees them, with {} durability and {} control:",
        replication.site, replication.durability, replication.control
    );
    println!(
        "{:>4}  {:<10} {:<22} {:>11} {:>11} {:>9}",
        "site", "state", "view", "log lag", "data lag", "controls"
    );
    for site in sites {
        let view = site.view.as_ref().map_or("-".into(), |view| {
            format!("{}: {}", view.number, Vec::from_iter(view.members.iter().map(u8::to_string)).join(" "))
        });
        let (entries, bytes, controls) =
            (site.lag_entries, show_size(site.lag_bytes), site.controlled_objects);
        let line =
            format!("{:>4}  {:<10} {view:<22} {entries:>11} {bytes:>11} {controls:>9}", site.id, site.state);
        println!("{line}");
        if let ("away", Some(seconds)) = (site.state, site.silent_seconds) {
            println!("      silent for {seconds:.0} s");
        }
    }
}

//! The arguments of `stripefs sites`.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand};
use stripefs_wire::sites::{Durability, Grain, MAX_SITES};

use crate::units::{parse_control, parse_durability, parse_round_trip, parse_site_address, parse_size};

#[derive(Subcommand)]
pub enum SitesCommand {
    /// Start several sites on this machine, with a delay between them, and mount them at DIR/0, DIR/1 and so on
    Up(SitesUp),
    /// Cut one of those sites off from the others
    Isolate { site: u8 },
    /// End every such cut
    Reconnect,
    /// Make a folder for each of some real sites, with its settings and credentials. Run again, it renews the credentials
    Init {
        #[arg(value_name = "DIR")]
        folder: PathBuf,
        /// Where each site's metadata service runs, with commas between if on several hosts [default port: 7402]
        #[arg(required = true, num_args = 1..=MAX_SITES, value_parser = parse_site_address, value_name = "HOST[:PORT]")]
        addresses: Vec<String>,
        #[command(flatten)]
        policy: SitePolicy,
    },
    /// Make this cluster a site, from the next start of its metadata service. Only site 0 may have files already
    Join {
        /// One of the folders that `sites init` made
        folder: PathBuf,
    },
    /// Make this cluster an ordinary one with the files that it has, from the next start of its metadata service
    Leave {
        /// Go ahead even though it may lack some of what other sites wrote
        #[arg(long)]
        force: bool,
    },
    /// Show what an absent site controls. With --force, take that from it, and lose what it had not sent
    Release {
        site: u8,
        #[arg(long)]
        force: bool,
    },
}

#[derive(Args)]
pub struct SitesUp {
    #[arg(value_name = "DIR")]
    pub mounts: PathBuf,
    /// How many there are [default: as last time, at first 3]
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..=MAX_SITES as i64))]
    pub sites: Option<u8>,
    /// The round-trip time between any two [default: as last time, at first 120ms]
    #[arg(long, value_parser = parse_round_trip, value_name = "DURATION")]
    pub rtt: Option<Duration>,
    #[command(flatten)]
    pub policy: SitePolicy,
    /// The storage nodes of each new site [default: 6]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=256))]
    pub nodes: Option<u16>,
    /// As for `stripefs up` [default: raid6]
    #[arg(long)]
    pub layout: Option<String>,
    /// The first of the loopback UDP ports to use [default: as last time, at first any]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=60_000))]
    pub port: Option<u16>,
    /// Return once the mounts work
    #[arg(long)]
    pub daemon: bool,
}

#[derive(Args)]
pub struct SitePolicy {
    /// deep takes control of whole subtrees, and fine holds an election for each change [default: as last time, at first deep]
    #[arg(long, value_parser = parse_control, value_name = "deep|fine")]
    pub control: Option<Grain>,
    /// Who must have an update before it is acknowledged [default: as last time, at first primary]
    #[arg(long, value_parser = parse_durability, value_name = "primary|majority")]
    pub durability: Option<Durability>,
    /// How much log each site keeps for one that is away [default: as last time, at first 64M]
    #[arg(long, value_parser = parse_size, value_name = "SIZE")]
    pub log: Option<u64>,
}

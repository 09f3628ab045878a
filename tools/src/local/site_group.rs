//! Several sites on one machine: a folder with a cluster for each, and `sites.toml` for their relay.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Deserializer};
use stripefs_wire::sites::MAX_SITES;

use super::Folder;
use super::config::{VERSION, parse_labelled, word};
use super::folder::{read_settings, replace_file};
use crate::units::parse_round_trip;

const MAGIC: &str = "stripefs-sites";
const FILE: &str = "sites.toml";
const LAST_FIRST_PORT: u16 = 60_000;

#[derive(Clone)]
pub struct SiteGroup {
    pub folder: Folder,
    pub count: u8,
    pub round_trip: Duration,
    /// The sites listen on the ports from this one, and the relay on those that follow.
    pub port: u16,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Stored {
    #[serde(rename = "format")]
    _format: String,
    #[serde(rename = "version")]
    _version: u32,
    sites: u8,
    #[serde(deserialize_with = "round_trip")]
    rtt: Duration,
    port: u16,
}

fn round_trip<'de, D: Deserializer<'de>>(value: D) -> Result<Duration, D::Error> {
    word(value, parse_round_trip)
}

impl SiteGroup {
    pub fn is_in(folder: &Folder) -> bool {
        folder.0.join(FILE).exists()
    }

    pub fn read(folder: &Folder) -> Result<Option<Self>> {
        read_settings(&folder.0.join(FILE), |text| {
            let Stored { sites, rtt, port, .. } =
                parse_labelled(text, MAGIC, "the settings of some stripefs sites")?;
            ensure!((1..=MAX_SITES).contains(&sites.into()), "there must be from 1 to {MAX_SITES} sites");
            ensure!((1..=LAST_FIRST_PORT).contains(&port), "the port must be from 1 to {LAST_FIRST_PORT}");
            Ok(Self { folder: folder.clone(), count: sites, round_trip: rtt, port })
        })
    }

    pub fn open(folder: &Folder) -> Result<Self> {
        Self::read(folder)?.with_context(|| {
            format!("there are no local sites in {:?}; make some with `stripefs sites up`", folder.0)
        })
    }

    pub fn write(&self) -> Result<()> {
        let (count, round_trip, port) = (self.count, humantime::format_duration(self.round_trip), self.port);
        let text = format!(
            "# `stripefs sites up` keeps this file.\nformat = \"{MAGIC}\"\nversion = {VERSION}\nsites = {count}\nrtt = \"{round_trip}\"\nport = {port}\n"
        );
        replace_file(&self.folder.0.join(FILE), text.as_bytes(), 0o666)
    }

    pub fn sites(&self) -> std::ops::Range<u8> {
        0..self.count
    }

    pub fn cluster(&self, site: u8) -> Folder {
        Folder(self.folder.0.join(format!("site-{site}")))
    }

    pub fn port_count(count: u8) -> u16 {
        u16::from(count) * (u16::from(count) + 1)
    }

    pub fn address(&self, site: u8) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.port + u16::from(site)).into()
    }

    /// Where one site sends what is for another.
    pub fn route(&self, from: u8, to: u8) -> SocketAddr {
        self.address(self.count * (from + 1) + to)
    }

    /// The relay drops a site's traffic while this file exists.
    pub fn isolation_marker(&self, site: u8) -> PathBuf {
        self.folder.run().join(format!("isolated-{site}"))
    }
}

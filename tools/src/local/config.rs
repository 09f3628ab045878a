//! `cluster.toml`.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer};
use stripefs_kv::CHECKPOINT_BYTES;
use stripefs_layout::{DEFAULT_UNIT_BYTES, Layout};
use stripefs_nasd::{LOG_BYTES, NodeConfig};
use stripefs_wire::block::MAX_POSITIONS;
use stripefs_wire::map::{MAX_NODES, Policy};
use stripefs_wire::{ClusterId, Identity, NodeId, Peer};

use crate::address::{EtcdUrl, parse_address};
use crate::units::{
    parse_capacity, parse_disk, parse_masking, parse_rebuild_delay, parse_size, parse_small_writes,
    spell_size,
};

const MAGIC: &str = "stripefs-cluster";
pub(super) const VERSION: u32 = 1;
/// Stands in the list of addresses for a node that has been drained.
pub const RETIRED: &str = "retired";
const DEFAULT_SCRUB_INTERVAL: &str = "30d";

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    format: String,
    version: u32,
    id: u64,
    /// `up` and `down` run its processes, on this machine.
    #[serde(default)]
    pub local: bool,
    /// What the root directory began with.
    #[serde(deserialize_with = "layout")]
    pub layout: String,
    #[serde(default = "default_unit", deserialize_with = "unit")]
    pub stripe_unit: u64,
    #[serde(deserialize_with = "meta_addresses")]
    pub meta_addresses: Vec<String>,
    #[serde(deserialize_with = "node_addresses")]
    pub node_addresses: Vec<String>,
    #[serde(default, deserialize_with = "etcd_url")]
    pub meta: Option<EtcdUrl>,
    pub etcd_user: Option<String>,
    #[serde(default = "default_cache", deserialize_with = "size")]
    pub cache: u64,
    #[serde(default, deserialize_with = "capacity")]
    pub capacity: Option<u64>,
    #[serde(default = "default_disk", deserialize_with = "disk")]
    pub disk: String,
    #[serde(default = "default_masking", deserialize_with = "masking")]
    pub masking: String,
    #[serde(default = "default_min_spare", deserialize_with = "min_spare")]
    pub min_spare: u8,
    #[serde(default = "default_rebuild_after", deserialize_with = "rebuild_after")]
    pub rebuild_after: String,
    #[serde(default, deserialize_with = "scrub_every")]
    pub scrub_every: Option<String>,
    #[serde(default, deserialize_with = "small_writes")]
    pub small_writes: Option<String>,
}

#[derive(Deserialize)]
struct Label {
    format: Option<String>,
    version: Option<u32>,
}

fn default_unit() -> u64 {
    DEFAULT_UNIT_BYTES
}

fn default_cache() -> u64 {
    64 << 20
}

fn default_disk() -> String {
    "none".into()
}

fn default_masking() -> String {
    "full".into()
}

fn default_min_spare() -> u8 {
    Policy::default().min_spare
}

fn default_rebuild_after() -> String {
    "10m".into()
}

/// Values are checked as they are read, which gives each error its line.
pub(super) fn word<'de, D: Deserializer<'de>, T>(
    value: D,
    parse: impl Fn(&str) -> Result<T, String>,
) -> Result<T, D::Error> {
    match toml::Value::deserialize(value)? {
        toml::Value::String(text) => parse(&text.trim().to_ascii_lowercase()),
        toml::Value::Integer(number) => parse(&number.to_string()),
        other => Err(format!("a {} will not do here; put the value in quotes", other.type_str())),
    }
    .map_err(Error::custom)
}

fn layout<'de, D: Deserializer<'de>>(value: D) -> Result<String, D::Error> {
    word(value, |text| {
        Layout::parse(text, MAX_POSITIONS, DEFAULT_UNIT_BYTES)
            .map(|_| text.into())
            .map_err(|error| error.to_string())
    })
}

fn unit<'de, D: Deserializer<'de>>(value: D) -> Result<u64, D::Error> {
    word(value, |text| {
        Ok(Layout::parse("raid0", 1, parse_size(text)?).map_err(|error| error.to_string())?.unit_bytes())
    })
}

pub(super) fn size<'de, D: Deserializer<'de>>(value: D) -> Result<u64, D::Error> {
    word(value, parse_size)
}

fn capacity<'de, D: Deserializer<'de>>(value: D) -> Result<Option<u64>, D::Error> {
    word(value, parse_capacity).map(Some)
}

fn disk<'de, D: Deserializer<'de>>(value: D) -> Result<String, D::Error> {
    word(value, |text| parse_disk(text).map(|_| text.into()))
}

fn masking<'de, D: Deserializer<'de>>(value: D) -> Result<String, D::Error> {
    word(value, |text| parse_masking(text).map(|_| text.into()))
}

fn min_spare<'de, D: Deserializer<'de>>(value: D) -> Result<u8, D::Error> {
    word(value, |text| {
        text.parse().ok().filter(|spare| *spare <= 4).ok_or(format!("{text:?} is not a number from 0 to 4"))
    })
}

fn rebuild_after<'de, D: Deserializer<'de>>(value: D) -> Result<String, D::Error> {
    word(value, |text| parse_rebuild_delay(text).map(|_| text.into()))
}

fn scrub_every<'de, D: Deserializer<'de>>(value: D) -> Result<Option<String>, D::Error> {
    rebuild_after(value).map(Some)
}

fn small_writes<'de, D: Deserializer<'de>>(value: D) -> Result<Option<String>, D::Error> {
    word(value, |text| parse_small_writes(text).map(|_| Some(text.into())))
}

fn etcd_url<'de, D: Deserializer<'de>>(value: D) -> Result<Option<EtcdUrl>, D::Error> {
    word(value, str::parse).map(Some)
}

fn addresses<'de, D: Deserializer<'de>>(value: D, may_be_retired: bool) -> Result<Vec<String>, D::Error> {
    let listed = Vec::<String>::deserialize(value)?;
    if !(1..=MAX_NODES).contains(&listed.len()) {
        return Err(Error::custom(format!("there must be from 1 to {MAX_NODES} addresses")));
    }
    let parse = |text: String| {
        if may_be_retired && text.eq_ignore_ascii_case(RETIRED) {
            Ok(RETIRED.into())
        } else {
            parse_address(&text, None)
        }
    };
    listed.into_iter().map(parse).collect::<Result<_, _>>().map_err(Error::custom)
}

fn meta_addresses<'de, D: Deserializer<'de>>(value: D) -> Result<Vec<String>, D::Error> {
    addresses(value, false)
}

fn node_addresses<'de, D: Deserializer<'de>>(value: D) -> Result<Vec<String>, D::Error> {
    addresses(value, true)
}

/// Reads a settings file whose `format` is `magic`.
pub(super) fn parse_labelled<T: DeserializeOwned>(text: &str, magic: &str, description: &str) -> Result<T> {
    let text = text.trim_start_matches('\u{feff}');
    let explain =
        |error: toml::de::Error| match error.span().filter(|_| !error.message().starts_with("missing field"))
        {
            Some(span) => anyhow::anyhow!(
                "line {}: {}",
                text.bytes().take(span.start).filter(|byte| *byte == b'\n').count() + 1,
                error.message()
            ),
            None => anyhow::anyhow!("{}", error.message()),
        };
    let label: Label = toml::from_str(text).map_err(explain)?;
    ensure!(label.format.as_deref() == Some(magic), "it is not {description}");
    if let Some(found) = label.version.filter(|found| *found != VERSION) {
        bail!(
            "it has format version {found}, and this release reads version {VERSION}; use a newer stripefs"
        );
    }
    toml::from_str(text).map_err(explain)
}

pub fn loopback(port: u16) -> String {
    format!("127.0.0.1:{port}")
}

impl Config {
    pub fn new(layout: Layout, meta_addresses: Vec<String>, node_addresses: Vec<String>) -> Self {
        Self {
            format: MAGIC.into(),
            version: VERSION,
            // TOML's integers are signed.
            id: fastrand::u64(..1 << 63),
            local: false,
            layout: layout.to_string(),
            stripe_unit: layout.unit_bytes(),
            meta_addresses,
            node_addresses,
            meta: None,
            etcd_user: None,
            cache: default_cache(),
            capacity: None,
            disk: default_disk(),
            masking: default_masking(),
            min_spare: default_min_spare(),
            rebuild_after: default_rebuild_after(),
            scrub_every: None,
            small_writes: None,
        }
    }

    pub fn local(nodes: u16, layout: Layout, port: u16) -> Result<Self> {
        let mut config =
            Self { local: true, ..Self::new(layout, Vec::new(), vec![String::new(); nodes.into()]) };
        config.move_to_ports(port).map(|()| config)
    }

    pub fn for_another_machine(&self) -> Self {
        Self { local: false, ..self.clone() }
    }

    /// The metadata service gets the first, and the nodes those that follow.
    pub fn move_to_ports(&mut self, first: u16) -> Result<()> {
        let nodes = self.node_addresses.len() as u16;
        let last = first
            .checked_add(nodes)
            .with_context(|| format!("{nodes} nodes do not fit after port {first}; use a lower port"))?;
        self.meta_addresses = vec![loopback(first)];
        let in_use =
            self.node_addresses.iter_mut().zip(first + 1..=last).filter(|(address, _)| *address != RETIRED);
        in_use.for_each(|(address, port)| *address = loopback(port));
        Ok(())
    }

    pub fn parse(text: &str) -> Result<Self> {
        parse_labelled(text, MAGIC, "a stripefs cluster's configuration")
    }

    /// With a comment on each setting, and those that are not set commented out.
    pub fn text(&self) -> String {
        let quoted = |text: &str| toml::Value::from(text).to_string();
        let list = |addresses: &[String]| toml::Value::from(addresses.to_vec()).to_string();
        let optional = |key: &str, value: Option<String>, example: &str| match value {
            Some(value) => format!("{key} = {}", quoted(&value)),
            None => format!("# {key} = {}", quoted(example)),
        };
        format!(
            include_str!("config-template.txt"),
            format = quoted(&self.format),
            version = self.version,
            id = self.id,
            local = self.local,
            layout = quoted(&self.layout),
            stripe_unit = quoted(&spell_size(self.stripe_unit)),
            meta_addresses = list(&self.meta_addresses),
            node_addresses = list(&self.node_addresses),
            meta =
                optional("meta", self.meta.as_ref().map(EtcdUrl::to_string), "etcd://a:2379,b:2379,c:2379"),
            etcd_user = optional("etcd_user", self.etcd_user.clone(), "stripefs"),
            cache = quoted(&spell_size(self.cache)),
            capacity = optional("capacity", self.capacity.map(spell_size), "2T"),
            disk = quoted(&self.disk),
            masking = quoted(&self.masking),
            min_spare = self.min_spare,
            rebuild_after = quoted(&self.rebuild_after),
            scrub_every = optional("scrub_every", self.scrub_every.clone(), DEFAULT_SCRUB_INTERVAL),
            small_writes = optional("small_writes", self.small_writes.clone(), "logged"),
        )
    }

    pub fn id(&self) -> ClusterId {
        ClusterId(self.id)
    }

    pub fn root_layout(&self) -> Result<Layout> {
        Ok(Layout::parse(&self.layout, self.members().count(), self.stripe_unit)?)
    }

    pub fn policy(&self) -> Result<Policy> {
        Ok(Policy {
            masking: parse_masking(&self.masking).map_err(anyhow::Error::msg)?,
            min_spare: self.min_spare,
            small_writes: self
                .small_writes
                .as_deref()
                .map(parse_small_writes)
                .transpose()
                .map_err(anyhow::Error::msg)?
                .unwrap_or_default(),
            rebuild_after: parse_rebuild_delay(&self.rebuild_after).map_err(anyhow::Error::msg)?,
        })
    }

    pub fn scrub_interval(&self) -> Result<Option<Duration>> {
        parse_rebuild_delay(self.scrub_every.as_deref().unwrap_or(DEFAULT_SCRUB_INTERVAL))
            .map_err(anyhow::Error::msg)
    }

    /// The nodes that have not retired.
    pub fn members(&self) -> impl Iterator<Item = NodeId> {
        (0..)
            .map(NodeId)
            .zip(&self.node_addresses)
            .filter(|(_, address)| *address != RETIRED)
            .map(|(node, _)| node)
    }

    pub fn node(&self, id: NodeId) -> Result<NodeConfig> {
        Ok(NodeConfig {
            cluster: self.id(),
            id,
            masking: self.policy()?.masking,
            cache_bytes: self.cache,
            capacity_bytes: self.capacity.unwrap_or(u64::MAX),
            host_sharers: 1,
            disk: parse_disk(&self.disk).map_err(anyhow::Error::msg)?,
            checkpoint_bytes: CHECKPOINT_BYTES,
            log_bytes: LOG_BYTES,
        })
    }

    /// A node that is not listed has no address.
    pub fn peer(&self, identity: Identity) -> Peer {
        let address = match identity {
            Identity::Node(node) => self.node_addresses.get(node.0 as usize).cloned().unwrap_or_default(),
            _ => self.meta_addresses.join(","),
        };
        Peer { address, identity }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_edited_file_is_read_or_its_fault_is_named_with_its_line() {
        let config = Config::local(6, Layout::parse("raid6", 6, 4096).unwrap(), 20_000).unwrap();
        let text = config.text();
        let typed = text
            .replace('\n', "\r\n")
            .replace("\"64M", "\"64 mib")
            .replace("\"raid6", "\"RAID6")
            .replace("\"10m", "\"10M");
        assert_eq!(Config::parse(&format!("\u{feff}{typed}")).unwrap(), config);
        let error = |text: String| Config::parse(&text).unwrap_err().to_string();
        assert!(error(text.replace("version = 1", "version = 2") + "new = 1").contains("format version 2"));
        for (old, new, cause) in [
            ("cache =", "cash =", "unknown field `cash`"),
            ("\"64M\"", "\"64Q\"", "is not a size"),
            ("\"64M\"", "true", "put the value in quotes"),
            ("\"4K\"", "5000", "multiple of 4K"),
            ("\"raid6:4+2\"", "\"raid7\"", "unknown layout"),
            ("1:20003", "1", "is not an address"),
            ("min_spare = 1", "min_spare = 9", "from 0 to 4"),
            ("\"10m\"", "\"soon\"", "is not a duration"),
        ] {
            let (line, error) = (
                text.lines().position(|line| line.contains(old)).unwrap() + 1,
                error(text.replace(old, new)),
            );
            assert!(error.starts_with(&format!("line {line}: ")) && error.contains(cause), "{error}");
        }
    }
}

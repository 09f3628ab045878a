//! `cluster.toml`.

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use stripefs_layout::Layout;
use stripefs_nasd::NodeConfig;
use stripefs_wire::map::Policy;
use stripefs_wire::{ClusterId, Identity, NodeId, Peer};

use crate::units::{parse_disk, parse_masking};

const MAGIC: &str = "stripefs-cluster";
const VERSION: u32 = 1;
pub const DEFAULT_CACHE_BYTES: u64 = 64 << 20;
/// The journal size at which a store checkpoints.
pub const CHECKPOINT_BYTES: u64 = 2 << 20;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    format: String,
    version: u32,
    id: u64,
    pub nodes: u16,
    /// What the root directory began with.
    pub layout: String,
    pub stripe_unit_bytes: u64,
    /// The metadata service's. The nodes' follow it.
    pub port: u16,
    pub cache_bytes: u64,
    pub capacity_bytes: Option<u64>,
    pub disk: String,
    pub masking: String,
    pub min_spare: u8,
}

#[derive(Deserialize)]
struct Label {
    format: Option<String>,
    version: Option<u32>,
}

impl Config {
    pub fn new(nodes: u16, layout: Layout, port: u16) -> Self {
        Self {
            format: MAGIC.into(),
            version: VERSION,
            // TOML's integers are signed.
            id: fastrand::u64(..1 << 63),
            nodes,
            layout: layout.to_string(),
            stripe_unit_bytes: layout.unit_bytes(),
            port,
            cache_bytes: DEFAULT_CACHE_BYTES,
            capacity_bytes: None,
            disk: "none".into(),
            masking: "full".into(),
            min_spare: Policy::default().min_spare,
        }
    }

    pub fn parse(text: &str) -> Result<Self> {
        let text = text.trim_start_matches('\u{feff}');
        let explain = |error: toml::de::Error| {
            let line = error.span().map_or(1, |span| text[..span.start].matches('\n').count() + 1);
            anyhow::anyhow!("line {line}: {}", error.message())
        };
        let label: Label = toml::from_str(text).map_err(explain)?;
        ensure!(label.format.as_deref() == Some(MAGIC), "it is not a stripefs cluster's configuration");
        if let Some(found) = label.version.filter(|found| *found != VERSION) {
            bail!(
                "it has format version {found}, and this release reads version {VERSION}; use a newer stripefs"
            );
        }
        let config: Self = toml::from_str(text).map_err(explain)?;
        config.check()?;
        Ok(config)
    }

    pub fn check(&self) -> Result<()> {
        ensure!(
            self.port > 0 && self.port.checked_add(self.nodes).is_some(),
            "{} nodes do not fit after port {}; use a lower port",
            self.nodes,
            self.port
        );
        self.root_layout()?;
        self.node(NodeId(0)).map(drop)
    }

    pub fn text(&self) -> Result<String> {
        toml::to_string(self).context("cannot write the configuration")
    }

    pub fn id(&self) -> ClusterId {
        ClusterId(self.id)
    }

    pub fn root_layout(&self) -> Result<Layout> {
        Ok(Layout::parse(&self.layout, self.nodes.into(), self.stripe_unit_bytes)?)
    }

    pub fn policy(&self) -> Result<Policy> {
        Ok(Policy {
            masking: parse_masking(&self.masking).map_err(anyhow::Error::msg)?,
            min_spare: self.min_spare,
        })
    }

    pub fn node_ids(&self) -> impl Iterator<Item = NodeId> + use<> {
        (0..u32::from(self.nodes)).map(NodeId)
    }

    pub fn node_id(&self, number: u32) -> Result<NodeId> {
        ensure!(
            number < self.nodes.into(),
            crate::Usage(format!("there is no node {number}; the nodes are 0 to {}", self.nodes - 1))
        );
        Ok(NodeId(number))
    }

    pub fn node(&self, id: NodeId) -> Result<NodeConfig> {
        Ok(NodeConfig {
            cluster: self.id(),
            id,
            node_count: self.nodes.into(),
            masking: self.policy()?.masking,
            cache_bytes: self.cache_bytes,
            capacity_bytes: self.capacity_bytes.unwrap_or(u64::MAX),
            host_sharers: self.nodes.into(),
            disk: parse_disk(&self.disk).map_err(anyhow::Error::msg)?,
            checkpoint_bytes: CHECKPOINT_BYTES,
        })
    }

    pub fn peer(&self, identity: Identity) -> Peer {
        let offset = if let Identity::Node(node) = identity { node.0 + 1 } else { 0 };
        Peer { address: format!("127.0.0.1:{}", u32::from(self.port) + offset), identity }
    }

    pub fn node_addresses(&self) -> Vec<String> {
        self.node_ids().map(|node| self.peer(Identity::Node(node)).address).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_edited_file_is_read_or_its_fault_is_named() {
        let config = Config::new(6, Layout::parse("raid6", 6, 4096).unwrap(), 20_000);
        let text = config.text().unwrap();
        assert_eq!(Config::parse(&format!("\u{feff}{}", text.replace('\n', "\r\n"))).unwrap(), config);
        let error = |text: String| Config::parse(&text).unwrap_err().to_string();
        assert!(error(text.replace("version = 1", "version = 2") + "new = 1").contains("format version 2"));
        assert!(error(text.replace("nodes =", "nods =")).starts_with("line 4: unknown field `nods`"));
    }
}

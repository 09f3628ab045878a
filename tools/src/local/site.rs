//! The folder that makes a cluster one site of several: `site.toml`, and credentials.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use stripefs_meta::SiteSettings;
use stripefs_wire::authority::Authority;
use stripefs_wire::credentials::Credentials;
use stripefs_wire::sites::{Charter, Durability, Grain, MAX_SITES};
use stripefs_wire::{ClusterId, Identity, SiteId};

use super::config::{VERSION, parse_labelled, size, word};
use super::folder::{read_settings, replace_file};
use super::{Folder, make_private_folder};
use crate::cli::SitePolicy;
use crate::units::{
    parse_control, parse_durability, parse_site_address, spell_control, spell_durability, spell_size,
};

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SiteConfig {
    #[serde(rename = "format")]
    _format: String,
    version: u32,
    pub id: u64,
    pub site: u8,
    #[serde(deserialize_with = "addresses")]
    pub addresses: Vec<String>,
    pub listen: Option<SocketAddr>,
    // It has no default, since a lost line must not weaken it.
    #[serde(deserialize_with = "durability")]
    pub durability: Durability,
    #[serde(default, deserialize_with = "control")]
    pub control: Grain,
    #[serde(default = "default_log", deserialize_with = "size")]
    pub log: u64,
}

const MAGIC: &str = "stripefs-site";

fn default_log() -> u64 {
    64 << 20
}

fn durability<'de, D: Deserializer<'de>>(value: D) -> Result<Durability, D::Error> {
    word(value, parse_durability)
}

fn control<'de, D: Deserializer<'de>>(value: D) -> Result<Grain, D::Error> {
    word(value, parse_control)
}

fn addresses<'de, D: Deserializer<'de>>(value: D) -> Result<Vec<String>, D::Error> {
    let listed = Vec::<String>::deserialize(value)?;
    if !(1..=MAX_SITES).contains(&listed.len()) {
        return Err(Error::custom(format!("there must be from 1 to {MAX_SITES} addresses")));
    }
    listed.iter().map(|text| parse_site_address(text)).collect::<Result<_, _>>().map_err(Error::custom)
}

impl SiteConfig {
    pub fn new(id: u64, site: u8) -> Self {
        let (durability, control) = Default::default();
        Self {
            _format: MAGIC.into(),
            version: VERSION,
            id,
            site,
            addresses: Vec::new(),
            listen: None,
            durability,
            control,
            log: default_log(),
        }
    }

    pub fn listening_at(self, listen: Option<SocketAddr>) -> Self {
        Self { listen, ..self }
    }

    pub fn with_policy(self, policy: &SitePolicy) -> Self {
        Self {
            durability: policy.durability.unwrap_or(self.durability),
            control: policy.control.unwrap_or(self.control),
            log: policy.log.unwrap_or(self.log),
            ..self
        }
    }

    fn parse(text: &str) -> Result<Self> {
        let config: Self = parse_labelled(text, MAGIC, "a stripefs site's settings")?;
        ensure!(
            usize::from(config.site) < config.addresses.len(),
            "there is no address for site {}",
            config.site
        );
        Ok(config)
    }

    fn text(&self) -> String {
        format!(
            include_str!("site-template.txt"),
            version = self.version,
            id = self.id,
            site = self.site,
            addresses = toml::Value::from(self.addresses.clone()),
            listen = self
                .listen
                .map_or("# listen = \"192.0.2.1:7402\"".into(), |address| format!("listen = \"{address}\"")),
            durability = spell_durability(self.durability),
            control = spell_control(self.control),
            log = spell_size(self.log),
        )
    }

    pub fn identity(&self) -> Identity {
        Identity::Site(SiteId(self.site))
    }

    pub fn settings(&self) -> SiteSettings {
        let charter = Charter { id: self.id, count: self.addresses.len() as u8, durability: self.durability };
        SiteSettings { charter, site: SiteId(self.site), grain: self.control, log_bytes: self.log }
    }
}

pub struct SiteFolder(pub PathBuf);

impl SiteFolder {
    pub fn of(cluster: &Folder) -> Self {
        Self(cluster.0.join("site"))
    }

    /// Where the folder goes when its cluster is to leave the sites.
    pub fn left(cluster: &Folder) -> PathBuf {
        cluster.0.join("site.left")
    }

    /// With this, it leaves even if files are still on their way to it.
    pub fn forced_leave_marker(cluster: &Folder) -> PathBuf {
        Self::left(cluster).join("forced")
    }

    pub fn read(&self) -> Result<Option<SiteConfig>> {
        read_settings(&self.0.join("site.toml"), SiteConfig::parse)
    }

    pub fn write(&self, config: &SiteConfig) -> Result<()> {
        replace_file(&self.0.join("site.toml"), config.text().as_bytes(), 0o666)
    }

    pub fn credentials(&self, config: &SiteConfig) -> Result<Credentials> {
        Ok(Credentials::load(&self.0, config.identity())?)
    }

    /// Gives each site's folder credentials from a new authority, whose key is then thrown away.
    pub fn issue(id: u64, folders: &[Self], scratch: &Path) -> Result<()> {
        let home = tempfile::tempdir_in(scratch).with_context(|| format!("cannot write in {scratch:?}"))?;
        let authority = Authority::create(home.path(), ClusterId(id))?;
        for (site, folder) in (0..).map(SiteId).zip(folders) {
            make_private_folder(&folder.0)?;
            authority.issue(&folder.0, &[Identity::Site(site)], "site")?;
        }
        Ok(home.close()?)
    }

    pub fn copy_credentials(&self, other: &Self, config: &SiteConfig) -> Result<()> {
        make_private_folder(&self.0)?;
        let role = config.identity();
        for name in ["ca.pem".into(), format!("{role}.pem"), format!("{role}.key")] {
            let from = other.0.join(&name);
            replace_file(
                &self.0.join(name),
                &fs::read(&from).with_context(|| format!("cannot read {from:?}"))?,
                0o600,
            )?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_edited_file_is_read_or_its_fault_is_named() {
        let config =
            SiteConfig { addresses: vec!["a:7402".into(), "b:1,c:2".into()], ..SiteConfig::new(5, 1) };
        let typed = config.text().replace("a:7402", "A").replace("\"deep", "\"Deep").replace('\n', "\r\n");
        assert_eq!(SiteConfig::parse(&typed).unwrap(), config);
        for (old, new, cause) in [
            ("site = 1", "site = 2", "no address for site 2"),
            ("\"primary\"", "\"most\"", "use primary or majority"),
            ("durability =", "# durability =", "missing field `durability`"),
            ("version = 1", "version = 2", "format version 2"),
        ] {
            let error = SiteConfig::parse(&config.text().replace(old, new)).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}

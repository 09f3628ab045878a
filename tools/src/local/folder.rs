//! Where things are in a cluster's folder.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use stripefs_kv::disk::HostVolume;
use stripefs_wire::authority::Authority;
use stripefs_wire::credentials::Credentials;
use stripefs_wire::{Identity, NodeId};

use toml_edit::{DocumentMut, Item};

use super::{Config, record};

#[derive(Clone)]
pub struct Folder(pub PathBuf);

/// A folder that holds a cluster.
#[derive(Clone)]
pub struct Cluster {
    pub folder: Folder,
    pub config: Config,
}

/// `None` if the file is not there.
pub(super) fn read_settings<T>(path: &Path, parse: impl FnOnce(&str) -> Result<T>) -> Result<Option<T>> {
    let settings = match fs::read_to_string(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        read => read.map_err(anyhow::Error::from).and_then(|text| parse(&text)),
    };
    settings.map(Some).with_context(|| format!("cannot use {path:?}"))
}

/// A crash leaves the old file or the new.
pub(super) fn replace_file(path: &Path, bytes: &[u8], mode: u32) -> Result<()> {
    let draft = path.with_added_extension("new");
    let write = || {
        let mut file = File::options().write(true).create(true).truncate(true).mode(mode).open(&draft)?;
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(&draft, path)?;
        File::open(path.parent().unwrap_or(path))?.sync_all()
    };
    write().with_context(|| format!("cannot write {path:?}"))
}

impl Folder {
    pub fn locate(given: Option<PathBuf>) -> Result<Self> {
        let data_home = || {
            let configured =
                std::env::var_os("XDG_DATA_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
            configured.or_else(|| Some(std::env::home_dir()?.join(".local/share")))
        };
        let path = given
            .or_else(|| Some(data_home()?.join("stripefs")))
            .context("there is no home folder; give --cluster DIR")?;
        Ok(Self(super::mountpoint::resolve(&path)?))
    }

    /// What the holder of its credentials is called.
    pub fn name(&self) -> String {
        crate::printable(&self.0.file_name().unwrap_or(self.0.as_os_str()).to_string_lossy())
            .replace(char::is_whitespace, "-")
    }

    pub fn config_file(&self) -> PathBuf {
        self.0.join("cluster.toml")
    }

    pub fn credentials(&self) -> PathBuf {
        self.0.join("credentials")
    }

    pub fn meta(&self) -> PathBuf {
        self.0.join("meta")
    }

    /// It exists from the start of a restore to its end.
    pub fn restore_marker(&self) -> PathBuf {
        self.meta().join("restoring")
    }

    pub fn mirror(&self) -> PathBuf {
        self.0.join("mirror")
    }

    pub fn nodes(&self) -> PathBuf {
        self.0.join("nodes")
    }

    pub fn node(&self, node: NodeId) -> PathBuf {
        self.nodes().join(node.to_string())
    }

    /// The nodes that have credentials here.
    pub fn own_nodes(&self) -> Result<Vec<NodeId>> {
        let mut nodes = Vec::new();
        for entry in fs::read_dir(self.credentials())
            .with_context(|| format!("cannot read {:?}", self.credentials()))?
        {
            if let Some(Identity::Node(node)) =
                entry?.file_name().to_str().and_then(|name| Identity::from_role(name.strip_suffix(".pem")?))
            {
                nodes.push(node);
            }
        }
        nodes.sort_unstable();
        Ok(nodes)
    }

    /// How many nodes have their stores on the same filesystem as this one, itself included.
    pub fn nodes_beside(&self, node: NodeId) -> Result<u64> {
        let device = |node| fs::metadata(self.node(node).join("blocks-0")).ok().map(|found| found.dev());
        Ok(self.own_nodes()?.into_iter().filter(|other| device(*other) == device(node)).count() as u64)
    }

    /// Whether the node's folder may hold data, whoever's it is.
    pub fn has_blocks(&self, node: NodeId) -> bool {
        fs::exists(self.node(node).join("blocks-0")).unwrap_or(true)
    }

    pub fn run(&self) -> PathBuf {
        self.0.join("run")
    }

    pub fn logs(&self) -> PathBuf {
        self.0.join("logs")
    }

    pub fn read_config(&self) -> Result<Option<Config>> {
        read_settings(&self.config_file(), |text| {
            let config = Config::parse(text)?;
            record::check_fixed(self, &config).map(|()| config)
        })
    }

    /// The file as it is, comments and all, with only what differs changed.
    fn edited_config(&self, config: &Config) -> Result<String> {
        let Some(old) = self.read_config()? else { return Ok(config.text()) };
        let mut document: DocumentMut =
            fs::read_to_string(self.config_file())?.trim_start_matches('\u{feff}').parse()?;
        let (old, new): (DocumentMut, DocumentMut) = (old.text().parse()?, config.text().parse()?);
        document.retain(|key, _| new.contains_key(key));
        for (key, value) in
            new.iter().filter(|(key, value)| old.get(key).map(Item::to_string) != Some(value.to_string()))
        {
            document[key] = value.clone();
        }
        Ok(document.to_string())
    }

    pub fn write_config(&self, config: &Config) -> Result<()> {
        let text = self.edited_config(config)?;
        record::write(self, config)?;
        replace_file(&self.config_file(), text.as_bytes(), 0o666)
    }

    /// Takes in settings that were edited by hand, or written by a release that kept no record.
    pub fn record_config(&self, config: &Config) -> Result<()> {
        record::write(self, config)
    }

    pub fn check_not_several_sites(&self) -> Result<()> {
        ensure!(
            !super::SiteGroup::is_in(self),
            "{:?} holds several sites; use `stripefs sites`, or name one, as in --cluster {:?}",
            self.0,
            self.0.join("site-0")
        );
        Ok(())
    }

    pub fn open(self) -> Result<Cluster> {
        self.check_not_several_sites()?;
        let config = self.read_config()?;
        let config = config.with_context(|| {
            format!("there is no cluster in {:?}; make one with `stripefs up` or `stripefs init`, or give --cluster DIR", self.0)
        })?;
        Ok(Cluster { folder: self, config })
    }

    /// For looking at a cluster or stopping it, which a typo must not prevent.
    pub fn open_despite_mistakes(self) -> Result<Cluster> {
        self.clone().open().or_else(|refusal| {
            let config = record::salvage(&self).ok_or(refusal)?;
            Ok(Cluster { folder: self, config })
        })
    }

    /// Keeps other commands from starting or stopping processes until the result is dropped.
    pub fn lock(&self) -> Result<File> {
        let lock = || File::open(&self.0).and_then(|folder| folder.lock().map(|()| folder));
        lock().with_context(|| format!("cannot lock {:?}", self.0))
    }
}

impl Cluster {
    pub fn credentials(&self, identity: Identity) -> Result<Credentials> {
        Ok(Credentials::load(&self.folder.credentials(), identity)?)
    }

    pub fn authority(&self) -> Result<Authority> {
        let folder = self.folder.credentials();
        ensure!(
            Authority::exists(&folder),
            "{folder:?} does not hold the cluster's authority; do this where `stripefs init` was run"
        );
        Ok(Authority::open(&folder, self.config.id())?)
    }

    pub fn volume(path: &Path) -> Result<Arc<HostVolume>> {
        Ok(Arc::new(HostVolume::open(path).with_context(|| format!("cannot open {path:?}"))?))
    }
}

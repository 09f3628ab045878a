//! Where things are in a cluster's folder.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use stripefs_kv::disk::HostVolume;
use stripefs_wire::credentials::Credentials;
use stripefs_wire::{Identity, NodeId};

use super::Config;

#[derive(Clone)]
pub struct Folder(pub PathBuf);

/// A folder that holds a cluster.
#[derive(Clone)]
pub struct Cluster {
    pub folder: Folder,
    pub config: Config,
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

    fn config_file(&self) -> PathBuf {
        self.0.join("cluster.toml")
    }

    pub fn credentials(&self) -> PathBuf {
        self.0.join("credentials")
    }

    pub fn meta(&self) -> PathBuf {
        self.0.join("meta")
    }

    pub fn nodes(&self) -> PathBuf {
        self.0.join("nodes")
    }

    pub fn node(&self, node: NodeId) -> PathBuf {
        self.nodes().join(node.to_string())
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
        let config = match fs::read_to_string(self.config_file()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            read => read.map_err(anyhow::Error::from).and_then(|text| Config::parse(&text)),
        };
        config.map(Some).with_context(|| format!("cannot use {:?}", self.config_file()))
    }

    /// A crash leaves the old file or the new.
    pub fn write_config(&self, config: &Config) -> Result<()> {
        let (draft, text) = (self.0.join("cluster.toml.new"), config.text()?);
        let write = || {
            let mut file = File::create(&draft)?;
            file.write_all(text.as_bytes())?;
            file.sync_all()?;
            fs::rename(&draft, self.config_file())?;
            File::open(&self.0)?.sync_all()
        };
        write().with_context(|| format!("cannot write {:?}", self.config_file()))
    }

    pub fn open(self) -> Result<Cluster> {
        let config = self.read_config()?;
        let config = config.with_context(|| {
            format!("there is no cluster in {:?}; make one with `stripefs up`, or give --cluster DIR", self.0)
        })?;
        Ok(Cluster { folder: self, config })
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

    pub fn volume(path: &Path) -> Result<Arc<HostVolume>> {
        Ok(Arc::new(HostVolume::open(path).with_context(|| format!("cannot open {path:?}"))?))
    }
}

use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};
use std::sync::Arc;
use std::time::Duration;
use stripefs_driver::transactions::Log;
use stripefs_driver::{DEFAULT_PATIENCE, Driver, Session};
use stripefs_files::{Error as FilesError, Filesystem, Tasks};
use stripefs_wire::credentials::Credentials;
use stripefs_wire::meta::{Kind, Name, NewInode, ROOT, SessionKind};
use stripefs_wire::quic::QuicClient;
use stripefs_wire::{Identity, Peer, SystemClock};
use tokio::runtime::Runtime;

use crate::{Error, ErrorKind, File, Result};

/// What is not done by then is done by the cluster, once the session has expired.
const CLOSING_PATIENCE: Duration = Duration::from_secs(10);

/// A session with a cluster. It ends when this and all its files have been dropped.
#[derive(Clone)]
pub struct Client(pub(crate) Arc<Connection>);

pub(crate) struct Connection {
    pub runtime: Runtime,
    pub driver: Arc<Driver>,
    pub files: Arc<Filesystem>,
    /// Made at the first commit.
    pub log: tokio::sync::Mutex<Option<Log>>,
}

fn meta_of(folder: &Path) -> std::result::Result<Peer, String> {
    let text = std::fs::read_to_string(folder.join("cluster.toml")).map_err(|error| error.to_string())?;
    let config: toml::Table = text
        .trim_start_matches('\u{feff}')
        .parse()
        .map_err(|error: toml::de::Error| error.message().to_owned())?;
    let listed =
        config.get("meta_addresses").and_then(toml::Value::as_array).ok_or("it has no meta_addresses")?;
    let addresses: Vec<&str> = listed.iter().filter_map(toml::Value::as_str).collect();
    Ok(Peer { address: addresses.join(","), identity: Identity::Meta })
}

impl Client {
    /// Connects to the running cluster whose folder, as given to `stripefs --cluster`, this is.
    pub fn connect(folder: impl AsRef<Path>) -> Result<Self> {
        let folder = folder.as_ref();
        let unusable = |cause: String| {
            Error::new(ErrorKind::InvalidInput, format!("cannot use the cluster in {folder:?}: {cause}"))
        };
        let meta = meta_of(folder).map_err(unusable)?;
        let credentials = Credentials::load(&folder.join("credentials"), Identity::Client)
            .map_err(|error| unusable(error.to_string()))?;
        let transport = Arc::new(QuicClient::new(credentials).map_err(|error| unusable(error.to_string()))?);
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
        let runtime = runtime.map_err(|error| Error::new(ErrorKind::Unavailable, error))?;

        let starting = Session::start(
            transport.clone(),
            meta,
            SessionKind::Library,
            Arc::new(SystemClock),
            DEFAULT_PATIENCE,
        );
        let driver = Driver::new(transport, runtime.block_on(starting).map_err(Error::of)?);
        let files = Filesystem::new(driver.clone(), Tasks::default());
        runtime.spawn({
            let files = files.clone();
            async move { tokio::join!(files.driver.run(), files.run()) }
        });
        Ok(Self(Arc::new(Connection { runtime, driver, files, log: Default::default() })))
    }

    /// Opens a regular file by its path from the filesystem's root. Symbolic links are not followed.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<File> {
        let open = || {
            let found = self.0.run(self.0.files.names.lookup(self.resolve(path.as_ref())?))?;
            match found.attributes().kind {
                Kind::File => File::new(self.clone(), found),
                _ => Err(Error::new(ErrorKind::InvalidInput, "it is not a regular file")),
            }
        };
        open().map_err(|error| error.about(path.as_ref()))
    }

    /// Makes an empty file with mode 0644, owned by this process's user. Its directory must exist, and it must not.
    pub fn create(&self, path: impl AsRef<Path>) -> Result<File> {
        let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        let new = NewInode::plain(Kind::File, 0o644, (uid, gid));
        let create = || {
            File::new(self.clone(), self.0.run(self.0.files.names.make(self.resolve(path.as_ref())?, new))?)
        };
        create().map_err(|error| error.about(path.as_ref()))
    }

    /// The directory that has the last part of `path`, and that part.
    fn resolve(&self, path: &Path) -> Result<Name> {
        let mut at: Option<Name> = None;
        for part in path.components().filter(|part| !matches!(part, Component::RootDir | Component::CurDir)) {
            let directory = at
                .map(|at| self.0.run(self.0.files.names.lookup(at)))
                .transpose()?
                .map_or(ROOT, |found| found.id);
            at = Some(Name { directory, name: part.as_os_str().as_bytes().into() });
        }
        at.ok_or(Error::new(ErrorKind::InvalidInput, "it names no file"))
    }
}

impl Connection {
    pub fn run<T, E: Into<FilesError>>(
        &self,
        work: impl Future<Output = std::result::Result<T, E>>,
    ) -> Result<T> {
        self.runtime.block_on(work).map_err(Error::of)
    }

    /// For a `drop`, which has nobody to tell. Whatever is left undone, the end of the session does.
    pub fn tidy(&self, work: impl Future) {
        let _done_or_left =
            self.runtime.block_on(async { tokio::time::timeout(CLOSING_PATIENCE, work).await });
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.tidy(self.files.stop());
    }
}

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use stripefs_driver::transactions::Log;
use stripefs_driver::{DEFAULT_PATIENCE, Driver, Session};
use stripefs_wire::credentials::Credentials;
use stripefs_wire::meta::{Change, Kind, Name, NewInode, ROOT, SessionKind};
use stripefs_wire::quic::QuicClient;
use stripefs_wire::{Identity, ObjectId, Peer, SystemClock, meta_calls};
use tokio::runtime::Runtime;

use crate::share::Shares;
use crate::{Error, ErrorKind, File, Result};

/// What is not done by then is done by the cluster, once the session has expired.
const CLOSING_PATIENCE: Duration = Duration::from_secs(10);

/// A session with a cluster. It ends when this and all its files have been dropped.
#[derive(Clone)]
pub struct Client(pub(crate) Arc<Connection>);

pub(crate) struct Connection {
    pub runtime: Runtime,
    pub driver: Arc<Driver>,
    pub shares: Shares,
    /// How many [`File`]s each inode has. It is locked while one is being closed.
    pub open_counts: Mutex<BTreeMap<ObjectId, usize>>,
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

async fn answer_recalls(driver: Arc<Driver>, shares: Shares) {
    let mut after = 0;
    loop {
        for recall in driver.session.recalls(&mut after).await {
            let (driver, shares) = (driver.clone(), shares.clone());
            tokio::spawn(async move {
                let share = shares.of(recall.inode);
                let _repeated_unless_answered = share.release(&driver).await;
                shares.forget(&share);
            });
        }
    }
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
        let (driver, shares) =
            (Driver::new(transport, runtime.block_on(starting).map_err(Error::of)?), Shares::default());
        runtime.spawn(answer_recalls(driver.clone(), shares.clone()));
        runtime.spawn({
            let driver = driver.clone();
            async move { driver.run().await }
        });
        Ok(Self(Arc::new(Connection {
            runtime,
            driver,
            shares,
            open_counts: Mutex::default(),
            log: Default::default(),
        })))
    }

    /// Opens a regular file by its path from the filesystem's root. Symbolic links are not followed.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<File> {
        let at = self.resolve(path.as_ref())?;
        let found = self
            .0
            .run(self.0.driver.session.call(meta_calls::lookup(at)))
            .map_err(|error| about(path.as_ref(), error))?;
        if found.kind != Kind::File {
            return Err(about(
                path.as_ref(),
                Error::new(ErrorKind::InvalidInput, "it is not a regular file"),
            ));
        }
        File::new(self.clone(), found.inode)
    }

    /// Makes an empty file with mode 0644, owned by this process's user. Its directory must exist, and it must not.
    pub fn create(&self, path: impl AsRef<Path>) -> Result<File> {
        let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        let new = NewInode::plain(Kind::File, 0o644, (uid, gid));
        let creation = Change::Create { at: self.resolve(path.as_ref())?, new, open: None };
        let making = self.0.driver.session.send_change(meta_calls::change_one(creation));
        let (made, _) = self.0.run(making).map_err(|error| about(path.as_ref(), error))?;
        File::new(self.clone(), made.inode)
    }

    /// The directory that has the last part of `path`, and that part.
    fn resolve(&self, path: &Path) -> Result<Name> {
        let mut at: Option<Name> = None;
        for part in path.components().filter(|part| !matches!(part, Component::RootDir | Component::CurDir)) {
            let lookup = |at| {
                self.0
                    .run(self.0.driver.session.call(meta_calls::lookup(at)))
                    .map_err(|error| about(path, error))
            };
            let directory = at.map(lookup).transpose()?.map_or(ROOT, |found| found.inode);
            at = Some(Name { directory, name: part.as_os_str().as_bytes().into() });
        }
        at.ok_or_else(|| about(path, Error::new(ErrorKind::InvalidInput, "it names no file")))
    }
}

fn about(path: &Path, error: Error) -> Error {
    Error::new(error.kind(), format!("{path:?}: {error}"))
}

impl Connection {
    pub fn run<T>(&self, work: impl Future<Output = stripefs_driver::Result<T>>) -> Result<T> {
        self.runtime.block_on(work).map_err(Error::of)
    }

    /// For a `drop`, which has nobody to tell. Whatever is left undone, the end of the session does.
    pub fn tidy(&self, work: impl Future<Output = stripefs_driver::Result<()>>) {
        let _done_or_left =
            self.runtime.block_on(async { tokio::time::timeout(CLOSING_PATIENCE, work).await });
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.tidy(async {
            self.driver.deliver_notices().await;
            self.driver.session.end().await
        });
    }
}

//! A client's share in a file, which keeps mounts from buffering or caching it. It is taken when
//! needed, and given back when a mount wants the file to itself.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use stripefs_driver::{Driver, Error, File, Result};
use stripefs_wire::meta::{Attributes, Change, Hold, MAX_FILE_BYTES, MetaOperation, Progress};
use stripefs_wire::sharing::{Claim, Extension};
use stripefs_wire::sites::{Durability, SitesOperation, Spans};
use stripefs_wire::{ObjectId, SessionId, meta_calls};
use tokio::sync::{RwLock, RwLockReadGuard};

const MAX_UNREPORTED_SPANS: usize = 64;

pub(crate) struct Share {
    pub inode: ObjectId,
    /// Present while the share is held.
    file: RwLock<Option<File>>,
    /// The file cannot be shorter while the share is held.
    least_size: AtomicU64,
    /// The blocks of writes that failed, which other sites must still hear of.
    unreported: Mutex<Spans>,
    /// The sessions with writes that a majority of the sites may lack, each with the number of its last.
    unsecured: Mutex<BTreeMap<SessionId, u64>>,
}

/// A file has one [`Share`] at a time, whose lock orders all that the service is told about it.
#[derive(Clone, Default)]
pub(crate) struct Shares(Arc<Mutex<BTreeMap<ObjectId, Arc<Share>>>>);

impl Shares {
    pub fn of(&self, inode: ObjectId) -> Arc<Share> {
        let new = || {
            Arc::new(Share {
                inode,
                file: RwLock::default(),
                least_size: AtomicU64::new(0),
                unreported: Mutex::default(),
                unsecured: Mutex::default(),
            })
        };
        self.0.lock().entry(inode).or_insert_with(new).clone()
    }

    /// Does nothing while anyone but the caller is using it.
    pub fn forget(&self, share: &Arc<Share>) {
        let mut shares = self.0.lock();
        if Arc::strong_count(share) == 2 {
            shares.remove(&share.inode);
        }
    }
}

pub(crate) type Held<'a> = RwLockReadGuard<'a, File>;

impl Share {
    /// The share stays for as long as the result is kept.
    pub async fn hold(&self, driver: &Driver) -> Result<Held<'_>> {
        let session = driver.session.await_lease().await?;
        let current = |file: &Option<File>| file.is_some_and(|file| file.session == Some(session));
        let mut held = self.file.read().await;
        if !current(&held) {
            drop(held);
            let mut file = self.file.write().await;
            if !current(&file) {
                let hold = Hold { inode: self.inode, token: driver.session.next_number() };
                driver.session.note_hold(hold);
                match self.acquire(driver, hold).await {
                    Ok(acquired) => *file = Some(File { session: Some(session), ..acquired }),
                    // Closing gives up whatever right was got on the way.
                    Err(error) => return driver.session.close(vec![hold]).await.and(Err(error)),
                }
            }
            held = file.downgrade();
        }
        RwLockReadGuard::try_map(held, Option::as_ref).map_err(|_| Error::Fenced)
    }

    async fn acquire(&self, driver: &Driver, hold: Hold) -> Result<File> {
        let attributes = driver.session.send_change(meta_calls::open_for_writing(hold, Claim::Any)).await?;
        let (file, &Attributes { inode, size, lock_session, sharers, .. }) =
            (File::new(&attributes)?, &attributes);
        if sharers == 0 {
            // Sharers leave gaps without a look at what is in them. This also fences a writer that has died.
            driver.punch(&file.exclusive(lock_session), size..MAX_FILE_BYTES).await?;
            driver.sync_one(inode).await?;
            let account = Progress { then_shares: true, ..Progress::unchanged(&attributes) };
            driver.session.change(Change::Publish(vec![account])).await?.pop().ok_or(Error::Fenced)?;
        }
        // A power loss at the service must not take the share away unnoticed.
        driver.session.call(MetaOperation::Sync).await?;
        let check = Extension {
            inode,
            size: 0,
            gained_blocks: 0,
            modified: None,
            written: Spans::default(),
            last: false,
        };
        driver.session.change(Change::Extend(check)).await?.pop().ok_or(Error::Fenced)?;
        self.least_size.store(size, Ordering::SeqCst);
        Ok(file.shared(lock_session))
    }

    /// The file's size, or any size from `enough` up that it is known to have reached.
    pub async fn size(&self, driver: &Driver, _held: &Held<'_>, enough: u64) -> Result<u64> {
        if self.least_size.load(Ordering::SeqCst) < enough {
            let size = driver.session.call(meta_calls::attributes(self.inode)).await?.size;
            self.least_size.fetch_max(size, Ordering::SeqCst);
        }
        Ok(self.least_size.load(Ordering::SeqCst))
    }

    /// Tells the metadata service of a write.
    pub async fn extend(
        &self,
        driver: &Driver,
        _held: &Held<'_>,
        written: Range<u64>,
        gained_blocks: i64,
    ) -> Result<()> {
        let extension = Extension {
            inode: self.inode,
            size: written.end,
            written: self.unreported.lock().iter().chain([Spans::around(written)]).collect(),
            gained_blocks,
            modified: Some(driver.session.now()),
            last: false,
        };
        let attributes =
            driver.session.change(Change::Extend(extension)).await?.pop().ok_or(Error::Interrupted)?;
        self.least_size.fetch_max(attributes.size, Ordering::SeqCst);
        Ok(())
    }

    pub fn note_write(&self, driver: &Driver, held: &Held<'_>) {
        if driver.session.sites() == Some(Durability::Majority) {
            self.unsecured.lock().extend(held.session.map(|session| (session, driver.session.next_number())));
        }
    }

    /// Makes the writes so far durable, in majority mode at a majority of the sites.
    pub async fn sync(&self, driver: &Driver) -> Result<()> {
        let unsecured = self.unsecured.lock().clone();
        driver.sync_one(self.inode).await?;
        if driver.session.sites() == Some(Durability::Majority) {
            // A site that has been dismissed ends its sessions, since what they wrote may be lost.
            let (oldest, secure) =
                (unsecured.keys().next().copied(), SitesOperation::Secure(Some(self.inode)));
            let secured = driver.session.call_within(oldest, MetaOperation::Sites(secure)).await;
            if matches!(secured, Ok(_) | Err(Error::Fenced)) {
                self.unsecured.lock().retain(|session, last| unsecured.get(session) != Some(last));
            }
            secured?;
        }
        driver.session.call(MetaOperation::Sync).await.map(drop)
    }

    pub fn note_failed_write(&self, bytes: Range<u64>) {
        let mut unreported = self.unreported.lock();
        *unreported =
            Spans::from_iter(unreported.iter().chain([Spans::around(bytes)])).coarsened(MAX_UNREPORTED_SPANS);
    }

    pub async fn release(&self, driver: &Driver) -> Result<()> {
        let mut file = self.file.write().await;
        *file = None;
        let extension = Extension {
            inode: self.inode,
            size: 0,
            gained_blocks: 0,
            modified: None,
            written: self.unreported.lock().clone(),
            last: true,
        };
        driver
            .session
            .change(Change::Extend(extension))
            .await
            .map(|_| *self.unreported.lock() = Spans::default())
    }
}

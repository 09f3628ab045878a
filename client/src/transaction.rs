use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use stripefs_driver::{DEFAULT_PATIENCE, Error as DriverError, transactions};
use stripefs_files::Error as FilesError;
use stripefs_wire::ObjectId;
use stripefs_wire::meta::MetaOperation;

use crate::file::{OpenFile, end_of};
use crate::{Client, Error, ErrorKind, File, Result};

const LONGEST_BACKOFF_MICROS: u64 = 200_000;

/// Who grants a transaction's locks. A file's lock managers run on three of its nodes.
///
/// Every choice is safe. With fewer voters, more transactions find out only at their commit that
/// they conflict, and must run again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Voters {
    /// Two of the three managers.
    Majority,
    /// The first manager that is up.
    One,
    /// The client grants its own locks, with no messages.
    Own,
}

/// What a lock keeps other transactions from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockMode {
    /// Writing.
    Shared,
    /// Reading and writing.
    Exclusive,
}

/// Reads and writes, in any files of one client, that take effect all at once or not at all.
///
/// Transactions are serializable. A mount's read or write, or a [`File`]'s, takes its place among them
/// block by block, so a long read can straddle a commit. Dropping a transaction aborts it. One that
/// will not commit may read a mix of old and new data.
///
/// Conflicts are by 4 KiB block. A transaction writes at most 4 MiB of blocks, touches at most
/// 64 MiB, and stays within the files' sizes: see [`File::grow_to`].
pub struct Transaction<'a> {
    client: &'a Client,
    inner: transactions::Transaction,
    /// Each is kept open, with how far into it the transaction has gone.
    files: BTreeMap<ObjectId, (Arc<OpenFile>, u64)>,
}

impl Client {
    /// Begins a transaction. [`Self::transact`] also runs it again after a conflict.
    pub fn begin(&self, voters: Voters) -> Transaction<'_> {
        let voters = match voters {
            Voters::Majority => transactions::Voters::Majority,
            Voters::One => transactions::Voters::One,
            Voters::Own => transactions::Voters::Own,
        };
        Transaction {
            client: self,
            inner: transactions::Transaction::new(&self.0.driver, voters),
            files: BTreeMap::new(),
        }
    }

    /// Runs `work` in a transaction and commits it, again and again while it conflicts, for up to 30 s.
    pub fn transact<T>(
        &self,
        voters: Voters,
        mut work: impl FnMut(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        let (began, mut longest_micros) = (Instant::now(), 1000);
        loop {
            let mut transaction = self.begin(voters);
            let outcome = match work(&mut transaction) {
                Ok(value) => transaction.commit().map(|()| value),
                Err(error) if error.kind() == ErrorKind::Conflict => {
                    drop(transaction);
                    Err(error)
                }
                // It may have failed only because what it read did not belong together.
                Err(error) => transaction.finish(false).and(Err(error)),
            };
            if !outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Conflict)
                || began.elapsed() > DEFAULT_PATIENCE
            {
                return outcome;
            }
            // The low digits of the time differ between clients, which keeps them out of step.
            std::thread::sleep(Duration::from_micros(
                u64::from(began.elapsed().subsec_nanos()) % longest_micros,
            ));
            longest_micros = LONGEST_BACKOFF_MICROS.min(2 * longest_micros);
        }
    }
}

impl Transaction<'_> {
    /// Runs `work` with the file's share held, if `range` is within the file.
    fn within<T>(
        &mut self,
        file: &File,
        range: &Range<u64>,
        work: impl AsyncFnOnce(
            &mut transactions::Transaction,
            &stripefs_driver::File,
        ) -> stripefs_driver::Result<T>,
    ) -> Result<T> {
        let (connection, invalid) = (&self.client.0, |cause| Err(Error::new(ErrorKind::InvalidInput, cause)));
        if !Arc::ptr_eq(connection, &file.0.client.0) {
            return invalid("the file belongs to another client");
        }
        let (_, end) = self.files.entry(file.0.handle().inode.id).or_insert_with(|| (file.0.clone(), 0));
        let share = connection.run(file.0.share())?;
        if range.start > range.end || connection.run(file.0.size(&share, range.end))? < range.end {
            return invalid("the range is not within the file");
        }
        *end = range.end.max(*end);
        connection.run(work(&mut self.inner, &share.file))
    }

    /// Locks a range until the transaction ends, waiting for earlier holders. Reading and writing lock
    /// by themselves; to lock exclusively before reading spares a conflict over the upgrade.
    ///
    /// A lock that keeps another waiting for 3 s is taken away. Its holder then gets a conflict at
    /// its commit, if the data has changed.
    pub fn lock(&mut self, file: &File, range: Range<u64>, mode: LockMode) -> Result<()> {
        let driver = &self.client.0.driver;
        self.within(file, &range, async |inner, held| {
            inner.lock(driver, held, range.clone(), mode == LockMode::Exclusive).await
        })
    }

    /// The bytes of `range`, with this transaction's writes.
    pub fn read(&mut self, file: &File, range: Range<u64>) -> Result<Vec<u8>> {
        let driver = &self.client.0.driver;
        self.within(file, &range, async |inner, held| inner.read(driver, held, range.clone()).await)
    }

    /// Nobody else sees the bytes before the commit.
    pub fn write(&mut self, file: &File, offset: u64, bytes: &[u8]) -> Result<()> {
        let (driver, range) = (&self.client.0.driver, offset..end_of(offset, bytes.len())?);
        self.within(file, &range, async |inner, held| inner.write(driver, held, offset, bytes).await)
    }

    /// Makes the writes take effect, durably. After any error but [`ErrorKind::Uncertain`], none has.
    pub fn commit(self) -> Result<()> {
        self.finish(true)
    }

    /// Without `commits`, only checks that nothing read has changed.
    fn finish(self, commits: bool) -> Result<()> {
        let (connection, driver) = (&self.client.0, &self.client.0.driver);
        connection.run(async {
            let mut log = connection.log.lock().await;
            let (mut held, mut files) = (BTreeMap::new(), BTreeMap::new());
            for (inode, (file, end)) in &self.files {
                let share = file.share().await.map_err(before_commit)?;
                if file.size(&share, *end).await? < *end {
                    return Err(DriverError::Conflict.into());
                }
                files.insert(*inode, share.file);
                held.insert(*inode, (&file.handle().inode, share));
            }
            if !commits || !self.inner.has_writes() {
                return Ok(self.inner.validate(driver, &files, None).await?);
            }
            // A power loss must not leave the transaction without one of its files, or short of one's end.
            driver.session.call(MetaOperation::Sync).await?;
            let log = match log.take().filter(|log| log.is_current(driver)) {
                Some(current) => log.insert(current),
                None => log.insert(driver.create_log().await.map_err(DriverError::before_commit)?),
            };
            for (inode, gained) in self.inner.commit(driver, log, &files).await? {
                let (inode, share) = &held[&inode];
                connection.files.shares.note_write(share, 0..0, gained);
                // It has committed, and only the file's times are at stake.
                let _told_or_not = connection.files.shares.publish(inode).await;
            }
            Ok::<(), FilesError>(())
        })
    }
}

fn before_commit(error: FilesError) -> FilesError {
    if let FilesError::Driver(error) = error { error.before_commit().into() } else { error }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        self.client.0.tidy(self.inner.release(&self.client.0.driver));
    }
}

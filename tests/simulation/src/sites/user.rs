//! A mount at one site, without its kernel, and the record of what all such mounts were told.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use stripefs_files::{Filesystem, Inode, Place, Result, Write};
use stripefs_wire::meta::{AttributeChanges, Kind, MetaError, Name, NewInode, ROOT, RenameMode, XattrMode};
use stripefs_wire::{ObjectId, SiteId};
use tokio::time::sleep;

use super::Wan;

/// Files in the root in which each site has a block of its own, which holds a rising count.
pub const REGISTERS: [&str; 2] = ["register-0", "register-1"];
/// A file in the root that every site appends records to.
pub const JOURNAL: &str = "journal";
pub const CELL_BYTES: usize = 4096;
pub const RECORD_BYTES: usize = 1000;
const SCRATCH_NAMES: [&str; 4] = ["a", "b", "c", "d"];

#[derive(Default)]
pub struct Ledger {
    pub last_number: u64,
    /// By register and site: the last count that was acknowledged.
    pub cells: BTreeMap<(usize, SiteId), u64>,
    pub records: BTreeSet<u64>,
    /// Files that are never removed, with the number that fills each.
    pub keepsakes: BTreeMap<ObjectId, u64>,
    /// Those that were lately used, at any site.
    pub objects: Vec<ObjectId>,
    pub acknowledged: u64,
    pub fresh_reads: u64,
    /// An administrator has given up on a site, which may lose what it acknowledged.
    pub may_have_lost: bool,
    pub complaints: Vec<String>,
}

pub fn filled_with(number: u64, length: usize) -> Vec<u8> {
    number.to_le_bytes().into_iter().cycle().take(length).collect()
}

/// The number that fills `bytes`, if one does.
pub fn filling_of(bytes: &[u8]) -> Option<u64> {
    Some(u64::from_le_bytes(*bytes.first_chunk()?))
        .filter(|number| filled_with(*number, bytes.len()) == bytes)
}

pub fn name(directory: ObjectId, name: &str) -> Name {
    Name { directory, name: name.into() }
}

pub struct User {
    pub site: SiteId,
    pub files: Arc<Filesystem>,
    pub ledger: Arc<Mutex<Ledger>>,
    pub wan: Arc<Wan>,
    pub random: fastrand::Rng,
}

impl User {
    pub async fn work(mut self) {
        loop {
            let outcome = match self.random.u8(..10) {
                0..2 => self.count_on().await,
                2..4 => self.read_a_cell().await,
                4 => self.append().await,
                5 => self.make_keepsake().await,
                _ => self.churn().await,
            };
            tracing::debug!(site = %self.site, ?outcome);
            sleep(Duration::from_millis([1, 20, 300, 1500][self.random.usize(..4)])).await;
        }
    }

    fn next_number(&self) -> u64 {
        let mut ledger = self.ledger.lock();
        ledger.last_number += 1;
        ledger.last_number
    }

    async fn look_up(&self, at: Name) -> Result<Arc<Inode>> {
        self.files.names.lookup(at).await
    }

    pub async fn list(&self, directory: ObjectId) -> Result<Vec<(Vec<u8>, Arc<Inode>)>> {
        Ok(self.files.names.list(directory, 0, 1024).await?.map(|(_, name, inode)| (name, inode)).collect())
    }

    async fn some_directory(&mut self) -> Result<ObjectId> {
        let mut directory = ROOT;
        while self.random.u8(..4) > 0 {
            let mut inner = self.list(directory).await?;
            inner.retain(|(_, inode)| inode.attributes().kind == Kind::Directory);
            directory = self.random.choice(inner).map_or(directory, |(_, inode)| inode.id);
        }
        Ok(directory)
    }

    /// Succeeds only once the write is as safe as the sites' mode makes it.
    pub async fn write(
        &mut self,
        inode: ObjectId,
        place: Place,
        bytes: Vec<u8>,
        is_last: bool,
    ) -> Result<()> {
        self.ledger.lock().objects.push(inode);
        let (files, write) = (&self.files, Write { place, bytes: &bytes, is_direct: self.random.bool() });
        let handle = files.openings.open(inode, true).await?;
        files.writes.write(&handle, write).await?;
        // Fetches and faults get to meet bytes that have yet to be announced.
        sleep(Duration::from_millis([0, 0, 100, 700][self.random.usize(..4)])).await;
        if let (Place::At(offset), true) = (place, is_last) {
            files.sizes.truncate(&handle, offset + bytes.len() as u64).await?;
        }
        files.syncs.fsync(&handle, false).await?;
        files.syncs.flush(&handle, async { true }).await.map(|()| self.ledger.lock().acknowledged += 1)
    }

    pub async fn read(&self, file: ObjectId) -> Result<Vec<u8>> {
        let handle = self.files.openings.open(file, false).await?;
        Ok(self.files.reads.read(&handle, 0, 1 << 20, true).await?.concat())
    }

    async fn count_on(&mut self) -> Result<()> {
        let (register, count) = (self.random.usize(..REGISTERS.len()), self.next_number());
        let inode = self.look_up(name(ROOT, REGISTERS[register])).await?.id;
        self.write(
            inode,
            Place::At(u64::from(self.site.0) * CELL_BYTES as u64),
            filled_with(count, CELL_BYTES),
            false,
        )
        .await?;
        self.ledger.lock().cells.insert((register, self.site), count);
        Ok(())
    }

    /// The newest view anywhere, if this site is active in it.
    fn current_view(&self) -> Option<stripefs_wire::Ballot> {
        let outlooks =
            Vec::from_iter(self.wan.agents().into_iter().filter_map(|agent| agent.replica.outlook().ok()));
        let newest = outlooks.iter().map(|outlook| outlook.own.view.ballot).max()?;
        outlooks
            .iter()
            .any(|outlook| {
                outlook.me == self.site && outlook.own.is_active && outlook.own.view.ballot == newest
            })
            .then_some(newest)
    }

    async fn read_a_cell(&mut self) -> Result<()> {
        let (register, view, before) =
            (self.random.usize(..REGISTERS.len()), self.current_view(), self.ledger.lock().cells.clone());
        let bytes = self.read(self.look_up(name(ROOT, REGISTERS[register])).await?.id).await?;
        let (is_current, ledger) = (view.is_some() && view == self.current_view(), &mut *self.ledger.lock());
        if is_current && !ledger.may_have_lost {
            ledger.fresh_reads += 1;
            for ((_, writer), least) in before.into_iter().filter(|((of, _), _)| *of == register) {
                let seen = bytes.chunks(CELL_BYTES).nth(writer.0.into()).and_then(filling_of);
                if seen < Some(least) {
                    ledger.complaints.push(format!("site {} opened register {register} and saw {seen:?} after site {writer} had closed it with {least}", self.site));
                }
            }
        }
        Ok(())
    }

    async fn append(&mut self) -> Result<()> {
        let (inode, number) = (self.look_up(name(ROOT, JOURNAL)).await?.id, self.next_number());
        self.write(inode, Place::End(0), filled_with(number, RECORD_BYTES), false).await?;
        self.ledger.lock().records.insert(number);
        Ok(())
    }

    pub async fn create(&self, at: Name, kind: Kind) -> Result<ObjectId> {
        let directory = at.directory;
        let made = self.files.names.make(at, NewInode::plain(kind, 0o644, (0, 0))).await?.id;
        self.ledger.lock().objects.extend([directory, made]);
        Ok(made)
    }

    async fn make_keepsake(&mut self) -> Result<()> {
        let (directory, number) = (self.some_directory().await?, self.next_number());
        let inode = self.create(name(directory, &format!("keepsake-{number}")), Kind::File).await?;
        self.write(inode, Place::At(0), filled_with(number, 3 * CELL_BYTES + 8), true).await?;
        self.ledger.lock().keepsakes.insert(inode, number);
        Ok(())
    }

    /// Changes of every other kind, to a few names that all sites fight over.
    async fn churn(&mut self) -> Result<()> {
        let [at, other] = [self.some_directory().await?, self.some_directory().await?]
            .map(|directory| name(directory, SCRATCH_NAMES[self.random.usize(..SCRATCH_NAMES.len())]));
        let number = self.next_number();
        let found = match self.look_up(at.clone()).await {
            Err(error) if error.is(&MetaError::NotFound) => {
                let kind = if self.random.bool() { Kind::Directory } else { Kind::File };
                return self.create(at, kind).await.map(drop);
            }
            found => found?,
        };
        let (inode, kind, names) = (found.id, found.attributes().kind, &self.files.names);
        self.ledger.lock().objects.extend([at.directory, other.directory, inode]);
        match self.random.u8(..10) {
            0..3 => names
                .rename(at, other, [RenameMode::Replace, RenameMode::Exchange][self.random.usize(..2)])
                .await
                .map(drop),
            3 => names.remove(at, kind == Kind::Directory).await,
            4 => names.link(inode, other).await.map(drop),
            5 => self.files.xattrs.set(inode, b"user.a".into(), filled_with(number, 8), XattrMode::Any).await,
            _ if kind == Kind::File => {
                let (offset, length, is_last) =
                    (self.random.u64(..40_000), self.random.usize(1..20_000), self.random.bool());
                self.write(inode, Place::At(offset), filled_with(number, length), is_last).await
            }
            _ => {
                names
                    .set_attributes(
                        &found,
                        AttributeChanges { uid: Some(number as u32), ..Default::default() },
                    )
                    .await
            }
        }
    }
}

//! Copies of the metadata. The node keeps the newest whole one while it takes the next.

use std::sync::Arc;

use parking_lot::Mutex;
use stripefs_kv::disk::{Device, Volume};
use stripefs_kv::{Format, Owner, StorageError};
use stripefs_wire::node::BackupId;

use super::Result;
use super::sealed::{self, BODY_OFFSET, Sealed};
use super::tails::Tails;

const FORMAT: Format = Format { magic: *b"SFSBCKUP", version: 1 };
const FILES: [&str; 2] = ["backup-0", "backup-1"];

pub struct Backups {
    volume: Arc<dyn Volume>,
    owner: Owner,
    arriving: Mutex<Option<(BackupId, Arc<dyn Device>)>>,
    tails: Tails,
}

impl Backups {
    pub fn new(volume: Arc<dyn Volume>, owner: Owner) -> Self {
        Self { tails: Tails::new(volume.clone(), owner), volume, owner, arriving: Mutex::default() }
    }

    /// `None` unless the file holds a finished backup.
    fn open(&self, name: &str) -> Result<Option<Sealed>> {
        sealed::open(FORMAT, &*self.volume, name, self.owner)
    }

    fn finished(&self) -> Result<Vec<BackupId>> {
        FILES.iter().filter_map(|name| self.open(name).transpose()).map(|found| Ok(found?.0)).collect()
    }

    /// With the length of the changes since each.
    pub fn list(&self) -> Result<Vec<(BackupId, u64)>> {
        self.finished()?.into_iter().map(|id| Ok((id, self.tails.length(id)?))).collect()
    }

    pub fn put(&self, id: BackupId, offset: u64, bytes: &[u8], is_last: bool) -> Result<()> {
        let mut arriving = self.arriving.lock();
        if offset == 0 {
            let held = |name| Ok::<_, StorageError>(self.open(name)?.map(|(id, ..)| id));
            let older = FILES[usize::from(held(FILES[1])? < held(FILES[0])?)];
            *arriving = Some((id, FORMAT.create(&*self.volume, older, self.owner)?));
        }
        let Some((_, device)) = arriving.as_ref().filter(|(arriving, _)| *arriving == id) else {
            return Err(StorageError::Io("the backup's start never came".into()));
        };
        if offset > device.size()? {
            return Err(StorageError::Io("a part of the backup never came".into()));
        }
        device.write_at(BODY_OFFSET + offset, bytes)?;
        if is_last {
            device.sync()?;
            sealed::seal(&**device, id, offset + bytes.len() as u64)?;
            device.sync()?;
        }
        Ok(())
    }

    /// Nothing is returned past the end.
    pub fn get(&self, id: BackupId, offset: u64) -> Result<Vec<u8>> {
        for name in FILES {
            if let Some((_, length, device)) = self.open(name)?.filter(|(held, ..)| *held == id) {
                return sealed::read(&*device, length, offset);
            }
        }
        Err(StorageError::Io("the node does not have that backup".into()))
    }

    /// The changes since a backup may begin to come before it is whole, so those since the last one are kept.
    pub fn append_changes(&self, id: BackupId, offset: u64, bytes: &[u8]) -> Result<()> {
        self.tails.append(id, offset, bytes, self.finished()?.into_iter().filter(|held| *held != id).max())
    }

    pub fn get_changes(&self, id: BackupId, offset: u64) -> Result<Vec<u8>> {
        self.tails.get(id, offset)
    }
}

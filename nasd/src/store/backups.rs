//! Copies of the metadata. The node keeps the newest whole one while it takes the next.

use std::sync::Arc;

use parking_lot::Mutex;
use stripefs_kv::disk::{Device, Volume};
use stripefs_kv::{Format, Owner, StorageError};
use stripefs_wire::node::BackupId;

use super::Result;
use super::records::{decode, encode};

const FORMAT: Format = Format { magic: *b"SFSBCKUP", version: 1 };
const FILES: [&str; 2] = ["backup-0", "backup-1"];
/// After the label. It names the backup and gives its length, and is written last.
const SEAL_OFFSET: u64 = 4096;
const SEAL_BYTES: usize = 128;
const BODY_OFFSET: u64 = 8192;
const READ_BYTES: u64 = 1 << 20;

/// A finished backup, its length and its file.
type Sealed = (BackupId, u64, Arc<dyn Device>);

pub struct Backups {
    volume: Arc<dyn Volume>,
    owner: Owner,
    arriving: Mutex<Option<(BackupId, Arc<dyn Device>)>>,
}

fn seal_of(id: BackupId, length: u64) -> Vec<u8> {
    let fields = encode(&(id, length));
    [&fields[..], &crc_fast::crc32_iscsi(&fields).to_le_bytes()].concat()
}

impl Backups {
    pub fn new(volume: Arc<dyn Volume>, owner: Owner) -> Self {
        Self { volume, owner, arriving: Mutex::default() }
    }

    /// `None` unless the file holds a finished backup.
    fn open(&self, name: &str) -> Result<Option<Sealed>> {
        let device = match FORMAT.open(&*self.volume, name, self.owner) {
            Err(
                StorageError::Absent(_)
                | StorageError::Foreign(_)
                | StorageError::Damaged(_)
                | StorageError::WrongOwner(_),
            ) => return Ok(None),
            opened => opened?,
        };
        let mut seal = [0; SEAL_BYTES];
        if device.size()? >= BODY_OFFSET {
            device.read_at(SEAL_OFFSET, &mut seal)?;
        }
        let sealed = decode::<(BackupId, u64)>(&seal)
            .ok()
            .filter(|(id, length)| seal.starts_with(&seal_of(*id, *length)));
        Ok(sealed.map(|(id, length)| (id, length, device)))
    }

    pub fn list(&self) -> Result<Vec<BackupId>> {
        FILES.iter().filter_map(|name| self.open(name).transpose()).map(|found| Ok(found?.0)).collect()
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
            device.write_at(SEAL_OFFSET, &seal_of(id, offset + bytes.len() as u64))?;
            device.sync()?;
        }
        Ok(())
    }

    /// Nothing is returned past the end.
    pub fn get(&self, id: BackupId, offset: u64) -> Result<Vec<u8>> {
        for name in FILES {
            if let Some((_, length, device)) = self.open(name)?.filter(|(held, ..)| *held == id) {
                let mut bytes = vec![0; length.saturating_sub(offset).min(READ_BYTES) as usize];
                device.read_at(BODY_OFFSET.saturating_add(offset.min(length)), &mut bytes)?;
                return Ok(bytes);
            }
        }
        Err(StorageError::Io("the node does not have that backup".into()))
    }
}

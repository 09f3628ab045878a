//! The changes to the metadata since each of the backups. Their bytes have checksums, and mean nothing here.

use std::sync::Arc;

use parking_lot::Mutex;
use stripefs_kv::disk::{Device, Volume};
use stripefs_kv::{Format, Owner, StorageError};
use stripefs_wire::node::BackupId;

use super::Result;
use super::sealed::{self, BODY_OFFSET};

const FORMAT: Format = Format { magic: *b"SFSCHANG", version: 1 };
const FILES: [&str; 2] = ["changes-0", "changes-1"];

pub struct Tails {
    volume: Arc<dyn Volume>,
    owner: Owner,
    appending: Mutex<()>,
}

impl Tails {
    pub fn new(volume: Arc<dyn Volume>, owner: Owner) -> Self {
        Self { volume, owner, appending: Mutex::default() }
    }

    fn backup_in(&self, name: &str) -> Result<Option<(BackupId, Arc<dyn Device>)>> {
        Ok(sealed::open(FORMAT, &*self.volume, name, self.owner)?.map(|(id, _, device)| (id, device)))
    }

    fn find(&self, id: BackupId) -> Result<Option<Arc<dyn Device>>> {
        for name in FILES {
            if let Some((_, device)) = self.backup_in(name)?.filter(|(held, _)| *held == id) {
                return Ok(Some(device));
            }
        }
        Ok(None)
    }

    pub fn length(&self, id: BackupId) -> Result<u64> {
        self.find(id)?.map_or(Ok(0), |device| Ok(device.size()?.saturating_sub(BODY_OFFSET)))
    }

    /// The first part takes the file that does not go with the backup `kept`.
    pub fn append(&self, id: BackupId, offset: u64, bytes: &[u8], kept: Option<BackupId>) -> Result<()> {
        let _turn = self.appending.lock();
        let device = match self.find(id)? {
            Some(device) => device,
            None if offset == 0 => {
                let is_first_kept = self.backup_in(FILES[0])?.is_some_and(|(held, _)| Some(held) == kept);
                let device = FORMAT.create(&*self.volume, FILES[usize::from(is_first_kept)], self.owner)?;
                device.resize(BODY_OFFSET)?;
                sealed::seal(&*device, id, 0)?;
                device
            }
            None => return Err(StorageError::Io("the start of the backup's changes never came".into())),
        };
        if offset > device.size()?.saturating_sub(BODY_OFFSET) {
            return Err(StorageError::Io("a part of the backup's changes never came".into()));
        }
        device.write_at(BODY_OFFSET + offset, bytes)?;
        Ok(device.sync()?)
    }

    /// Nothing is returned past the end.
    pub fn get(&self, id: BackupId, offset: u64) -> Result<Vec<u8>> {
        self.find(id)?.map_or(Ok(Vec::new()), |device| sealed::read(&*device, self.length(id)?, offset))
    }
}

//! The first block of a stored file, which says what it is and whose.

use std::sync::Arc;

use crate::StorageError;
use crate::disk::{Device, Volume};

pub(crate) const LABEL_BYTES: u64 = 4096;
const USED_BYTES: usize = 32;

#[derive(Clone, Copy, Debug)]
pub struct Format {
    pub magic: [u8; 8],
    pub version: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owner {
    pub cluster: u64,
    pub member: u64,
}

impl Format {
    fn label(self, owner: Owner) -> Vec<u8> {
        let (cluster, member) = (owner.cluster.to_le_bytes(), owner.member.to_le_bytes());
        let mut label = [&self.magic[..], &self.version.to_le_bytes(), &cluster, &member].concat();
        label.extend(crc_fast::crc32_iscsi(&label).to_le_bytes());
        label.resize(LABEL_BYTES as usize, 0);
        label
    }

    /// Makes `name` anew, holding only its label.
    pub fn create(
        self,
        volume: &dyn Volume,
        name: &str,
        owner: Owner,
    ) -> Result<Arc<dyn Device>, StorageError> {
        let device = volume.create(name)?;
        device.write_at(0, &self.label(owner))?;
        device.sync()?;
        Ok(device)
    }

    /// Opens `name` if its label is right. Writes nothing.
    pub fn open(
        self,
        volume: &dyn Volume,
        name: &str,
        owner: Owner,
    ) -> Result<Arc<dyn Device>, StorageError> {
        let device = volume.open(name)?.ok_or_else(|| StorageError::Absent(name.into()))?;
        let mut found = [0; USED_BYTES];
        if device.size()? >= LABEL_BYTES {
            device.read_at(0, &mut found)?;
        }
        let word = |at: usize| u32::from_le_bytes([found[at], found[at + 1], found[at + 2], found[at + 3]]);
        if found[..8] != self.magic {
            Err(StorageError::Foreign(name.into()))
        } else if word(8) != self.version {
            Err(StorageError::Version { file: name.into(), found: word(8), known: self.version })
        } else if word(28) != crc_fast::crc32_iscsi(&found[..28]) {
            Err(StorageError::Damaged(format!("the label of `{name}` fails its checksum")))
        } else if found != self.label(owner)[..USED_BYTES] {
            Err(StorageError::WrongOwner(name.into()))
        } else {
            Ok(device)
        }
    }
}

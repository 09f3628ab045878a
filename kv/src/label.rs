//! The first block of a stored file, which says what it is and whose.

use std::sync::Arc;

use crate::StorageError;
use crate::disk::{Device, Volume};

pub(crate) const LABEL_BYTES: u64 = 4096;
const USED_BYTES: usize = 32;

#[derive(Clone, Copy, Debug)]
pub struct Format {
    pub magic: [u8; 8],
    /// Each only adds to the one before, so a file of an earlier one opens too.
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

    /// Has older releases refuse the file, once it is synced. This must come before any other change to it.
    pub(crate) fn upgrade(self, device: &dyn Device, owner: Owner) -> Result<(), StorageError> {
        let (label, mut found) = (&self.label(owner)[..USED_BYTES], [0; USED_BYTES]);
        device.read_at(0, &mut found)?;
        Ok(if found == label { Ok(()) } else { device.write_at(0, label) }?)
    }

    /// An upgrade that is cut short may leave each byte as either version has it.
    fn fits(self, found: &[u8; USED_BYTES], owner: Owner) -> bool {
        let labels = Vec::from_iter((1..=self.version).map(|version| Self { version, ..self }.label(owner)));
        found.iter().enumerate().all(|(at, byte)| labels.iter().any(|label| label[at] == *byte))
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
        if self.fits(&found, owner) {
            Ok(device)
        } else if found[..8] != self.magic {
            Err(StorageError::Foreign(name.into()))
        } else if !(1..=self.version).contains(&word(8)) {
            Err(StorageError::Version { file: name.into(), found: word(8), known: self.version })
        } else if word(28) != crc_fast::crc32_iscsi(&found[..28]) {
            Err(StorageError::Damaged(format!("the label of `{name}` fails its checksum")))
        } else {
            Err(StorageError::WrongOwner(name.into()))
        }
    }
}

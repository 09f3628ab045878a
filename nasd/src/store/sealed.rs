//! Files of a label, a seal that names a metadata backup, and a body.

use std::sync::Arc;

use stripefs_kv::disk::{Device, Volume};
use stripefs_kv::{Format, Owner, StorageError};
use stripefs_wire::node::BackupId;

use super::Result;
use super::records::{decode, encode};

const SEAL_OFFSET: u64 = 4096;
const SEAL_BYTES: usize = 128;
pub const BODY_OFFSET: u64 = 8192;
const READ_BYTES: u64 = 1 << 20;

/// The backup and the length that a file's seal gives, and the file.
pub type Sealed = (BackupId, u64, Arc<dyn Device>);

fn seal_of(id: BackupId, length: u64) -> Vec<u8> {
    let fields = encode(&(id, length));
    [&fields[..], &crc_fast::crc32_iscsi(&fields).to_le_bytes()].concat()
}

pub fn seal(device: &dyn Device, id: BackupId, length: u64) -> Result<()> {
    Ok(device.write_at(SEAL_OFFSET, &seal_of(id, length))?)
}

/// `None` unless the file is there, and has a whole seal.
pub fn open(format: Format, volume: &dyn Volume, name: &str, owner: Owner) -> Result<Option<Sealed>> {
    let device = match format.open(volume, name, owner) {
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
    let sealed =
        decode::<(BackupId, u64)>(&seal).ok().filter(|(id, length)| seal.starts_with(&seal_of(*id, *length)));
    Ok(sealed.map(|(id, length)| (id, length, device)))
}

/// A part of a body of `length` bytes. Nothing is returned past the end.
pub fn read(device: &dyn Device, length: u64, offset: u64) -> Result<Vec<u8>> {
    let mut bytes = vec![0; length.saturating_sub(offset).min(READ_BYTES) as usize];
    device.read_at(BODY_OFFSET.saturating_add(offset.min(length)), &mut bytes)?;
    Ok(bytes)
}

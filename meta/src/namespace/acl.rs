//! POSIX ACLs, in the kernel's extended attribute format. The kernel enforces them, and leaves it
//! to the filesystem to hand them down and to keep them in step with the mode, which `properties` does.

use crate::{Result, invalid};

const VERSION: [u8; 4] = 2_u32.to_le_bytes();
/// Each entry is a 16-bit tag, 16 bits of permissions and a 32-bit id.
const ENTRY_BYTES: usize = 8;
const PERMISSIONS_AT: usize = 2;
const OWNER: u8 = 0x01;
const OWNING_GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHERS: u8 = 0x20;
pub const MODE_BITS: u16 = 0o777;

pub struct Acl {
    pub bytes: Vec<u8>,
    /// Where the permissions are that stand for the mode's digits, lowest first.
    digits: [usize; 3],
}

impl Acl {
    pub fn parse(bytes: Vec<u8>) -> Result<Self> {
        let digits = || {
            let (entries, []) = bytes.strip_prefix(&VERSION)?.as_chunks::<ENTRY_BYTES>() else { return None };
            let find = |tag| {
                Some(
                    VERSION.len()
                        + entries.iter().position(|entry| entry[..2] == [tag, 0])? * ENTRY_BYTES
                        + PERMISSIONS_AT,
                )
            };
            Some([find(OTHERS)?, find(MASK).or(find(OWNING_GROUP))?, find(OWNER)?])
        };
        Ok(Self { digits: digits().ok_or(invalid("that is not an ACL"))?, bytes })
    }

    pub fn mode(&self) -> u16 {
        self.digits.iter().rev().fold(0, |mode, at| mode << 3 | u16::from(self.bytes[*at] & 7))
    }

    pub fn set_mode(&mut self, mode: u16) {
        (0..).zip(self.digits).for_each(|(digit, at)| self.bytes[at] = (mode >> (3 * digit) & 7) as u8);
    }

    /// `None` if the mode says it all.
    pub fn into_stored(self) -> Option<Vec<u8>> {
        Some(self.bytes).filter(|bytes| bytes.len() > VERSION.len() + 3 * ENTRY_BYTES)
    }
}

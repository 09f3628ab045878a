//! POSIX ACLs, in the kernel's extended attribute format. The kernel enforces them, and leaves it
//! to the filesystem to hand them down and to keep them in step with the mode.

use stripefs_wire::ObjectId;
use stripefs_wire::meta::{ACCESS_ACL, Attributes, DEFAULT_ACL, Kind, XattrMode};

use super::Namespace;
use crate::{Result, invalid, keys};

const VERSION: [u8; 4] = 2_u32.to_le_bytes();
/// Each entry is a 16-bit tag, 16 bits of permissions and a 32-bit id.
const ENTRY_BYTES: usize = 8;
const PERMISSIONS_AT: usize = 2;
const OWNER: u8 = 0x01;
const OWNING_GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHERS: u8 = 0x20;
const MODE_BITS: u16 = 0o777;

struct Acl {
    bytes: Vec<u8>,
    /// Where the permissions are that stand for the mode's digits, lowest first.
    digits: [usize; 3],
}

impl Acl {
    fn parse(bytes: Vec<u8>) -> Result<Self> {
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

    fn mode(&self) -> u16 {
        self.digits.iter().rev().fold(0, |mode, at| mode << 3 | u16::from(self.bytes[*at] & 7))
    }

    fn set_mode(&mut self, mode: u16) {
        (0..).zip(self.digits).for_each(|(digit, at)| self.bytes[at] = (mode >> (3 * digit) & 7) as u8);
    }

    /// `None` if the mode says it all.
    fn into_stored(self) -> Option<Vec<u8>> {
        Some(self.bytes).filter(|bytes| bytes.len() > VERSION.len() + 3 * ENTRY_BYTES)
    }
}

impl Namespace<'_, '_> {
    fn acl(&self, of: &Attributes, name: &[u8]) -> Result<Option<Acl>> {
        if of.xattr_bytes == 0 {
            return Ok(None);
        }
        self.txn
            .get(&keys::of(keys::XATTR, of.inode).bytes(name))?
            .map(|bytes| Acl::parse(bytes.into()))
            .transpose()
    }

    /// Without a value, removes the ACL if there is one.
    pub(super) fn set_acl(
        &mut self,
        inode: ObjectId,
        name: &[u8],
        value: Option<Vec<u8>>,
    ) -> Result<Attributes> {
        let Some(acl) = value.map(Acl::parse).transpose()? else {
            return self.store_xattr(inode, name, None, XattrMode::Any);
        };
        if name == DEFAULT_ACL {
            self.load_directory(inode)?;
            return self.store_xattr(inode, name, Some(acl.bytes), XattrMode::Any);
        }
        self.update(inode, |inode| {
            inode.attributes.permissions = inode.attributes.permissions & !MODE_BITS | acl.mode();
            Ok(())
        })?;
        self.store_xattr(inode, name, acl.into_stored(), XattrMode::Any)
    }

    pub(super) fn fit_acl_to_mode(&mut self, of: &Attributes) -> Result<()> {
        if let Some(mut acl) = self.acl(of, ACCESS_ACL)? {
            acl.set_mode(of.permissions);
            self.set_shared(keys::of(keys::XATTR, of.inode).bytes(ACCESS_ACL), Some(acl.bytes.into()));
        }
        Ok(())
    }

    /// `asked` are the permissions that the new inode was to have before the umask.
    pub(super) fn inherit_acl(
        &mut self,
        new: &mut Attributes,
        asked: u16,
        directory: &Attributes,
    ) -> Result<()> {
        let Some(mut acl) = self.acl(directory, DEFAULT_ACL)?.filter(|_| new.kind != Kind::Symlink) else {
            return Ok(());
        };
        let default = (new.kind == Kind::Directory).then(|| acl.bytes.clone());
        acl.set_mode(acl.mode() & asked);
        new.permissions = new.permissions & !MODE_BITS | acl.mode();
        for (name, value) in [(DEFAULT_ACL, default), (ACCESS_ACL, acl.into_stored())] {
            if let Some(value) = value {
                new.xattr_bytes += (name.len() + value.len()) as u32;
                self.set_shared(keys::of(keys::XATTR, new.inode).bytes(name), Some(value.into()));
            }
        }
        Ok(())
    }
}

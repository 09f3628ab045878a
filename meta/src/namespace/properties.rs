//! Modes, owners, times, extended attributes and layouts.

use stripefs_wire::map::{LayoutSpec, Placement};
use stripefs_wire::meta::{
    ACCESS_ACL, AttributeChanges, Attributes, DEFAULT_ACL, Kind, MAX_NAME_BYTES, MetaError, XattrMode,
};
use stripefs_wire::{GroupId, ObjectId};

use super::acl::{Acl, MODE_BITS};
use super::draft::Draft;
use super::inodes::Inodes;
use crate::records::Inode;
use crate::{Result, invalid, keys};

const MAX_XATTR_VALUE_BYTES: usize = 64 << 10;
const MAX_XATTR_BYTES: usize = 1 << 20;
/// With the longest names, as many as `listxattr` can return.
const MAX_XATTRS: usize = 256;

pub struct Properties<'a, 't> {
    pub(super) inodes: &'a mut Inodes<'t>,
    pub(super) draft: &'a mut Draft,
}

impl Properties<'_, '_> {
    pub fn set_attributes(&mut self, inode: ObjectId, changes: AttributeChanges) -> Result<Attributes> {
        let set = self.inodes.update(inode, |Inode { attributes, .. }| {
            attributes.apply(&changes);
            Ok(())
        })?;
        self.fit_acl_to_mode(&set).map(|()| set)
    }

    pub fn set_layout(&mut self, directory: ObjectId, layout: LayoutSpec) -> Result<Attributes> {
        self.inodes.load_directory(directory)?;
        self.inodes.place(directory, Placement { layout, group: GroupId(0) })
    }

    pub fn xattr(&self, inode: ObjectId, name: &[u8]) -> Result<Vec<u8>> {
        self.inodes.load(inode)?;
        Ok(self.inodes.txn.get(&keys::of(keys::XATTR, inode).bytes(name))?.ok_or(MetaError::NoXattr)?.into())
    }

    pub fn xattr_names(&self, inode: ObjectId) -> Result<Vec<Vec<u8>>> {
        self.stored_xattr_names(&self.inodes.attributes(inode)?)
    }

    pub fn stored_xattr_names(&self, of: &Attributes) -> Result<Vec<Vec<u8>>> {
        let limit = if of.xattr_bytes == 0 { 0 } else { MAX_XATTRS };
        let found = self.inodes.txn.scan(keys::of(keys::XATTR, of.inode).prefixed(), limit)?;
        Ok(found.into_iter().map(|(key, _)| key.after_numbers(1).to_vec()).collect())
    }

    /// Without a value, removes the attribute.
    pub fn set_xattr(
        &mut self,
        inode: ObjectId,
        name: &[u8],
        value: Option<Vec<u8>>,
        mode: XattrMode,
    ) -> Result<Attributes> {
        match name {
            ACCESS_ACL | DEFAULT_ACL => self.set_acl(inode, name, value),
            _ => self.store_xattr(inode, name, value, mode),
        }
    }

    fn store_xattr(
        &mut self,
        inode: ObjectId,
        name: &[u8],
        value: Option<Vec<u8>>,
        mode: XattrMode,
    ) -> Result<Attributes> {
        if !(1..=MAX_NAME_BYTES).contains(&name.len())
            || value.as_ref().is_some_and(|value| value.len() > MAX_XATTR_VALUE_BYTES)
        {
            return Err(invalid("the attribute's name or value has a bad length"));
        }
        let key = keys::of(keys::XATTR, inode).bytes(name);
        let old_bytes = match (self.inodes.txn.get(&key)?, mode) {
            (Some(_), XattrMode::Create) => return Err(MetaError::Exists),
            (None, XattrMode::Replace) => return Err(MetaError::NoXattr),
            (None, _) if value.is_some() && self.xattr_names(inode)?.len() >= MAX_XATTRS => {
                return Err(MetaError::XattrsFull);
            }
            (old, _) => old.map_or(0, |old| name.len() + old.len()),
        };
        let new_bytes = value.as_ref().map_or(0, |value| name.len() + value.len());
        self.draft.set_shared(self.inodes.txn, key, value.map(Into::into));
        self.inodes.update(inode, |Inode { attributes, .. }| {
            let total = (attributes.xattr_bytes as usize + new_bytes).saturating_sub(old_bytes);
            attributes.xattr_bytes = total as u32;
            if total > MAX_XATTR_BYTES { Err(MetaError::XattrsFull) } else { Ok(()) }
        })
    }

    fn acl(&self, of: &Attributes, name: &[u8]) -> Result<Option<Acl>> {
        if of.xattr_bytes == 0 {
            return Ok(None);
        }
        self.inodes
            .txn
            .get(&keys::of(keys::XATTR, of.inode).bytes(name))?
            .map(|bytes| Acl::parse(bytes.into()))
            .transpose()
    }

    /// Without a value, removes the ACL if there is one.
    fn set_acl(&mut self, inode: ObjectId, name: &[u8], value: Option<Vec<u8>>) -> Result<Attributes> {
        let Some(acl) = value.map(Acl::parse).transpose()? else {
            return self.store_xattr(inode, name, None, XattrMode::Any);
        };
        if name == DEFAULT_ACL {
            self.inodes.load_directory(inode)?;
            return self.store_xattr(inode, name, Some(acl.bytes), XattrMode::Any);
        }
        self.inodes.update(inode, |inode| {
            inode.attributes.permissions = inode.attributes.permissions & !MODE_BITS | acl.mode();
            Ok(())
        })?;
        self.store_xattr(inode, name, acl.into_stored(), XattrMode::Any)
    }

    fn fit_acl_to_mode(&mut self, of: &Attributes) -> Result<()> {
        if let Some(mut acl) = self.acl(of, ACCESS_ACL)? {
            acl.set_mode(of.permissions);
            self.draft.set_shared(
                self.inodes.txn,
                keys::of(keys::XATTR, of.inode).bytes(ACCESS_ACL),
                Some(acl.bytes.into()),
            );
        }
        Ok(())
    }

    /// `asked` are the permissions that the new inode was to have before the umask.
    pub fn inherit_acl(&mut self, new: &mut Attributes, asked: u16, directory: &Attributes) -> Result<()> {
        let Some(mut acl) = self.acl(directory, DEFAULT_ACL)?.filter(|_| new.kind != Kind::Symlink) else {
            return Ok(());
        };
        let default = (new.kind == Kind::Directory).then(|| acl.bytes.clone());
        acl.set_mode(acl.mode() & asked);
        new.permissions = new.permissions & !MODE_BITS | acl.mode();
        for (name, value) in [(DEFAULT_ACL, default), (ACCESS_ACL, acl.into_stored())] {
            if let Some(value) = value {
                new.xattr_bytes += (name.len() + value.len()) as u32;
                self.draft.set_shared(
                    self.inodes.txn,
                    keys::of(keys::XATTR, new.inode).bytes(name),
                    Some(value.into()),
                );
            }
        }
        Ok(())
    }
}

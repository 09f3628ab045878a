//! Modes, owners, times, extended attributes and layouts.

use stripefs_wire::map::{LayoutSpec, Placement};
use stripefs_wire::meta::{
    ACCESS_ACL, AttributeChanges, Attributes, DEFAULT_ACL, MAX_NAME_BYTES, MetaError, XattrMode,
};
use stripefs_wire::{GroupId, ObjectId};

use super::Namespace;
use crate::records::Inode;
use crate::{Result, invalid, keys};

const MAX_XATTR_VALUE_BYTES: usize = 64 << 10;
const MAX_XATTR_BYTES: usize = 1 << 20;
/// With the longest names, as many as `listxattr` can return.
const MAX_XATTRS: usize = 256;

impl Namespace<'_, '_> {
    pub(super) fn set_attributes(
        &mut self,
        inode: ObjectId,
        changes: AttributeChanges,
    ) -> Result<Attributes> {
        let set = self.update(inode, |Inode { attributes, .. }| {
            attributes.apply(&changes);
            Ok(())
        })?;
        self.fit_acl_to_mode(&set).map(|()| set)
    }

    pub(super) fn set_layout(&mut self, directory: ObjectId, layout: LayoutSpec) -> Result<Attributes> {
        self.load_directory(directory)?;
        self.update(directory, |inode| {
            inode.attributes.placement = Some(Placement { layout, group: GroupId(0) });
            Ok(())
        })
    }

    pub(super) fn xattr(&self, inode: ObjectId, name: &[u8]) -> Result<Vec<u8>> {
        self.load(inode)?;
        Ok(self.txn.get(&keys::of(keys::XATTR, inode).bytes(name))?.ok_or(MetaError::NoXattr)?.into())
    }

    pub(super) fn xattr_names(&self, inode: ObjectId) -> Result<Vec<Vec<u8>>> {
        self.stored_xattr_names(&self.attributes(inode)?)
    }

    pub(super) fn stored_xattr_names(&self, of: &Attributes) -> Result<Vec<Vec<u8>>> {
        let limit = if of.xattr_bytes == 0 { 0 } else { MAX_XATTRS };
        let found = self.txn.scan(keys::of(keys::XATTR, of.inode).prefixed(), limit)?;
        Ok(found.into_iter().map(|(key, _)| key.after_numbers(1).to_vec()).collect())
    }

    /// Without a value, removes the attribute.
    pub(super) fn set_xattr(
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

    pub(super) fn store_xattr(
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
        let old_bytes = match (self.txn.get(&key)?, mode) {
            (Some(_), XattrMode::Create) => return Err(MetaError::Exists),
            (None, XattrMode::Replace) => return Err(MetaError::NoXattr),
            (None, _) if value.is_some() && self.xattr_names(inode)?.len() >= MAX_XATTRS => {
                return Err(MetaError::XattrsFull);
            }
            (old, _) => old.map_or(0, |old| name.len() + old.len()),
        };
        let new_bytes = value.as_ref().map_or(0, |value| name.len() + value.len());
        self.set_shared(key, value.map(Into::into));
        self.update(inode, |Inode { attributes, .. }| {
            let total = (attributes.xattr_bytes as usize + new_bytes).saturating_sub(old_bytes);
            attributes.xattr_bytes = total as u32;
            if total > MAX_XATTR_BYTES { Err(MetaError::XattrsFull) } else { Ok(()) }
        })
    }
}

//! What the kernel leaves to the mount: clearing set-ID bits and capabilities, and who may set a layout.

use std::sync::Arc;

use stripefs_files::{Filesystem, Inode};
use stripefs_wire::ObjectId;
use stripefs_wire::meta::{AttributeChanges, Attributes, Kind, MetaError};

use crate::error::{Error, Result};

const SET_USER_ID: u16 = 0o4000;
const SET_GROUP_ID: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;
const CAPABILITIES: &[u8] = b"security.capability";

pub struct Privileges(pub(super) Arc<Filesystem>);

/// The permissions that a write or a new owner leaves a file with, if it has privileges to lose.
pub(super) fn unprivileged_permissions(attributes: &Attributes) -> Option<u16> {
    let privileges = SET_USER_ID | if attributes.permissions & GROUP_EXECUTE != 0 { SET_GROUP_ID } else { 0 };
    (attributes.kind != Kind::Directory && attributes.permissions & privileges != 0)
        .then_some(attributes.permissions & !privileges)
}

impl Privileges {
    /// The kernel itself removes capabilities before a write that goes through its pages.
    pub(super) fn may_have_any(inode: &Inode, bypasses_pages: bool) -> bool {
        let attributes = inode.attributes();
        unprivileged_permissions(&attributes).is_some() || bypasses_pages && attributes.xattr_bytes > 0
    }

    /// For a write by an unprivileged process.
    pub(super) async fn drop_for_write(&self, inode: &Arc<Inode>, bypasses_pages: bool) -> Result<()> {
        if bypasses_pages {
            match self.0.xattrs.get(inode.id, CAPABILITIES.into()).await {
                Err(error) if error.is(&MetaError::NoXattr) => {}
                found => found.map(drop).and(self.0.xattrs.remove(inode.id, CAPABILITIES.into()).await)?,
            }
        }
        if unprivileged_permissions(&inode.attributes()).is_some() {
            self.set_permissions(inode.id, unprivileged_permissions).await?;
        }
        Ok(())
    }

    /// As with `chmod`, only a member of the file's group can change its ACL and keep the bit.
    pub async fn drop_for_acl(&self, inode: ObjectId, is_caller_in: impl Fn(u32) -> bool) -> Result<()> {
        let without_the_bit = |attributes: &Attributes| {
            let is_lost = attributes.permissions & SET_GROUP_ID != 0 && !is_caller_in(attributes.gid);
            is_lost.then_some(attributes.permissions & !SET_GROUP_ID)
        };
        self.set_permissions(inode, without_the_bit).await
    }

    /// The kernel lets anyone who may write to a folder set its attributes.
    pub async fn check_owner(&self, id: ObjectId, caller: Option<u32>) -> Result<()> {
        let inode = self.0.stats.inode(id).await?;
        self.0.stats.revalidate(&inode).await?;
        if caller == Some(0) || caller == Some(inode.attributes().uid) {
            Ok(())
        } else {
            Err(Error::NotOwner)
        }
    }

    async fn set_permissions(&self, id: ObjectId, new: impl Fn(&Attributes) -> Option<u16>) -> Result<()> {
        let inode = self.0.stats.inode(id).await?;
        self.0.stats.revalidate(&inode).await?;
        if let permissions @ Some(_) = new(&inode.attributes()) {
            self.0
                .names
                .set_attributes(&inode, AttributeChanges { permissions, ..AttributeChanges::default() })
                .await?;
        }
        Ok(())
    }
}

//! Extended attributes, and the one through which layouts are read and set.
use stripefs_layout::Layout;
use stripefs_wire::ObjectId;
use stripefs_wire::meta::{ACCESS_ACL, AttributeChanges, Change, DEFAULT_ACL, MetaError, XattrMode};
use stripefs_wire::meta_calls;

use crate::Filesystem;
use crate::error::{Error, Result};

/// Reads as the layout, the stripe unit in bytes, the nodes of a file and the nodes of the cluster,
/// with spaces between. Set it on a directory to the first, or the first two. It is never listed,
/// so that copying a tree does not carry layouts to a cluster that they may not fit.
pub const LAYOUT_XATTR: &str = "user.stripefs.layout";

const NAMESPACES: [&[u8]; 5] = [b"user.", b"trusted.", b"security.", ACCESS_ACL, DEFAULT_ACL];

const SET_GROUP_ID: u16 = libc::S_ISGID as u16;

#[derive(Clone, Copy)]
pub struct Caller {
    pub is_root: bool,
    pub gid: Option<u32>,
    pub pid: u32,
}

impl Caller {
    /// A request carries only the caller's first group.
    fn is_in(self, group: u32) -> bool {
        let has_it_too = |status: String| {
            let mut others = status
                .lines()
                .filter_map(|line| line.strip_prefix("Groups:"))
                .flat_map(str::split_whitespace);
            others.any(|other| other.parse() == Ok(group))
        };
        self.is_root
            || self.gid == Some(group)
            || std::fs::read_to_string(format!("/proc/{}/status", self.pid)).is_ok_and(has_it_too)
    }
}

fn check_namespace(name: &[u8]) -> Result<()> {
    if NAMESPACES.iter().any(|namespace| name.starts_with(namespace)) {
        Ok(())
    } else {
        Err(Error::Unsupported)
    }
}

impl Filesystem {
    pub(crate) async fn xattr(&self, inode: ObjectId, name: Vec<u8>) -> Result<Vec<u8>> {
        check_namespace(&name)?;
        if name == LAYOUT_XATTR.as_bytes() {
            let layout = self.layout_of(inode).await?;
            return Ok(format!(
                "{layout} {} {} {}",
                layout.unit_bytes(),
                layout.width(),
                self.session().node_count()
            )
            .into());
        }
        // The kernel asks for `security.capability` before writes, which must not wait on the network.
        let known = self.inode(inode).await?;
        let while_writing = Some(known.state.lock())
            .filter(|state| state.file.writer.is_some() || state.file.sharer.is_some())
            .map(|state| state.published.xattr_bytes);
        let xattr_bytes = match while_writing.filter(|_| name == b"security.capability") {
            Some(bytes) => bytes,
            None => self.attributes(inode).await?.xattr_bytes,
        };
        if xattr_bytes == 0 {
            Err(MetaError::NoXattr.into())
        } else {
            self.query_bytes(inode, meta_calls::xattr(inode, name)).await
        }
    }

    /// Each name, followed by a NUL.
    pub(crate) async fn xattr_names(&self, inode: ObjectId, is_root: bool) -> Result<Vec<u8>> {
        if self.attributes(inode).await?.xattr_bytes == 0 {
            return Ok(Vec::new());
        }
        self.flush_changes_to(&*self.inode(inode).await?).await?;
        let names = self.session().call(meta_calls::xattr_names(inode)).await?;
        let visible = names.into_iter().filter(|name| is_root || !name.starts_with(b"trusted."));
        Ok(visible.flat_map(|name| name.into_iter().chain([0])).collect())
    }

    pub(crate) async fn set_xattr(
        &self,
        inode: ObjectId,
        name: Vec<u8>,
        value: Vec<u8>,
        mode: XattrMode,
        caller: Caller,
    ) -> Result<()> {
        check_namespace(&name)?;
        if name == ACCESS_ACL {
            self.guard_set_group_id(inode, caller).await?;
        }
        let change = if name == LAYOUT_XATTR.as_bytes() {
            let mut words = str::from_utf8(&value).map_err(|_| Error::Invalid)?.split_whitespace();
            let (text, unit) = (words.next().ok_or(Error::Invalid)?, words.next());
            let unit_bytes = match unit {
                Some(unit) => unit.parse().map_err(|_| Error::Invalid)?,
                None => self.layout_of(inode).await?.unit_bytes(),
            };
            let layout =
                Layout::parse(text, self.session().node_count(), unit_bytes).map_err(|_| Error::Invalid)?;
            Change::SetLayout { directory: inode, layout: layout.spec() }
        } else {
            Change::SetXattr { inode, name, value, mode }
        };
        self.change(change).await
    }

    /// As with `chmod`, only a member of the file's group can change who may use it and keep the bit.
    async fn guard_set_group_id(&self, inode: ObjectId, caller: Caller) -> Result<()> {
        let attributes = self.attributes(inode).await?;
        if attributes.permissions & SET_GROUP_ID == 0 || caller.is_in(attributes.gid) {
            return Ok(());
        }
        let changes = AttributeChanges {
            permissions: Some(attributes.permissions & !SET_GROUP_ID),
            ..AttributeChanges::default()
        };
        self.change(Change::SetAttributes(inode, changes)).await
    }

    pub(crate) async fn remove_xattr(&self, inode: ObjectId, name: Vec<u8>) -> Result<()> {
        check_namespace(&name)?;
        self.change(Change::RemoveXattr { inode, name }).await
    }

    async fn layout_of(&self, inode: ObjectId) -> Result<Layout> {
        let placement = self.attributes(inode).await?.placement.ok_or(MetaError::NoXattr)?;
        Layout::from_spec(placement.layout).map_err(|_| Error::Invalid)
    }
}

//! Extended attributes, and the one through which layouts are read and set.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use stripefs_driver::Session;
use stripefs_layout::Layout;
use stripefs_meta::{Domains, loss_warning};
use stripefs_wire::meta::{ACCESS_ACL, Change, DEFAULT_ACL, MetaError, Overview, XattrMode};
use stripefs_wire::{ObjectId, meta_calls};

use crate::control::deferrals::Deferrals;
use crate::error::{Error, Result};
use crate::inodes::{Inode, InodeState};
use crate::names::Names;
use crate::stats::Stats;

/// Reads as the layout, the stripe unit in bytes, the nodes of a file and the nodes of the cluster,
/// with spaces between. Set it on a directory to the first, or the first two. It is never listed,
/// so that copying a tree does not carry layouts to a cluster that they may not fit.
pub const LAYOUT_XATTR: &str = "user.stripefs.layout";
/// Reads as what stands between the layout and the loss of a machine or rack. It is empty if nothing does.
pub const WARNING_XATTR: &str = "user.stripefs.warning";

const NAMESPACES: [&[u8]; 5] = [b"user.", b"trusted.", b"security.", ACCESS_ACL, DEFAULT_ACL];
/// For all removed directories together.
const MAX_GHOST_BYTES: usize = 1 << 20;

/// By inode and name, for as long as the inode is remembered.
type OfGhosts = BTreeMap<(ObjectId, Vec<u8>), (Weak<Inode>, Vec<u8>)>;

pub struct Xattrs {
    pub(crate) session: Arc<Session>,
    pub(crate) deferrals: Arc<Deferrals>,
    pub(crate) stats: Arc<Stats>,
    pub(crate) names: Arc<Names>,
    /// What has been set on directories since their removal.
    pub(crate) of_ghosts: Mutex<OfGhosts>,
}

fn check_namespace(name: &[u8]) -> Result<()> {
    if NAMESPACES.iter().any(|namespace| name.starts_with(namespace)) {
        Ok(())
    } else {
        Err(Error::Unsupported)
    }
}

impl Xattrs {
    /// Whether the service has any, once it has heard of all changes to the inode.
    async fn are_stored(&self, inode: &Arc<Inode>) -> Result<bool> {
        self.stats.revalidate(inode).await?;
        if Some(inode.state.lock()).is_some_and(|state| state.published.xattr_bytes == 0 || state.is_ghost())
        {
            return Ok(false);
        }
        self.deferrals.flush_to(inode).await.map(|()| true)
    }

    pub async fn get(&self, id: ObjectId, name: Vec<u8>) -> Result<Vec<u8>> {
        check_namespace(&name)?;
        if name == LAYOUT_XATTR.as_bytes() {
            let layout = self.layout_of(id).await?;
            return Ok(format!(
                "{layout} {} {} {}",
                layout.unit_bytes(),
                layout.width(),
                self.session.node_count()
            )
            .into());
        }
        if name == WARNING_XATTR.as_bytes() {
            return self.warning_about(self.layout_of(id).await?).await;
        }
        let inode = self.stats.inode(id).await?;
        // This one is asked for before writes, which must not wait on the network.
        let has_none = |state: &InodeState| !state.access.is_reading() && state.published.xattr_bytes == 0;
        if name == b"security.capability" && has_none(&inode.state.lock()) || !self.are_stored(&inode).await?
        {
            return Ok(self.of_ghosts.lock().get(&(id, name)).ok_or(MetaError::NoXattr)?.1.clone());
        }
        Ok(self.session.call(meta_calls::xattr(id, name)).await?)
    }

    pub async fn names(&self, id: ObjectId) -> Result<Vec<Vec<u8>>> {
        if self.are_stored(&self.stats.inode(id).await?).await? {
            return Ok(self.session.call(meta_calls::xattr_names(id)).await?);
        }
        Ok(self.of_ghosts.lock().keys().filter(|(of, _)| *of == id).map(|(_, name)| name.clone()).collect())
    }

    pub async fn set(&self, id: ObjectId, name: Vec<u8>, value: Vec<u8>, mode: XattrMode) -> Result<()> {
        if name == WARNING_XATTR.as_bytes() {
            return Err(Error::Unsupported);
        } else if name != LAYOUT_XATTR.as_bytes() {
            return self.change(id, name, Some(value), mode).await;
        }
        let mut words = str::from_utf8(&value).map_err(|_| Error::Invalid)?.split_whitespace();
        let (text, unit) = (words.next().ok_or(Error::Invalid)?, words.next());
        let unit_bytes = match unit {
            Some(unit) => unit.parse().map_err(|_| Error::Invalid)?,
            None => self.layout_of(id).await?.unit_bytes(),
        };
        let layout =
            Layout::parse(text, self.session.node_count(), unit_bytes).map_err(|_| Error::Invalid)?;
        self.names.change(Change::SetLayout { directory: id, layout: layout.spec() }).await.map(drop)
    }

    pub async fn remove(&self, id: ObjectId, name: Vec<u8>) -> Result<()> {
        self.change(id, name, None, XattrMode::Replace).await
    }

    async fn change(
        &self,
        id: ObjectId,
        name: Vec<u8>,
        value: Option<Vec<u8>>,
        mode: XattrMode,
    ) -> Result<()> {
        check_namespace(&name)?;
        let (inode, change) = (
            self.stats.inode(id).await?,
            match value.clone() {
                Some(value) => Change::SetXattr { inode: id, name: name.clone(), value, mode },
                None => Change::RemoveXattr { inode: id, name: name.clone() },
            },
        );
        if !inode.state.lock().is_ghost() {
            match self.names.change(change).await {
                Err(error) if error.is(&MetaError::Gone) => self.stats.note_gone(&inode)?,
                changed => return changed.map(drop),
            }
        }
        let (of_ghosts, key) = (&mut *self.of_ghosts.lock(), (id, name));
        of_ghosts.retain(|_, (inode, _)| inode.strong_count() > 0);
        let used: usize = of_ghosts.iter().map(|((_, name), (_, value))| name.len() + value.len()).sum();
        match (of_ghosts.contains_key(&key), mode, value) {
            (true, XattrMode::Create, _) => return Err(MetaError::Exists.into()),
            (false, XattrMode::Replace, _) => return Err(MetaError::NoXattr.into()),
            (.., Some(value)) if used + value.len() > MAX_GHOST_BYTES => {
                return Err(MetaError::XattrsFull.into());
            }
            (.., Some(value)) => of_ghosts.insert(key, (Arc::downgrade(&inode), value)),
            (.., None) => of_ghosts.remove(&key),
        };
        Ok(())
    }

    async fn warning_about(&self, layout: Layout) -> Result<Vec<u8>> {
        let Overview { map, racks, .. } = self.session.call(meta_calls::overview()).await?;
        let warning = match layout.check_units() {
            0 => Some(format!("{layout} would not survive the loss of a machine, or of one node")),
            // Whoever has one machine knows what its loss would do.
            _ => loss_warning(&map, &racks, layout).filter(|_| Domains::of(&map, &racks).host_count() > 1),
        };
        Ok(warning.unwrap_or_default().into())
    }

    async fn layout_of(&self, id: ObjectId) -> Result<Layout> {
        let placement = self.stats.attributes(id).await?.placement.ok_or(MetaError::NoXattr)?;
        Layout::from_spec(placement.layout).map_err(|_| Error::Invalid)
    }
}

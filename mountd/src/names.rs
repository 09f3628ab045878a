//! Directories, and operations on names.

use stripefs_driver::Error as DriverError;
use stripefs_wire::ObjectId;
use stripefs_wire::meta::{
    Attributes, Change, DirectoryEntry, MetaAnswer, MetaError, Name, NewInode, Query, RenameMode,
};

use crate::Filesystem;
use crate::error::{Error, Result};

impl Filesystem {
    /// Counts a reference for the kernel, and returns what to tell it.
    pub(crate) fn entry(&self, attributes: Attributes) -> Attributes {
        self.inodes.reference(attributes).state.lock().attributes()
    }

    pub(crate) async fn lookup(&self, at: Name) -> Result<Attributes> {
        Ok(self.entry(self.session().attributes(Query::Lookup(at)).await?))
    }

    pub(crate) async fn make(&self, at: Name, new: NewInode) -> Result<Attributes> {
        Ok(self.entry(self.change(Change::Create { at, new, open: None }).await?))
    }

    pub(crate) async fn link(&self, inode: ObjectId, at: Name) -> Result<Attributes> {
        Ok(self.entry(self.change(Change::Link { inode, at }).await?))
    }

    pub(crate) async fn remove(&self, at: Name, directory: bool) -> Result<()> {
        self.change(Change::Remove { at, directory }).await.map(drop)
    }

    pub(crate) async fn rename(&self, from: Name, to: Name, mode: RenameMode) -> Result<()> {
        let rename = |mode| self.change(Change::Rename { from: from.clone(), to: to.clone(), mode });
        // Programs save by renaming a new file over the old one, often without a sync. A crash must
        // then leave one of the two whole.
        if mode == RenameMode::Replace && self.files.has_writers() {
            match rename(RenameMode::NoReplace).await {
                Err(Error::Driver(DriverError::Meta(MetaError::Exists))) => {}
                renamed => return renamed.map(drop),
            }
            let moved = self.session().attributes(Query::Lookup(from.clone())).await?;
            if let Some(inode) = self.inodes.get(moved.inode) {
                self.secure(&inode).await?;
            }
        }
        rename(mode).await.map(drop)
    }

    pub(crate) async fn read_link(&self, inode: ObjectId) -> Result<Vec<u8>> {
        self.query_bytes(Query::ReadLink(inode)).await
    }

    pub(crate) async fn query_bytes(&self, query: Query) -> Result<Vec<u8>> {
        match self.session().query(query).await? {
            MetaAnswer::Bytes(bytes) => Ok(bytes),
            _ => Err(DriverError::unexpected_answer().into()),
        }
    }

    /// The directory's parent, and its entries after the cursor `after`.
    pub(crate) async fn list(
        &self,
        directory: ObjectId,
        after: u64,
        limit: u32,
    ) -> Result<(ObjectId, Vec<DirectoryEntry>)> {
        match self.session().query(Query::ReadDirectory { directory, after, limit }).await? {
            MetaAnswer::Entries { parent, entries } => Ok((parent, entries)),
            _ => Err(DriverError::unexpected_answer().into()),
        }
    }
}

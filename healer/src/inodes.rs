//! Going through all the inodes.

use stripefs_driver::{Result, Session};
use stripefs_wire::meta::Attributes;
use stripefs_wire::{ObjectId, meta_calls};

const FILES_PER_PAGE: u32 = 1024;

/// A page of the inodes above `after`.
pub(crate) async fn inodes_after(session: &Session, after: ObjectId) -> Result<Vec<Attributes>> {
    session.call(meta_calls::inodes(after, FILES_PER_PAGE)).await
}

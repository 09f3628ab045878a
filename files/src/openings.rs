//! Opening and making files.

use std::sync::Arc;

use stripefs_driver::Session;
use stripefs_wire::ObjectId;
use stripefs_wire::meta::{Change, Name, NewInode};
use stripefs_wire::sharing::Claim;

use crate::claims::Claims;
use crate::error::Result;
use crate::handle::{Handle, Ties};
use crate::holds::Holds;
use crate::inodes::Inode;
use crate::names::Names;
use crate::service::Service;
use crate::stats::Stats;

pub struct Openings {
    pub(crate) session: Arc<Session>,
    pub(crate) ties: Arc<Ties>,
    pub(crate) service: Arc<Service>,
    pub(crate) stats: Arc<Stats>,
    pub(crate) holds: Arc<Holds>,
    pub(crate) claims: Arc<Claims>,
    pub(crate) names: Arc<Names>,
}

impl Openings {
    /// Asks nothing. Each use of the handle gets what it needs.
    pub fn handle(&self, inode: Arc<Inode>, writes: bool) -> Handle {
        Handle::new(self.session.next_number(), inode, writes, self.ties.clone())
    }

    pub async fn open(&self, id: ObjectId, writes: bool) -> Result<Handle> {
        // With other mounts about, a program that opens for writing and only reads should disturb nobody.
        if writes && self.session.is_only_mount() {
            return Box::pin(self.open_claimed(id, Claim::Any)).await;
        }
        let handle = self.handle(self.stats.inode(id).await?, writes);
        self.holds.hold(&handle.inode).await?;
        self.stats.revalidate(&handle.inode).await?;
        Ok(handle.opened())
    }

    /// Opens the file with a share in it.
    pub async fn open_shared(&self, inode: Arc<Inode>) -> Result<Handle> {
        self.service.await_session().await?;
        let handle = self.handle(inode, true);
        self.claims.share(&handle).await.map(|_| handle)
    }

    /// Opens the file with a right to write it.
    pub async fn open_claimed(&self, id: ObjectId, claim: Claim) -> Result<Handle> {
        let handle = self.handle(self.stats.inode(id).await?, true);
        drop(self.claims.claim(&handle.inode, claim).await?);
        Ok(handle.opened())
    }

    /// Without a name, makes a file that has none until it is linked.
    pub async fn create(
        &self,
        directory: ObjectId,
        name: Option<Vec<u8>>,
        new: NewInode,
        writes: bool,
    ) -> Result<Handle> {
        let (name, new) = (&name, &new);
        let in_session = |session| {
            self.claims.claim_new(session, move |token| async move {
                let change = match name.clone() {
                    Some(name) => {
                        Change::Create { at: Name { directory, name }, new: new.clone(), open: Some(token) }
                    }
                    None => Change::CreateUnnamed { directory, new: new.clone(), open: token },
                };
                Ok(self.handle(self.names.change_in(session, &change).await?, writes).opened())
            })
        };
        self.service.in_session(in_session).await
    }
}

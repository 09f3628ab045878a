//! Giving rights back when the metadata service asks, and starting afresh when it has forgotten them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use stripefs_driver::{Error as DriverError, Session};
use stripefs_wire::ObjectId;
use stripefs_wire::meta::{MetaError, MetaOperation};
use stripefs_wire::sharing::{FileLock, Recall, Right};
use tokio::time::sleep;

use crate::caches::Caches;
use crate::claims::Claims;
use crate::control::rights::Control;
use crate::error::Result;
use crate::handovers::Handovers;
use crate::holds::Holds;
use crate::inodes::Inodes;
use crate::locks::Locks;
use crate::shares::Shares;
use crate::stakes::Stakes;
use crate::tasks::Tasks;
use crate::write_back::WriteBack;

const RETRY_PAUSE: Duration = Duration::from_millis(100);

pub(crate) struct Recalls {
    pub session: Arc<Session>,
    pub tasks: Tasks,
    pub inodes: Arc<Inodes>,
    pub caches: Arc<Caches>,
    pub stakes: Arc<Stakes>,
    pub write_back: Arc<WriteBack>,
    pub control: Arc<Control>,
    pub holds: Arc<Holds>,
    pub shares: Arc<Shares>,
    pub claims: Arc<Claims>,
    pub locks: Arc<Locks>,
    pub handovers: Arc<Handovers>,
    pub answering: Mutex<BTreeSet<(ObjectId, Right)>>,
}

impl Recalls {
    /// Never returns.
    pub async fn answer(self: &Arc<Self>) {
        let mut after = 0;
        loop {
            let recalls = self.session.recalls(&mut after).await;
            let (caches, others): (Vec<_>, Vec<_>) =
                recalls.into_iter().partition(|recall| recall.right == Right::Cache);
            if !caches.is_empty() {
                self.tasks.spawn(self.clone().give_up_caches(caches));
            }
            // The service repeats these until they are answered.
            for recall in
                others.into_iter().filter(|recall| self.answering.lock().insert((recall.inode, recall.right)))
            {
                let this = self.clone();
                self.tasks.spawn(async move {
                    if let Err(error) = this.give_up(recall).await {
                        tracing::warn!("Cannot give back the right to inode {}: {error}.", recall.inode);
                    }
                    this.answering.lock().remove(&(recall.inode, recall.right));
                });
            }
        }
    }

    async fn give_up_caches(self: Arc<Self>, recalls: Vec<Recall>) {
        self.inodes.note_recall();
        self.caches.forget(recalls.iter().map(|recall| recall.inode).collect()).await;
        while let Err(error) = self.holds.tell().await {
            tracing::warn!("Cannot say which files are open, and will try again: {error}.");
            sleep(RETRY_PAUSE).await;
        }
        let answer =
            MetaOperation::StopCaching(recalls.iter().map(|recall| (recall.inode, recall.serial)).collect());
        while let Err(DriverError::MetaUnavailable(_)) = self.session.call(answer.clone()).await {}
    }

    async fn give_up(&self, Recall { inode: id, right, offers_sharing, .. }: Recall) -> Result<()> {
        if right >= Right::Shallow {
            return self.control.release(id).await;
        }
        if let Some(inode) = self.inodes.get(id) {
            if right == Right::Write && !offers_sharing {
                self.handovers.let_finish(&inode).await;
            }
            let turn = inode.turn.lock().await;
            if !inode.state.lock().access.is_reading() {
                return match right {
                    Right::Write => self.claims.give_way(&inode, &turn, offers_sharing).await,
                    _ => self.shares.give_up(&inode, &turn).await,
                };
            }
        }
        self.claims.disclaim(id).await
    }

    /// For a service that has restarted. Returns the locks to tell it of.
    pub async fn declare(self: Arc<Self>) -> std::result::Result<Vec<FileLock>, DriverError> {
        self.control.forget().await.map_err(|_| DriverError::Interrupted)?;
        self.caches.forget_all().await;
        Ok(self.locks.declare())
    }

    /// Holds the open files again each time that the session expires. Never returns.
    pub async fn follow_sessions(&self) {
        let (mut session, mut ended) = (self.session.id(), Vec::new());
        loop {
            ended.push(session);
            session = self.session.successor(session).await;
            self.stakes.catch_up();
            self.caches.forget_all().await;
            for earlier in &ended {
                if let Err(error) = self.session.call(MetaOperation::AcknowledgeEnd(*earlier)).await {
                    tracing::debug!("The service waits until the ended session would have expired: {error}.");
                }
            }
            let mut are_all_held = true;
            for inode in self.inodes.all().into_iter().filter(|inode| inode.state.lock().handles > 0) {
                // Whoever uses the file next meets the error.
                are_all_held &=
                    self.holds.hold(&inode).await.err().is_none_or(|error| error.is(&MetaError::Gone));
                self.write_back.activate(&inode, &mut inode.state.lock());
            }
            if are_all_held && self.holds.tell().await.is_ok() && self.session.id() == session {
                for earlier in ended.drain(..) {
                    if let Err(error) = self.session.end_earlier(earlier).await {
                        tracing::debug!("The service keeps an ended session's files for a while: {error}.");
                    }
                }
            }
        }
    }
}

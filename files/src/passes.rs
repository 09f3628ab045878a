//! The background pass, which makes every write durable within seconds and lets go of files that are closed.

use std::sync::Arc;
use std::time::Duration;

use stripefs_driver::Session;
use stripefs_wire::meta::{Hold, SessionKind};
use tokio::time::{Instant, sleep};

use crate::accounts::{Accounts, Syncing};
use crate::error::Result;
use crate::handle::Handle;
use crate::holds::Holds;
use crate::inodes::{Inode, Inodes};
use crate::shares::Shares;
use crate::state::{Access, Event, Phase, SharerEvent, Tail, WriterEvent};
use crate::tails::Tails;
use crate::tasks::Tasks;
use crate::write_back::WriteBack;

const INTERVAL: Duration = Duration::from_millis(200);
/// A file whose nodes are away must not hold up the others in its pass.
const SYNC_PATIENCE: Duration = Duration::from_secs(1);
const FILES_PER_ACCOUNT: usize = 128;
/// A file that stays open is told of, so that it outlasts a sleep in which another client removes it.
const TELLING_INTERVAL: Duration = Duration::from_secs(1);

pub struct Passes {
    pub(crate) session: Arc<Session>,
    pub(crate) tasks: Tasks,
    pub(crate) inodes: Arc<Inodes>,
    pub(crate) write_back: Arc<WriteBack>,
    pub(crate) accounts: Arc<Accounts>,
    pub(crate) holds: Arc<Holds>,
    pub(crate) tails: Arc<Tails>,
    pub(crate) shares: Arc<Shares>,
}

impl Passes {
    /// Never returns.
    pub(crate) async fn run(&self) {
        let passes = async {
            loop {
                self.write_back.await_active().await;
                sleep(INTERVAL).await;
                if let Err(error) = self.pass(self.write_back.active()).await {
                    tracing::debug!("A background pass left work for the next: {error}.");
                }
            }
        };
        let tellings = async {
            loop {
                sleep(TELLING_INTERVAL).await;
                if let Err(error) = self.holds.tell().await {
                    tracing::debug!("Cannot say which files are open: {error}.");
                }
            }
        };
        tokio::join!(passes, tellings);
    }

    /// Closes a file without waiting for the next pass.
    pub async fn close(&self, handle: Handle) -> Result<()> {
        let inode = handle.inode.clone();
        drop(handle);
        self.pass(vec![inode]).await
    }

    /// A file that someone else is busy with is left for the next.
    pub(crate) async fn pass(&self, inodes: Vec<Arc<Inode>>) -> Result<()> {
        let now = Instant::now();
        inodes.iter().for_each(|inode| self.seal(inode, now));
        let mut outcome = self
            .accounts
            .sync_stored(inodes.iter().filter_map(Syncing::if_free).collect(), SYNC_PATIENCE)
            .await;
        for batch in inodes.chunks(FILES_PER_ACCOUNT) {
            let (batch, _turns): (Vec<_>, Vec<_>) =
                batch.iter().filter_map(|inode| Some((inode.clone(), inode.turn.try_lock().ok()?))).unzip();
            for inode in &batch {
                let state = &mut *inode.state.lock();
                if !self.write_back.is_in_use(state) {
                    self.write_back.apply(inode, state, Event::Unused);
                }
            }
            outcome = outcome.and(self.accounts.publish(&batch, false).await);
        }
        for inode in &inodes {
            outcome = outcome.and(self.tend_share(inode, now).await);
        }
        let holds = inodes.into_iter().filter_map(|inode| self.let_go(inode)).collect();
        outcome.and(self.holds.close(holds).await)
    }

    fn seal(&self, inode: &Arc<Inode>, now: Instant) {
        let state = &mut *inode.state.lock();
        let Some((tail, file)) = state.access.writer().map(|writer| (writer.tail, writer.file)) else {
            return;
        };
        let is_in_use = self.write_back.is_in_use(state);
        let event = if is_in_use { WriterEvent::Pass(now) } else { WriterEvent::Seal };
        self.write_back.apply(inode, state, Event::Writer(event));
        // A restore would take debris for synced data. The file's users must not wait for nodes on its account.
        if tail == Tail::Debris && (!is_in_use || self.tails.driver.can_reach(&file)) {
            self.tasks.spawn(self.tails.clone().clear_debris(inode.clone()));
        }
    }

    async fn tend_share(&self, inode: &Arc<Inode>, now: Instant) -> Result<()> {
        let Ok(turn) = inode.turn.try_lock() else { return Ok(()) };
        let is_over = {
            let state = &mut *inode.state.lock();
            let pass = SharerEvent::Pass { now, is_alone: state.published.sharers <= 1 };
            self.write_back.apply(inode, state, Event::Sharer(pass));
            match &state.access {
                // Only a mount can do better than share.
                Access::Sharing(sharer) => {
                    let could_cache =
                        self.session.kind() == SessionKind::Mount && sharer.has_outlived_its_use(now);
                    sharer.users == 0 && (could_cache || !self.write_back.is_in_use(state))
                }
                Access::Unsharing(sharer) => sharer.users == 0,
                _ => return Ok(()),
            }
        };
        if is_over { self.shares.give_up(inode, &turn).await } else { self.shares.publish(inode).await }
    }

    /// Takes an inode off the active list if it needs nothing, and returns its hold if that may go.
    fn let_go(&self, inode: Arc<Inode>) -> Option<Hold> {
        let (id, hold) = {
            let state = &mut *inode.state.lock();
            state.read_aheads.retain(|_, read_ahead| !read_ahead.is_idle());
            let is_settled = match &state.access {
                Access::Reading => true,
                Access::Alone(Phase::Writing, writer) => {
                    state.write_handles > 0 && writer.is_durable() && writer.is_published()
                }
                _ => false,
            };
            if is_settled && state.read_aheads.is_empty() {
                self.write_back.deactivate(state);
            }
            (inode.id, state.hold.take_if(|_| state.handles == 0 && state.access.is_reading()))
        };
        drop(inode);
        self.inodes.drop_if_forgotten(id);
        hold.map(|(_, token)| Hold { inode: id, token })
    }
}

//! Freeing a lone writer's blocks: past the file's end, so that growth shows zeros, and inside it.

use std::ops::Range;
use std::sync::Arc;

use stripefs_driver::Driver;
use stripefs_wire::meta::MAX_FILE_BYTES;

use crate::accounts::Accounts;
use crate::control::deferrals::Deferrals;
use crate::error::{Error, Result};
use crate::inodes::{Inode, Turn};
use crate::service::Service;
use crate::state::{Event, Phase, Tail, Writer, WriterEvent};
use crate::write_back::WriteBack;

pub(crate) struct Tails {
    pub driver: Arc<Driver>,
    pub write_back: Arc<WriteBack>,
    pub deferrals: Arc<Deferrals>,
    pub service: Arc<Service>,
    pub accounts: Arc<Accounts>,
}

/// Ends a trim, also one that is given up.
struct Trim<'a> {
    write_back: &'a Arc<WriteBack>,
    inode: &'a Arc<Inode>,
    clean_from: Option<u64>,
}

impl Drop for Trim<'_> {
    fn drop(&mut self) {
        self.write_back.tell_writer(self.inode, WriterEvent::TrimEnded(self.clean_from));
    }
}

/// Looks at a writer that still has its right.
fn look<T>(inode: &Inode, look: impl FnOnce(&Writer) -> T) -> Result<T> {
    let access = &inode.state.lock().access;
    access.writer().filter(|_| access.keeper().is_some()).map(look).ok_or(Error::FENCED)
}

impl Tails {
    pub async fn clean(&self, inode: &Arc<Inode>, turn: &Turn<'_>) -> Result<()> {
        if look(inode, |writer| writer.tail)? == Tail::Clean {
            return Ok(());
        }
        self.write_back.tell_writer(inode, WriterEvent::TrimBegan);
        let mut trim = Trim { write_back: &self.write_back, inode, clean_from: None };
        self.accounts.store_all(inode).await;
        let (size, size_ceiling) = look(inode, |writer| (writer.now.size, writer.size_ceiling))?;
        if size_ceiling > size {
            // Otherwise a crash could bring back the old size, over zeros.
            self.accounts.publish(std::slice::from_ref(inode), false).await?;
            self.service.sync().await?;
            self.write_back.tell_writer(inode, WriterEvent::SizeSecured(size));
        }
        self.punch(inode, size..MAX_FILE_BYTES, turn).await?;
        trim.clean_from = Some(size);
        Ok(())
    }

    /// Frees what a failed write, or a writer that died, has left.
    pub async fn clear_debris(self: Arc<Self>, inode: Arc<Inode>) {
        let Ok(turn) = inode.turn.try_lock() else { return };
        if !matches!(inode.state.lock().access.phase(), Some(Phase::Writing | Phase::Draining)) {
            return;
        }
        if let Err(error) = self.clean(&inode, &turn).await {
            tracing::warn!("Cannot free the space past the end of inode {}: {error}.", inode.id);
        }
        self.write_back.tell_writer(&inode, WriterEvent::DebrisLeft);
    }

    pub async fn punch(&self, inode: &Arc<Inode>, range: Range<u64>, _turn: &Turn<'_>) -> Result<()> {
        self.deferrals.await_placement(inode).await?;
        let file = look(inode, Writer::noted_file)?;
        let file = inode.state.lock().with_revision(file);
        let gained = self.driver.punch(&file, range.clone()).await;
        let state = &mut *inode.state.lock();
        state.read_aheads.clear();
        let punched = WriterEvent::Punched(range, *gained.as_ref().unwrap_or(&0));
        self.write_back.apply(inode, state, Event::Writer(punched));
        Ok(gained.map(drop)?)
    }
}

//! When a lone writer gives way to others: later than it is asked while it is busy, and unasked while they wait for each file.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::inodes::Inode;

/// A hand-over costs as much as a hundred small writes. A busy writer keeps the file this long to make up for that.
const TURN: Duration = Duration::from_millis(20);
const LOOK_INTERVAL: Duration = Duration::from_millis(1);
/// After a writer was waited for in vain, so many recalls of its file are answered at once.
const PROMPT_ANSWERS: u8 = 8;
/// After a file was recalled just after its close, so many more are given up as they are closed, within this time.
const EARLY_FILES: u32 = 16;
const DEMAND_LIFE: Duration = Duration::from_millis(200);

/// What is remembered with each file.
#[derive(Default)]
pub(crate) struct Stint {
    /// When the service last made this client its lone writer.
    pub began: Option<Instant>,
    prompt_answers: u8,
}

#[derive(Default)]
pub(crate) struct Handovers {
    /// How many files are still to be given up at their close, and until when.
    demand: Mutex<Option<(u32, Instant)>>,
}

impl Handovers {
    /// Waits, before a recall is answered, while the writer has turn left and goes on writing.
    pub async fn let_finish(&self, inode: &Arc<Inode>) {
        // The recall may have overtaken the grant.
        drop(inode.turn.lock().await);
        let changes = || inode.state.lock().access.writer().map(|writer| writer.now.change);
        let end = {
            let state = &mut *inode.state.lock();
            if state.write_handles == 0 && state.access.writer().is_some_and(|writer| !writer.is_durable()) {
                *self.demand.lock() = Some((EARLY_FILES, Instant::now() + DEMAND_LIFE));
            }
            let is_prompt = state.stint.prompt_answers > 0;
            state.stint.prompt_answers -= u8::from(is_prompt);
            let Some(began) = state.stint.began.filter(|_| state.write_handles > 0 && !is_prompt) else {
                return;
            };
            began + TURN
        };
        let (mut seen, mut is_first_look) = (changes(), true);
        while seen.is_some() && Instant::now() < end {
            sleep(LOOK_INTERVAL).await;
            if std::mem::replace(&mut seen, changes()) == seen {
                inode.state.lock().stint.prompt_answers = if is_first_look { PROMPT_ANSWERS } else { 0 };
                return;
            }
            is_first_look = false;
        }
    }

    /// Whether a file that is being closed is likely to be asked for at once.
    pub fn is_awaited(&self, inode: &Inode) -> bool {
        let state = inode.state.lock();
        let is_last_close = state.write_handles == 1
            && !state.is_unplaced
            && state.access.writer().is_some_and(|writer| !writer.is_durable());
        let demand = &mut *self.demand.lock();
        match demand.as_mut().filter(|(files, until)| is_last_close && *files > 0 && Instant::now() < *until)
        {
            Some((files, _)) => *files -= 1,
            None => return false,
        }
        true
    }
}

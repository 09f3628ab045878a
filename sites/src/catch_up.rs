//! Bringing this site back in. It catches up while the others work on, and only then asks to be a member.

use std::convert::Infallible;
use std::time::Duration;

use stripefs_meta::{COMPARED_TABLES, Outlook};
use stripefs_wire::meta::MetaError;
use stripefs_wire::sites::{PageRequest, Report, Vector};
use stripefs_wire::{SiteId, site_calls};
use tokio::time::{Instant, sleep};

use crate::{Agent, Result, unless_fatal};

const POLL: Duration = Duration::from_millis(200);
/// Another site's log gets this long to bridge a gap, and contents this long to move.
const STALL: Duration = Duration::from_secs(2);
/// A site has nearly caught up if it now has what the others had this long ago.
const TOLERATED_LAG: Duration = Duration::from_secs(3);
/// It is let in anyway after this many laps, since the others may be writing as fast as it can fetch.
const MAX_LAPS: u32 = 5;
const PAGE_PATIENCE: Duration = Duration::from_secs(60);

/// An attempt to reach where the others were when it began.
struct Lap {
    goal: Vector,
    began: Instant,
    count: u32,
    progress: ((Vector, Vector, u64), Instant),
}

fn progress_of(report: &Report) -> (Vector, Vector, u64) {
    (report.applied, report.fetched, report.missing_bytes)
}

fn newest(outlook: &Outlook) -> Vector {
    let sound = outlook.others.iter().filter(|(_, report)| report.is_sound);
    sound.map(|(_, report)| report.applied).fold(Vector::default(), Vector::max)
}

impl Lap {
    fn new(outlook: &Outlook, count: u32) -> Self {
        let began = Instant::now();
        Self { goal: newest(outlook), began, count, progress: (progress_of(&outlook.own), began) }
    }

    /// Says whether the site has nearly caught up.
    fn advance(&mut self, outlook: &Outlook) -> bool {
        let own = &outlook.own;
        if self.progress.0 != progress_of(own) {
            self.progress = (progress_of(own), Instant::now());
        }
        // Whoever had the rest may have gone.
        self.goal = self.goal.min(newest(outlook));
        let is_stalled = self.progress.1.elapsed() >= STALL;
        if !own.applied.covers(&self.goal)
            || !own.fetched.covers(&self.goal) && !is_stalled && !self.is_blocked(own)
        {
            return false;
        }
        let is_close = self.began.elapsed() < TOLERATED_LAG || self.count >= MAX_LAPS || is_stalled;
        *self = Self::new(outlook, self.count + 1);
        is_close
    }

    /// What is left of the goal cannot be had, though newer contents keep coming.
    fn is_blocked(&self, own: &Report) -> bool {
        own.missing_bytes < 16 << 20 && self.began.elapsed() >= TOLERATED_LAG
    }
}

impl Agent {
    pub(crate) async fn keep_caught_up(&self) -> Result<Infallible> {
        let (mut lap, mut watched_gap) = (None, None);
        loop {
            sleep(POLL).await;
            let outlook = self.replica.outlook()?;
            let is_all_new = outlook.others.len() + 1 == outlook.charter.count.into()
                && !outlook.own.can_vote()
                && outlook.others.iter().all(|(_, report)| !report.can_vote());
            if is_all_new && outlook.me == SiteId(0) {
                self.found(&outlook).await?;
            } else if !outlook.own.is_sound {
                (lap, watched_gap) = (None, None);
                self.replica.set_caught_up(false)?;
                self.compare_with_someone(&outlook).await?;
            } else {
                self.watch_gaps(&outlook.own.applied, &mut watched_gap)?;
                if outlook.own.view.members.contains(outlook.me)
                    || outlook.others.is_empty() && outlook.charter.count > 1
                {
                    lap = None;
                    self.replica.set_caught_up(false)?;
                } else if lap.get_or_insert_with(|| Lap::new(&outlook, 0)).advance(&outlook) {
                    self.replica.set_caught_up(true)?;
                }
            }
        }
    }

    /// The others would drop their files for this site's, so choosing among restored stores is left to an admin.
    async fn found(&self, outlook: &Outlook) -> Result<()> {
        if !outlook.own.has_history && outlook.others.iter().all(|(_, report)| !report.has_history) {
            self.replica.set_problem(None)?;
            return self.replica.found().await;
        }
        let problem = "every site is new or restored; run `stripefs sites leave --force` at the one with the \
                       best backup, and make it site 0 of a new set";
        self.replica.set_problem(Some(problem.into()))
    }

    /// `watched` has what a site with a gap had, what this one had then, and when.
    fn watch_gaps(&self, applied: &Vector, watched: &mut Option<(Vector, Vector, Instant)>) -> Result<()> {
        match *watched {
            Some((.., since)) if since.elapsed() < STALL => {}
            Some((theirs, then, _)) => {
                let is_stuck = !applied.covers(&theirs) && applied.min(theirs) == then.min(theirs);
                *watched = None;
                self.replica.set_must_compare(is_stuck)?;
            }
            None => {
                let gaps = std::mem::take(&mut *self.gaps.lock());
                *watched =
                    gaps.into_values().reduce(Vector::max).map(|theirs| (theirs, *applied, Instant::now()));
            }
        }
        Ok(())
    }

    async fn compare_with_someone(&self, outlook: &Outlook) -> Result<()> {
        let is_ahead = |report: &Report| report.applied.covers(&outlook.own.applied) && report.can_vote();
        let donors = outlook.others.iter().filter(|(_, report)| report.is_sound && is_ahead(report));
        let Some((donor, _)) = donors.max_by_key(|(_, report)| report.is_active) else {
            // Whoever had what no log could bring may have gone.
            return self.replica.set_must_compare(false);
        };
        match self.compare(*donor).await {
            Err(MetaError::Invalid(cause)) => {
                self.replica.set_problem(Some(format!("cannot compare trees with site {donor}: {cause}")))
            }
            Ok(()) => {
                tracing::info!("Compared trees with site {donor}.");
                self.gaps.lock().clear();
                self.replica.set_problem(None)
            }
            failed => unless_fatal(failed).map(drop),
        }
    }

    async fn compare(&self, donor: SiteId) -> Result<()> {
        let (serial, mut reached) = (self.replica.report()?.0, None);
        for table in COMPARED_TABLES {
            let mut next = Some(vec![table]);
            while let Some(from) = next {
                let request = PageRequest { serial, is_first: reached.is_none(), from: from.clone() };
                let page = self.replica.ask(donor, site_calls::page(request), PAGE_PATIENCE).await?;
                if reached.replace((page.applied, page.highest_inodes)).is_none() {
                    self.replica.begin_comparison(&page.applied).await?;
                }
                self.replica.merge_page(&page, from).await?;
                next = page.next;
            }
        }
        let (applied, highest_inodes) = reached.expect("every table has a first page");
        self.replica.end_comparison(applied, highest_inodes).await
    }
}

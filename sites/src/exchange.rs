//! Telling another site how this one stands, and the entries that it lacks.

use std::convert::Infallible;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use stripefs_wire::meta::MetaError;
use stripefs_wire::sites::{Report, SiteAnswer, Tell, Vector};
use stripefs_wire::{SiteId, site_calls};
use tokio::time::{Instant, sleep, sleep_until};

use crate::{Agent, CALL_PATIENCE, FILES_PER_TURN, Result};

const HEARTBEAT: Duration = Duration::from_millis(500);
/// News that comes this close together goes in one message.
const GATHERING_TIME: Duration = Duration::from_millis(5);
const REFUSAL_PAUSE: Duration = Duration::from_millis(100);
const TELL_PATIENCE: Duration = Duration::from_secs(30);
const MAX_FLIGHTS: usize = 32;

/// A site that is in the middle of a vote, or must compare, would only drop them.
fn takes_entries(report: &Report) -> bool {
    report.is_sound && report.promised <= report.view.ballot
}

impl Agent {
    /// Messages do not wait for each other's answers, so an entry is never held up by a round trip.
    pub(crate) async fn keep_telling(&self, site: SiteId) -> Result<Infallible> {
        let (mut flights, mut sent, mut told) = (FuturesUnordered::new(), Vector::default(), None);
        let (mut earliest, mut latest, mut complaint) = (Instant::now(), Instant::now(), None);
        loop {
            let (news, now) = (self.replica.news(), Instant::now());
            let may_send = now >= earliest && flights.len() < MAX_FLIGHTS;
            if may_send {
                let theirs = self.replica.outlook()?.others.into_iter().find(|(other, _)| *other == site);
                let assumed = if flights.is_empty() { Vector::default() } else { sent };
                let has = theirs
                    .filter(|(_, report)| takes_entries(report))
                    .map(|(_, report)| report.applied.max(assumed));
                let tell = self.compose(site, has)?;
                let has_news = !tell.entries.is_empty() || told != Some(tell.report);
                if has_news && theirs.is_some() || now >= latest {
                    let mut reached = if tell.entries.is_empty() { Vector::default() } else { tell.after };
                    tell.entries.iter().for_each(|entry| reached[entry.site] = entry.number);
                    (sent, told) = (assumed.max(reached), Some(tell.report));
                    (earliest, latest) = (now + GATHERING_TIME, now + HEARTBEAT);
                    flights.push(self.tell(site, tell, reached));
                    continue;
                }
            }
            tokio::select! {
                biased;
                Some(outcome) = flights.next() => match outcome {
                    Ok(()) => complaint = None,
                    Err(error @ MetaError::Storage(_)) => return Err(error),
                    Err(error) => {
                        (sent, earliest) = (Vector::default(), Instant::now() + REFUSAL_PAUSE);
                        if matches!(error, MetaError::Invalid(_)) && complaint.replace(error.clone()).as_ref() != Some(&error) {
                            tracing::warn!("Cannot talk to site {site}: {error}.");
                        }
                    }
                },
                () = news, if may_send => {}
                () = sleep_until(if may_send { latest } else { earliest }), if flights.len() < MAX_FLIGHTS => {}
            }
        }
    }

    /// Asks a site about the files that someone here is waiting for it to have.
    pub(crate) async fn keep_inquiring(&self, site: SiteId) -> Result<Infallible> {
        loop {
            sleep(HEARTBEAT / 2).await;
            let files = self.replica.inquiries(FILES_PER_TURN)?;
            if !files.is_empty() {
                let inquiry = site_calls::inquire(files.clone(), self.replica.outlook()?.own.applied);
                if let Ok(editions) = self.replica.ask(site, inquiry, CALL_PATIENCE).await {
                    self.replica.note_answers(site, &files, editions)?;
                }
            }
        }
    }

    fn compose(&self, site: SiteId, theirs: Option<Vector>) -> Result<Tell> {
        let found = theirs.map(|theirs| self.replica.entries_after(theirs)).transpose()?;
        // The report comes second, so that its view is no older than any entry.
        let (serial, report) = self.replica.report()?;
        let has_gap = matches!(found, Some(None)) && report.is_sound;
        let (after, entries) = found.flatten().unwrap_or_default();
        Ok(Tell { serial, report, after, entries, has_gap, marks: self.replica.marks_for(site)? })
    }

    /// Fails unless the site has then `reached` that far.
    async fn tell(&self, site: SiteId, tell: Tell, reached: Vector) -> Result<()> {
        let (serial, report, marks) = self.replica.ask(site, site_calls::tell(tell), TELL_PATIENCE).await?;
        if !self.replica.compare_marks(site, marks).await? {
            return Err(MetaError::SiteBehind);
        }
        self.replica.note_answer(site)?;
        self.replica.hear(site, serial, report)?;
        if report.applied.covers(&reached) { Ok(()) } else { Err(MetaError::SiteBehind) }
    }

    pub(crate) async fn listen(&self, site: SiteId, tell: Tell) -> Result<SiteAnswer> {
        if self.replica.compare_marks(site, tell.marks).await? {
            self.replica.hear(site, tell.serial, tell.report)?;
            if tell.has_gap {
                self.gaps.lock().insert(site, tell.report.applied);
            }
            self.replica.apply(&tell.after, tell.entries).await?;
        }
        let (serial, report) = self.replica.report()?;
        Ok(SiteAnswer::Report(serial, Box::new(report), self.replica.marks_for(site)?))
    }
}

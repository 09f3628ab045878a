//! How this site stands with the others: its view, its promises, and what each of them last reported.

use std::collections::VecDeque;
use std::time::Duration;

use stripefs_wire::meta::{MetaError, ROOT};
use stripefs_wire::sites::{ActiveView, Durability, PerSite, Report, ReportSerial, SiteSet, Vector, term};
use stripefs_wire::{Ballot, NodeId, SiteId};
use tokio::time::Instant;

use super::SiteSettings;
use crate::Result;

/// A site that is silent this long counts as away. Only the freshness of reads depends on that.
const SILENCE: Duration = Duration::from_secs(4);
/// How long a start waits for the last of the sites that might show it to be an old copy.
const COMPARISON_PATIENCE: Duration = Duration::from_secs(2);
/// A transfer that has not moved for this long no longer keeps a caller waiting.
const STALL: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, Default)]
pub struct Record {
    pub set: u64,
    pub site: SiteId,
    pub starts: u64,
    /// False until the first comparison of trees, and during each later one.
    pub is_whole: bool,
    pub needs_dismissal: bool,
    /// False while the tree has files that no other site has ever seen.
    pub may_be_overwritten: bool,
    /// Garbage up to this number may name files that a comparison has brought back.
    pub garbage_mark: u64,
    /// Until a view from this ballot on has been chosen, no entry is applied.
    pub promised: Ballot,
    /// A dismissal from before this store's first promise says nothing of what it has forgotten.
    pub first_promise: Option<Ballot>,
    pub accepted: ActiveView,
    pub view: ActiveView,
    /// The last view that had this site in it.
    pub last_membership: Ballot,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Position {
    pub applied: Vector,
    /// Counts the entries of all sites, in the order that they were applied here.
    pub order: u64,
    pub log_bytes: u64,
    pub last_claim: u64,
    /// The highest inode number that has been seen from each site's range.
    pub highest_inodes: Vector,
}

#[derive(Clone, Copy)]
pub struct Heard {
    pub serial: ReportSerial,
    pub report: Report,
    pub when: Instant,
}

pub struct Standing {
    pub settings: SiteSettings,
    pub record: Record,
    pub position: Position,
    /// Only this much of the log may be sent.
    pub durable: Vector,
    pub acknowledged: Vector,
    /// Durable, and waiting for the answers to the recalls up to each serial.
    pub unacknowledged: VecDeque<(Vector, u64)>,
    pub fetched: Vector,
    pub peers: PerSite<Option<Heard>>,
    /// When each last answered a call. Entries travel in calls, so a site that can only make them is away.
    pub answered: PerSite<Option<Instant>>,
    pub reports: u64,
    /// When file contents last moved between any sites.
    pub progressed: Instant,
    pub is_caught_up: bool,
    /// The log of no site in reach leads on from here.
    pub must_compare: bool,
    pub problem: Option<String>,
    /// It is down, and some files cannot be stored until it has deleted their earlier lives.
    pub node_in_the_way: Option<NodeId>,
    pub is_stopping: bool,
    /// The clients from before the dismissal with this number are gone.
    pub evicted_through: u64,
    /// The absent sites that an administrator has given up on.
    pub released: SiteSet,
    pub comparisons: u64,
    /// The sites whose marks of this one have been checked in this start.
    pub compared: SiteSet,
    started: Instant,
}

impl Standing {
    pub fn new(record: Record, position: Position, now: Instant) -> Self {
        Self {
            settings: SiteSettings { site: record.site, ..SiteSettings::default() },
            record,
            position,
            durable: Vector::default(),
            acknowledged: Vector::default(),
            unacknowledged: VecDeque::new(),
            fetched: Vector::default(),
            peers: PerSite::default(),
            answered: PerSite::default(),
            reports: 0,
            progressed: now,
            is_caught_up: false,
            must_compare: false,
            problem: None,
            node_in_the_way: None,
            is_stopping: false,
            evicted_through: 0,
            released: SiteSet::default(),
            comparisons: 0,
            compared: SiteSet::default(),
            started: now,
        }
    }

    pub fn me(&self) -> SiteId {
        self.record.site
    }

    pub fn head(&self) -> u64 {
        self.position.applied[self.me()]
    }

    pub fn others(&self) -> impl Iterator<Item = SiteId> {
        self.settings.charter.sites().filter(|site| *site != self.me())
    }

    /// Says whether the report is news.
    pub fn hear(&mut self, site: SiteId, serial: ReportSerial, report: Report, now: Instant) -> bool {
        // A site whose store is new may count its starts from lower down.
        let is_overtaken =
            |last: Heard| serial <= last.serial && (serial.0 == last.serial.0 || now < last.when + SILENCE);
        if self.peers[site].is_some_and(is_overtaken) {
            return false;
        }
        let progress = |report: &Report| (report.missing_bytes, report.fetched);
        if self.peers[site].is_some_and(|last| progress(&last.report) != progress(&report)) {
            self.progressed = now;
        }
        self.peers[site] = Some(Heard { serial, report, when: now });
        true
    }

    pub fn awaits_comparisons(&self, now: Instant) -> bool {
        self.record.is_whole
            && now < self.started + COMPARISON_PATIENCE
            && self.others().any(|site| !self.compared.contains(site))
    }

    fn recent(&self, site: SiteId, now: Instant) -> Option<&Report> {
        if self.awaits_comparisons(now) {
            return None;
        }
        let can_be_called = self.answered[site].is_some_and(|when| now < when + 2 * SILENCE);
        self.peers[site]
            .as_ref()
            .filter(|heard| can_be_called && now < heard.when + SILENCE)
            .map(|heard| &heard.report)
    }

    /// The other sites that this one hears and is heard by.
    pub fn in_touch(&self, now: Instant) -> impl Iterator<Item = (SiteId, &Report)> {
        let heard = self.others().filter_map(move |site| Some((site, self.recent(site, now)?)));
        heard.filter(|(_, report)| report.hears.contains(self.me()))
    }

    pub fn reaches(&self, site: SiteId, now: Instant) -> bool {
        self.in_touch(now).any(|(other, _)| other == site)
    }

    pub fn reaches_majority(&self, now: Instant) -> bool {
        self.settings
            .charter
            .is_majority(SiteSet::from_iter(self.in_touch(now).map(|(site, _)| site)).with(self.me()))
    }

    /// The others have yet to have their chance to be heard.
    pub fn is_starting(&self, now: Instant) -> bool {
        now < self.started + SILENCE
    }

    pub fn is_cut_off(&self, now: Instant) -> bool {
        !self.reaches_majority(now) && !self.is_starting(now)
    }

    pub fn is_frozen(&self) -> bool {
        self.record.promised > self.record.view.ballot
    }

    /// The view has dismissed this site, and its log has yet to show that.
    pub fn is_being_dismissed(&self) -> bool {
        self.record.view.cuts[self.me()].next > self.head()
    }

    pub fn may_take_dismissal(&self) -> bool {
        self.record.needs_dismissal || self.evicted_through >= self.record.view.cuts[self.me()].next
    }

    pub fn is_sound(&self) -> bool {
        let has_diverged = |site| self.record.view.cuts[site].discards(self.position.applied[site]);
        self.record.is_whole && !self.must_compare && !self.settings.charter.sites().any(has_diverged)
    }

    /// Whether this site's own log may grow.
    pub fn may_log(&self) -> bool {
        self.record.is_whole && !self.record.needs_dismissal
    }

    pub fn is_member(&self) -> bool {
        let view = &self.record.view;
        view.members.contains(self.me()) && self.settings.charter.is_majority(view.members) && self.is_sound()
    }

    pub fn is_active(&self, now: Instant) -> bool {
        self.is_member()
            && self.may_log()
            && !self.is_frozen()
            && self.position.applied.covers(&self.record.view.floor)
            && self.reaches_majority(now)
    }

    /// Whether this site's clients must give back their rights to write.
    pub fn must_yield(&self, now: Instant) -> bool {
        !self.is_member() || self.is_cut_off(now) || self.is_stopping
    }

    /// How far the log may grow for a site that is catching up. At twice this, changes wait for the members.
    pub fn stretched_log_bytes(&self) -> u64 {
        self.settings.log_bytes.saturating_mul(2).max(16 << 20)
    }

    pub fn check_writable(&self, now: Instant) -> Result<()> {
        let is_backlogged = self.position.log_bytes > self.stretched_log_bytes().saturating_mul(2);
        if self.is_cut_off(now) {
            Err(MetaError::CutOff)
        } else if !self.is_active(now) || self.is_stopping || is_backlogged {
            Err(MetaError::Contended)
        } else {
            Ok(())
        }
    }

    /// Fails if nothing but the site's return, or an administrator, can free what it controls.
    pub fn check_worth_waiting_for(&self, site: SiteId, now: Instant) -> Result<()> {
        let is_given_up =
            self.settings.charter.durability == Durability::Majority || self.released.contains(site);
        let is_left_out = !self.record.view.members.contains(site) && !self.is_starting(now);
        let is_hopeless = self.is_cut_off(now) || is_left_out && !is_given_up;
        if is_hopeless && !self.reaches(site, now) { Err(MetaError::SiteAway(site)) } else { Ok(()) }
    }

    /// What to tell a caller that waits for file contents.
    pub fn transfer_wait(&self, now: Instant) -> MetaError {
        if now < self.progressed + STALL { MetaError::InTransit } else { MetaError::Contended }
    }

    /// Whether every other member has made a report under this view that meets `condition`.
    pub fn all_members(&self, condition: impl Fn(SiteId, &Report) -> bool) -> bool {
        let view = &self.record.view;
        let agrees = |site, report: &Report| {
            report.view.ballot == view.ballot && report.promised <= view.ballot && condition(site, report)
        };
        let mut members = view.members.iter().filter(|site| *site != self.me());
        members.all(|site| self.peers[site].is_some_and(|heard| agrees(site, &heard.report)))
    }

    /// Whether a majority has this site's entry, and meets `condition`.
    pub fn is_on_majority(&self, entry: u64, condition: impl Fn(SiteId, &Report) -> bool) -> bool {
        let has_it = |site, report: &Report| {
            term(report.applied[self.me()]) == term(entry)
                && report.acknowledged[self.me()] >= entry
                && condition(site, report)
        };
        let holders = SiteSet::from_iter(
            self.others().filter(|site| self.peers[*site].is_some_and(|heard| has_it(*site, &heard.report))),
        );
        self.durable[self.me()] >= entry && self.settings.charter.is_majority(holders.with(self.me()))
    }

    /// Why this site cannot be a member, if that needs an administrator.
    pub fn trouble(&self) -> Option<String> {
        let waiting =
            |node| format!("cannot store some files while node {node} is down; start or replace it");
        self.problem.clone().or_else(|| self.node_in_the_way.map(waiting))
    }

    pub fn report(&self, missing_bytes: u64, now: Instant) -> Report {
        let is_wanted = self.is_caught_up || self.record.view.members.contains(self.me());
        Report {
            view: self.record.view,
            promised: self.record.promised,
            applied: self.position.applied,
            acknowledged: self.acknowledged,
            fetched: self.fetched,
            missing_bytes,
            hears: self.others().filter(|site| self.recent(*site, now).is_some()).collect(),
            is_sound: self.is_sound(),
            is_fit: self.is_sound() && self.trouble().is_none() && is_wanted,
            is_active: self.is_active(now),
            needs_dismissal: self.record.needs_dismissal,
            has_history: self.record.may_be_overwritten
                && self.settings.charter.sites().any(|site| self.position.highest_inodes[site] > ROOT.0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_site_that_calls_and_cannot_be_called_is_away() {
        let (now, other) = (Instant::now(), SiteId(1));
        let mut standing = Standing::new(Record::default(), Position::default(), now);
        standing.settings.charter.count = 2;
        let report = Report { hears: SiteSet::default().with(SiteId(0)), ..Report::default() };
        standing.answered[other] = Some(now);
        let reaches = [1, 9].map(|seconds| {
            let now = now + Duration::from_secs(seconds);
            standing.hear(other, (1, seconds), report, now);
            (standing.reaches(other, now), standing.report(0, now).hears.contains(other))
        });
        assert_eq!(reaches, [(true, true), (false, false)]);
    }
}

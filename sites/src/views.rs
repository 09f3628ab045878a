//! Agreeing on the active view, by Paxos. A site that has promised applies nothing until a view is
//! chosen, so the promises show all that a majority can have acknowledged.

use std::convert::Infallible;
use std::time::Duration;

use futures_util::future::join_all;
use stripefs_meta::Outlook;
use stripefs_wire::site_calls::{self, SiteCall};
use stripefs_wire::sites::{ActiveView, Cut, MAX_SITES, PerSite, Promise, Report, SiteSet, Vector};
use stripefs_wire::{Ballot, SiteId};
use tokio::time::{Instant, sleep};

use crate::{Agent, Result, unless_fatal};

const POLL: Duration = Duration::from_millis(200);
/// Each site leaves this long to each that ranks before it, so that they seldom propose at once.
const TURN: Duration = Duration::from_millis(800);
/// A view that has not become active in this time is replaced.
const SETTLING_TIME: Duration = Duration::from_secs(3);
const VOTE_PATIENCE: Duration = Duration::from_secs(3);

/// This site, if it can vote, and those in touch that can. Members come first.
fn voters(outlook: &Outlook) -> Vec<(SiteId, Report)> {
    let mut voters = Vec::from_iter(outlook.others.iter().copied().chain([(outlook.me, outlook.own)]));
    voters.retain(|(_, report)| report.can_vote());
    voters.sort_by_key(|(site, _)| (!outlook.own.view.members.contains(*site), *site));
    voters
}

/// Fit sites that all hear each other.
fn choose_members(candidates: &[(SiteId, Report)]) -> SiteSet {
    let mut chosen: Vec<&(SiteId, Report)> = Vec::new();
    for candidate @ (site, report) in candidates.iter().filter(|(_, report)| report.is_fit) {
        if chosen.iter().all(|(other, theirs)| report.hears.contains(*other) && theirs.hears.contains(*site))
        {
            chosen.push(candidate);
        }
    }
    chosen.into_iter().map(|(site, _)| *site).collect()
}

/// A new or restored store has forgotten what it acknowledged, so it cannot stand in for a site that is away.
fn is_quorum<'a>(outlook: &Outlook, voters: impl ExactSizeIterator<Item = (SiteId, &'a Report)>) -> bool {
    voters.len() == outlook.charter.count.into()
        || outlook
            .charter
            .is_majority(voters.filter(|(_, report)| !report.needs_dismissal).map(|(site, _)| site).collect())
}

/// Whether the site could give its tree to those that these dismissals leave with entries too many.
fn can_donate(report: &Report, cuts: &PerSite<Cut>) -> bool {
    report.is_sound && (0..MAX_SITES as u8).map(SiteId).all(|site| !cuts[site].discards(report.applied[site]))
}

fn is_in_touch(outlook: &Outlook, site: SiteId) -> bool {
    outlook.others.iter().any(|(other, _)| *other == site)
}

/// How long this site should leave things as they are before it proposes a view, if it should at all.
fn patience(outlook: &Outlook) -> Option<Duration> {
    let (voters, view) = (voters(outlook), outlook.own.view);
    let rank = voters.iter().position(|(site, _)| *site == outlook.me)? as u32;
    let is_left_to_members =
        !view.members.contains(outlook.me) && outlook.others.iter().any(|(_, report)| report.is_active);
    let awaits_others = outlook.is_starting && voters.len() < outlook.charter.count.into();
    if is_left_to_members
        || awaits_others
        || !is_quorum(outlook, voters.iter().map(|(site, report)| (*site, report)))
    {
        return None;
    }
    let is_due_dismissal = |site, report: &Report| {
        report.needs_dismissal && report.is_sound && report.applied[site] >= view.cuts[site].next
    };
    let is_outdated = choose_members(&voters) != view.members
        || voters.iter().any(|(_, report)| can_donate(report, &view.cuts))
            && outlook
                .dismissible
                .iter()
                .any(|site| !is_in_touch(outlook, site) && outlook.own.applied[site] >= view.cuts[site].next)
        || voters.iter().any(|(site, report)| is_due_dismissal(*site, report));
    let is_stuck = voters.iter().any(|(site, report)| {
        report.promised > view.ballot || view.members.contains(*site) && !report.applied.covers(&view.floor)
    });
    (is_outdated || is_stuck).then(|| TURN * rank + if is_outdated { POLL } else { SETTLING_TIME })
}

fn draw_up(outlook: &Outlook, ballot: Ballot, promises: &[(SiteId, Promise)]) -> Option<ActiveView> {
    let mut cuts = promises.iter().map(|(_, promise)| promise.accepted).max_by_key(|view| view.ballot)?.cuts;
    let mut floor =
        promises.iter().map(|(_, promise)| promise.report.applied).fold(Vector::default(), Vector::max);
    // Dismissing the last site whose tree is sound would leave none for the others to compare with.
    let has_donor = promises.iter().any(|(_, promise)| can_donate(&promise.report, &cuts));
    for site in outlook.charter.sites() {
        let is_due = match promises.iter().find(|(other, _)| *other == site) {
            Some((_, Promise { report, .. })) => {
                report.needs_dismissal && report.applied[site] >= cuts[site].next
            }
            None => has_donor && outlook.dismissible.contains(site) && !is_in_touch(outlook, site),
        };
        // One dismissal must have taken effect before the next can say where the log ends.
        if is_due && floor[site] >= cuts[site].next {
            cuts[site] = Cut::new(floor[site], ballot);
        }
        floor[site] = floor[site].max(cuts[site].next);
    }
    let candidates = Vec::from_iter(promises.iter().map(|(site, promise)| (*site, promise.report)));
    Some(ActiveView { ballot, members: choose_members(&candidates), floor, cuts })
}

impl Agent {
    pub(crate) async fn keep_the_view(&self) -> Result<Infallible> {
        let (mut unchanged_since, mut last_ballot) = (Instant::now(), Ballot(0));
        loop {
            sleep(POLL).await;
            self.end_idle_loans();
            let outlook = self.replica.outlook()?;
            let reports = outlook.others.iter().map(|(_, report)| report).chain([&outlook.own]);
            let highest =
                reports.map(|report| report.promised.max(report.view.ballot)).max().unwrap_or_default();
            match patience(&outlook).filter(|_| std::mem::replace(&mut last_ballot, highest) == highest) {
                Some(patience) if unchanged_since.elapsed() < patience => continue,
                Some(_) => {
                    let round = highest.0 / MAX_SITES as u64 + 1;
                    self.propose(&outlook, Ballot(round * MAX_SITES as u64 + u64::from(outlook.me.0)))
                        .await?;
                }
                None => {}
            }
            unchanged_since = Instant::now();
        }
    }

    async fn propose(&self, outlook: &Outlook, ballot: Ballot) -> Result<()> {
        let voters = Vec::from_iter(voters(outlook).into_iter().map(|(site, _)| site));
        let promises = self.ask_each(outlook.me, &voters, site_calls::prepare(ballot)).await?;
        let promisers = Vec::from_iter(promises.iter().map(|(site, _)| *site));
        if is_quorum(outlook, promises.iter().map(|(site, promise)| (*site, &promise.report)))
            && let Some(view) = draw_up(outlook, ballot, &promises)
        {
            let acceptors = self.ask_each(outlook.me, &promisers, site_calls::accept(view)).await?;
            if outlook.charter.is_majority(acceptors.into_iter().map(|(site, _)| site).collect()) {
                self.replica.adopt(view)?;
            }
        }
        Ok(())
    }

    /// The answers of those that agree.
    async fn ask_each<T: Clone>(
        &self,
        me: SiteId,
        sites: &[SiteId],
        call: SiteCall<T>,
    ) -> Result<Vec<(SiteId, T)>> {
        let ask = |site: SiteId, call: SiteCall<T>| async move {
            let reply = if site == me {
                let answer = self.answer(me, call.request).await;
                answer.and_then(|answer| Ok(call.reader.read(answer)?))
            } else {
                self.replica.ask(site, call, VOTE_PATIENCE).await
            };
            Ok(unless_fatal(reply)?.map(|answer| (site, answer)))
        };
        join_all(sites.iter().map(|site| ask(*site, call.clone())))
            .await
            .into_iter()
            .filter_map(Result::transpose)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use stripefs_wire::sites::{Charter, Durability};

    use super::*;

    fn set(sites: &[u8]) -> SiteSet {
        sites.iter().copied().map(SiteId).collect()
    }

    fn report(hears: &[u8], from_site_2: u64) -> Report {
        let mut report = Report { hears: set(hears), is_fit: true, is_sound: true, ..Report::default() };
        (report.applied[SiteId(2)], report.view.members) = (from_site_2, set(&[0, 1, 2]));
        report
    }

    #[test]
    fn members_must_all_hear_each_other() {
        let sites =
            [(SiteId(0), report(&[2], 1)), (SiteId(1), report(&[2], 1)), (SiteId(2), report(&[0, 1], 1))];
        assert_eq!(choose_members(&sites), set(&[0, 2]));
    }

    #[test]
    fn a_new_store_and_one_old_site_are_no_quorum() {
        let (old, charter) = (report(&[], 1), Charter { id: 1, count: 3, durability: Durability::Majority });
        let new = Report { needs_dismissal: true, ..old };
        let outlook = Outlook {
            charter,
            me: SiteId(0),
            own: old,
            others: Vec::new(),
            is_starting: false,
            dismissible: set(&[]),
        };
        let is_enough = |reports: &[Report]| is_quorum(&outlook, (0..3).map(SiteId).zip(reports));
        assert_eq!([&[old, new][..], &[old, old], &[old, new, new]].map(is_enough), [false, true, true]);
    }

    #[test]
    fn a_dismissal_keeps_all_that_any_voter_has_is_never_redrawn_and_leaves_a_sound_site() {
        let (own, other) = (report(&[1], 7), report(&[0], 9));
        let charter = Charter { id: 1, count: 3, durability: Durability::Majority };
        let outlook = Outlook {
            charter,
            me: SiteId(0),
            own,
            others: vec![(SiteId(1), other)],
            is_starting: false,
            dismissible: set(&[2]),
        };
        let promises = |accepted| {
            [
                (SiteId(0), Promise { accepted, report: own }),
                (SiteId(1), Promise { accepted: own.view, report: other }),
            ]
        };
        let first = draw_up(&outlook, Ballot(8), &promises(own.view)).unwrap();
        assert_eq!((first.members, first.cuts[SiteId(2)]), (set(&[0, 1]), Cut::new(9, Ballot(8))));
        assert_eq!(draw_up(&outlook, Ballot(16), &promises(first)).unwrap().cuts, first.cuts);

        let unsound = promises(own.view).map(|(site, promise)| {
            (site, Promise { report: Report { is_sound: false, ..promise.report }, ..promise })
        });
        assert_eq!(draw_up(&outlook, Ballot(8), &unsound).unwrap().cuts, own.view.cuts);
    }
}

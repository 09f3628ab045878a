//! Making claims, counting their votes, and giving them up.

use std::time::Duration;

use stripefs_wire::meta::Kind;
use stripefs_wire::safeguard::Safeguard;
use stripefs_wire::sharing::Right;
use stripefs_wire::sites::{Claim, Grain, Report, Target, Update};
use stripefs_wire::{ObjectId, SessionId, SiteId};
use tokio::time::Instant;

use crate::Result;
use crate::control::{Holding, Rights};
use crate::namespace::draft::Draft;
use crate::namespace::inodes::Inodes;
use crate::sessions::Sessions;
use crate::sites::{Sites, Tenure, written_file};

/// Control is given up after this long without a change under it.
const IDLE_LIFE: Duration = Duration::from_secs(1);
/// A client gets this long to use a right before another site's claim recalls it.
const LEAST_HOLD: Duration = Duration::from_millis(50);
/// An election is called off once no request has asked for it for this long.
const UNWANTED_LIFE: Duration = Duration::from_secs(3);
const RELEASES_PER_ENTRY: usize = 4096;

enum Step {
    Keep,
    Recall(Vec<Holding<SessionId>>),
    /// A client is writing under it.
    Renew,
    /// Another site is waiting for this file to reach every member.
    Inquire(ObjectId),
    Release,
}

pub struct Elections<'a, 't> {
    pub(in crate::namespace) inodes: &'a Inodes<'t>,
    pub(in crate::namespace) draft: &'a mut Draft,
    pub(in crate::namespace) sites: &'a mut Sites,
    pub(in crate::namespace) sessions: &'a Sessions,
    pub(in crate::namespace) rights: &'a mut Rights,
}

impl Elections<'_, '_> {
    /// Moves every election on. With `reviews_all`, it also looks at inherited control, of which there may be much.
    pub fn steer(&mut self, reviews_all: bool) -> Result<()> {
        let (sites, now) = (&mut *self.sites, Instant::now());
        let wants = std::mem::take(&mut sites.claims.wants);
        if !sites.standing.may_log() || sites.standing.is_being_dismissed() {
            return Ok(());
        }
        sites.claims.forget_old_events(now);
        let (has_won, is_contested) = (count_votes(sites, now), note_revocations(sites, now));
        if sites.standing.is_active(now) {
            wants.into_iter().try_for_each(|targets| self.call_election(targets, now))?;
        }
        if has_won {
            self.sites.ring();
        }
        self.review(reviews_all || is_contested, now)
    }

    /// The request's own objects are claimed shallowly, so that it goes on if deep control cannot be had.
    fn call_election(&mut self, targets: Vec<Target>, now: Instant) -> Result<()> {
        let mut deep = Vec::new();
        for (object, _) in &targets {
            let (Some(found), sites) = (self.inodes.named(*object)?, &mut *self.sites) else { continue };
            let busy_parent =
                found.parent.filter(|parent| sites.claims.count_election(*parent, *object, now));
            let widest =
                [busy_parent, Some(*object).filter(|_| found.kind == Kind::Directory)].into_iter().flatten();
            deep.extend(
                widest.filter(|directory| sites.claims.may_go_deep(*directory, sites.standing.me())).take(1),
            );
        }
        let sites = &mut *self.sites;
        (sites.claims.last_stamp, sites.claims.elections) =
            (sites.claims.last_stamp + 1, sites.claims.elections + 1);
        let (stamp, grain) = (sites.claims.last_stamp, sites.standing.settings.grain);
        let mut claims = vec![self.sites.new_claim(stamp, false, targets)];
        deep.sort_unstable();
        deep.dedup();
        for directory in deep.into_iter().filter(|_| grain == Grain::Deep) {
            claims.push(self.sites.new_claim(stamp, true, vec![(directory, Right::Deep)]));
        }
        self.draft.updates.extend(claims);
        Ok(())
    }

    fn review(&mut self, reviews_all: bool, now: Instant) -> Result<()> {
        // Until they have declared, mounts may have changes that no right stands for.
        let reviews_all = reviews_all && self.sessions.have_mounts_declared(None);
        let (sites, me) = (&*self.sites, self.sites.standing.me());
        let claims = match reviews_all {
            true => Vec::from_iter(sites.claims.of(me)),
            false => sites.claims.elected().filter(|(site, _)| *site == me).map(|(_, claim)| claim).collect(),
        };
        let mut steps = Vec::new();
        for (claim, tenure) in
            claims.into_iter().filter_map(|claim| Some((claim, sites.claims.tenures.get(&claim.id)?)))
        {
            steps.push((claim.id, self.next_step(claim, tenure, now)?));
        }
        for (id, step) in steps {
            match step {
                Step::Recall(holdings) => holdings
                    .into_iter()
                    .for_each(|holding| self.rights.recall(holding, SessionId(0), false, now)),
                Step::Renew => self
                    .sites
                    .claims
                    .tenures
                    .get_mut(&id)
                    .into_iter()
                    .for_each(|tenure| tenure.last_held = now),
                Step::Inquire(file) => _ = self.sites.inquiries.ask(file, now),
                Step::Release if self.draft.updates.len() < RELEASES_PER_ENTRY => {
                    self.draft.updates.push(Update::Release(id))
                }
                Step::Release | Step::Keep => {}
            }
        }
        Ok(())
    }

    fn next_step(&self, claim: &Claim, tenure: &Tenure, now: Instant) -> Result<Step> {
        let Sites { standing, claims, .. } = &*self.sites;
        let (me, must_yield) = (standing.me(), standing.must_yield(now));
        if claim.stamp > 0 && (tenure.view != Some(standing.record.view.ballot) || must_yield) {
            return Ok(Step::Release);
        } else if !tenure.is_won {
            let is_blocked_below = |(directory, _): &Target| claims.tree.has_others_below(*directory, me);
            let falls_back =
                claim.is_optional && (tenure.is_wanted || claim.targets.iter().any(is_blocked_below));
            return Ok(release_if(falls_back || now >= tenure.last_use + UNWANTED_LIFE));
        }
        let is_wanted = tenure.is_wanted || must_yield;
        let on_targets = claim.targets.iter().flat_map(|(object, _)| self.rights.tree.holdings(*object));
        let mut held =
            Vec::from_iter(on_targets.filter(|holding| holding.right > Right::Cache && claim.stamp == 0));
        if !held.is_empty() {
            held.retain(|holding| self.sessions.is_coherent(holding.holder));
            return Ok(match is_wanted && now >= tenure.since + LEAST_HOLD {
                _ if held.is_empty() => Step::Keep,
                true => Step::Recall(held),
                false => Step::Renew,
            });
        } else if let Some(file) = written_file(claim) {
            return if is_wanted || !tenure.is_in_local_use(now) {
                self.next_step_for_file(file, tenure)
            } else {
                Ok(Step::Keep)
            };
        }
        let has_served =
            (tenure.is_used || claim.is_optional) && (is_wanted || standing.settings.grain == Grain::Fine);
        let is_in_step = standing.all_members(|_, report| report.acknowledged[me] >= tenure.last_entry);
        Ok(release_if(has_served || now >= tenure.last_use + IDLE_LIFE && (is_wanted || is_in_step)))
    }

    /// Until every member has the contents, the claim is what puts them in doubt if this site is lost.
    fn next_step_for_file(&self, file: ObjectId, tenure: &Tenure) -> Result<Step> {
        let Sites { standing, inquiries, .. } = &*self.sites;
        let is_in_step = |has_contents: &dyn Fn(SiteId) -> bool| {
            let has_all = |site, report: &Report| {
                report.fetched[standing.me()] >= tenure.last_entry
                    || report.acknowledged[standing.me()] >= tenure.last_entry && has_contents(site)
            };
            standing.settings.charter.is_majority(standing.record.view.members)
                && !standing.is_frozen()
                && standing.all_members(has_all)
        };
        if is_in_step(&|_| false) {
            return Ok(Step::Release);
        } else if !tenure.is_wanted {
            return Ok(Step::Keep);
        }
        let (edition, answers) = (self.inodes.edition(file)?, inquiries.answers(file));
        let is_over =
            self.inodes.named(file)?.is_none() || is_in_step(&|site| answers[site] >= edition.number);
        Ok(if is_over { Step::Release } else { Step::Inquire(file) })
    }
}

fn release_if(is_over: bool) -> Step {
    if is_over { Step::Release } else { Step::Keep }
}

/// Says whether any claim has been won.
fn count_votes(Sites { standing, claims, .. }: &mut Sites, now: Instant) -> bool {
    let (me, applied, mut has_won) = (standing.me(), standing.position.applied, false);
    let is_pending = |id| claims.tenures.get(&id).is_some_and(|tenure| !tenure.is_won);
    let pending = claims.elected().filter(|(site, claim)| *site == me && is_pending(claim.id));
    let is_first = |claim: &Claim| {
        claims.rivals_of(me, claim).into_iter().all(|rival| claims.precedes((me, claim.id), rival))
    };
    for (id, is_first) in Vec::from_iter(pending.map(|(_, claim)| (claim.id, is_first(claim)))) {
        let Some(tenure) = claims.tenures.get_mut(&id) else { continue };
        // The members must also have whatever made way for it, lest a dismissal take that back.
        tenure.needs = is_first.then(|| tenure.needs.unwrap_or(applied));
        let has_votes = |needs| {
            // Whatever a member claimed before it saw this claim must have been seen here.
            standing.all_members(|site, report| {
                report.acknowledged.covers(&needs) && applied[site] >= report.acknowledged[site]
            })
        };
        if (tenure.needs.is_some_and(has_votes) || !Safeguard::Votes.is_on())
            && tenure.view == Some(standing.record.view.ballot)
            && standing.is_active(now)
        {
            (tenure.is_won, tenure.since, tenure.last_use, has_won) = (true, now, now, true);
        }
    }
    has_won
}

/// Marks this site's claims that another's is waiting for, and says whether any is newly so.
fn note_revocations(Sites { standing, claims, .. }: &mut Sites, now: Instant) -> bool {
    let (me, mut wanted) = (standing.me(), Vec::new());
    for (site, claim) in claims.elected().filter(|(site, claim)| *site != me && !claim.is_optional) {
        let is_newly_in_the_way = |own: &(_, u64)| {
            own.0 == me
                && claims.precedes(*own, (site, claim.id))
                && claims.tenures.get(&own.1).is_some_and(|tenure| !tenure.is_wanted)
        };
        wanted.extend(claims.rivals_of(site, claim).into_iter().filter(is_newly_in_the_way));
    }
    wanted.iter().for_each(|own| claims.contest(*own, now));
    !wanted.is_empty()
}

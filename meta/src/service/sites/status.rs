//! What `status` says of the sites.

use stripefs_wire::SiteId;
use stripefs_wire::sites::{Report, SiteSet, SiteState, SiteStatus, SitesStatus, Vector, term};
use tokio::time::Instant;

use crate::sites::Sites;

pub fn describe_sites(Sites { standing, claims, debts, .. }: &Sites, now: Instant) -> SitesStatus {
    let (charter, own) = (standing.settings.charter, standing.report(debts.missing_bytes(), now));
    let newest = standing.in_touch(now).map(|(_, report)| report.applied).fold(own.applied, Vector::max);
    let lag = |report: &Report| {
        // Across a dismissal, only the entries since can be counted.
        let behind = |site| match (report.applied[site], newest[site]) {
            (theirs, newest) if term(theirs) < term(newest) => {
                newest - standing.record.view.cuts[site].next.min(newest) + 1
            }
            (theirs, newest) => newest.saturating_sub(theirs),
        };
        charter.sites().map(behind).fold(0, u64::saturating_add)
    };
    let describe_site = |site: SiteId| {
        let (is_me, heard) = (site == standing.me(), standing.peers[site]);
        let report = if is_me { Some(own) } else { heard.map(|heard| heard.report) };
        let state = match report.filter(|_| is_me || standing.reaches(site, now)) {
            None => SiteState::Away,
            Some(report) if report.is_active => SiteState::Active,
            Some(report) if charter.is_majority(SiteSet::with(report.hears, site)) => SiteState::Joining,
            Some(_) => SiteState::CutOff,
        };
        SiteStatus {
            state,
            view: report.map(|report| (report.view.ballot, report.view.members)),
            silence: heard.map(|heard| now - heard.when),
            lag_entries: lag(&report.unwrap_or_default()),
            lag_bytes: report.map_or(0, |report| report.missing_bytes),
            controlled_objects: claims.tree.count(site) as u64,
        }
    };
    SitesStatus {
        site: standing.me(),
        durability: charter.durability,
        grain: standing.settings.grain,
        view: standing.record.view,
        log_bytes: standing.position.log_bytes,
        elections: claims.elections,
        comparisons: standing.comparisons,
        problem: standing.trouble(),
        sites: charter.sites().map(describe_site).collect(),
    }
}

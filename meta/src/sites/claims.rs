//! Every site's claims, on a control tree, and how this site's own are faring.
//!
//! Claims that conflict form a queue by their stamps. One is won when it is first in its queue and
//! every member of the view has seen it. A later one asks those ahead of it to give way.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use stripefs_wire::sharing::Right;
use stripefs_wire::sites::{Claim, Grain, Target, Vector};
use stripefs_wire::{Ballot, ObjectId, SiteId};
use tokio::time::Instant;

use super::Standing;
use crate::control::{ControlTree, Holding, Use};

/// Deep control that was in another site's way is not asked for again for this long.
const CONTEST_LIFE: Duration = Duration::from_secs(30);
/// A directory is claimed whole once this many of its entries have needed elections in this time.
const PROMOTION_COUNT: usize = 3;
const PROMOTION_WINDOW: Duration = Duration::from_secs(10);
/// A file still counts as being written for this long after its writer has let go.
const WRITER_PAUSE: Duration = Duration::from_millis(300);
/// A holder that no site is, to which every holding is another's.
const NOBODY: SiteId = SiteId(u8::MAX);

pub type ClaimKey = (SiteId, u64);

/// One of this site's own claims. None of this outlives the process.
pub struct Tenure {
    /// An election counts only in the view that it began in.
    pub view: Option<Ballot>,
    /// What the members must have applied for it to be won.
    pub needs: Option<Vector>,
    pub is_won: bool,
    pub is_used: bool,
    pub is_wanted: bool,
    /// When it was made, and then when it was won.
    pub since: Instant,
    pub last_use: Instant,
    /// When a client here was last seen to have a right under it.
    pub last_held: Instant,
    /// The last entry made under it.
    pub last_entry: u64,
}

/// The file, if the claim is to write one.
pub fn written_file(claim: &Claim) -> Option<ObjectId> {
    claim.targets.iter().find(|(_, right)| *right == Right::Write).map(|(file, _)| *file)
}

impl Tenure {
    pub fn is_in_local_use(&self, now: Instant) -> bool {
        now < self.last_held + WRITER_PAUSE
    }
}

#[derive(Default)]
pub struct Claims {
    pub tree: ControlTree<SiteId>,
    /// With the entry that made each.
    all: BTreeMap<ClaimKey, (Claim, u64)>,
    by_target: BTreeMap<(Target, SiteId), BTreeSet<u64>>,
    /// Those that were not inherited.
    elected: BTreeSet<ClaimKey>,
    pub tenures: BTreeMap<u64, Tenure>,
    pub last_stamp: u64,
    /// What requests are waiting for.
    pub wants: BTreeSet<Vec<Target>>,
    pub elections: u64,
    contested: BTreeMap<ObjectId, Instant>,
    /// By directory and entry.
    recent_elections: BTreeMap<(ObjectId, ObjectId), Instant>,
}

impl Claims {
    pub fn get(&self, key: ClaimKey) -> Option<&Claim> {
        self.all.get(&key).map(|(claim, _)| claim)
    }

    pub fn of(&self, site: SiteId) -> impl Iterator<Item = &Claim> {
        self.all.range((site, 0)..=(site, u64::MAX)).map(|(_, (claim, _))| claim)
    }

    pub fn elected(&self) -> impl Iterator<Item = (SiteId, &Claim)> {
        self.elected.iter().filter_map(|key| Some((key.0, self.get(*key)?)))
    }

    /// The caller grants its targets in the tree.
    pub fn insert(&mut self, site: SiteId, claim: Claim, entry: u64, standing: &Standing, now: Instant) {
        for target in &claim.targets {
            self.by_target.entry((*target, site)).or_default().insert(claim.id);
        }
        let is_inherited = claim.stamp == 0;
        if site == standing.me() {
            let tenure = Tenure {
                view: Some(standing.record.view.ballot).filter(|_| entry > standing.head()),
                needs: None,
                is_won: is_inherited,
                is_used: is_inherited,
                is_wanted: false,
                since: now,
                last_use: now,
                last_held: now,
                last_entry: entry.max(standing.head()),
            };
            self.tenures.insert(claim.id, tenure);
        }
        self.elected.extend((!is_inherited).then_some((site, claim.id)));
        self.last_stamp = self.last_stamp.max(claim.stamp);
        self.all.insert((site, claim.id), (claim, entry));
    }

    pub fn remove(&mut self, key @ (site, id): ClaimKey, me: SiteId) {
        let Some((claim, _)) = self.all.remove(&key) else { return };
        self.elected.remove(&key);
        if site == me {
            self.tenures.remove(&id);
        }
        for target @ (object, right) in claim.targets {
            let ids = self.by_target.entry((target, site)).or_default();
            ids.remove(&id);
            if ids.is_empty() {
                self.by_target.remove(&(target, site));
                self.tree.revoke(Holding { object, holder: site, right });
            }
        }
    }

    fn keys(&self, Holding { object, holder, right }: Holding<SiteId>) -> impl Iterator<Item = ClaimKey> {
        self.by_target.get(&((object, right), holder)).into_iter().flatten().map(move |id| (holder, *id))
    }

    pub fn has_inherited(&self, site: SiteId, (object, right): Target) -> bool {
        self.keys(Holding { object, holder: site, right }).any(|key| !self.elected.contains(&key))
    }

    /// The sites that have the file for writing, each with the entry that says so.
    pub fn writers(&self, file: ObjectId) -> impl Iterator<Item = (ClaimKey, u64)> {
        let holdings = self.tree.holdings(file).filter(|holding| holding.right == Right::Write);
        holdings.flat_map(|holding| self.keys(holding)).filter_map(|key| Some((key, self.all.get(&key)?.1)))
    }

    /// The claims of other sites than `site` that conflict with a right to the path's object.
    pub fn rivals(&self, path: &[ObjectId], right: Right, site: SiteId) -> Vec<ClaimKey> {
        let mut holdings = self.tree.conflicts(path, site, Use::Read);
        if right == Right::Deep {
            holdings.extend(self.tree.others_below(path[0], site));
        }
        holdings.into_iter().flat_map(|holding| self.keys(holding)).collect()
    }

    pub fn rivals_of(&self, site: SiteId, claim: &Claim) -> Vec<ClaimKey> {
        claim.targets.iter().flat_map(|(object, right)| self.rivals(&[*object], *right, site)).collect()
    }

    pub fn precedes(&self, one: ClaimKey, other: ClaimKey) -> bool {
        let rank = |key: ClaimKey| self.get(key).map(|claim| (claim.stamp, key.0));
        self.elected.contains(&other) && rank(one) < rank(other)
    }

    /// This site's claims that take in a right to the path's object, won or not.
    pub fn covering(&self, path: &[ObjectId], right: Right, me: SiteId) -> Vec<u64> {
        let suffices = |holding: &Holding<SiteId>| {
            holding.holder == me && (right != Right::Deep || holding.right == right)
        };
        let holdings = self.tree.conflicts(path, NOBODY, Use::Read).into_iter().filter(suffices);
        holdings.flat_map(|holding| self.keys(holding)).map(|(_, id)| id).collect()
    }

    /// The claims that make this site the primary.
    pub fn won(&self, path: &[ObjectId], right: Right, standing: &Standing) -> Vec<u64> {
        let (me, mut own) = (standing.me(), self.covering(path, right, standing.me()));
        let rivals = self.rivals(path, right, me);
        own.retain(|id| {
            let is_current = |tenure: &Tenure| {
                tenure.view == Some(standing.record.view.ballot) || !self.elected.contains(&(me, *id))
            };
            // A move may have brought an earlier claim under one that was won.
            self.tenures.get(id).is_some_and(|tenure| tenure.is_won && is_current(tenure))
                && rivals.iter().all(|rival| self.precedes((me, *id), *rival))
        });
        own
    }

    /// One of those that a new change may be made under. Each election serves at least one.
    pub fn usable(&self, path: &[ObjectId], right: Right, standing: &Standing) -> Option<u64> {
        self.won(path, right, standing).into_iter().find(|id| {
            let is_single_use =
                standing.settings.grain == Grain::Fine && self.elected.contains(&(standing.me(), *id));
            self.tenures.get(id).is_some_and(|tenure| !tenure.is_used || !tenure.is_wanted && !is_single_use)
        })
    }

    /// Notes that one of this site's claims is in another site's way.
    pub fn contest(&mut self, key: ClaimKey, now: Instant) {
        let (Some((claim, _)), Some(tenure)) = (self.all.get(&key), self.tenures.get_mut(&key.1)) else {
            return;
        };
        tenure.is_wanted = true;
        let deep = claim.targets.iter().filter(|(_, right)| *right == Right::Deep);
        self.contested.extend(deep.map(|(directory, _)| (*directory, now)));
    }

    /// The ancestry table answers this in one look.
    pub fn may_go_deep(&self, directory: ObjectId, me: SiteId) -> bool {
        !self.contested.contains_key(&directory) && !self.tree.has_others_below(directory, me)
    }

    /// Counts an election for an entry of `directory`, and says whether the directory is busy.
    pub fn count_election(&mut self, directory: ObjectId, object: ObjectId, now: Instant) -> bool {
        self.recent_elections.insert((directory, object), now);
        let mut siblings =
            self.recent_elections.range((directory, ObjectId(0))..=(directory, ObjectId(u64::MAX)));
        siblings.nth(PROMOTION_COUNT - 1).is_some()
    }

    pub fn forget_old_events(&mut self, now: Instant) {
        self.contested.retain(|_, when| now < *when + CONTEST_LIFE);
        self.recent_elections.retain(|_, when| now < *when + PROMOTION_WINDOW);
    }
}

//! What the sites of a replicated filesystem keep about each other, and say to each other.

mod messages;
mod spans;
mod status;

use std::ops::{Index, IndexMut};

use serde::{Deserialize, Serialize};

pub use self::messages::{
    Data, Fetch, ForwardedWrite, Page, PageRequest, Promise, Report, ReportSerial, SiteAnswer, SiteOperation,
    SiteReply, SiteRequest, Tell,
};
pub use self::spans::Spans;
pub use self::status::{SiteState, SiteStatus, SitesOperation, SitesStatus};
use crate::meta::Attributes;
use crate::sharing::Right;
use crate::{Ballot, ObjectId, SiteId};

pub const MAX_SITES: usize = 8;
/// The bits of an entry's number above these are its *term*: the ballot of its site's last dismissal.
const TERM_SHIFT: u32 = 36;
pub const MAX_BALLOT: Ballot = Ballot(1 << 27);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Durability {
    /// An update is acknowledged by its primary alone.
    #[default]
    Primary,
    Majority,
}

/// How much a site takes control of at a time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Grain {
    #[default]
    Deep,
    Fine,
}

/// What all the sites must agree on before they talk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Charter {
    /// Chosen at random for the set of sites.
    pub id: u64,
    pub count: u8,
    pub durability: Durability,
}

impl Charter {
    pub fn sites(self) -> impl Iterator<Item = SiteId> {
        (0..self.count.min(MAX_SITES as u8)).map(SiteId)
    }

    pub fn is_majority(self, sites: SiteSet) -> bool {
        2 * sites.iter().count() > self.count.into()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SiteSet(u8);

impl SiteSet {
    pub fn contains(self, site: SiteId) -> bool {
        self.with(site) == self
    }

    pub fn with(self, site: SiteId) -> Self {
        Self(self.0 | 1 << slot(site))
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn iter(self) -> impl Iterator<Item = SiteId> {
        (0..MAX_SITES as u8).map(SiteId).filter(move |site| self.contains(*site))
    }
}

impl FromIterator<SiteId> for SiteSet {
    fn from_iter<I: IntoIterator<Item = SiteId>>(sites: I) -> Self {
        sites.into_iter().fold(Self::default(), Self::with)
    }
}

/// A number from the network must not index out of bounds.
fn slot(site: SiteId) -> usize {
    usize::from(site.0) % MAX_SITES
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PerSite<T>([T; MAX_SITES]);

impl<T> Index<SiteId> for PerSite<T> {
    type Output = T;

    fn index(&self, site: SiteId) -> &T {
        &self.0[slot(site)]
    }
}

impl<T> IndexMut<SiteId> for PerSite<T> {
    fn index_mut(&mut self, site: SiteId) -> &mut T {
        &mut self.0[slot(site)]
    }
}

/// For each site, the number of an entry in its log.
pub type Vector = PerSite<u64>;

pub fn term(number: u64) -> u64 {
    number >> TERM_SHIFT
}

impl Vector {
    pub fn covers(&self, other: &Self) -> bool {
        self.0.iter().zip(other.0).all(|(own, other)| *own >= other)
    }

    /// Whether both have seen the same dismissals.
    pub fn has_terms_of(&self, other: &Self) -> bool {
        self.0.map(term) == other.0.map(term)
    }

    pub fn max(self, other: Self) -> Self {
        Self(std::array::from_fn(|site| self.0[site].max(other.0[site])))
    }

    pub fn min(self, other: Self) -> Self {
        Self(std::array::from_fn(|site| self.0[site].min(other.0[site])))
    }
}

/// A site's dismissal. Its entries after `at` never happened, and its log goes on from `next`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cut {
    pub at: u64,
    pub next: u64,
}

impl Cut {
    pub fn new(at: u64, ballot: Ballot) -> Self {
        Self { at, next: ballot.0 << TERM_SHIFT }
    }

    pub fn discards(self, number: u64) -> bool {
        self.at < number && number < self.next
    }
}

/// The sites that take part in elections.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ActiveView {
    pub ballot: Ballot,
    pub members: SiteSet,
    /// What a member must have applied before it acts. It takes in every election of earlier views.
    pub floor: Vector,
    /// Each site's latest.
    pub cuts: PerSite<Cut>,
}

pub type Target = (ObjectId, Right);

/// A site's claim to be the primary of some objects. It has `Write` on a file that it is writing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub id: u64,
    /// Of two that conflict, the lower goes first. It is 0 for control that was inherited, not elected.
    pub stamp: u64,
    /// It revokes nothing, and gives way to any other.
    pub is_optional: bool,
    pub targets: Vec<Target>,
}

/// A version of a file's contents, and the entry that announced it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Edition {
    pub number: u64,
    pub size: u64,
    pub site: SiteId,
    pub entry: u64,
}

/// One transaction of one site.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub site: SiteId,
    pub number: u64,
    pub previous: u64,
    pub updates: Vec<Update>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Update {
    /// A directory entry, a link's target or an extended attribute, as it is stored.
    Set {
        key: Vec<u8>,
        value: Option<Vec<u8>>,
    },
    Inode {
        attributes: Attributes,
        last_cursor: u64,
    },
    /// It has lost its last name.
    Unlinked(ObjectId),
    /// Which blocks have changed. Each site fetches their bytes for itself.
    Content {
        inode: ObjectId,
        edition: Edition,
        blocks: Spans,
    },
    Claim(Claim),
    Release(u64),
    /// Voids the site's claims, and puts the files that it was writing in doubt.
    Dismissed,
}

//! What became of a change, kept so that it is answered alike if it is sent again.

use std::ops::Range;

use stripefs_kv::record;
use stripefs_wire::meta::{Attributes, MetaAnswer, MetaError};
use stripefs_wire::sharing::Right;
use stripefs_wire::{NodeId, ObjectId, SiteId};

use super::format::Format2;

/// With the sequence number of the change or batch.
pub type TicketRow = (u64, Result<Outcome, MetaError>);

#[derive(Debug)]
pub enum Outcome {
    /// The inodes that changed, the one that the change is about first.
    Touched(Vec<Attributes>),
    Control(Right),
    Numbers(Range<ObjectId>),
    /// Only in `keys::REFUSALS_SLOT`: the places in a batch of the changes that were refused.
    Refused(Vec<u8>),
    /// Only in `keys::LAPSED_SLOT`.
    Lapsed,
}

impl From<Outcome> for MetaAnswer {
    fn from(outcome: Outcome) -> Self {
        match outcome {
            Outcome::Touched(inodes) => Self::Touched(inodes),
            Outcome::Control(right) => Self::Control(right),
            Outcome::Numbers(numbers) => Self::Numbers(numbers),
            Outcome::Refused(places) => Self::Bytes(places),
            Outcome::Lapsed => Self::Done,
        }
    }
}

record! { Format2:
    enum Outcome {
        0 => Lapsed,
        5 => Touched(inodes: Vec<Attributes>),
        6 => Control(right: Right),
        7 => Numbers(numbers: Range<ObjectId>),
        10 => Refused(places: Vec<u8>),
    };
    enum MetaError {
        0 => NotFound,
        1 => Gone,
        2 => Exists,
        3 => NotDirectory,
        4 => IsDirectory,
        5 => NotEmpty,
        6 => NameTooLong,
        7 => TooManyLinks,
        8 => NoXattr,
        9 => XattrsFull,
        10 => TooFewNodes { needed: u16, present: u16 },
        11 => Busy,
        12 => Expired,
        13 => Forbidden,
        14 => Invalid(reason: String),
        15 => Storage(reason: String),
        16 => Contended,
        17 => Deadlock,
        18 => TooManyLocks,
        19 => InTransit,
        20 => CutOff,
        21 => NoMajority,
        22 => SiteAway(site: SiteId),
        23 => OldMap,
        24 => Shortened,
        25 => NotForwarded,
        26 => SiteBehind,
        27 => NoVote,
        28 => Incomplete,
        29 => Rewound(node: NodeId),
        30 => SiteRewound(site: SiteId),
    };
}

//! What only a site stores.

use std::collections::BTreeMap;

use stripefs_kv::{Decode, Encode, Malformed, encode_list, record};
use stripefs_wire::block::Rows;
use stripefs_wire::meta::Attributes;
use stripefs_wire::sharing::Right;
use stripefs_wire::sites::{
    ActiveView, Claim, Cut, Edition, Entry, MAX_SITES, PerSite, SiteSet, Spans, Update,
};
use stripefs_wire::{Ballot, ObjectId, SiteId};

use super::format::Format2;
use crate::sites::{Debt, DebtStep, Position, Record};

const STORED_SITES: u8 = 8;
const _: () = assert!(MAX_SITES == STORED_SITES as usize, "another number of sites needs another format");

record! { Format2:
    struct Record {
        set: u64,
        site: SiteId,
        starts: u64,
        is_whole: bool,
        needs_dismissal: bool,
        may_be_overwritten: bool,
        garbage_mark: u64,
        promised: Ballot,
        first_promise: Option<Ballot>,
        accepted: ActiveView,
        view: ActiveView,
        last_membership: Ballot,
    };
    struct Position {
        applied: PerSite<u64>,
        order: u64,
        log_bytes: u64,
        last_claim: u64,
        highest_inodes: PerSite<u64>,
    };
    struct Debt { whole: Edition, steps: Vec<DebtStep> };
    struct DebtStep { edition: Edition, entries: BTreeMap<SiteId, u64>, blocks: Spans };

    struct ActiveView { ballot: Ballot, members: SiteSet, floor: PerSite<u64>, cuts: PerSite<Cut> };
    struct Cut { at: u64, next: u64 };
    struct Entry { site: SiteId, number: u64, previous: u64, updates: Vec<Update> };
    enum Update {
        0 => Set { key: Vec<u8>, value: Option<Vec<u8>> },
        1 => Inode { attributes: Attributes, last_cursor: u64 },
        2 => Unlinked(inode: ObjectId),
        3 => Content { inode: ObjectId, edition: Edition, blocks: Spans },
        4 => Claim(claim: Claim),
        5 => Release(id: u64),
        6 => Dismissed,
    };
    struct Claim { id: u64, stamp: u64, is_optional: bool, targets: Vec<(ObjectId, Right)> };
    struct Edition { number: u64, size: u64, site: SiteId, entry: u64 };
    struct Rows { start: u64, end: u64 };
}

fn stored_sites() -> impl Iterator<Item = SiteId> {
    (0..STORED_SITES).map(SiteId)
}

/// One byte, with a bit for each site.
impl Encode<Format2> for SiteSet {
    fn encode(&self, output: &mut Vec<u8>) {
        output.push(self.iter().fold(0, |bits, site| bits | 1 << site.0));
    }
}

impl Decode<Format2> for SiteSet {
    fn decode(input: &mut &[u8]) -> Result<Self, Malformed> {
        let bits = <u8 as Decode<Format2>>::decode(input)?;
        Ok(stored_sites().filter(|site| bits & 1 << site.0 != 0).collect())
    }
}

/// Each site's value in turn, without a length.
impl<T: Encode<Format2>> Encode<Format2> for PerSite<T> {
    fn encode(&self, output: &mut Vec<u8>) {
        stored_sites().for_each(|site| self[site].encode(output));
    }
}

impl<T: Decode<Format2> + Default> Decode<Format2> for PerSite<T> {
    fn decode(input: &mut &[u8]) -> Result<Self, Malformed> {
        let mut values = Self::default();
        for site in stored_sites() {
            values[site] = T::decode(input)?;
        }
        Ok(values)
    }
}

/// A list of `Rows`.
impl Encode<Format2> for Spans {
    fn encode(&self, output: &mut Vec<u8>) {
        encode_list::<Format2>(self.iter(), output);
    }
}

impl Decode<Format2> for Spans {
    fn decode(input: &mut &[u8]) -> Result<Self, Malformed> {
        <Vec<Rows> as Decode<Format2>>::decode(input).map(Self::from)
    }
}

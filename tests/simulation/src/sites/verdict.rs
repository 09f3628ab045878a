//! What must hold of the sites: all the time, and once they have healed.

use std::collections::{BTreeMap, BTreeSet};

use stripefs_files::Result;
use stripefs_wire::meta::{Attributes, Kind, ROOT};
use stripefs_wire::node::LockSession;
use stripefs_wire::{ObjectId, SiteId};

use super::Wan;
use super::user::{CELL_BYTES, JOURNAL, Ledger, RECORD_BYTES, REGISTERS, User, filled_with, filling_of};
use crate::Verdict;

/// Returns how many of `objects` have a primary.
pub fn check_primaries(wan: &Wan, objects: &BTreeSet<ObjectId>) -> Verdict<usize> {
    let agents = Vec::from_iter(
        wan.agents().into_iter().filter_map(|agent| Some((agent.replica.outlook().ok()?, agent))),
    );
    // A site that has been dismissed may not know yet, but nothing that it does any longer counts.
    let is_dismissed =
        |site: SiteId, head| agents.iter().any(|(outlook, _)| outlook.own.view.cuts[site].next > head);
    let standing = Vec::from_iter(
        agents.iter().filter(|(outlook, _)| !is_dismissed(outlook.me, outlook.own.applied[outlook.me])),
    );
    objects.iter().try_fold(0, |count, object| {
        let primaries = standing.iter().filter(|(_, agent)| agent.replica.is_primary(*object) == Ok(true));
        match Vec::from_iter(primaries.map(|(outlook, _)| outlook.me))[..] {
            ref several @ [_, _, ..] => Err(format!("inode {object} has the primaries {several:?}")),
            ref some => Ok(count + some.len()),
        }
    })
}

/// By path: what every site should have alike.
pub type Tree = BTreeMap<String, (Attributes, Option<Vec<u8>>, Vec<u8>)>;

pub async fn read_tree(user: &User) -> Result<Tree> {
    let (mut tree, mut unread) = (Tree::new(), vec![(String::new(), ROOT)]);
    while let Some((path, inode)) = unread.pop() {
        let found = user.files.stats.attributes(inode).await?;
        let contents = if found.kind == Kind::File { user.read(inode).await? } else { Vec::new() };
        if found.kind == Kind::Directory {
            let entries = user.list(inode).await?.into_iter();
            unread.extend(entries.map(|(name, entry)| (format!("{path}/{}", name.escape_ascii()), entry.id)));
        }
        let xattr = match found.xattr_bytes {
            0 => None,
            _ => Some(user.files.xattrs.get(inode, b"user.a".into()).await?),
        };
        let shared = Attributes {
            blocks: 0,
            revision: 0,
            content_revision: 0,
            placement: None,
            lock_session: LockSession::default(),
            is_abandoned: false,
            may_cache: false,
            ..found
        };
        tree.insert(path, (shared, xattr, contents));
    }
    Ok(tree)
}

pub fn check_alike(site: usize, tree: &Tree, first: &Tree) -> Verdict {
    let describe = |tree: &Tree, path| {
        tree.get(path).map(|(attributes, xattr, contents)| {
            let runs = contents
                .chunks(1024)
                .map(|piece| piece.iter().fold(0_u8, |sum, byte| sum.wrapping_mul(31).wrapping_add(*byte)));
            format!("{attributes:?} {xattr:?} {:?}", Vec::from_iter(runs))
        })
    };
    match tree.keys().chain(first.keys()).find(|path| tree.get(*path) != first.get(*path)) {
        Some(path) => Err(format!(
            "site {site} has {path} as {:?}, and site 0 as {:?}",
            describe(tree, path),
            describe(first, path)
        )),
        None => Ok(()),
    }
}

pub fn check_nothing_lost(tree: &Tree, ledger: &Ledger) -> Verdict {
    let contents = |name: &str| {
        tree.get(&format!("/{name}")).map(|(.., contents)| contents).ok_or(format!("{name} is gone"))
    };
    for ((register, site), least) in &ledger.cells {
        let kept = contents(REGISTERS[*register])?.chunks(CELL_BYTES).nth(site.0.into()).and_then(filling_of);
        if kept < Some(*least) {
            return Err(format!(
                "register {register} has {kept:?} from site {site}, which was told that {least} was safe"
            ));
        }
    }
    let records: Option<Vec<u64>> = contents(JOURNAL)?
        .chunks(RECORD_BYTES)
        .map(|record| filling_of(record).filter(|number| *number > 0))
        .collect();
    let records = records.ok_or("the journal has a torn record")?;
    let distinct = BTreeSet::from_iter(records.iter().copied());
    if distinct.len() < records.len() || !distinct.is_superset(&ledger.records) {
        return Err(format!("the journal has {records:?}, and {:?} were acknowledged", ledger.records));
    }
    for (inode, number) in &ledger.keepsakes {
        let kept = tree.values().find(|(attributes, ..)| attributes.inode == *inode);
        if kept.is_none_or(|(.., contents)| *contents != filled_with(*number, 3 * CELL_BYTES + 8)) {
            return Err(format!(
                "keepsake {number} is lost or wrong: {:?}",
                kept.map(|(attributes, ..)| attributes)
            ));
        }
    }
    Ok(())
}

//! Checks that entries, inodes and link counts agree, in a snapshot of the store.

use std::collections::BTreeMap;

use stripefs_kv::{Key, Reader, Records};
use stripefs_wire::ObjectId;
use stripefs_wire::meta::{Kind, Name, ROOT};

use super::names::Names;
use crate::census::{self, Recount};
use crate::records::{Binding, Inode, decode};
use crate::rules::Step;
use crate::{Result, keys, rules};

const ENTRIES_PER_SCAN: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Problem {
    /// An entry whose inode or directory does not exist.
    Dangling(Name),
    /// An inode that should have a name and has none.
    Nameless(ObjectId),
    LinkCount {
        inode: ObjectId,
        recorded: u32,
        found: u32,
    },
    /// By how much each count of the census falls short.
    Census(Vec<(Key, i64)>),
}

impl std::fmt::Display for Problem {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Dangling(at) => write!(
                formatter,
                "the entry \"{}\" in directory {} leads nowhere",
                at.name.escape_ascii(),
                at.directory
            ),
            Self::Nameless(inode) => write!(formatter, "inode {inode} has no name"),
            Self::LinkCount { inode, recorded, found } => {
                write!(formatter, "inode {inode} records {recorded} links and has {found}")
            }
            Self::Census(_) => formatter.write_str("the files of some layouts are miscounted"),
        }
    }
}

struct Tally {
    is_directory: bool,
    recorded: u32,
    names: u32,
    subdirectories: u32,
}

fn for_each(reader: &dyn Reader, table: u8, mut visit: impl FnMut(&Key, &[u8]) -> Result<()>) -> Result<()> {
    let mut unread = Key::table(table).prefixed();
    loop {
        let page = reader.scan(unread.clone(), ENTRIES_PER_SCAN)?;
        page.iter().try_for_each(|(key, value)| visit(key, value))?;
        let Some((last, _)) = page.last() else { return Ok(()) };
        unread.start = last.clone().next();
    }
}

pub fn find_problems(reader: &dyn Reader) -> Result<Vec<Problem>> {
    let (mut tallies, mut problems) = (BTreeMap::new(), Vec::new());
    for_each(reader, keys::INODE, |_, value| {
        let Inode { attributes, .. } = decode(value)?;
        let (is_directory, names) = (attributes.kind == Kind::Directory, u32::from(attributes.inode == ROOT));
        tallies.insert(
            attributes.inode,
            Tally { is_directory, recorded: attributes.links, names, subdirectories: 0 },
        );
        Ok(())
    })?;
    for_each(reader, keys::ENTRY, |key, value| {
        let (directory, Binding { inode, .. }) = (ObjectId(key.numbers::<1>()?[0]), decode(value)?);
        let has_directory = tallies.contains_key(&directory);
        match tallies.get_mut(&inode).filter(|_| has_directory) {
            Some(tally) => {
                tally.names += 1;
                let is_directory = u32::from(tally.is_directory);
                tallies.entry(directory).and_modify(|parent| parent.subdirectories += is_directory);
            }
            None => problems.push(Problem::Dangling(Name { directory, name: key.after_numbers(1).into() })),
        }
        Ok(())
    })?;
    for (inode, Tally { is_directory, recorded, names, subdirectories }) in tallies {
        let is_nameless = names == 0 && recorded > 0;
        let found = if is_directory { 2 + subdirectories } else { names + u32::from(is_nameless) };
        problems.extend(is_nameless.then_some(Problem::Nameless(inode)));
        problems.extend((found != recorded).then_some(Problem::LinkCount { inode, recorded, found }));
    }
    let mut recount = Recount::default();
    while recount.step(reader)? {}
    problems.extend(Some(recount.shortfalls(reader)?).filter(|all| !all.is_empty()).map(Problem::Census));
    Ok(problems)
}

/// Other changes since the snapshot keep a count wrong by the same amount, so they do no harm.
pub fn repair_problem(names: &mut Names, problem: &Problem) -> Result<()> {
    match *problem {
        Problem::Dangling(ref at) => {
            if let Some(Binding { cursor, .. }) = names.inodes.txn.load(&keys::entry(at))? {
                names.inodes.txn.delete(keys::entry(at));
                names.inodes.txn.delete(keys::cursor(at.directory, cursor));
            }
        }
        Problem::Nameless(inode) => {
            let found = names.take_step(Step::Move { inode, under: ROOT })?;
            let at = Name { directory: ROOT, name: format!("lost+found-{inode}").into() };
            names.check_free(&at)?;
            names.take_step(rules::name(&at, &found))?;
        }
        Problem::LinkCount { inode, recorded, found } => {
            names.inodes.update(inode, |inode| {
                inode.attributes.links =
                    inode.attributes.links.saturating_add(found).saturating_sub(recorded);
                Ok(())
            })?;
        }
        Problem::Census(ref shortfalls) => census::correct(names.inodes.txn, shortfalls)?,
    }
    Ok(())
}

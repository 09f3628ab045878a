//! Minuet's B+ tree, in one file that many clients use at once. Each operation is a transaction.
//!
//! Page 0 counts the pages that splits have taken, and page 1 is the root. A page of zeros is an empty leaf.

mod common;

use common::{Job, Outcome, number};
use stripefs_client::{File, Result, Transaction};

const PAGE_BYTES: u64 = 8192;
const PAGES: u64 = 1 << 20;
const FANOUT: usize = 150;
const ROOT: u64 = 1;

/// In order of key. In an inner page, each value is the page for the keys from its own on.
struct Page {
    is_inner: bool,
    entries: Vec<(u64, u64)>,
}

struct Tree<'a, 't> {
    transaction: &'a mut Transaction<'t>,
    file: &'a File,
}

impl Tree<'_, '_> {
    fn load(&mut self, page: u64) -> Result<Page> {
        let bytes = self.transaction.read(self.file, page * PAGE_BYTES..(page + 1) * PAGE_BYTES)?;
        let pairs = bytes[16..].chunks(16).take(number(&bytes[8..]) as usize);
        Ok(Page {
            is_inner: number(&bytes) == 1,
            entries: pairs.map(|pair| (number(pair), number(&pair[8..]))).collect(),
        })
    }

    fn store(&mut self, page: u64, Page { is_inner, entries }: &Page) -> Result<()> {
        let pairs = [(u64::from(*is_inner), entries.len() as u64)].into_iter().chain(entries.iter().copied());
        let bytes: Vec<u8> = pairs.flat_map(|(key, value)| [key, value]).flat_map(u64::to_le_bytes).collect();
        self.transaction.write(self.file, page * PAGE_BYTES, &bytes)
    }

    fn store_new(&mut self, contents: &Page) -> Result<u64> {
        let taken = number(&self.transaction.read(self.file, 0..8)?) + 1;
        self.transaction.write(self.file, 0, &taken.to_le_bytes())?;
        self.store(ROOT + taken, contents).map(|()| ROOT + taken)
    }

    /// The pages from the root to the leaf for `key`.
    fn descend(&mut self, key: u64) -> Result<Vec<(u64, Page)>> {
        let mut path = vec![(ROOT, self.load(ROOT)?)];
        while let Some((_, Page { is_inner: true, entries })) = path.last() {
            let child = entries[entries.partition_point(|(least, _)| *least <= key).saturating_sub(1)].1;
            path.push((child, self.load(child)?));
        }
        Ok(path)
    }

    fn search(&mut self, key: u64) -> Result<Option<u64>> {
        let leaf = self.descend(key)?.pop().map(|(_, leaf)| leaf.entries).unwrap_or_default();
        Ok(leaf.into_iter().find(|(other, _)| *other == key).map(|(_, value)| value))
    }

    /// Inserts or updates a key, or without a value deletes it. Pages split, and are never merged.
    fn set(&mut self, key: u64, value: Option<u64>) -> Result<()> {
        let mut change = (key, value);
        for (page, mut contents) in self.descend(key)?.into_iter().rev() {
            contents.entries.retain(|(other, _)| *other != change.0);
            contents.entries.extend(change.1.map(|value| (change.0, value)));
            contents.entries.sort_unstable();
            if contents.entries.len() <= FANOUT {
                return self.store(page, &contents);
            }
            let right = Page { is_inner: contents.is_inner, entries: contents.entries.split_off(FANOUT / 2) };
            let split = (right.entries[0].0, self.store_new(&right)?);
            if page == ROOT {
                contents = Page { is_inner: true, entries: vec![(0, self.store_new(&contents)?), split] };
            }
            self.store(page, &contents)?;
            change = (split.0, Some(split.1));
        }
        Ok(())
    }

    fn keys(&mut self, page: u64) -> Result<Vec<u64>> {
        let Page { is_inner, entries } = self.load(page)?;
        let keys = |(key, value)| if is_inner { self.keys(value) } else { Ok(vec![key]) };
        entries.into_iter().map(keys).collect::<Result<Vec<_>>>().map(|keys| keys.concat())
    }
}

fn exercise(job: &Job) -> Outcome {
    let file = &job.open_or_create("", PAGES * PAGE_BYTES)?;
    let keys: Vec<u64> = (0..job.count).map(|_| fastrand::u64(..)).collect();
    let set = |key, value| {
        job.client.transact(job.voters, |transaction| Tree { transaction, file }.set(key, value))
    };
    keys.iter().try_for_each(|key| set(*key, Some(!key)))?;
    keys.iter().step_by(10).try_for_each(|key| set(*key, None))?;
    for (index, key) in keys.iter().enumerate() {
        let found = job.client.transact(job.voters, |transaction| Tree { transaction, file }.search(*key))?;
        if found != (index % 10 != 0).then_some(!key) {
            return Err(format!("key {key} has the value {found:?}").into());
        }
    }
    let all = job.client.transact(job.voters, |transaction| Tree { transaction, file }.keys(ROOT))?;
    println!(
        "inserted {} keys and deleted a tenth; the tree has {}, in order: {}",
        job.count,
        all.len(),
        all.is_sorted()
    );
    Ok(())
}

fn main() -> std::process::ExitCode {
    common::run(exercise)
}

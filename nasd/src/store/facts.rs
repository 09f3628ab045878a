//! What is stored of each object apart from its blocks. Every request needs it, so the latest are also in memory.

use std::ops::Range;

use stripefs_kv::{Key, Records};
use stripefs_wire::ObjectId;
use stripefs_wire::label::Label;
use stripefs_wire::node::{LockSession, MAX_LIST_ENTRIES};

use super::{Result, Txn, keys};

const REMEMBERED: usize = 32;

type Latest<T> = [Option<(ObjectId, T)>; REMEMBERED];

#[derive(Default)]
pub struct Facts {
    lock_sessions: Latest<LockSession>,
    labels: Latest<Option<Label>>,
}

fn recall<T>(latest: &mut Latest<T>, object: ObjectId, load: impl FnOnce() -> Result<T>) -> Result<&mut T> {
    let slot = &mut latest[object.0 as usize % REMEMBERED];
    let fact = match slot.take().filter(|(held, _)| *held == object) {
        Some((_, fact)) => fact,
        None => load()?,
    };
    Ok(&mut slot.insert((object, fact)).1)
}

impl Facts {
    /// The newest lock session that has touched `object`.
    pub fn stored_lock_session(txn: &Txn, object: ObjectId) -> Result<LockSession> {
        Ok(txn.load(&keys::object(keys::GUARD, object))?.unwrap_or_default())
    }

    pub fn stored_label(txn: &Txn, object: ObjectId) -> Result<Option<Label>> {
        txn.load(&keys::object(keys::LABEL, object))
    }

    /// A page of the objects above `after` that have a label. It outlasts their last extent, but not a deletion.
    pub fn labelled_objects(txn: &Txn, after: ObjectId) -> Result<Vec<ObjectId>> {
        let labels = keys::object(keys::LABEL, after).next()..Key::table(keys::LABEL).prefixed().end;
        let page = txn.scan(labels, MAX_LIST_ENTRIES)?;
        page.into_iter().map(|(key, _)| key.numbers().map(|[object]| ObjectId(object))).collect()
    }

    pub fn lock_session(&mut self, txn: &Txn, object: ObjectId) -> Result<LockSession> {
        recall(&mut self.lock_sessions, object, || Self::stored_lock_session(txn, object)).copied()
    }

    pub fn set_lock_session(&mut self, txn: &mut Txn, object: ObjectId, session: LockSession) {
        self.lock_sessions[object.0 as usize % REMEMBERED] = Some((object, session));
        txn.save(keys::object(keys::GUARD, object), &session);
    }

    pub fn note_write(&mut self, txn: &mut Txn, object: ObjectId, label: Label) -> Result<()> {
        let old = recall(&mut self.labels, object, || Self::stored_label(txn, object))?;
        if old.is_none_or(|old| old.note < label.note) {
            txn.save(keys::object(keys::LABEL, object), old.insert(label));
        }
        Ok(())
    }

    /// Deletes until `budget` runs out, and takes what it used from it.
    pub fn delete(&mut self, txn: &mut Txn, objects: &Range<ObjectId>, budget: &mut usize) -> Result<()> {
        self.lock_sessions.iter_mut().for_each(|slot| _ = slot.take_if(|(held, _)| objects.contains(held)));
        self.labels.iter_mut().for_each(|slot| _ = slot.take_if(|(held, _)| objects.contains(held)));
        for table in [keys::GUARD, keys::LABEL] {
            for (key, _) in
                txn.scan(keys::object(table, objects.start)..keys::object(table, objects.end), *budget)?
            {
                txn.delete(key);
                *budget -= 1;
            }
        }
        Ok(())
    }
}

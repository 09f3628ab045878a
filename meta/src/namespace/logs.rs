//! The redo logs of transactions. A log is a file without a name, which outlives its session until it has been replayed.

use stripefs_kv::{Key, Records};
use stripefs_wire::map::Placement;
use stripefs_wire::meta::{Attributes, Kind, NewInode, ROOT};
use stripefs_wire::{ObjectId, SessionId};

use super::creation::Creation;
use super::draft::Draft;
use super::inodes::Inodes;
use super::lifetime::Lifetime;
use crate::sessions::Sessions;
use crate::sites::Sites;
use crate::{Cluster, Result, invalid, keys};

pub struct RedoLogs<'a, 't> {
    pub(super) inodes: &'a mut Inodes<'t>,
    pub(super) draft: &'a mut Draft,
    pub(super) sites: Option<&'a Sites>,
    pub(super) sessions: &'a mut Sessions,
    pub(super) cluster: &'a Cluster,
    pub(super) session: SessionId,
}

impl<'t> RedoLogs<'_, 't> {
    fn logs(&self) -> Result<Vec<(ObjectId, SessionId)>> {
        let entry = |(key, session): (Key, _)| Ok((ObjectId(key.numbers::<1>()?[0]), session));
        self.inodes
            .txn
            .load_range(Key::table(keys::LOG).prefixed(), usize::MAX)?
            .into_iter()
            .map(entry)
            .collect()
    }

    /// A session has one log, which survives as many failures as any file does.
    pub fn create_log(&mut self) -> Result<Attributes> {
        if let Some((log, _)) = self.logs()?.into_iter().find(|(_, session)| *session == self.session) {
            return self.inodes.attributes(log);
        }
        let new = NewInode::plain(Kind::File, 0, (0, 0));
        let number = self.creation().make_inode(ROOT, new, false, None, None)?.inode;
        let layout = self.cluster.layouts.iter().max_by_key(|layout| layout.check_units).copied();
        let place = |layout| Some(Placement { layout, group: self.cluster.place(number, layout)? });
        let placement = layout.and_then(place).ok_or(invalid("there is no placement group"))?;
        self.inodes.txn.save(keys::of(keys::LOG, number), &self.session);
        self.inodes.place(number, placement)
    }

    /// Only a log's own session may drop it while that lives.
    pub fn drop_log(&mut self, log: ObjectId) -> Result<()> {
        match self.inodes.txn.load::<SessionId>(&keys::of(keys::LOG, log))? {
            Some(owner) if owner != self.session && self.sessions.check(owner).is_ok() => {
                Err(invalid("the log is in use"))
            }
            _ => {
                self.inodes.txn.delete(keys::of(keys::LOG, log));
                self.lifetime().reap(log)
            }
        }
    }

    pub fn abandoned_logs(&self) -> Result<Vec<ObjectId>> {
        let logs = self.logs()?.into_iter().filter(|(_, session)| self.sessions.check(*session).is_err());
        Ok(logs.map(|(log, _)| log).collect())
    }

    fn creation(&mut self) -> Creation<'_, 't> {
        Creation {
            inodes: self.inodes,
            draft: self.draft,
            sites: self.sites,
            sessions: self.sessions,
            cluster: self.cluster,
            session: self.session,
        }
    }

    fn lifetime(&mut self) -> Lifetime<'_, 't> {
        Lifetime { inodes: self.inodes, draft: self.draft, sites: self.sites, sessions: self.sessions }
    }
}

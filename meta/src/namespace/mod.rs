//! The namespace, written once over any engine's transactions. The kernel checks permissions.
//!
//! Each part is a struct of the references that it may touch, and lasts for one call. A part reaches
//! another by lending it some of its own, so it can do nothing that its fields do not show.

mod acl;
mod batches;
mod check;
mod creation;
mod departures;
mod draft;
mod editions;
mod effects;
mod grants;
mod inodes;
mod lifetime;
mod logs;
mod names;
pub mod numbers;
mod properties;
mod replica;
mod writing;

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};

use stripefs_kv::Records;
use stripefs_wire::meta::{
    Attributes, Change, Hold, MetaAnswer, MetaError, MetaReply, Query, Time, XattrMode,
};
use stripefs_wire::sharing::{Deferred, Right};
use stripefs_wire::sites::{SiteSet, Vector};
use stripefs_wire::{NodeId, ObjectId, SessionId, SiteId};

use self::batches::Batching;
pub use self::check::{find_problems, repair_problem};
use self::creation::Creation;
use self::departures::Departures;
use self::draft::Draft;
use self::editions::Editions;
use self::effects::Effects;
use self::grants::Grants;
pub use self::grants::Manner;
use self::inodes::{Inodes, MAX_BATCH};
use self::lifetime::Lifetime;
use self::logs::RedoLogs;
use self::names::Names;
use self::properties::Properties;
use self::replica::apply::Applying;
use self::replica::compare::Comparison;
use self::replica::contents::Contents;
pub use self::replica::contents::Fill;
use self::replica::elections::Elections;
use self::replica::gate::Gate;
use self::replica::log::SiteLog;
use self::replica::membership::Membership;
pub use self::replica::membership::{first_inode, forget_site_state};
use self::replica::merge::Merging;
pub use self::replica::pages::{COMPARED_TABLES, read_page};
use self::replica::scribe::Scribe;
use self::replica::state::save_site_record;
use self::writing::Writing;
use crate::memory::Memory;
use crate::records::{Inode, Outcome};
use crate::sites::{Sites, not_a_site};
use crate::{Cluster, Result, Txn, invalid, keys};

/// All that one transaction may touch. It passes each request to a part, and lends that only what it needs.
pub struct Namespace<'t> {
    pub inodes: Inodes<'t>,
    pub memory: &'t mut Memory,
    pub session: SessionId,
    cluster: &'t Cluster,
    draft: Draft,
}

/// Requests.
impl<'t> Namespace<'t> {
    pub fn new(txn: &'t mut Txn<'t>, memory: &'t mut Memory, cluster: &'t Cluster, now: Time) -> Self {
        let (inodes, draft) =
            (Inodes { txn, now, effects: Effects::default() }, Draft::new(memory.sites.is_some()));
        Self { inodes, memory, session: SessionId(0), cluster, draft }
    }

    pub fn query(&mut self, query: Query) -> Result<MetaAnswer> {
        Ok(match query {
            Query::Lookup(at) => MetaAnswer::Attributes(self.names().lookup(&at)?),
            Query::Attributes(inode) | Query::Placement(inode) => {
                MetaAnswer::Attributes(self.inodes.attributes(inode)?)
            }
            Query::ReadLink(inode) => MetaAnswer::Bytes(
                self.inodes.txn.get(&keys::of(keys::LINK_TARGET, inode))?.ok_or(MetaError::Gone)?.into(),
            ),
            Query::ReadDirectory { directory, after, limit } => {
                self.names().read_directory(directory, after, limit as usize)?
            }
            Query::GetXattr { inode, name } => MetaAnswer::Bytes(self.properties().xattr(inode, &name)?),
            Query::ListXattrs(inode) => MetaAnswer::Names(self.properties().xattr_names(inode)?),
            Query::Open(hold) => MetaAnswer::Attributes(self.inodes.open(hold)?.attributes),
            Query::Peek(inodes) => {
                let found = inodes
                    .into_iter()
                    .take(MAX_BATCH)
                    .filter_map(|inode| self.inodes.peek(inode).transpose());
                MetaAnswer::Touched(found.collect::<Result<_>>()?)
            }
            Query::Inodes { after, limit } => {
                let found = self
                    .inodes
                    .txn
                    .load_range::<Inode>(keys::after(keys::INODE, after.0), MAX_BATCH.min(limit as usize))?;
                let mut inodes = Vec::from_iter(found.into_iter().map(|(_, inode)| inode.attributes));
                if let Some(sites) = &self.memory.sites {
                    // Checks must not take data that has yet to arrive for lost.
                    inodes
                        .iter_mut()
                        .filter(|file| sites.debts.is_unsettled(file.inode))
                        .for_each(|file| file.blocks = 0);
                }
                MetaAnswer::Touched(inodes)
            }
        })
    }

    pub fn change(&mut self, change: Change) -> Result<Outcome> {
        Ok(Outcome::Touched(match change {
            Change::Create { at, new, open } => self.names().create(&at, new, open, None)?,
            Change::CreateUnnamed { directory, new, open } => {
                self.creation().create_unnamed(directory, new, open)?
            }
            Change::Link { inode, at } => self.names().link(inode, &at)?,
            Change::Remove { at, directory } => self.names().remove(&at, directory)?,
            Change::Rename { from, to, mode } => self.names().rename(&from, &to, mode)?,
            Change::SetAttributes(inode, changes) => vec![self.properties().set_attributes(inode, changes)?],
            Change::SetXattr { inode, name, value, mode } => {
                vec![self.properties().set_xattr(inode, &name, Some(value), mode)?]
            }
            Change::RemoveXattr { inode, name } => {
                vec![self.properties().set_xattr(inode, &name, None, XattrMode::Replace)?]
            }
            Change::SetLayout { directory, layout } => vec![self.properties().set_layout(directory, layout)?],
            Change::OpenForWriting(hold, claim) => vec![self.writing().open_for_writing(hold, claim)?],
            Change::Extend(extension) => self.writing().extend(extension)?,
            Change::RaiseLockSession(inode, seen) => vec![self.writing().raise_lock_session(inode, seen)?],
            Change::Control(directory) => return self.grants().control(directory),
            Change::ReleaseControl(directories) => {
                self.grants().release_control(&directories);
                Vec::new()
            }
            Change::ReserveInodes => return self.batching().reserve_inodes(),
            Change::CreateLog => vec![self.redo_logs().create_log()?],
            Change::DropLog(log) => self.redo_logs().drop_log(log).map(|()| Vec::new())?,
            Change::Disclaim(inode) => {
                let caller = self.session;
                self.departures().take_from_writers(inode, |writer| writer == caller).map(|()| Vec::new())?
            }
            Change::Publish(accounts) => self.writing().publish(accounts)?,
            Change::Close(holds) => {
                let session = self.session;
                self.lifetime().close(session, &holds).map(|()| Vec::new())?
            }
        }))
    }

    /// Holds are kept in memory, so a change that is answered again after a restart takes its hold again.
    pub fn reopen(&mut self, change: &Change, answer: MetaAnswer) -> Result<MetaAnswer> {
        if let Change::Create { open: Some(token), .. } | Change::CreateUnnamed { open: token, .. } = change
            && let MetaAnswer::Touched(touched) = &answer
            && let Some(made) = touched.first()
        {
            self.inodes.open(Hold { inode: made.inode, token: *token })?;
        }
        Ok(answer)
    }

    /// A change that is refused costs no other.
    pub fn apply_batch(&mut self, sequence: u64, changes: Vec<Deferred>) -> Result<MetaAnswer> {
        let mut batches = match self.batching().begin(sequence, changes.len())? {
            ControlFlow::Continue(batches) => batches,
            ControlFlow::Break(answer) => return Ok(answer),
        };
        let (mut touched, mut refused) = (BTreeMap::new(), Vec::new());
        for (place, deferred) in (0..=u8::MAX).zip(changes) {
            match self.apply_deferred(deferred, &mut batches.unused_numbers) {
                Ok(changed) => {
                    touched.extend(changed.into_iter().map(|attributes| (attributes.inode, attributes)))
                }
                Err(error @ MetaError::Storage(_)) => return Err(error),
                Err(error) => {
                    tracing::warn!("A change in a batch of session {} was refused: {error}.", self.session);
                    refused.push(place);
                }
            }
            // A later change may move what this one moved, so the control tree follows step by step.
            self.grants().update_rights()?;
        }
        (batches.count, batches.touched) = (sequence, touched.into_values().collect());
        Ok(self.batching().finish(batches, refused))
    }

    fn apply_deferred(
        &mut self,
        deferred: Deferred,
        unused: &mut Range<ObjectId>,
    ) -> Result<Vec<Attributes>> {
        let Deferred { time, subject, takes_control, change } = deferred;
        self.inodes.now = time;
        // After a refusal, a name may lead elsewhere than the mount thought.
        if let Change::Remove { at, .. } | Change::Rename { from: at, .. } = &change
            && self.inodes.entry(at)?.is_none_or(|entry| entry.inode != subject)
        {
            return Err(MetaError::NotFound);
        }
        match change {
            Change::Create { at, new, open } if unused.contains(&subject) => {
                unused.start = ObjectId(subject.0 + 1);
                let made = self.names().create(&at, new, open, Some(subject))?;
                self.inodes.effects.controlled.extend(takes_control.then_some((subject, Right::Deep)));
                Ok(made)
            }
            Change::Remove { at, directory } => self.names().remove(&at, directory),
            Change::Rename { from, to, mode } => self.names().rename(&from, &to, mode),
            Change::SetAttributes(inode, changes) => {
                Ok(vec![self.properties().set_attributes(inode, changes)?])
            }
            _ => Err(invalid("that change cannot be in a batch")),
        }
    }

    pub fn remove_session(&mut self, session: SessionId) {
        self.memory.remove_session(session);
        self.inodes.txn.delete(keys::session(keys::SESSION, session));
    }

    pub fn recover_from_writers(&mut self, inode: ObjectId) -> Result<()> {
        let Memory { sites, sessions, .. } = &*self.memory;
        Departures { inodes: &mut self.inodes, draft: &mut self.draft, sites: sites.as_deref() }
            .recover_from_writers(inode, sessions)
    }

    pub fn roll_back(&mut self) {
        self.inodes.txn.roll_back();
        (self.inodes.effects, self.draft) = (Effects::default(), Draft::new(self.draft.is_at_site));
    }

    /// The last step before a commit.
    pub fn finish(mut self) -> Result<()> {
        self.grants().update_rights()?;
        match self.memory.sites.as_deref_mut() {
            Some(sites) => Scribe { inodes: &mut self.inodes, sites }.log_draft(self.draft),
            None => Ok(()),
        }
    }
}

/// What requests need of other sites. Without any, these do nothing.
impl Namespace<'_> {
    /// The claims that let this site make `change`. `Contended` means that they are being sought.
    pub fn admit(&mut self, change: &Change) -> Result<Vec<u64>> {
        if self.memory.sites.is_none() {
            return Ok(Vec::new());
        }
        let is_coherent = self.memory.sessions.is_coherent(self.session);
        self.gate()?.admit(change, is_coherent)
    }

    pub fn site_to_consult(
        &mut self,
        query: &Query,
        reply: &MetaReply,
        consulted: SiteSet,
    ) -> Result<Option<SiteId>> {
        if self.memory.sites.is_none() {
            return Ok(None);
        }
        self.gate()?.site_to_consult(query, reply, consulted)
    }

    pub fn share_changes(&mut self, claims: Vec<u64>) {
        self.draft.share_changes(&self.inodes, claims);
    }

    pub fn share_batch(&mut self) -> Result<()> {
        self.memory.sites.as_deref().map_or(Ok(()), |sites| self.draft.share_batch(&self.inodes, sites))
    }
}

/// The parts.
impl<'t> Namespace<'t> {
    pub fn properties(&mut self) -> Properties<'_, 't> {
        Properties { inodes: &mut self.inodes, draft: &mut self.draft }
    }

    pub fn editions(&mut self) -> Editions<'_, 't> {
        Editions { inodes: &mut self.inodes, draft: &mut self.draft, sites: self.memory.sites.as_deref() }
    }

    pub fn departures(&mut self) -> Departures<'_, 't> {
        Departures { inodes: &mut self.inodes, draft: &mut self.draft, sites: self.memory.sites.as_deref() }
    }

    pub fn writing(&mut self) -> Writing<'_, 't> {
        Writing {
            inodes: &mut self.inodes,
            draft: &mut self.draft,
            sites: self.memory.sites.as_deref(),
            sessions: &self.memory.sessions,
            session: self.session,
        }
    }

    pub fn creation(&mut self) -> Creation<'_, 't> {
        Creation {
            inodes: &mut self.inodes,
            draft: &mut self.draft,
            sites: self.memory.sites.as_deref(),
            sessions: &self.memory.sessions,
            cluster: self.cluster,
            session: self.session,
        }
    }

    pub fn lifetime(&mut self) -> Lifetime<'_, 't> {
        Lifetime {
            inodes: &mut self.inodes,
            draft: &mut self.draft,
            sites: self.memory.sites.as_deref(),
            sessions: &mut self.memory.sessions,
        }
    }

    pub fn names(&mut self) -> Names<'_, 't> {
        Names {
            inodes: &mut self.inodes,
            draft: &mut self.draft,
            sites: self.memory.sites.as_deref(),
            sessions: &mut self.memory.sessions,
            drafts: &self.memory.drafts,
            cluster: self.cluster,
            session: self.session,
        }
    }

    pub fn redo_logs(&mut self) -> RedoLogs<'_, 't> {
        RedoLogs {
            inodes: &mut self.inodes,
            draft: &mut self.draft,
            sites: self.memory.sites.as_deref(),
            sessions: &mut self.memory.sessions,
            cluster: self.cluster,
            session: self.session,
        }
    }

    pub fn batching(&mut self) -> Batching<'_, 't> {
        Batching { txn: self.inodes.txn, session: self.session }
    }

    pub fn grants(&mut self) -> Grants<'_, 't> {
        Grants {
            inodes: &mut self.inodes,
            draft: &mut self.draft,
            sites: self.memory.sites.as_deref(),
            sessions: &mut self.memory.sessions,
            rights: &mut self.memory.rights,
            drafts: &mut self.memory.drafts,
            session: self.session,
        }
    }

    pub fn membership(&mut self) -> Membership<'_, 't> {
        Membership { inodes: &mut self.inodes, draft: &mut self.draft, sites: &mut self.memory.sites }
    }
}

/// The parts that only a site has.
impl<'t> Namespace<'t> {
    pub fn sites(&self) -> Result<&Sites> {
        self.memory.sites.as_deref().ok_or_else(not_a_site)
    }

    pub fn sites_mut(&mut self) -> Result<&mut Sites> {
        self.memory.sites.as_deref_mut().ok_or_else(not_a_site)
    }

    pub fn save_site_record(&mut self) -> Result<()> {
        save_site_record(self.inodes.txn, self.memory.sites.as_deref_mut().ok_or_else(not_a_site)?);
        Ok(())
    }

    pub fn begin_comparison(&mut self, theirs: &Vector) -> Result<()> {
        let Memory { sites, sessions, rights, .. } = self.memory;
        let sites = sites.as_deref_mut().ok_or_else(not_a_site)?;
        Comparison { inodes: &mut self.inodes, draft: &mut self.draft, sites }
            .begin_comparison(theirs, sessions, rights)
    }

    pub fn node_in_the_way(&mut self) -> Result<Option<NodeId>> {
        let map = &self.cluster.map;
        self.contents()?.node_in_the_way(map)
    }

    pub fn site_log(&mut self) -> Result<SiteLog<'_, 't>> {
        Ok(SiteLog {
            inodes: &mut self.inodes,
            sites: self.memory.sites.as_deref_mut().ok_or_else(not_a_site)?,
        })
    }

    pub fn gate(&mut self) -> Result<Gate<'_, 't>> {
        Ok(Gate { inodes: &self.inodes, sites: self.memory.sites.as_deref_mut().ok_or_else(not_a_site)? })
    }

    pub fn elections(&mut self) -> Result<Elections<'_, 't>> {
        Ok(Elections {
            inodes: &self.inodes,
            draft: &mut self.draft,
            sites: self.memory.sites.as_deref_mut().ok_or_else(not_a_site)?,
            sessions: &self.memory.sessions,
            rights: &mut self.memory.rights,
        })
    }

    pub fn contents(&mut self) -> Result<Contents<'_, 't>> {
        Ok(Contents {
            inodes: &mut self.inodes,
            draft: &mut self.draft,
            sites: self.memory.sites.as_deref_mut().ok_or_else(not_a_site)?,
        })
    }

    pub fn merging(&mut self) -> Result<Merging<'_, 't>> {
        Ok(Merging {
            inodes: &mut self.inodes,
            draft: &mut self.draft,
            sites: self.memory.sites.as_deref_mut().ok_or_else(not_a_site)?,
            sessions: &mut self.memory.sessions,
            cluster: self.cluster,
        })
    }

    pub fn applying(&mut self) -> Result<Applying<'_, 't>> {
        Ok(Applying {
            inodes: &mut self.inodes,
            draft: &mut self.draft,
            sites: self.memory.sites.as_deref_mut().ok_or_else(not_a_site)?,
            sessions: &mut self.memory.sessions,
            rights: &mut self.memory.rights,
            cluster: self.cluster,
        })
    }

    pub fn comparison(&mut self) -> Result<Comparison<'_, 't>> {
        Ok(Comparison {
            inodes: &mut self.inodes,
            draft: &mut self.draft,
            sites: self.memory.sites.as_deref_mut().ok_or_else(not_a_site)?,
        })
    }
}

//! Applying the entries of other sites.

use stripefs_kv::Key;
use stripefs_wire::map::Placement;
use stripefs_wire::meta::{Attributes, Kind, ROOT};
use stripefs_wire::node::LockSession;
use stripefs_wire::sharing::Right;
use stripefs_wire::sites::{Claim, Entry, Update, term};
use stripefs_wire::{ObjectId, SessionId, SiteId};
use tokio::time::Instant;

use crate::control::{Holding, Use};
use crate::counts::check_counts;
use crate::namespace::Namespace;
use crate::records::{Counters, Inode};
use crate::{Result, invalid, keys};

/// The tables whose keys are sent as they are stored.
const PLAIN_TABLES: [u8; 4] = [keys::CURSOR, keys::ENTRY, keys::LINK_TARGET, keys::XATTR];

fn check(entry: &Entry) -> Result<()> {
    let is_dismissal = entry.updates == [Update::Dismissed];
    let follows = if is_dismissal {
        term(entry.number) > term(entry.previous)
    } else {
        entry.number - 1 == entry.previous
    };
    let is_sound = |update: &Update| match update {
        Update::Set { key, .. } => key.len() >= 9 && PLAIN_TABLES.contains(&key[0]),
        Update::Claim(claim) => is_possible(claim),
        Update::Unlinked(inode) => *inode != ROOT,
        Update::Dismissed => is_dismissal,
        Update::Inode { .. } | Update::Content { .. } | Update::Release(_) => true,
    };
    if follows && check_counts([entry.number]).is_ok() && entry.updates.iter().all(is_sound) {
        Ok(())
    } else {
        Err(invalid("the entry is malformed"))
    }
}

pub(super) fn is_possible(claim: &Claim) -> bool {
    check_counts([claim.id, claim.stamp]).is_ok()
        && claim.targets.iter().all(|(_, right)| *right >= Right::Write)
}

impl Namespace<'_, '_> {
    /// Says whether the entries after this one may be tried.
    pub fn offer(&mut self, entry: Entry) -> Result<bool> {
        let (standing, site) = (&self.sites()?.standing, entry.site);
        let (record, applied) = (&standing.record, standing.position.applied[site]);
        if site.0 >= standing.settings.charter.count {
            return Err(invalid("the entry is from no known site"));
        } else if entry.number <= applied || record.view.cuts[site].discards(entry.number) {
            return Ok(true);
        }
        check(&entry)?;
        let is_own = site == standing.me();
        let starts_afresh =
            is_own && record.first_promise.is_some_and(|ballot| term(entry.number) >= ballot.0);
        if !record.is_whole
            || entry.previous != applied
            || standing.is_frozen() && entry.number != record.view.cuts[site].next
            || is_own
                && !(record.needs_dismissal
                    || entry.updates == [Update::Dismissed] && standing.may_take_dismissal())
        {
            return Ok(false);
        }
        for update in &entry.updates {
            self.apply(site, update)?;
        }
        self.recall_caches()?;
        if starts_afresh {
            self.sites_mut()?.standing.record.needs_dismissal = false;
            self.save_site_record()?;
        }
        self.append(entry).map(|()| true)
    }

    /// The view's dismissals whose turn has come. Every site makes the same entries for them.
    pub fn due_dismissals(&self) -> Result<Vec<Entry>> {
        let standing = &self.sites()?.standing;
        let cuts = standing.settings.charter.sites().map(|site| (site, standing.record.view.cuts[site]));
        let due = cuts.filter(|(site, cut)| cut.next > cut.at && cut.at == standing.position.applied[*site]);
        Ok(due
            .map(|(site, cut)| Entry {
                site,
                number: cut.next,
                previous: cut.at,
                updates: vec![Update::Dismissed],
            })
            .collect())
    }

    fn apply(&mut self, site: SiteId, update: &Update) -> Result<()> {
        match update {
            Update::Set { key, value: Some(value) } => {
                self.txn.put(Key::from_bytes(key.clone()), value.clone().into())
            }
            Update::Set { key, value: None } => self.txn.delete(Key::from_bytes(key.clone())),
            Update::Inode { attributes, last_cursor } => {
                self.merge_inode(Inode { attributes: attributes.clone(), last_cursor: *last_cursor })?
            }
            Update::Unlinked(inode) => self.unlink_replica(*inode)?,
            Update::Content { inode, edition, blocks } => {
                self.take_edition(*inode, *edition, Some(blocks))?
            }
            Update::Claim(claim) => {
                for (object, right) in &claim.targets {
                    self.effects.note(*object, Use::Change);
                    if *right == Right::Deep {
                        let below = self.sessions.rights.tree.others_below(*object, SessionId(0)).collect();
                        self.recall_caches_of(below);
                    }
                }
            }
            Update::Release(_) => {}
            Update::Dismissed => self.doubt_files_of(site)?,
        }
        Ok(())
    }

    /// Takes in another site's inode, keeping what describes this site's copy.
    pub(super) fn merge_inode(&mut self, theirs: Inode) -> Result<()> {
        let (id, kind) = (theirs.attributes.inode, theirs.attributes.kind);
        check_counts([id.0, theirs.last_cursor]).map_err(invalid)?;
        let old = self.find(id)?;
        let own = match &old {
            Some(old) if old.attributes.kind != kind => return Err(invalid("an inode has changed its kind")),
            Some(old) => old.attributes.clone(),
            None => self.new_replica(&theirs.attributes)?,
        };
        let attributes = Attributes {
            size: if kind == Kind::File { own.size } else { theirs.attributes.size },
            revision: own.revision,
            content_revision: own.content_revision,
            placement: own.placement,
            lock_session: own.lock_session,
            sharers: own.sharers,
            is_abandoned: own.is_abandoned,
            may_cache: false,
            ..theirs.attributes
        };
        if old.is_some_and(|old| old.attributes == attributes && old.last_cursor == theirs.last_cursor) {
            return Ok(());
        }
        if own.links == 0 {
            self.txn.delete(keys::of(keys::ORPHAN, id));
            self.effects.draft.debtors.insert(id);
        }
        self.effects.moved.extend((own.parent != attributes.parent).then_some(id));
        self.save(&mut Inode { attributes, ..theirs });
        Ok(())
    }

    /// Layouts are each site's own, since their clusters may differ.
    fn new_replica(&mut self, theirs: &Attributes) -> Result<Attributes> {
        Counters::update(self.txn, |counters| counters.inodes += 1)?;
        let directory = theirs.parent.map(|parent| self.peek(parent)).transpose()?.flatten();
        let inherited = directory
            .map_or_else(|| self.peek(ROOT), |found| Ok(Some(found)))?
            .and_then(|found| found.placement);
        let place = |placement: Placement| {
            Some(Placement { group: self.cluster.place(theirs.inode, placement.layout)?, ..placement })
        };
        let placement = match theirs.kind {
            Kind::File => {
                Some(inherited.and_then(place).ok_or(invalid("the layout has no placement group"))?)
            }
            Kind::Directory => inherited,
            _ => None,
        };
        Ok(Attributes {
            size: 0,
            revision: 0,
            content_revision: 0,
            placement,
            lock_session: LockSession::default(),
            sharers: 0,
            is_abandoned: false,
            ..theirs.clone()
        })
    }

    pub(super) fn unlink_replica(&mut self, inode: ObjectId) -> Result<()> {
        if let Some(named) = self.named(inode)? {
            if named.kind == Kind::File {
                self.sessions.spare(inode);
            }
            self.drop_links(inode, named.links)?;
        }
        Ok(())
    }

    /// The entry is not acknowledged until the mounts have answered.
    fn recall_caches(&mut self) -> Result<()> {
        let conflicts = self.conflicts()?;
        self.recall_caches_of(conflicts);
        Ok(())
    }

    pub fn recall_all_caches(&mut self) {
        let tree = &self.sessions.rights.tree;
        let holdings = tree.holders().flat_map(|holder| tree.held_by(holder)).collect();
        self.recall_caches_of(holdings);
    }

    fn recall_caches_of(&mut self, holdings: Vec<Holding<SessionId>>) {
        for holding in holdings.into_iter().filter(|holding| holding.right == Right::Cache) {
            self.sessions.rights.recall(holding, SessionId(0), false, Instant::now());
        }
    }
}

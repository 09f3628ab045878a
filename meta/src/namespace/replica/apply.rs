//! Applying the entries of other sites.

use stripefs_kv::{Key, Records};
use stripefs_wire::meta::ROOT;
use stripefs_wire::sharing::Right;
use stripefs_wire::sites::{Entry, Update, term};
use stripefs_wire::{SessionId, SiteId};
use tokio::time::Instant;

use super::log::SiteLog;
use super::merge::{Merging, is_possible};
use super::state::save_site_record;
use crate::control::{Rights, Use};
use crate::counts::check_counts;
use crate::namespace::draft::Draft;
use crate::namespace::editions::Editions;
use crate::namespace::inodes::Inodes;
use crate::records::Inode;
use crate::sessions::Sessions;
use crate::sites::Sites;
use crate::{Cluster, Result, invalid, keys};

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

pub struct Applying<'a, 't> {
    pub(in crate::namespace) inodes: &'a mut Inodes<'t>,
    pub(in crate::namespace) draft: &'a mut Draft,
    pub(in crate::namespace) sites: &'a mut Sites,
    pub(in crate::namespace) sessions: &'a mut Sessions,
    pub(in crate::namespace) rights: &'a mut Rights,
    pub(in crate::namespace) cluster: &'a Cluster,
}

impl<'t> Applying<'_, 't> {
    /// Says whether the entries after this one may be tried.
    pub fn offer(&mut self, entry: Entry) -> Result<bool> {
        let (standing, site) = (&self.sites.standing, entry.site);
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
        // The entry is not acknowledged until the mounts have answered.
        let conflicts = self.inodes.conflicts(&self.rights.tree, SessionId(0))?;
        self.rights.recall_caches(conflicts, Instant::now());
        if starts_afresh {
            self.sites.standing.record.needs_dismissal = false;
            save_site_record(self.inodes.txn, self.sites);
        }
        self.site_log().append(entry).map(|()| true)
    }

    /// The view's dismissals whose turn has come. Every site makes the same entries for them.
    pub fn due_dismissals(&self) -> Result<Vec<Entry>> {
        let standing = &self.sites.standing;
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
                self.inodes.txn.put(Key::from_bytes(key.clone()), value.clone().into())
            }
            Update::Set { key, value: None } => self.inodes.txn.delete(Key::from_bytes(key.clone())),
            Update::Inode { attributes, last_cursor } => self
                .merging()
                .merge_inode(Inode { attributes: attributes.clone(), last_cursor: *last_cursor })?,
            Update::Unlinked(inode) => self.merging().unlink_replica(*inode)?,
            Update::Content { inode, edition, blocks } => {
                self.editions().take_edition(*inode, *edition, Some(blocks))?
            }
            Update::Claim(claim) => {
                for (object, right) in &claim.targets {
                    self.inodes.effects.note(*object, Use::Change);
                    if *right == Right::Deep {
                        let below = self.rights.tree.others_below(*object, SessionId(0));
                        self.rights.recall_caches(below, Instant::now());
                    }
                }
            }
            Update::Release(_) => {}
            Update::Dismissed => self.doubt_files_of(site)?,
        }
        Ok(())
    }

    fn doubt_files_of(&mut self, site: SiteId) -> Result<()> {
        for file in self.sites.files_written_by(site) {
            if self.inodes.named(file)?.is_some() {
                self.inodes.txn.save(keys::of(keys::DOUBT, file), &());
                self.draft.debtors.insert(file);
                self.inodes.effects.note(file, Use::Change);
            }
        }
        self.sites.debts.generation += 1;
        Ok(())
    }

    fn site_log(&mut self) -> SiteLog<'_, 't> {
        SiteLog { inodes: self.inodes, sites: self.sites }
    }

    fn merging(&mut self) -> Merging<'_, 't> {
        Merging {
            inodes: self.inodes,
            draft: self.draft,
            sites: self.sites,
            sessions: self.sessions,
            cluster: self.cluster,
        }
    }

    fn editions(&mut self) -> Editions<'_, 't> {
        Editions { inodes: self.inodes, draft: self.draft, sites: Some(self.sites) }
    }
}

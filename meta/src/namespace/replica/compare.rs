//! Making this site's tree the same as another's, for when no log leads from one to the other.
//!
//! Only metadata is compared. A file whose edition differs is then owed whole.

use stripefs_kv::Records;
use stripefs_wire::meta::MetaError;
use stripefs_wire::sharing::Right;
use stripefs_wire::sites::{Vector, term};
use stripefs_wire::{ObjectId, SiteId};
use tokio::time::Instant;

use super::log::SiteLog;
use super::state::{note_inode_number, save_position, save_site_record};
use crate::control::Rights;
use crate::counts::check_counts;
use crate::namespace::draft::Draft;
use crate::namespace::editions::Editions;
use crate::namespace::inodes::Inodes;
use crate::records::Counters;
use crate::sessions::Sessions;
use crate::sites::Sites;
use crate::{Result, invalid, keys};

pub struct Comparison<'a, 't> {
    pub(in crate::namespace) inodes: &'a mut Inodes<'t>,
    pub(in crate::namespace) draft: &'a mut Draft,
    pub(in crate::namespace) sites: &'a mut Sites,
}

impl<'t> Comparison<'_, 't> {
    /// Stops serving, to be made like a tree that has `theirs` applied. That must lose nothing that still counts.
    pub fn begin_comparison(
        &mut self,
        theirs: &Vector,
        sessions: &Sessions,
        rights: &mut Rights,
    ) -> Result<()> {
        let (standing, tree) = (&self.sites.standing, &rights.tree);
        let mut has_writers = false;
        for holding in tree
            .holders()
            .flat_map(|holder| tree.held_by(holder))
            .filter(|holding| holding.right > Right::Cache)
        {
            has_writers |= self.inodes.named(holding.object)?.is_some();
        }
        let (me, is_dismissed) = (standing.me(), term(theirs[standing.me()]) > term(standing.head()));
        if standing.settings.charter.sites().any(|site| check_counts([theirs[site]]).is_err()) {
            return Err(invalid("the other site's position is impossible"));
        } else if !standing.record.may_be_overwritten {
            return Err(invalid(
                "this cluster has files of its own, and the other sites already have a filesystem",
            ));
        } else if !theirs.covers(&standing.position.applied)
            || standing
                .settings
                .charter
                .sites()
                .any(|site| standing.record.view.cuts[site].discards(theirs[site]))
            || is_dismissed && !standing.may_take_dismissal()
            || has_writers
            || !sessions.have_mounts_declared(None)
        {
            return Err(MetaError::Contended);
        }
        // An old copy may have announced the very editions that the site did, with other bytes.
        let doubts_itself = is_dismissed || standing.record.needs_dismissal;
        self.distrust_files_in_flux(|site| site != me || doubts_itself)?;
        rights.recall_all_caches(Instant::now());
        let sites = &mut *self.sites;
        (sites.standing.record.is_whole, sites.debts.generation) = (false, sites.debts.generation + 1);
        save_site_record(self.inodes.txn, self.sites);
        Ok(())
    }

    /// These may hold bytes of writes that were never announced.
    fn distrust_files_in_flux(&mut self, is_suspect: impl Fn(SiteId) -> bool) -> Result<()> {
        for site in self.sites.standing.settings.charter.sites().filter(|site| is_suspect(*site)) {
            for file in self.sites.files_written_by(site) {
                self.editions().distrust(file)?;
            }
        }
        Ok(())
    }

    pub fn end_comparison(&mut self, theirs: Vector, highest_inodes: Vector) -> Result<()> {
        for site in self.sites.standing.settings.charter.sites() {
            note_inode_number(self.inodes.txn, self.sites, ObjectId(highest_inodes[site]))?;
        }
        let garbage_mark = Counters::load(self.inodes.txn)?.last_garbage;
        let standing = &mut self.sites.standing;
        (standing.position.applied, standing.record.garbage_mark) = (theirs, garbage_mark);
        (standing.record.is_whole, standing.must_compare) = (true, false);
        standing.comparisons += 1;
        let is_new = standing.record.needs_dismissal;
        self.site_log().load_claims_and_doubts()?;
        if is_new {
            // A restored store's nodes hold whatever was written after its backup.
            let doubted = self.sites.debts.doubted.clone();
            self.distrust_files_in_flux(|_| true)?;
            doubted.into_iter().for_each(|file| self.inodes.txn.save(keys::of(keys::DOUBT, file), &()));
        }
        save_position(self.inodes.txn, self.sites);
        save_site_record(self.inodes.txn, self.sites);
        Ok(())
    }

    fn editions(&mut self) -> Editions<'_, 't> {
        Editions { inodes: self.inodes, draft: self.draft, sites: Some(self.sites) }
    }

    fn site_log(&mut self) -> SiteLog<'_, 't> {
        SiteLog { inodes: self.inodes, sites: self.sites }
    }
}

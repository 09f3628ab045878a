//! Taking another site's inodes and keys into this site's tree.

use std::collections::BTreeMap;

use bytes::Bytes;
use stripefs_kv::Key;
use stripefs_wire::ObjectId;
use stripefs_wire::map::Placement;
use stripefs_wire::meta::{Attributes, Kind, ROOT};
use stripefs_wire::node::LockSession;
use stripefs_wire::sharing::Right;
use stripefs_wire::sites::{Claim, Edition, Page};

use super::pages::{KEYS_PER_SCAN, is_private, rest_of_table};
use crate::counts::check_counts;
use crate::namespace::departures::Departures;
use crate::namespace::draft::Draft;
use crate::namespace::editions::Editions;
use crate::namespace::inodes::Inodes;
use crate::namespace::lifetime::Lifetime;
use crate::records::{Inode, decode};
use crate::sessions::Sessions;
use crate::sites::Sites;
use crate::{Cluster, Result, invalid, keys};

pub fn is_possible(claim: &Claim) -> bool {
    check_counts([claim.id, claim.stamp]).is_ok()
        && claim.targets.iter().all(|(_, right)| *right >= Right::Write)
}

pub struct Merging<'a, 't> {
    pub(in crate::namespace) inodes: &'a mut Inodes<'t>,
    pub(in crate::namespace) draft: &'a mut Draft,
    pub(in crate::namespace) sites: &'a Sites,
    pub(in crate::namespace) sessions: &'a mut Sessions,
    pub(in crate::namespace) cluster: &'a Cluster,
}

impl<'t> Merging<'_, 't> {
    /// Makes the next few keys from `from` as the page has them. Returns where to go on, if the page does.
    pub fn merge_page(&mut self, page: &Page, from: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut range = rest_of_table(from)?;
        range.end = page.next.clone().map_or(range.end.clone(), |next| Key::from_bytes(next).min(range.end));
        if range.is_empty() {
            return Ok(None);
        }
        let own = self.inodes.txn.scan(range.clone(), KEYS_PER_SCAN + 1)?;
        let theirs = &page.entries[page.entries.partition_point(|(key, _)| &key[..] < from)..];
        let limits = [
            own.get(KEYS_PER_SCAN).map(|(key, _)| key.clone()),
            theirs.get(KEYS_PER_SCAN).map(|(key, _)| Key::from_bytes(key.clone())),
        ];
        let next = limits.into_iter().flatten().filter(|key| *key > range.start && *key < range.end).min();
        range.end = next.clone().unwrap_or(range.end);

        let mut pairs = BTreeMap::<Key, [Option<Bytes>; 2]>::new();
        own.into_iter().for_each(|(key, value)| pairs.entry(key).or_default()[0] = Some(value));
        for (key, value) in theirs.iter().take(KEYS_PER_SCAN) {
            pairs.entry(Key::from_bytes(key.clone())).or_default()[1] = Some(value.clone().into());
        }
        for (key, [own, theirs]) in pairs.into_iter().filter(|(key, _)| range.contains(key)) {
            if own != theirs && (theirs.is_some() || !is_private(&*self.inodes.txn, &key)?) {
                self.merge_key(key, theirs)?;
            }
        }
        Ok(next.map(|key| key.as_bytes().into()))
    }

    fn merge_key(&mut self, key: Key, theirs: Option<Bytes>) -> Result<()> {
        let inode = ObjectId(key.numbers::<1>().map_err(invalid)?[0]);
        match (key.as_bytes()[0], theirs) {
            (keys::INODE, Some(value)) => {
                // Its removal was discarded. Nobody needed a claim to write to it meanwhile.
                let is_revived =
                    self.inodes.peek(inode)?.is_some_and(|own| own.kind == Kind::File && own.links == 0);
                if is_revived {
                    self.departures().take_from_writers(inode, |_| true)?;
                }
                self.merge_inode(decode::<Inode>(&value).map_err(invalid)?)?;
                if is_revived {
                    self.editions().distrust(inode)?;
                }
            }
            (keys::INODE, None) if inode != ROOT => self.unlink_replica(inode)?,
            (keys::INODE, None) => return Err(invalid("the other tree has no root")),
            (keys::EDITION, Some(value)) => {
                self.editions().take_edition(inode, decode(&value).map_err(invalid)?, None)?
            }
            (keys::EDITION, None) => {
                self.editions().take_edition(inode, Edition::default(), None)?;
                self.inodes.txn.delete(key);
            }
            (keys::CLAIM, Some(value))
                if decode::<(Claim, u64)>(&value).is_ok_and(|(claim, _)| is_possible(&claim)) =>
            {
                self.inodes.txn.put(key, value)
            }
            (keys::CLAIM, Some(_)) => return Err(invalid("the other site has an impossible claim")),
            (_, Some(value)) => self.inodes.txn.put(key, value),
            (_, None) => self.inodes.txn.delete(key),
        }
        Ok(())
    }

    /// Takes in another site's inode, keeping what describes this site's copy.
    pub fn merge_inode(&mut self, theirs: Inode) -> Result<()> {
        let (id, kind) = (theirs.attributes.inode, theirs.attributes.kind);
        check_counts([id.0, theirs.last_cursor]).map_err(invalid)?;
        let old = self.inodes.find(id)?;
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
            self.inodes.txn.delete(keys::of(keys::ORPHAN, id));
            self.draft.debtors.insert(id);
        }
        self.inodes.effects.moved.extend((own.parent != attributes.parent).then_some(id));
        self.inodes.save(&mut Inode { attributes, ..theirs });
        Ok(())
    }

    /// Layouts are each site's own, since their clusters may differ.
    fn new_replica(&mut self, theirs: &Attributes) -> Result<Attributes> {
        let directory = theirs.parent.map(|parent| self.inodes.peek(parent)).transpose()?.flatten();
        let inherited = directory
            .map_or_else(|| self.inodes.peek(ROOT), |found| Ok(Some(found)))?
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
        let own = Attributes {
            size: 0,
            revision: 0,
            content_revision: 0,
            placement,
            lock_session: LockSession::default(),
            sharers: 0,
            is_abandoned: false,
            ..theirs.clone()
        };
        self.inodes.count(&own, 1).map(|()| own)
    }

    pub fn unlink_replica(&mut self, inode: ObjectId) -> Result<()> {
        if let Some(named) = self.inodes.named(inode)? {
            if named.kind == Kind::File {
                self.sessions.spare(inode);
            }
            self.lifetime().drop_links(inode, named.links)?;
        }
        Ok(())
    }

    fn departures(&mut self) -> Departures<'_, 't> {
        Departures { inodes: self.inodes, draft: self.draft, sites: Some(self.sites) }
    }

    fn editions(&mut self) -> Editions<'_, 't> {
        Editions { inodes: self.inodes, draft: self.draft, sites: Some(self.sites) }
    }

    fn lifetime(&mut self) -> Lifetime<'_, 't> {
        Lifetime { inodes: self.inodes, draft: self.draft, sites: Some(self.sites), sessions: self.sessions }
    }
}

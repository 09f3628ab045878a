//! The namespace as one replica of several.
//!
//! A change passes the `gate` once this site has won a claim (`elections`). Its `draft` becomes an entry
//! of the `log`, which the other sites `apply`. They then fetch the `contents` that it names.

mod apply;
mod compare;
mod contents;
mod draft;
mod elections;
mod gate;
mod log;
mod membership;
#[cfg(test)]
mod tests;

use stripefs_kv::{Key, Records};
use stripefs_wire::ObjectId;
use stripefs_wire::meta::Attributes;

pub use self::compare::{COMPARED_TABLES, read_page};
pub use self::contents::Fill;
pub use self::draft::Draft;
pub use self::membership::{first_inode, forget_site_state};
use super::Namespace;
use crate::sites::Sites;
use crate::{Result, invalid, keys};

impl Namespace<'_, '_> {
    pub fn sites(&self) -> Result<&Sites> {
        self.sessions.sites.as_deref().ok_or_else(|| invalid("this cluster is not one of several sites"))
    }

    pub fn sites_mut(&mut self) -> Result<&mut Sites> {
        self.sessions.sites.as_deref_mut().ok_or_else(|| invalid("this cluster is not one of several sites"))
    }

    /// Wakes whoever waits on the state of the sites.
    pub fn ring(&mut self) {
        self.sessions.rights.has_news = true;
    }

    pub fn save_site_record(&mut self) -> Result<()> {
        let record = self.sites()?.standing.record;
        self.txn.save(Key::table(keys::SITE), &record);
        self.ring();
        Ok(())
    }

    fn save_position(&mut self) -> Result<()> {
        let position = self.sites()?.standing.position;
        self.txn.save(Key::table(keys::SITE_POSITION), &position);
        Ok(())
    }

    /// An inode without a name belongs to its site alone.
    fn named(&self, inode: ObjectId) -> Result<Option<Attributes>> {
        Ok(self.peek(inode)?.filter(|attributes| attributes.links > 0))
    }

    fn claim_path(&self, inode: ObjectId) -> Result<Vec<ObjectId>> {
        self.path_in(&self.sites()?.claims.tree, inode)
    }
}

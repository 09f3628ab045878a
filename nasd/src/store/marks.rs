//! The store's own history, and the marks that it remembers of its peers.

use stripefs_kv::{History, Key, Marker, Records};
use stripefs_wire::Boot;
use stripefs_wire::marks::{Mark, PeerMarks};

use super::{Result, Txn, keys};

const HISTORY: History = History(keys::HISTORY);

pub struct Marks {
    pub marker: Marker,
    pub peers: Option<PeerMarks>,
    /// It has begun to start over, and holds neither its old state nor a new one.
    pub is_half_shelved: bool,
}

impl Marks {
    /// Lists the start `boot`, which follows the commit `sequence`.
    pub fn begin(txn: &mut Txn, boot: Boot, sequence: u64) -> Result<Self> {
        Ok(Self {
            marker: HISTORY.begin(txn, boot.0, sequence),
            peers: txn.load(&Key::table(keys::PEERS))?,
            is_half_shelved: txn.get(&Key::table(keys::HALF_SHELVED))?.is_some(),
        })
    }

    /// For a mark that is not of this start.
    pub fn has_been_at(txn: &Txn, mark: Mark, sequence: u64) -> Result<bool> {
        HISTORY.has_been_at(txn, mark, sequence)
    }

    /// Says whether they are news.
    pub fn remember(&mut self, txn: &mut Txn, peers: PeerMarks) -> bool {
        let is_news = self.peers.as_ref().is_none_or(|known| {
            peers.metadata.follows(known.metadata) || peers.metadata == known.metadata && peers != *known
        });
        if is_news {
            txn.save(Key::table(keys::PEERS), &*self.peers.insert(peers));
        }
        is_news
    }

    pub fn begin_shelving(&mut self, txn: &mut Txn) {
        self.is_half_shelved = true;
        txn.save(Key::table(keys::HALF_SHELVED), &());
    }

    pub fn begin_anew(&mut self, txn: &mut Txn, boot: Boot, sequence: u64) -> Result<()> {
        (self.marker, self.is_half_shelved) = (HISTORY.begin_anew(txn, boot.0, sequence)?, false);
        txn.delete(Key::table(keys::HALF_SHELVED));
        Ok(())
    }
}

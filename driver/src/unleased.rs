//! Reading on without the metadata service.
//!
//! A client whose lease has run out cannot trust its map or its caches. But the epoch moves on before
//! its session can end, and before a write can leave a node out. Either is then known to as many of a
//! stripe's nodes as it has data units. So if more nodes than the rest still have the client's epoch,
//! neither has happened.

use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use stripefs_wire::node::Operation;

use crate::file::File;
use crate::links::{LinkError, Links};
use crate::session::{Lease, Session};
use crate::stripe::Stripe;

pub(crate) struct Unleased {
    pub session: Arc<Session>,
    pub links: Arc<Links>,
}

impl Unleased {
    /// The last lease, if it has run out and `file` could be used under it.
    pub fn lapsed_lease(&self, file: &File) -> Option<Arc<Lease>> {
        let lease = self.session.latest();
        let is_of_use = || file.session == Some(lease.session) && file.slots(&lease.map).is_some();
        (!self.session.is_valid(&lease) && is_of_use()).then_some(lease)
    }

    pub async fn is_confirmed(&self, stripe: &Stripe) -> bool {
        let present = stripe.nodes_at(stripe.positions_where(|state| state.is_readable()));
        let confirm = |node| self.links.call(&stripe.lease.map, node, 0, Operation::Confirm);
        let (mut answers, mut count): (FuturesUnordered<_>, _) =
            (present.into_iter().map(confirm).collect(), 0);
        while count <= stripe.check_units {
            match answers.next().await {
                Some(Ok(_)) => count += 1,
                Some(Err(LinkError::Failed | LinkError::Bypassed)) => {}
                Some(Err(LinkError::Refused(_) | LinkError::WrongAnswer(_))) | None => return false,
            }
        }
        true
    }

    pub async fn is_vouched_for(&self, file: &File) -> bool {
        match self.lapsed_lease(file).map(|lease| Stripe::new(lease, file, 0)) {
            Some(Ok(stripe)) => self.is_confirmed(&stripe).await,
            _ => false,
        }
    }
}

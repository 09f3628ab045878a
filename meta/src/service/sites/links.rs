//! Calling the other sites.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use stripefs_wire::block::Rows;
use stripefs_wire::meta::MetaError;
use stripefs_wire::site_calls::{self, SiteCall};
use stripefs_wire::sites::{Charter, Fetch, SiteOperation, SiteReply, SiteRequest};
use stripefs_wire::{Call, CallError, Identity, Peer, SiteId, Transport};
use tokio::time::Instant;

use crate::service::Meta;
use crate::{Result, invalid};

/// Long enough for a full window of fetches to cross a slow link.
const FETCH_PATIENCE: Duration = Duration::from_secs(120);

pub struct SiteLinks {
    pub charter: Charter,
    /// By site.
    pub addresses: Vec<String>,
    pub transport: Arc<dyn Transport>,
    /// Connections of its own keep file contents from holding up elections.
    pub bulk_transport: Arc<dyn Transport>,
}

impl SiteLinks {
    pub async fn ask<T>(&self, site: SiteId, call: SiteCall<T>, patience: Duration) -> Result<T> {
        let Call { request: operation, reader } = call;
        let is_bulk =
            matches!(operation, SiteOperation::Fetch(Fetch { is_kept: true, .. }) | SiteOperation::Page(_));
        let transport = if is_bulk { &self.bulk_transport } else { &self.transport };
        let address = self.addresses.get(usize::from(site.0)).cloned().unwrap_or_default();
        let (peer, mut request) = (
            Peer { address, identity: Identity::Site(site) },
            SiteRequest { charter: self.charter, operation },
        );
        match stripefs_wire::call::<SiteReply>(&**transport, &peer, &mut request, patience).await {
            // It must not pass for a failure of the store here.
            Ok(Err(error @ MetaError::Storage(_))) => Err(invalid(format!("at site {site}, {error}"))),
            Ok(reply) => Ok(reader.read(reply?)?),
            Err(CallError::Unreachable(_)) => Err(MetaError::SiteAway(site)),
            Err(error) => Err(invalid(error)),
        }
    }
}

impl Meta {
    /// Gets the first of some blocks from `writer`, or else from any site that has them.
    /// Returns the block that the answer goes up to, and those that are not holes.
    pub(super) async fn fetch(&self, mut fetch: Fetch, writer: SiteId) -> Result<(u64, Vec<(Rows, Bytes)>)> {
        let mut sources = self.with_sites(|sites| {
            fetch.applied = sites.standing.position.applied;
            Vec::from_iter(sites.standing.in_touch(Instant::now()).map(|(site, _)| site))
        })?;
        sources.sort_by_key(|site| *site != writer);
        let mut failure = None;
        for site in sources {
            let error = match self.links()?.ask(site, site_calls::fetch(fetch), FETCH_PATIENCE).await {
                Ok(data) => match (data.through, data.pieces(fetch.blocks)) {
                    (through, Some(pieces)) => return Ok((through, pieces)),
                    (_, None) => invalid("other blocks came than were asked for"),
                },

                Err(error) => error,
            };
            failure.get_or_insert(error);
        }
        Err(failure.unwrap_or(MetaError::SiteAway(writer)))
    }
}

//! Calling the other sites.

use std::sync::Arc;
use std::time::Duration;

use stripefs_wire::meta::MetaError;
use stripefs_wire::site_calls::SiteCall;
use stripefs_wire::sites::{Charter, Fetch, SiteOperation, SiteReply, SiteRequest};
use stripefs_wire::{Call, CallError, Identity, Peer, SiteId, Transport};

use crate::{Result, invalid};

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

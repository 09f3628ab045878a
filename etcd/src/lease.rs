//! The lease that makes one process the leader, and fences all that it writes.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::api::{
    self, Compare, LeaseGrantRequest, LeaseRequest, LeaseResponse, Operation, TxnRequest, TxnResponse,
};
use crate::{Client, Error, Result};

/// Long enough to ride out an election in etcd. A failover takes about this long.
const LIFE: Duration = Duration::from_secs(3);
const RENEWAL_INTERVAL: Duration = Duration::from_millis(500);
const REVOKING_PATIENCE: Duration = Duration::from_secs(2);
const LEADER: &str = "leader";

pub struct Lease {
    pub client: Arc<Client>,
    /// It names the term, and etcd never gives it out again.
    pub id: i64,
    /// Counted from before each request, so that it comes no later than etcd's own.
    ends: Mutex<End>,
}

/// By both clocks: the steady one stands still while the machine sleeps.
type End = (Instant, SystemTime);

fn end_if_renewed_now() -> End {
    (Instant::now() + LIFE, SystemTime::now() + LIFE)
}

impl Lease {
    /// `None` if another process leads.
    pub async fn seek(client: &Arc<Client>, name: &str) -> Result<Option<Self>> {
        if client.get(client.key(LEADER)).await?.0.is_some() {
            return Ok(None);
        }
        let ends = end_if_renewed_now();
        let LeaseResponse { id, .. } =
            client.call(api::LEASE_GRANT, LeaseGrantRequest { ttl: LIFE.as_secs() as i64 }).await?;
        let claim = TxnRequest {
            compare: vec![Compare::modified_at(client.key(LEADER), 0)],
            success: vec![Operation::put(client.key(LEADER), name.to_owned().into(), id)],
        };
        // A claim that is sent twice fails the second time, so its answer proves nothing.
        client.call::<_, TxnResponse>(api::TXN, claim).await?;
        let lease = Self { client: client.clone(), id, ends: Mutex::new(ends) };
        Ok(lease.write_if(Vec::new(), Vec::new()).await?.succeeded.then_some(lease))
    }

    pub fn check(&self) -> Result<()> {
        let (steady, wall) = *self.ends.lock();
        if Instant::now() < steady && SystemTime::now() < wall { Ok(()) } else { Err(Error::Deposed) }
    }

    /// Returns only when the lease has ended, or may have.
    pub async fn keep(&self) -> Error {
        loop {
            let (renewed, (ends, _)) = (end_if_renewed_now(), *self.ends.lock());
            let renewal = self.client.call(api::LEASE_KEEP_ALIVE, LeaseRequest { id: self.id });
            // The lease outlives the leader's key if someone deletes that.
            match timeout_at(ends, async { tokio::try_join!(renewal, self.write(Vec::new())) }).await {
                Ok(Ok((LeaseResponse { ttl: 1.., .. }, _))) => *self.ends.lock() = renewed,
                Ok(Err(error)) => return error,
                Ok(Ok(_)) | Err(_) => return Error::Deposed,
            }
            sleep(RENEWAL_INTERVAL).await;
        }
    }

    pub async fn write_if(&self, mut compare: Vec<Compare>, success: Vec<Operation>) -> Result<TxnResponse> {
        compare.push(Compare::leased_by(self.client.key(LEADER), self.id));
        self.client.call(api::TXN, TxnRequest { compare, success }).await
    }

    /// Returns the revision that etcd is then at.
    pub async fn write(&self, operations: Vec<Operation>) -> Result<i64> {
        let written = self.write_if(Vec::new(), operations).await?;
        if written.succeeded { Ok(written.header.revision) } else { Err(Error::Deposed) }
    }

    /// Lets another process take over without waiting.
    pub async fn give_up(&self) {
        let revoking = self.client.call::<_, ()>(api::LEASE_REVOKE, LeaseRequest { id: self.id });
        let _revoked_or_left_to_expire = timeout(REVOKING_PATIENCE, revoking).await;
    }
}

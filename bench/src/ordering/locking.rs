//! The three locking protocols that timestamp ordering is compared with.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use stripefs_wire::node::Operation;
use stripefs_wire::{NodeId, ObjectId, Timestamp};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};

use super::Protocol;
use super::timing::{Party, Timing};

const CALLBACK_LEASE: Duration = Duration::from_secs(4);
/// A device refuses a lock that it cannot grant in this time, which breaks deadlocks.
const DEVICE_PATIENCE: Duration = Duration::from_secs(1);
/// A reader takes one of a lock's permits, and a writer all.
const PERMITS: u32 = 1 << 16;

type Stripe = (ObjectId, u64);
type Held = OwnedSemaphorePermit;
/// On a device, or else at the lock server.
type Place = (Option<NodeId>, Stripe);

tokio::task_local! {
    /// The shared locks that the task's operation has taken at devices.
    static READ_LOCKS: RefCell<Vec<Held>>;
}

/// The hosts that have a lock cached: whether exclusively, and until when.
type CachingHosts = BTreeMap<usize, (bool, Instant)>;

#[derive(Default)]
pub struct Locks {
    locks: Mutex<BTreeMap<Place, Arc<Semaphore>>>,
    cached: Mutex<BTreeMap<Stripe, CachingHosts>>,
    /// The exclusive locks at devices, each until its write comes.
    written: Mutex<BTreeMap<(NodeId, Timestamp), Held>>,
}

impl Locks {
    async fn lock(&self, place: Place, is_exclusive: bool) -> Held {
        let lock = self
            .locks
            .lock()
            .entry(place)
            .or_insert_with(|| Arc::new(Semaphore::new(PERMITS as usize)))
            .clone();
        lock.acquire_many_owned(if is_exclusive { PERMITS } else { 1 }).await.expect("no lock is closed")
    }

    /// Locking rides on reads and pre-writes, and unlocking on writes. Says whether the request may go on.
    pub async fn serve_at_device(&self, device: NodeId, operation: &Operation) -> bool {
        let (access, is_exclusive) = match operation {
            Operation::Read(access) => (access, false),
            Operation::PreWrite(access, _) | Operation::ReadAndPreWrite(access, _) => (access, true),
            Operation::Write { timestamp, .. } | Operation::Release { timestamp, .. } => {
                self.written.lock().remove(&(device, *timestamp));
                return true;
            }
            _ => return true,
        };
        match timeout(
            DEVICE_PATIENCE,
            self.lock((Some(device), (access.object, access.rows.start)), is_exclusive),
        )
        .await
        {
            Ok(held) if is_exclusive => drop(self.written.lock().insert((device, access.timestamp), held)),
            Ok(held) => READ_LOCKS.with(|all| all.borrow_mut().push(held)),
            Err(_) => {
                READ_LOCKS.with(|held| held.borrow_mut().clear());
                return false;
            }
        }
        true
    }

    /// Notes that `host` has the locks. Returns the hosts that must be called back, or `None` if it had them already.
    fn take_over(&self, host: usize, stripes: &[Stripe], is_exclusive: bool) -> Option<Vec<usize>> {
        let (mut cached, now, mut rivals) = (self.cached.lock(), Instant::now(), None);
        for stripe in stripes {
            let holders = cached.entry(*stripe).or_default();
            holders.retain(|_, (_, until)| now < *until);
            if holders.get(&host).is_none_or(|(has_exclusively, _)| is_exclusive && !has_exclusively) {
                let conflicting = holders.extract_if(.., |other, (exclusively, _)| {
                    *other != host && (is_exclusive || *exclusively)
                });
                rivals.get_or_insert_with(Vec::new).extend(conflicting.map(|(other, _)| other));
                holders.insert(host, (is_exclusive, now + CALLBACK_LEASE));
            }
        }
        rivals
    }

    /// Runs one of a host's operations, on `stripes` in order, under the protocol's locks.
    pub async fn protect<T>(
        &self,
        protocol: Protocol,
        timing: &Arc<Timing>,
        host: usize,
        stripes: Vec<Stripe>,
        writes: bool,
        operation: impl Future<Output = T>,
    ) -> T {
        let (me, server) = (Party::Host(host), Party::LockServer);
        // Nobody waits for an unlock to arrive, but the lock is held until it has.
        let unlock = |to: Party, held: Vec<Held>| {
            let timing = timing.clone();
            tokio::spawn(async move {
                timing.send(me, to, 0).await;
                drop(held);
            });
        };
        let rivals = match protocol {
            Protocol::Unprotected | Protocol::TimestampOrdering => return operation.await,
            Protocol::DeviceLocking => {
                let locking = async { (operation.await, READ_LOCKS.with(RefCell::take)) };
                let (result, held) = READ_LOCKS.scope(RefCell::default(), locking).await;
                held.into_iter().for_each(|held| unlock(Party::Device, vec![held]));
                return result;
            }
            Protocol::ServerLocking => Some(Vec::new()),
            Protocol::CallbackLocking => self.take_over(host, &stripes, writes),
        };
        if let Some(rivals) = &rivals {
            timing.send(me, server, 0).await;
            let call_back = async |rival: Party| {
                timing.send(server, rival, 0).await;
                timing.send(rival, server, 0).await;
            };
            join_all(rivals.iter().copied().map(Party::Host).map(call_back)).await;
        }
        let mut held = Vec::new();
        for stripe in stripes {
            held.push(self.lock((None, stripe), writes).await);
        }
        if rivals.is_some() {
            timing.send(server, me, 0).await;
        }
        let result = operation.await;
        if protocol == Protocol::ServerLocking {
            unlock(server, held);
        }
        result
    }
}

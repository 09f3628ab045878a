//! The snapshot that the log starts from. It has the bytes of a metadata backup.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use stripefs_kv::{Reader, decode, encode};
use stripefs_meta::{Engine, Packer};

use crate::api::{self, CompactionRequest, Compare, Operation, RangeRequest};
use crate::lease::Lease;
use crate::log::{self, PART_BYTES};
use crate::record::{Position, Record};
use crate::{Client, Error, Result};

const HEAD: &str = "head";
const VERSION: u32 = 2;
const PARTS_PER_PAGE: i64 = 16;
/// More commits than any log has after its snapshot.
const COMMITS_PER_IMPORT: u64 = 1 << 40;

/// Names the snapshot in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    version: u32,
    pub position: Position,
    pub bytes: u64,
}

fn start_key(client: &Client, sequence: u64) -> String {
    client.key(format_args!("snapshot/{sequence:020}"))
}

fn stem(client: &Client, position: Position) -> String {
    format!("{}-{:016x}", start_key(client, position.sequence), position.term)
}

impl Head {
    /// With the revision that etcd is at.
    pub async fn read(client: &Client) -> Result<(Self, i64)> {
        let (found, revision) = client.get(client.key(HEAD)).await?;
        let value = found.ok_or(Error::Empty)?.value;
        match decode(&value)? {
            1..=VERSION => Ok((decode(&value)?, revision)),
            other => Err(Error::Version(other)),
        }
    }

    pub fn parts(&self, client: &Client, revision: i64) -> RangeRequest {
        let stem = stem(client, self.position);
        RangeRequest {
            key: format!("{stem}/"),
            range_end: format!("{stem}0"),
            limit: PARTS_PER_PAGE,
            revision,
        }
    }

    /// Stores a snapshot, and makes it the one in use in the same step as `also`.
    pub async fn write(
        lease: &Lease,
        reader: Box<dyn Reader + Send + Sync>,
        position: Position,
        also: Vec<Operation>,
    ) -> Result<Self> {
        let (client, mut packer, mut head) =
            (&*lease.client, Packer::new(reader), Self { version: VERSION, position, bytes: 0 });
        loop {
            let (page, is_last) = packer.next_page()?;
            for part in page.chunks(PART_BYTES) {
                let key = format!("{}/{:016}", stem(client, position), head.bytes);
                lease.write(vec![Operation::put(key, Bytes::copy_from_slice(part), 0)]).await?;
                head.bytes += part.len() as u64;
            }
            if is_last {
                break;
            }
        }
        head.publish(lease, also).await
    }

    /// Has older releases refuse the metadata. This must come before the first commit.
    pub async fn upgrade(self, lease: &Lease) -> Result<Self> {
        if self.version == VERSION {
            Ok(self)
        } else {
            Self { version: VERSION, ..self }.publish(lease, Vec::new()).await
        }
    }

    async fn publish(self, lease: &Lease, mut also: Vec<Operation>) -> Result<Self> {
        let client = &*lease.client;
        // Without the comparison, a copy of this that came late could replace a newer head.
        let unchanged = Compare::modified_at(
            client.key(HEAD),
            client.get(client.key(HEAD)).await?.0.map_or(0, |old| old.mod_revision),
        );
        also.push(Operation::put(client.key(HEAD), encode(&self), 0));
        lease.write_if(vec![unchanged], also).await?;
        if Self::read(client).await?.0 == self { Ok(self) } else { Err(Error::Deposed) }
    }

    /// Deletes all that this snapshot has made needless, and has etcd free the space.
    pub async fn trim(&self, lease: &Lease) -> Result<()> {
        let (client, sequence) = (&*lease.client, self.position.sequence);
        let before =
            |key: fn(&Client, u64) -> String| Operation::delete(key(client, 0), key(client, sequence));
        let revision = lease.write(vec![before(start_key), before(log::start_key)]).await?;
        if let Err(error) = client.call::<_, ()>(api::COMPACT, CompactionRequest { revision }).await {
            tracing::warn!("Cannot compact etcd, which will fill unless something else does: {error}.");
        }
        Ok(())
    }
}

/// Fails if etcd holds metadata for the cluster.
pub async fn check_vacant(client: &Client) -> Result<()> {
    client.get(client.key(HEAD)).await?.0.map_or(Ok(()), |_| Err(Error::Occupied))
}

/// Makes what `source` holds the metadata in etcd. It happens all at once or not at all.
pub async fn import(client: &Arc<Client>, source: &dyn Engine, replaces: bool) -> Result<()> {
    let lease = Lease::seek(client, "an import").await?.ok_or(Error::InUse)?;
    let import = async {
        let least = match Head::read(client).await {
            Ok((old, _)) if replaces => old.position.sequence.saturating_add(COMMITS_PER_IMPORT),
            Ok(_) => return Err(Error::Occupied),
            Err(Error::Empty) => 1,
            Err(error) => return Err(error),
        };
        let (reader, sequence) = source.freeze()?;
        let last = Position { sequence: sequence.max(least), term: lease.id, log_bytes: 0 };
        // A mirror knows that it is on this log's course by the record that it ends in.
        let anchor = Record { first: last.sequence, last, ..Record::default() };
        Head::write(&lease, reader, last, anchor.parts(client)).await?.trim(&lease).await
    };
    let imported = tokio::select! {
        imported = import => imported,
        error = lease.keep() => Err(error),
    };
    lease.give_up().await;
    imported
}

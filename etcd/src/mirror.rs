//! A process's own copy of the metadata. On disk it is never ahead of etcd, and it can be deleted.

use std::sync::Arc;
use std::time::Duration;

use stripefs_kv::disk::Volume;
use stripefs_kv::{
    CHECKPOINT_BYTES, Format, Key, Logging, Owner, Reader, Settings, StorageError, Store, decode, encode,
};
use stripefs_meta::Unpacker;
use stripefs_wire::ClusterId;
use tokio::time::sleep;

use crate::lease::Lease;
use crate::log;
use crate::record::Position;
use crate::snapshot::Head;
use crate::{Client, Error, EtcdEngine, Result, Tenure};

const FORMAT: Format = Format { magic: *b"SFSMIRRO", version: 2 };
const FOLLOW_INTERVAL: Duration = Duration::from_millis(200);

pub struct Mirror {
    client: Arc<Client>,
    volume: Arc<dyn Volume>,
    settings: Settings,
    /// `None` until it has been loaded.
    store: Option<Arc<Store>>,
    /// It has been checked against the log since this start.
    is_on_course: bool,
}

/// A table that the namespace does not use.
pub fn position_key() -> Key {
    Key::table(b'p')
}

pub fn position_of(reader: &dyn Reader) -> std::result::Result<Option<Position>, StorageError> {
    reader.get(&position_key())?.map(|value| decode(&value)).transpose()
}

async fn commit(
    store: &Arc<Store>,
    changes: impl IntoIterator<Item = (Key, Option<Vec<u8>>)>,
    position: Option<Position>,
) -> Result<()> {
    {
        let mut txn = store.begin()?;
        for (key, value) in changes.into_iter().filter(|(key, _)| *key != position_key()) {
            match value {
                Some(value) => txn.put(key, value.into()),
                None => txn.delete(key),
            }
        }
        position.inspect(|position| txn.put(position_key(), encode(position)));
        txn.commit()?;
    }
    if store.is_backlogged() {
        store.sync(|| Ok(())).await?;
    }
    Ok(())
}

impl Mirror {
    pub fn open(client: Arc<Client>, volume: Arc<dyn Volume>, cluster: ClusterId) -> Self {
        let owner = Owner { cluster: cluster.0, member: u64::MAX };
        let settings =
            Settings { format: FORMAT, owner, logging: Logging::AtSync, checkpoint_bytes: CHECKPOINT_BYTES };
        let store = Store::open(volume.clone(), settings)
            .inspect_err(|error| tracing::info!("The mirror will be made anew: {error}."));
        Self { client, volume, settings, store: store.ok(), is_on_course: false }
    }

    /// Follows the log until this process can lead. `name` tells others who does.
    pub async fn take_over(mut self, name: &str) -> Result<(EtcdEngine, Tenure)> {
        let mut last_error = None;
        loop {
            let error = match self.try_to_lead(name).await {
                Ok(Some(leading)) => return Ok(leading),
                Ok(None) => None,
                Err(
                    error @ (Error::Version(_) | Error::Unsettled(_) | Error::Storage(StorageError::Io(_))),
                ) => return Err(error),
                Err(error) => Some(error),
            };
            if let Some(error) = error.as_ref().filter(|_| error != last_error) {
                tracing::warn!("Cannot follow the metadata, and will try again: {error}.");
            }
            last_error = error;
            sleep(FOLLOW_INTERVAL).await;
        }
    }

    async fn try_to_lead(&mut self, name: &str) -> Result<Option<(EtcdEngine, Tenure)>> {
        self.catch_up().await?;
        let Some(lease) = Lease::seek(&self.client, name).await? else { return Ok(None) };
        // Only now has the last leader written all that it ever will.
        self.is_on_course = false;
        let caught_up = tokio::select! {
            caught_up = async {
                let (store, head) = self.catch_up().await?;
                Ok((store, head.upgrade(&lease).await?))
            } => caught_up,
            error = lease.keep() => Err(error),
        };
        match caught_up {
            Ok((store, head)) => EtcdEngine::start(store, lease, head).map(Some),
            Err(error) => {
                lease.give_up().await;
                Err(Error::Unsettled(error.to_string()))
            }
        }
    }

    async fn catch_up(&mut self) -> Result<(Arc<Store>, Head)> {
        let (head, revision) = Head::read(&self.client).await?;
        if let Some(store) = self.store.clone() {
            match self.follow(&store, head, revision).await {
                Err(Error::Gap | Error::Storage(StorageError::Damaged(_))) => {}
                followed => return followed.map(|()| (store, head)),
            }
        }
        (self.store, self.is_on_course) = (None, false);
        let store = self.load(head, revision).await?;
        self.store = Some(store.clone());
        self.follow(&store, head, revision).await.map(|()| (store, head))
    }

    async fn load(&self, head: Head, revision: i64) -> Result<Arc<Store>> {
        tracing::info!("Loading {} bytes of metadata from etcd.", head.bytes);
        Store::create(&*self.volume, self.settings, fastrand::u32(..))?;
        let store = Store::open(self.volume.clone(), self.settings)?;
        let (mut unread, mut unpacker) = (head.parts(&self.client, revision), Unpacker::default());
        while let parts @ [_, ..] = &self.client.next_page(&mut unread).await?[..] {
            for part in parts {
                let entries = unpacker.feed(&part.value)?;
                commit(&store, entries.into_iter().map(|(key, value)| (key, Some(value))), None).await?;
            }
        }
        unpacker.finish()?;
        commit(&store, [], Some(head.position)).await.map(|()| store)
    }

    async fn follow(&mut self, store: &Arc<Store>, head: Head, revision: i64) -> Result<()> {
        let mut at = position_of(&*store.begin()?)?.ok_or(Error::Gap)?;
        let mut records =
            log::Reader::new(&self.client, at.sequence.saturating_add(self.is_on_course.into()), revision);
        while let Some(record) = records.next().await? {
            // Commits can be applied again, so a mirror may stand in the middle of a record.
            let fits = match self.is_on_course {
                true => record.first.checked_sub(1) == Some(at.sequence) && record.earlier_term == at.term,
                false => record.first <= at.sequence && record.last.term == at.term,
            };
            if !fits {
                return Err(Error::Gap);
            }
            (at, self.is_on_course) = (record.last, true);
            commit(store, record.changes, Some(at)).await?;
        }
        if !self.is_on_course || at.sequence < head.position.sequence {
            return Err(Error::Gap);
        }
        Ok(store.sync(|| Ok(())).await?)
    }
}

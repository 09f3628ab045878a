//! Simulated disks for the checks to damage. Each is made once, and copied for every input.

use std::sync::{Arc, LazyLock};

use stripefs_kv::disk::{SimulatedVolume, Volume};
use stripefs_kv::{Format, Key, Logging, Owner, Reader, Settings, StorageError, Store, decode, encode};
use stripefs_meta::RedbEngine;

use crate::samples::{self, CHECKPOINT_BYTES, CLUSTER};
use crate::services::{self, block_on};

pub const LABEL_BYTES: u64 = 4096;
pub const SALT: u32 = 0x5a17;
pub const NODE_STORE: Settings = settings(*b"SFSNODEX", 0);
pub const META_STORE: Settings = settings(*b"SFSMETAX", u64::MAX);
const FILES: [&str; 7] = ["index", "journal-0", "journal-1", "blocks-0", "backup-0", "backup-1", "changes-0"];

const fn settings(magic: [u8; 8], member: u64) -> Settings {
    Settings {
        format: Format { magic, version: 2 },
        owner: Owner { cluster: CLUSTER.0, member },
        logging: Logging::AtCommit,
        checkpoint_bytes: CHECKPOINT_BYTES,
    }
}

/// A key and its value.
pub type Entry = [Vec<u8>; 2];

pub struct Image(Vec<(&'static str, Vec<u8>)>);

pub static EMPTY_STORE: LazyLock<Image> = LazyLock::new(|| {
    let volume = SimulatedVolume::new(0);
    RedbEngine::create(&volume, CLUSTER, CHECKPOINT_BYTES, SALT).unwrap();
    Image::of(&volume)
});

pub static NEW_NODE: LazyLock<Image> = LazyLock::new(|| {
    let volume = SimulatedVolume::new(0);
    block_on(samples::create_node(&volume));
    Image::of(&volume)
});

pub static NEW_META: LazyLock<Image> = LazyLock::new(|| {
    let volume = EMPTY_STORE.copy();
    block_on(samples::format_meta(&volume));
    Image::of(&volume)
});

/// With a record in every table.
pub static USED_NODE: LazyLock<Image> = LazyLock::new(|| {
    let volume = NEW_NODE.copy();
    assert!(services::ask_node(&volume, &samples::filling_a_node()));
    Image::of(&volume)
});

pub static USED_META: LazyLock<Image> = LazyLock::new(|| {
    let volume = NEW_META.copy();
    assert!(services::ask_meta(&volume, &samples::filling_the_metadata()));
    Image::of(&volume)
});

impl Image {
    pub fn of(volume: &SimulatedVolume) -> Self {
        Self(FILES.into_iter().filter_map(|name| Some((name, read(volume, name)?))).collect())
    }

    pub fn copy(&self) -> SimulatedVolume {
        let volume = SimulatedVolume::new(0);
        for (name, bytes) in &self.0 {
            let file = volume.create(name).unwrap();
            file.write_at(0, bytes).and_then(|()| file.sync()).unwrap();
        }
        volume
    }
}

pub fn read(volume: &SimulatedVolume, name: &str) -> Option<Vec<u8>> {
    let file = volume.open(name).unwrap()?;
    let mut bytes = vec![0; file.size().unwrap() as usize];
    file.read_at(0, &mut bytes).unwrap();
    Some(bytes)
}

pub fn overwrite(volume: &SimulatedVolume, name: &str, offset: u64, bytes: &[u8]) {
    volume.open(name).unwrap().expect("the file exists").write_at(offset, bytes).unwrap();
}

/// Opens the store, and returns its keys and values.
pub fn entries(volume: &SimulatedVolume, settings: Settings) -> Result<Vec<Entry>, StorageError> {
    let store = Store::open(Arc::new(volume.clone()), settings)?;
    let (reader, _) = store.freeze()?;
    let found = Reader::scan(&*reader, Key::table(0)..Key::table(u8::MAX), usize::MAX)?;
    found.into_iter().map(|(key, value)| Ok([decode(&encode(&key))?, value.into()])).collect()
}

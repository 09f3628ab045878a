//! Records in an index whose checksums are right and whose contents are not.
//!
//! The input's parts are keys and values in turn. They go into a used store, which is then started
//! and asked about all that it holds.

use std::sync::Arc;

use bytes::Bytes;
use stripefs_kv::disk::SimulatedVolume;
use stripefs_kv::{Key, Settings, Store};

use crate::volumes::{Image, META_STORE, NODE_STORE, USED_META, USED_NODE};
use crate::{input, samples, services};

pub const CLUSTER_KEY: &[u8] = b"m";

fn with_records<'a>(
    image: &Image,
    settings: Settings,
    records: impl IntoIterator<Item = &'a [&'a [u8]; 2]>,
) -> SimulatedVolume {
    let volume = image.copy();
    let store = Store::open(Arc::new(volume.clone()), settings).unwrap();
    let mut txn = store.begin().unwrap();
    for [key, value] in records {
        if let Some((table, rest)) = key.split_first() {
            txn.put(Key::table(*table).bytes(rest), Bytes::copy_from_slice(value));
        }
    }
    txn.commit().unwrap();
    volume
}

pub fn node(input: &[u8]) -> bool {
    let volume = with_records(&USED_NODE, NODE_STORE, input::parts(input).as_chunks().0);
    services::ask_node(&volume, &samples::probing_a_node(2))
}

pub fn namespace(input: &[u8]) -> bool {
    let parts = input::parts(input);
    let records = parts.as_chunks().0.iter().filter(|[key, _]| *key != CLUSTER_KEY);
    services::ask_meta(&with_records(&USED_META, META_STORE, records), &samples::probing_the_metadata())
}

/// The input is the value alone.
pub fn cluster(input: &[u8]) -> bool {
    let volume = with_records(&USED_META, META_STORE, &[[CLUSTER_KEY, input]]);
    services::ask_meta(&volume, &samples::probing_the_metadata())
}

//! Inputs that once caused a panic, a hang or an allocation without bound. Records are written as
//! tuples of their fields, since their types are private.

use stripefs_decoders::input::join;
use stripefs_decoders::*;
use stripefs_kv::{Decode, Encode, RecordFormat, decode, encode};
use stripefs_meta::Cluster;
use stripefs_wire::meta::Attributes;

fn key(table: u8, numbers: &[u64]) -> Vec<u8> {
    [table].into_iter().chain(numbers.iter().flat_map(|number| number.to_be_bytes())).collect()
}

fn record(key: &[u8], value: impl serde::Serialize) -> Vec<u8> {
    join([key, &encode(&value)])
}

fn cluster_with<Format: RecordFormat>(change: impl FnOnce(&mut Cluster)) -> Vec<u8>
where
    Cluster: Encode<Format> + Decode<Format>,
{
    let mut cluster = Format::decode(&(CLUSTER_RECORD.samples)()[0]).unwrap();
    change(&mut cluster);
    Format::encode(&cluster).into()
}

#[test]
fn a_backup_with_an_impossible_cluster_record_is_refused() {
    let crowd = |cluster: &mut Cluster| {
        cluster.map.nodes.resize(5000, cluster.map.nodes[0].clone());
        cluster.standings.resize(5000, Default::default());
    };
    let restores = |cluster: Vec<u8>| {
        // The sample without its empty last page, then a page that replaces its cluster record.
        let mut pages = (BACKUP_PAGES.samples)().remove(0);
        pages.pop();
        pages.extend(join([&encode(&vec![(key(b'm', &[]), cluster)])[..], &[0]]));
        BACKUP_PAGES.check(&pages)
    };
    assert!(restores(cluster_with(|_| ())));
    for cluster in [
        cluster_with(|cluster| cluster.standings.clear()),
        cluster_with(|cluster| cluster.map.epoch.0 = u64::MAX),
        cluster_with(crowd),
    ] {
        assert!(!restores(cluster));
    }
}

/// With its last cursor.
type Inode = (Attributes, u64);

fn inode_with(number: u64, change: impl FnOnce(&mut Inode)) -> Vec<u8> {
    let (key, samples) = (key(b'i', &[number]), (NAMESPACE_RECORDS.samples)());
    let start = join([&key[..], &[]]);
    let mut inode =
        decode(samples.iter().find_map(|sample| sample.strip_prefix(&start[..])).unwrap()).unwrap();
    change(&mut inode);
    record(&key, inode)
}

#[test]
fn counts_that_would_overflow_are_damage() {
    for input in [
        record(b"c", [6, u64::MAX, 5, 1, 0]),
        record(b"c", [6, 9, 5, u64::MAX, 0]),
        inode_with(2, |(attributes, ..)| attributes.revision = u64::MAX),
        inode_with(1, |(_, last_cursor)| *last_cursor = u64::MAX),
    ] {
        assert!(!NAMESPACE_RECORDS.check(&input));
    }
}

#[test]
fn a_directory_that_is_its_own_ancestor_fails_a_rename() {
    assert!(
        !NAMESPACE_RECORDS
            .check(&inode_with(3, |(attributes, _)| attributes.parent = Some(attributes.inode)))
    );
}

#[test]
fn a_key_that_is_too_long_does_not_hold_up_a_sweep() {
    assert!(NAMESPACE_RECORDS.check(&record(&key(b'o', &[99, 1]), ())));
}

#[test]
fn a_key_that_is_too_long_does_not_hold_up_a_node() {
    assert!(NODE_RECORDS.check(&record(&key(b's', &[99, 1, 2, 3]), ())));
}

#[test]
fn owner_counts_outside_their_chunk_are_damage() {
    assert!(!NODE_RECORDS.check(&record(&key(b'o', &[u64::MAX]), vec![(256_u16, 1_u16)])));
    assert!(!NODE_RECORDS.check(&record(&key(b'o', &[0]), vec![(u16::MAX, 1_u16); 200])));
}

/// Rows 4 to 5 of object 2, unless `end_row` says otherwise, with one checksum.
fn extent(end_row: u64, address: u64) -> Vec<u8> {
    let blocks = (2_u8, address, vec![(1_u64, 1_u64)], vec![0_u32]);
    record(&key(b'b', &[2, 5]), ([4, end_row], [1_u64, 1], blocks, None::<u8>))
}

#[test]
fn reading_an_address_past_the_last_file_makes_no_files() {
    assert!(NODE_RECORDS.check(&extent(5, 1)));
    assert!(!NODE_RECORDS.check(&extent(5, 1 << 40)));
}

#[test]
fn an_impossible_extent_is_damage() {
    assert!(!NODE_RECORDS.check(&extent(9, 1)));
    assert!(!NODE_RECORDS.check(&extent(5, u64::MAX)));
}

#[test]
fn owner_counts_past_the_last_file_are_damage() {
    assert!(!NODE_RECORDS.check(&record(&key(b'o', &[1 << 22]), vec![(256_u16, 1_u16)])));
}

#[test]
fn an_epoch_that_would_overflow_is_damage() {
    assert!(!CLUSTER_RECORD.check(&cluster_with(|cluster| cluster.map.epoch.0 = u64::MAX)));
}

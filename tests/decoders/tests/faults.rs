//! Inputs that once caused a panic, a hang or an allocation without bound. Records are written as
//! tuples of their fields, since their types are private.

use stripefs_decoders::input::join;
use stripefs_decoders::*;
use stripefs_kv::encode;

fn key(table: u8, numbers: &[u64]) -> Vec<u8> {
    [table].into_iter().chain(numbers.iter().flat_map(|number| number.to_be_bytes())).collect()
}

fn record(key: &[u8], value: impl serde::Serialize) -> Vec<u8> {
    join([key, &encode(&value)])
}

#[test]
fn a_key_that_is_too_long_does_not_hold_up_a_sweep() {
    assert!(NAMESPACE_RECORDS.check(&record(&key(b'o', &[99, 1]), ())));
}

#[test]
fn owner_counts_outside_their_chunk_are_damage() {
    assert!(!NODE_RECORDS.check(&record(&key(b'o', &[u64::MAX]), vec![(256_u16, 1_u16)])));
    assert!(!NODE_RECORDS.check(&record(&key(b'o', &[0]), vec![(u16::MAX, 1_u16); 200])));
}

/// Rows 4 to 5 of object 2, unless `end_row` says otherwise, with one checksum.
fn extent(end_row: u64, address: u64) -> Vec<u8> {
    let blocks = (2_u8, address, vec![(1_u64, 1_u64)], vec![0_u32]);
    record(&key(b'b', &[2, 5]), ([4, end_row], [1_u64, 1], blocks))
}

#[test]
fn reading_an_address_past_the_last_file_makes_no_files() {
    assert!(NODE_RECORDS.check(&extent(5, 1)));
    assert!(!NODE_RECORDS.check(&extent(5, 1 << 40)));
}

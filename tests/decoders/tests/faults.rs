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
fn owner_counts_outside_their_chunk_are_damage() {
    assert!(!NODE_RECORDS.check(&record(&key(b'o', &[u64::MAX]), vec![(256_u16, 1_u16)])));
    assert!(!NODE_RECORDS.check(&record(&key(b'o', &[0]), vec![(u16::MAX, 1_u16); 200])));
}

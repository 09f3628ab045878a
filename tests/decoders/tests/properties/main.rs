//! Runs each check on its samples, on seeded mutations of them, and on random bytes.

mod mutation;

use std::panic::catch_unwind;

use stripefs_decoders::*;

/// An optimized build has time for more cases, and a soak for many more.
fn case_count(in_debug_build: u64) -> u64 {
    let soak = if std::env::var_os("SOAK").is_some() { 50 } else { 1 };
    in_debug_build * soak * if cfg!(debug_assertions) { 1 } else { 10 }
}

fn holds(decoder: Decoder, cases: u64) {
    let samples = (decoder.samples)();
    for sample in &samples {
        assert!(decoder.check(sample), "a sample is refused: b\"{}\"", sample.escape_ascii());
    }
    let (mut refused, mut failures) = (0, Vec::new());
    for seed in 0..case_count(cases) {
        let input = mutation::input(seed, &samples);
        match catch_unwind(|| decoder.check(&input)) {
            Ok(is_accepted) => refused += u64::from(!is_accepted),
            Err(_) => failures.push(format!("seed {seed}: b\"{}\"", input.escape_ascii())),
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    assert!(refused > 0, "no damage reached the decoder");
}

macro_rules! properties {
    ($($(#[$attribute:meta])* $test:ident: $decoder:ident, $cases:literal;)*) => {
        $(#[test]
        $(#[$attribute])*
        fn $test() {
            holds($decoder, $cases);
        })*

        #[test]
        fn every_decoder_has_a_property_test_and_a_fuzz_target() {
            let (tested, manifest) = ([$($decoder.name()),*], include_str!("../../../fuzz/Cargo.toml"));
            for name in ALL.iter().map(Decoder::name) {
                assert!(tested.contains(&name), "{name} has no property test");
                assert!(manifest.contains(&format!("/{name}.rs")), "{name} has no fuzz target");
            }
        }
    };
}

properties! {
    frame_lengths: FRAME_LENGTHS, 5000;
    node_request: NODE_REQUEST, 5000;
    node_reply: NODE_REPLY, 5000;
    meta_request: META_REQUEST, 5000;
    meta_reply: META_REPLY, 5000;
    site_request: SITE_REQUEST, 5000;
    site_reply: SITE_REPLY, 5000;
    read_replies: READ_REPLIES, 2000;
    mend_replies: MEND_REPLIES, 2000;
    node_service: NODE_SERVICE, 40;
    meta_service: META_SERVICE, 40;
    site_service: SITE_SERVICE, 100;
    label: LABEL, 2000;
    journal: JOURNAL, 30;
    index_file: INDEX_FILE, 40;
    node_records: NODE_RECORDS, 40;
    namespace_records: NAMESPACE_RECORDS, 50;
    cluster_record: CLUSTER_RECORD, 40;
    backup_pages: BACKUP_PAGES, 40;
    backup_seal: BACKUP_SEAL, 20;
    etcd_record: ETCD_RECORD, 2000;
    layout_spec: LAYOUT_SPEC, 2000;
    credentials: CREDENTIALS, 200;
    cluster_config: CLUSTER_CONFIG, 1000;
}

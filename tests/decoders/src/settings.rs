//! Layouts, credentials and `cluster.toml`.

use stripefs_kv::decode;
use stripefs_layout::Layout;
use stripefs_wire::Identity;
use stripefs_wire::credentials::Credentials;
use stripefs_wire::meta::MAX_FILE_BYTES;
use stripefs_wire::quic::QuicClient;

use crate::config::Config;
use crate::input;

pub const CREDENTIAL_FILES: [&str; 3] = ["ca.pem", "client.pem", "client.key"];

pub fn layout_spec(input: &[u8]) -> bool {
    let Some(layout) = decode(input).ok().and_then(|spec| Layout::from_spec(spec).ok()) else { return false };
    for stripe in [0, 1, layout.width() as u64, MAX_FILE_BYTES / layout.stripe_bytes()] {
        let mut slots: Vec<_> =
            (0..layout.positions()).map(|position| layout.slot(stripe, position)).collect();
        slots.sort_unstable();
        assert!(slots.is_sorted_by(|one, next| one < next), "two positions share a slot");
        assert!(slots.iter().all(|slot| *slot < layout.width()));
    }
    assert!(!layout.example_graphs().is_empty());
    true
}

/// The input's parts are the files. Nothing is dialled.
pub fn credentials(input: &[u8]) -> bool {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in CREDENTIAL_FILES.into_iter().zip(input::parts(input)) {
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    Credentials::load(folder.path(), Identity::Client).is_ok_and(|loaded| QuicClient::new(loaded).is_ok())
}

pub fn cluster_config(input: &[u8]) -> bool {
    let Ok(config) = Config::parse(&String::from_utf8_lossy(input)) else { return false };
    assert_eq!(Config::parse(&config.text()).unwrap(), config);
    true
}

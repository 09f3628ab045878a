//! One check for each decoder of bytes from the wire or a disk. The property tests in this crate and
//! the fuzz targets in `tests/fuzz` both run them.

mod allocation;
mod backups;
mod decoder;
mod frames;
pub mod input;
mod records;
mod replies;
mod samples;
mod services;
mod settings;
mod sites;
mod stores;
mod volumes;

// `tools` has no library, so its parser is compiled here too, with what it takes from its crate.
#[allow(dead_code)]
#[path = "../../../tools/src/address.rs"]
mod address;
#[allow(dead_code)]
#[path = "../../../tools/src/local/config.rs"]
mod config;
#[allow(dead_code)]
#[path = "../../../tools/src/units.rs"]
mod units;

// Depending on its crate would bring in all of gRPC.
#[allow(dead_code)]
#[path = "../../../etcd/src/record.rs"]
mod etcd_record;

pub use decoder::Decoder;

const KIB: usize = 1 << 10;
/// A simulated disk's files are in memory, and so count as allocation.
const STORE_BYTES: usize = 24 << 20;

macro_rules! decoders {
    ($($name:ident: $decode:path, $samples:path, $fixed_bytes:expr;)*) => {
        $(pub const $name: Decoder = Decoder {
            name: stringify!($name),
            decode: $decode,
            samples: $samples,
            fixed_bytes: $fixed_bytes,
        };)*
        pub const ALL: &[Decoder] = &[$($name),*];
    };
}

decoders! {
    FRAME_LENGTHS: frames::lengths, samples::frame_lengths, 0;
    NODE_REQUEST: frames::node_request, samples::node_request_frames, 4 * KIB;
    NODE_REPLY: frames::node_reply, samples::node_reply_frames, 4 * KIB;
    META_REQUEST: frames::meta_request, samples::meta_request_frames, 4 * KIB;
    META_REPLY: frames::meta_reply, samples::meta_reply_frames, 4 * KIB;
    SITE_REQUEST: frames::site_request, sites::request_frames, 16 * KIB;
    SITE_REPLY: frames::site_reply, sites::reply_frames, 16 * KIB;
    READ_REPLIES: replies::read, samples::stripe_replies, 4096 * KIB;
    MEND_REPLIES: replies::mend, samples::stripe_replies, 4096 * KIB;
    NODE_SERVICE: services::node, samples::node_scripts, STORE_BYTES;
    META_SERVICE: services::meta, samples::meta_scripts, STORE_BYTES;
    SITE_SERVICE: sites::service, sites::scripts, STORE_BYTES;
    LABEL: stores::label, samples::labels, 64 * KIB;
    JOURNAL: stores::journal, samples::journals, STORE_BYTES;
    INDEX_FILE: stores::index_file, samples::index_damage, STORE_BYTES;
    NODE_RECORDS: records::node, samples::node_records, STORE_BYTES;
    NAMESPACE_RECORDS: records::namespace, samples::namespace_records, STORE_BYTES;
    CLUSTER_RECORD: records::cluster, samples::cluster_records, STORE_BYTES;
    BACKUP_PAGES: backups::pages, samples::backup_pages, STORE_BYTES;
    BACKUP_SEAL: backups::seal, samples::backup_seals, STORE_BYTES;
    ETCD_RECORD: backups::etcd_record, samples::etcd_records, 4 * KIB;
    LAYOUT_SPEC: settings::layout_spec, samples::layout_specs, 256 * KIB;
    CREDENTIALS: settings::credentials, samples::credentials, 256 * KIB;
    CLUSTER_CONFIG: settings::cluster_config, samples::cluster_configs, 64 * KIB;
}

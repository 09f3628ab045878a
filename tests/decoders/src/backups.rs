//! Copies of the metadata: a backup's pages, the seal that a node puts on them, and etcd's log.

use std::collections::BTreeMap;

use crc_fast::crc32_iscsi;
use stripefs_kv::Key;
use stripefs_meta::{Engine, Restore, Survey, Testimony};
use stripefs_wire::label::{Label, ObjectFacts, SizeNote};
use stripefs_wire::marks::{Mark, PeerMarks};
use stripefs_wire::meta::Time;
use stripefs_wire::{Boot, Epoch, NodeId, ObjectId};

use crate::etcd_record::Record;
use crate::volumes::{self, EMPTY_STORE, LABEL_BYTES, USED_NODE};
use crate::{input, samples, services};

/// Small and odd, so that pages and their headers arrive in pieces.
const FEED_BYTES: usize = 61;

pub fn page(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32).to_le_bytes(), &crc32_iscsi(body).to_le_bytes(), body].concat()
}

/// When sealed, each part of the input is a page's body.
pub fn pages(input: &[u8]) -> bool {
    let bytes = match input::sealing(input) {
        (true, bodies) => input::parts(bodies).into_iter().flat_map(page).collect(),
        (false, bytes) => bytes.to_vec(),
    };
    let volume = EMPTY_STORE.copy();
    let restored = services::block_on(async {
        let engine = samples::open_engine(&volume)?;
        let mut restore = Restore::new(&engine);
        for piece in bytes.chunks(FEED_BYTES) {
            restore.feed(piece).await.ok()?;
        }
        // The same pages stand in for the changes since.
        restore.feed_changes(&bytes).await.ok()?;
        // The nodes' answers come from the wire, so they too are as high as can be.
        let facts = |object| {
            let [writer, content_revision, cuts, size] = [u64::MAX; 4];
            let note = SizeNote { writer, content_revision, cuts, size };
            let label = Some(Label { placement: samples::placement(), note });
            let mut testimony = Testimony::default();
            testimony.hear(ObjectFacts { object, label, writer });
            (object, testimony)
        };
        let survey = Survey {
            boots: BTreeMap::from([(NodeId(0), Boot(u64::MAX))]),
            epoch: Epoch(u64::MAX),
            marks: vec![PeerMarks {
                metadata: Mark { start: u64::MAX, ..Mark::default() },
                ..Default::default()
            }],
            objects: [2, 1 << 20, u64::MAX].map(ObjectId).map(facts).into(),
            ..Survey::default()
        };
        restore.finish(&survey, Time::default()).await.ok()?;
        // There is no healer here, and writers would wait for it to check the files.
        {
            let mut txn = engine.begin().ok()?;
            let unchecked = txn.scan(Key::table(b'j').prefixed(), usize::MAX).ok()?;
            unchecked.into_iter().for_each(|(key, _)| txn.delete(key));
            txn.commit().ok()?;
        }
        engine.sync().await.ok()
    });
    restored.is_some() && services::ask_meta(&volume, &samples::probing_a_restore())
}

pub fn seal(input: &[u8]) -> bool {
    let bytes = with_checksum_if_sealed(input);
    let volume = USED_NODE.copy();
    volumes::overwrite(&volume, "backup-0", LABEL_BYTES, &bytes);
    services::ask_node(&volume, &samples::reading_a_backup(2))
}

pub fn etcd_record(input: &[u8]) -> bool {
    Record::unseal(&with_checksum_if_sealed(input)).is_ok()
}

fn with_checksum_if_sealed(input: &[u8]) -> Vec<u8> {
    match input::sealing(input) {
        (true, fields) => [fields, &crc32_iscsi(fields).to_le_bytes()].concat(),
        (false, bytes) => bytes.to_vec(),
    }
}

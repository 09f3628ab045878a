//! The files of the key-value store: labels, the journal and the index.

use std::sync::LazyLock;

use crc_fast::crc32_iscsi;
use stripefs_kv::Format;
use stripefs_kv::disk::{SimulatedVolume, Volume};

use crate::input;
use crate::volumes::{self, EMPTY_STORE, LABEL_BYTES, META_STORE, SALT, USED_META};

const LABEL_FIELD_BYTES: usize = 28;

/// The first bytes of a label, through its checksum.
pub fn right_label() -> Vec<u8> {
    label_of(META_STORE.format)
}

fn label_of(format: Format) -> Vec<u8> {
    let volume = SimulatedVolume::new(0);
    format.create(&volume, "file", META_STORE.owner).unwrap();
    volumes::read(&volume, "file").unwrap()[..LABEL_FIELD_BYTES + 4].to_vec()
}

pub fn label(input: &[u8]) -> bool {
    let (is_sealed, bytes) = input::sealing(input);
    let mut bytes = bytes.to_vec();
    // Shorter inputs stand for files that were cut off.
    if bytes.len() >= LABEL_FIELD_BYTES {
        if is_sealed {
            bytes.truncate(LABEL_FIELD_BYTES);
            bytes.extend(crc32_iscsi(&bytes).to_le_bytes());
        }
        bytes.resize(LABEL_BYTES as usize, 0);
    }
    let volume = SimulatedVolume::new(0);
    volume.create("file").unwrap().write_at(0, &bytes).unwrap();
    let is_accepted = META_STORE.format.open(&volume, "file", META_STORE.owner).is_ok();
    // An upgrade that is cut short leaves bytes of both versions.
    let (new, old) = (right_label(), label_of(Format { version: 1, ..META_STORE.format }));
    let is_of_either = |at: usize| bytes[at] == new[at] || bytes[at] == old[at];
    assert_eq!(is_accepted, bytes.len() >= LABEL_BYTES as usize && (0..new.len()).all(is_of_either));
    is_accepted
}

/// `fields` is a record from its generation on.
pub fn journal_record(fields: &[u8]) -> Vec<u8> {
    let body_bytes = fields.len().saturating_sub(3 * size_of::<u64>()) as u32;
    let guarded = [&body_bytes.to_le_bytes(), fields].concat();
    let mut record = [b"SFJR", &(crc32_iscsi(&guarded) ^ SALT).to_le_bytes(), &guarded[..]].concat();
    record.resize(record.len().next_multiple_of(8), 0);
    record
}

/// When sealed, each part of the input is a record.
pub fn journal(input: &[u8]) -> bool {
    let bytes = match input::sealing(input) {
        (true, records) => input::parts(records).into_iter().flat_map(journal_record).collect(),
        (false, bytes) => bytes.to_vec(),
    };
    let volume = EMPTY_STORE.copy();
    volumes::overwrite(&volume, "journal-0", LABEL_BYTES, &bytes);
    let Ok(replayed) = volumes::entries(&volume, META_STORE) else { return false };
    !replayed.is_empty()
}

/// Each four bytes of input pick a byte of the index, and the bits of it to flip.
pub fn index_file(input: &[u8]) -> bool {
    /// Most of the file is unused, so the places to pick from are the words that are not zero.
    static INTACT: LazyLock<(volumes::Image, Vec<usize>, Vec<volumes::Entry>)> = LazyLock::new(|| {
        let volume = USED_META.copy();
        let entries = volumes::entries(&volume, META_STORE).unwrap();
        let index = volumes::read(&volume, "index").unwrap();
        let is_used = |word: &usize| index[*word..][..8] != [0; 8];
        let words = (LABEL_BYTES as usize..index.len()).step_by(8).filter(is_used);
        (volumes::Image::of(&volume), words.flat_map(|word| word..word + 8).collect(), entries)
    });
    let (image, places, entries) = &*INTACT;
    let volume = image.copy();
    let file = volume.open("index").unwrap().unwrap();
    for [low, middle, high, bits] in input.as_chunks().0 {
        let place = places[u32::from_le_bytes([*low, *middle, *high, 0]) as usize % places.len()] as u64;
        let mut byte = [0];
        file.read_at(place, &mut byte).and_then(|()| file.write_at(place, &[byte[0] ^ bits])).unwrap();
    }
    let Ok(found) = volumes::entries(&volume, META_STORE) else { return false };
    assert!(found == *entries, "a damaged index opened with other entries");
    true
}

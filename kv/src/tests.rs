use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use crate::disk::{SimulatedVolume, Volume};
use crate::*;

type Model = BTreeMap<Key, Bytes>;

fn settings(logging: Logging) -> Settings {
    let format = Format { magic: *b"TESTTEST", version: 1 };
    Settings { format, owner: Owner { cluster: 1, member: 2 }, logging, checkpoint_bytes: 2048 }
}

fn new_volume(seed: u64) -> SimulatedVolume {
    let volume = SimulatedVolume::new(seed);
    Store::create(&volume, settings(Logging::AtSync), 7).unwrap();
    volume
}

fn open(volume: &SimulatedVolume, logging: Logging) -> Result<Arc<Store>, StorageError> {
    Store::open(Arc::new(volume.clone()), settings(logging))
}

fn contents(store: &Store) -> Model {
    store.begin().unwrap().scan(Key::table(1).prefixed(), usize::MAX).unwrap().into_iter().collect()
}

fn commit_random_changes(
    store: &Store,
    model: &mut Model,
    random: &mut fastrand::Rng,
) -> Result<(), StorageError> {
    let key = |random: &mut fastrand::Rng| Key::table(1).number(random.u64(..40));
    let mut transaction = store.begin()?;
    for _ in 0..random.usize(1..4) {
        let (key, value) = (key(random), Bytes::from(vec![random.u8(..); random.usize(..300)]));
        if random.bool() {
            model.insert(key.clone(), value.clone());
            transaction.put(key, value);
        } else {
            model.remove(&key);
            transaction.delete(key);
        }
    }
    let (from, limit) = (key(random), random.usize(..10));
    let expected: Vec<_> =
        model.range(&from..).take(limit).map(|(key, value)| (key.clone(), value.clone())).collect();
    assert_eq!(transaction.get(&from)?.as_ref(), model.get(&from));
    assert_eq!(transaction.scan(from..Key::table(2), limit)?, expected);
    transaction.commit()
}

#[tokio::test(start_paused = true)]
async fn after_any_crash_the_store_holds_a_prefix_that_includes_all_that_was_synced() {
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let logging = if random.bool() { Logging::AtCommit } else { Logging::AtSync };
        let mut volume = new_volume(seed);
        let mut allowed = vec![Model::new()];
        for _ in 0..5 {
            let store = open(&volume, logging).unwrap_or_else(|error| panic!("seed {seed}: {error}"));
            let mut model = contents(&store);
            assert!(allowed.contains(&model), "seed {seed}");
            allowed = vec![model.clone()];
            let only_the_process_dies = random.bool();
            volume.stop_after(random.u64(..120));
            loop {
                let committed = commit_random_changes(&store, &mut model, &mut random);
                allowed.push(model.clone());
                let syncs = random.u8(..4) == 0;
                if committed.is_err() || syncs && store.sync(|| Ok(())).await.is_err() {
                    break;
                }
                if syncs || only_the_process_dies && logging == Logging::AtCommit {
                    allowed = vec![model.clone()];
                }
            }
            volume = if only_the_process_dies { volume.kill_process() } else { volume.lose_power() };
        }
    }
}

#[tokio::test(start_paused = true)]
async fn rot_in_a_synced_record_is_reported() {
    let volume = new_volume(0);
    let store = open(&volume, Logging::AtSync).unwrap();
    for number in 0..2 {
        let mut transaction = store.begin().unwrap();
        transaction.put(Key::table(1).number(number), encode(&number));
        transaction.commit().unwrap();
        store.sync(|| Ok(())).await.unwrap();
    }
    volume.open("journal-0").unwrap().unwrap().write_at(4096 + 40, b"rot").unwrap();
    assert!(matches!(open(&volume.kill_process(), Logging::AtSync), Err(StorageError::Damaged(_))));
}

#[test]
fn an_unknown_version_or_owner_is_refused_before_any_write() {
    for file in ["index", "journal-1"] {
        let volume = new_volume(0);
        volume.open(file).unwrap().unwrap().write_at(8, &[9]).unwrap();
        // Any write would use up the one step, and turn the error into a loss of power.
        volume.stop_after(1);
        let expected = StorageError::Version { file: file.into(), found: 9, known: 1 };
        assert_eq!(open(&volume, Logging::AtSync).err(), Some(expected));
        assert!(volume.free_bytes().is_ok());
    }
    let other = Settings { owner: Owner { cluster: 1, member: 3 }, ..settings(Logging::AtSync) };
    let volume = new_volume(0);
    volume.stop_after(1);
    assert_eq!(
        Store::open(Arc::new(volume.clone()), other).err(),
        Some(StorageError::WrongOwner("index".into()))
    );
    assert!(volume.free_bytes().is_ok());
}

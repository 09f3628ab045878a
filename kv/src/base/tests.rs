use super::*;
use crate::disk::{SimulatedVolume, Volume};

const PAGE: usize = 4096;
const KEYS: u64 = 300;
const POSITION: Position = Position { generation: 0, sequence: 0, salt: 0 };

fn key(number: u64) -> Key {
    Key::table(1).number(number)
}

/// Some values take several pages.
fn value(number: u64, edition: u8) -> Bytes {
    vec![edition; if number.is_multiple_of(100) { 9000 } else { 100 }].into()
}

fn write(base: &Base, edition: u8) -> Result<Snapshot, StorageError> {
    base.checkpoint(&(0..KEYS).map(|number| (key(number), Some(value(number, edition)))).collect(), POSITION)
}

fn image(device: &dyn Device) -> Vec<u8> {
    let mut bytes = vec![0; device.size().unwrap() as usize];
    device.read_at(0, &mut bytes).unwrap();
    bytes
}

fn device_with(bytes: &[u8]) -> Arc<dyn Device> {
    let device = SimulatedVolume::instant().create("index").unwrap();
    device.write_at(0, bytes).unwrap();
    device
}

/// Whatever it gets must be right, up to the first error.
fn use_all(base: &Base, snapshot: &Snapshot, edition: u8, way: usize) -> Result<(), StorageError> {
    match way % 3 {
        0 => (0..KEYS).try_for_each(|number| {
            snapshot.get(&key(number)).map(|found| assert_eq!(found, Some(value(number, edition))))
        }),
        1 => {
            let found: Vec<_> = snapshot.range(&Key::table(1).prefixed())?.collect::<Result<_, _>>()?;
            assert!(found.into_iter().eq((0..KEYS).map(|number| (key(number), value(number, edition)))));
            Ok(())
        }
        _ => use_all(base, &write(base, edition + 1)?, edition + 1, 1),
    }
}

/// Runs `harm` on each page in turn, with the file's image from before its last checkpoints.
fn harm_each_page(writes_after_opening: bool, harm: impl Fn(&mut [u8], &[u8], &mut fastrand::Rng)) {
    let device = device_with(&[0; PAGE]);
    let base = Base::open(device.clone()).unwrap();
    write(&base, 1).and_then(|_| write(&base, 2)).unwrap();
    let old = image(&*device);
    write(&base, 3).and_then(|_| write(&base, 4)).unwrap();
    let (stored, mut random, mut noticed) = (image(&*device), fastrand::Rng::with_seed(1), 0);

    let used = stored.chunks(PAGE).enumerate().filter(|(_, page)| page.iter().any(|byte| *byte != 0));
    for (at, way) in used.flat_map(|(page, _)| (0..3).map(move |way| (page * PAGE, way))) {
        let device = device_with(&stored);
        let base = Base::with_cache(device.clone(), 0).unwrap();
        let (snapshot, edition) = match writes_after_opening {
            true => (write(&base, 5).unwrap(), 5),
            false => (base.checkpoint(&Changes::new(), POSITION).unwrap(), 4),
        };
        let mut page = [0; PAGE];
        if device.read_at(at as u64, &mut page).is_err() {
            continue;
        }
        harm(&mut page, old.get(at..at + PAGE).unwrap_or(&[0; PAGE]), &mut random);
        device.write_at(at as u64, &page).unwrap();
        if let Err(error) = use_all(&base, &snapshot, edition, way) {
            assert!(matches!(error, StorageError::Damaged(_)), "{error}");
            assert_eq!(snapshot.get(&key(0)), Err(error));
            noticed += 1;
        }
    }
    assert!(noticed >= 20, "only {noticed} harmed pages were read");
}

#[test]
fn a_flipped_bit_in_an_open_index_is_an_error_and_never_a_wrong_answer() {
    for writes_after_opening in [false, true] {
        // A page starts with its kind, its counts and its lengths or pointers, and then has its keys.
        for reach in [8, 400, PAGE] {
            harm_each_page(writes_after_opening, |page, _, random| {
                page[random.usize(..reach)] ^= 1 << random.u8(..8);
            });
        }
    }
}

#[test]
fn a_page_from_the_past_is_an_error_and_never_an_old_value() {
    for writes_after_opening in [false, true] {
        harm_each_page(writes_after_opening, |page, old, _| page.copy_from_slice(old));
    }
}

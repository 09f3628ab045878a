//! Stored parity against the definition in `docs/format.md`, worked out bit by bit with no help from the library.

use rusty_erasure::Coder;
use rusty_erasure::kernel::Kernels;

use crate::Layout;
use crate::code::{decode, encode, frozen, matrix, slices, update, zeroed};

/// Around each width of vector and of unrolled loop, and whole blocks.
const LENGTHS: [usize; 16] = [1, 15, 16, 17, 31, 32, 33, 63, 64, 65, 127, 128, 129, 257, 4096, 3 * 4096];

fn multiply(left: u8, right: u8) -> u8 {
    let (mut product, mut doubled) = (0, left);
    for bit in 0..8 {
        product ^= doubled * (right >> bit & 1);
        doubled = (doubled << 1) ^ (0x1d * (doubled >> 7));
    }
    product
}

/// The data, and then its checks.
fn codeword(layout: &Layout, length: usize, random: &mut fastrand::Rng) -> Vec<Vec<u8>> {
    let mut word = zeroed(layout.positions(), length);
    let (data, checks) = word.split_at_mut(layout.data_units());
    data.iter_mut().for_each(|part| random.fill(part));
    for (x, check) in (128..=255).zip(checks) {
        for (y, part) in (0..128).zip(&*data) {
            let is_coefficient = |c: &u8| multiply(*c, multiply(x ^ y, 128)) == multiply(128 ^ y, x);
            let coefficient = (0..=255).find(is_coefficient).unwrap();
            check.iter_mut().zip(part).for_each(|(sum, byte)| *sum ^= multiply(coefficient, *byte));
        }
    }
    word
}

/// A codeword of each length for every shape that a user can ask for, and some of the largest unit.
fn for_each_codeword(mut check: impl FnMut(&Layout, &[Vec<u8>], &mut fastrand::Rng)) {
    let mut random = fastrand::Rng::with_seed(1);
    for (data_units, check_units) in (1..=16).flat_map(|data| (1..=4).map(move |checks| (data, checks))) {
        let layout = Layout::parse(&format!("rs:{data_units}+{check_units}"), 32, 4096).unwrap();
        for length in LENGTHS.into_iter().chain((data_units == 4).then_some(1 << 20)) {
            check(&layout, &codeword(&layout, length, &mut random), &mut random);
        }
    }
}

/// Up to as many positions as can be lost.
fn losses(layout: &Layout, random: &mut fastrand::Rng) -> Vec<usize> {
    let count = random.usize(1..=layout.check_units());
    random.choose_multiple(0..layout.positions(), count)
}

/// Asks the processor, so that a set which the library stops offering is not skipped in silence.
fn kernels_of_this_machine() -> Vec<Kernels> {
    let sets = [
        ("scalar", true),
        #[cfg(target_arch = "x86_64")]
        ("ssse3", is_x86_feature_detected!("ssse3")),
        #[cfg(target_arch = "x86_64")]
        ("avx2", is_x86_feature_detected!("avx2")),
        #[cfg(target_arch = "x86_64")]
        ("gfni", is_x86_feature_detected!("gfni") && is_x86_feature_detected!("avx2")),
        #[cfg(target_arch = "aarch64")]
        ("neon", true),
    ];
    let present = sets.into_iter().filter(|(_, is_present)| *is_present);
    present.map(|(name, _)| rusty_erasure::kernels_named(name).expect(name)).collect()
}

#[test]
fn every_instruction_set_gives_the_bytes_of_scalar_arithmetic() {
    let sets = kernels_of_this_machine();
    let names = Vec::from_iter(sets.iter().map(|set| set.name));
    println!("testing {names:?}");
    assert!(names.contains(&rusty_erasure::best_kernels().name), "the set in use is not among {names:?}");
    for_each_codeword(|layout, word, random| {
        let ((data, checks), length) = (word.split_at(layout.data_units()), word[0].len());
        // Bytes from the network lie at any alignment.
        let shift = random.usize(..64);
        let shifted = Vec::from_iter(data.iter().map(|part| [&vec![0; shift][..], part].concat()));
        let data = Vec::from_iter(shifted.iter().map(|part| &part[shift..]));
        for set in &sets {
            let coder = Coder::with_kernels(matrix(layout), *set).unwrap();
            let case = format!("{}, {layout}, {length} bytes", set.name);

            let mut found = zeroed(checks.len(), length);
            coder.encode(&data, &mut slices(&mut found)).unwrap();
            assert!(found == checks, "encoding: {case}");

            let mut found = zeroed(checks.len(), length);
            for (position, part) in data.iter().enumerate() {
                coder.update(position, part, &mut slices(&mut found)).unwrap();
            }
            assert!(found == checks, "updating: {case}");

            for lost in std::iter::repeat_with(|| losses(layout, random)).take(4) {
                let known = (0..word.len()).map(|at| (!lost.contains(&at)).then_some(&word[at][..]));
                let mut found = zeroed(lost.len(), length);
                coder.recover(&Vec::from_iter(known), &lost, &mut slices(&mut found)).unwrap();
                assert!(found.iter().eq(lost.iter().map(|at| &word[*at])), "recovering {lost:?}: {case}");
            }
        }
    });
}

#[test]
fn the_code_never_changes() {
    for_each_codeword(|layout, word, random| {
        let word = frozen(word.to_vec());
        let (data, checks) = word.split_at(layout.data_units());
        assert!(encode(layout, data) == checks, "{layout}");

        let terms = Vec::from_iter(data.iter().cloned().enumerate());
        assert!(update(layout, checks, &terms) == zeroed(checks.len(), data[0].len()), "{layout}");

        let lost = losses(layout, random);
        let known = Vec::from_iter((0..word.len()).map(|at| (!lost.contains(&at)).then(|| word[at].clone())));
        let found = decode(layout, &known, &lost).unwrap();
        assert!(found.iter().eq(lost.iter().map(|at| &word[*at])), "{layout} without {lost:?}");
    });
}

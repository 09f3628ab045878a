//! The erasure code: Reed-Solomon over GF(2^8), with SIMD kernels chosen at run time.

use std::sync::OnceLock;

use bytes::Bytes;
use rusty_erasure::{Coder, Matrix, gf};
use stripefs_wire::block::MAX_POSITIONS;

use crate::Layout;

const SHAPE: &str = "a layout's numbers and a band's lengths were checked";

/// A Cauchy matrix scaled so that its first row and column are ones. So the first check is plain
/// parity, and with one data unit every check is a copy. Stored data depends on these values.
fn coefficient(check: usize, data: usize) -> u8 {
    let distance = |check: usize, data: usize| (128 + check as u8) ^ data as u8;
    let scale = gf::mul(distance(0, data), distance(check, 0));
    gf::mul(scale, gf::inv(gf::mul(distance(check, data), distance(0, 0))))
}

pub(crate) fn matrix(layout: &Layout) -> Matrix {
    let (data_units, positions) = (layout.data_units(), layout.positions());
    let entry = |position: usize, data: usize| match position.checked_sub(data_units) {
        Some(check) => coefficient(check, data),
        None => u8::from(position == data),
    };
    let entries = (0..positions * data_units).map(|index| entry(index / data_units, index % data_units));
    Matrix::from_bytes(positions, data_units, entries.collect()).expect(SHAPE)
}

fn coder(layout: &Layout) -> &'static Coder {
    static CODERS: [[OnceLock<Box<Coder>>; 8]; MAX_POSITIONS] = [const { [const { OnceLock::new() }; 8] }; _];
    CODERS[layout.data_units()][layout.check_units()]
        .get_or_init(|| Box::new(rusty_erasure::coder(matrix(layout)).expect(SHAPE)))
}

pub(crate) fn slices(buffers: &mut [Vec<u8>]) -> Vec<&mut [u8]> {
    buffers.iter_mut().map(Vec::as_mut_slice).collect()
}

pub(crate) fn zeroed(count: usize, length: usize) -> Vec<Vec<u8>> {
    (0..count).map(|_| vec![0; length]).collect()
}

pub(crate) fn frozen(buffers: Vec<Vec<u8>>) -> Vec<Bytes> {
    buffers.into_iter().map(Bytes::from).collect()
}

/// The checks of `data`, whose parts have one length.
pub(crate) fn encode(layout: &Layout, data: &[Bytes]) -> Vec<Bytes> {
    if let [only] = data {
        return vec![only.clone(); layout.check_units()];
    }
    let mut checks = zeroed(layout.check_units(), data[0].len());
    let data: Vec<&[u8]> = data.iter().map(|part| &part[..]).collect();
    coder(layout).encode(&data, &mut slices(&mut checks)).expect(SHAPE);
    frozen(checks)
}

/// Adds each term, a data position and its bytes, into `checks`. Adding one again takes it out.
pub(crate) fn update(layout: &Layout, checks: &[Bytes], terms: &[(usize, Bytes)]) -> Vec<Bytes> {
    let mut checks: Vec<Vec<u8>> = checks.iter().map(|check| check.to_vec()).collect();
    for (position, bytes) in terms {
        coder(layout).update(*position, bytes, &mut slices(&mut checks)).expect(SHAPE);
    }
    frozen(checks)
}

/// The `wanted` positions, if enough others are `known`.
pub(crate) fn decode(layout: &Layout, known: &[Option<Bytes>], wanted: &[usize]) -> Option<Vec<Bytes>> {
    let first = known.iter().flatten().next()?;
    if layout.data_units() == 1 || wanted.is_empty() {
        return Some(vec![first.clone(); wanted.len()]);
    }
    let mut decoded = zeroed(wanted.len(), first.len());
    let known: Vec<Option<&[u8]>> = known.iter().map(Option::as_deref).collect();
    coder(layout).recover(&known, wanted, &mut slices(&mut decoded)).ok()?;
    Some(frozen(decoded))
}

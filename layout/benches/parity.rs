//! The erasure code beside ISA-L, which Debian has as `libisal-dev`.

// Compiled here too, since the crate keeps it private.
#[allow(dead_code)]
#[path = "../src/code.rs"]
mod code;

use std::ffi::c_int;
use std::hint::black_box;
use std::time::Instant;

use bytes::Bytes;
use stripefs_layout::{DEFAULT_UNIT_BYTES, Layout};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const UNIT_BYTES: usize = DEFAULT_UNIT_BYTES as usize;
const TURNS: usize = 9;
const CALLS_PER_TURN: u32 = 500;
const TABLE_BYTES_PER_COEFFICIENT: usize = 32;

#[link(name = "isal")]
unsafe extern "C" {
    fn ec_init_tables(inputs: c_int, outputs: c_int, matrix: *const u8, tables: *mut u8);
    fn ec_encode_data(
        length: c_int,
        inputs: c_int,
        outputs: c_int,
        tables: *const u8,
        from: *const *const u8,
        to: *const *mut u8,
    );
}

/// ISA-L encodes and decodes with one routine, whose speed depends only on the counts. It is given
/// its tables and buffers ready made, while ours makes them in each call.
fn isal(inputs: &[Bytes], outputs: usize) -> impl FnMut() {
    let matrix: Vec<u8> = (0..inputs.len() * outputs).map(|_| fastrand::u8(2..)).collect();
    let (mut tables, mut results) =
        (vec![0; matrix.len() * TABLE_BYTES_PER_COEFFICIENT], vec![vec![0_u8; UNIT_BYTES]; outputs]);
    let (from, outputs) = (Vec::from_iter(inputs.iter().map(|unit| unit.as_ptr())), outputs as c_int);
    // SAFETY: the matrix and the tables have the sizes that the counts call for.
    unsafe { ec_init_tables(from.len() as c_int, outputs, matrix.as_ptr(), tables.as_mut_ptr()) };
    move || {
        let to = Vec::from_iter(results.iter_mut().map(|unit| unit.as_mut_ptr()));
        // SAFETY: each pointer is to a whole unit, and the result of `isal` borrows the inputs.
        unsafe {
            ec_encode_data(
                UNIT_BYTES as c_int,
                from.len() as c_int,
                outputs,
                tables.as_ptr(),
                from.as_ptr(),
                to.as_ptr(),
            )
        };
    }
}

fn compare(name: &str, data_bytes: usize, ours: &mut dyn FnMut(), theirs: &mut dyn FnMut()) {
    let rate = |work: &mut dyn FnMut()| {
        let began = Instant::now();
        (0..CALLS_PER_TURN).for_each(|_| work());
        data_bytes as f64 * f64::from(CALLS_PER_TURN) / began.elapsed().as_secs_f64() / f64::from(1 << 30)
    };
    let mut turns = [(); TURNS].map(|()| (rate(ours), rate(theirs)));
    turns.sort_by(|one, other| (one.0 / one.1).total_cmp(&(other.0 / other.1)));
    let (ours, theirs) = turns[TURNS / 2];
    println!("{name:<18}{ours:>8.1} GiB/s, ISA-L {theirs:>6.1}, ratio {:.2}", ours / theirs);
}

fn main() {
    for text in ["rs:4+1", "rs:4+2", "rs:8+2", "rs:8+4"] {
        let layout = Layout::parse(text, 12, DEFAULT_UNIT_BYTES).unwrap();
        let unit = |_| Bytes::from_iter(std::iter::repeat_with(|| fastrand::u8(..)).take(UNIT_BYTES));
        let data: Vec<Bytes> = (0..layout.data_units()).map(unit).collect();
        let (lost, data_bytes) = (Vec::from_iter(0..layout.check_units()), data.len() * UNIT_BYTES);
        let mut known: Vec<_> = data.iter().cloned().chain(code::encode(&layout, &data)).map(Some).collect();
        known[..lost.len()].fill(None);
        assert!(code::decode(&layout, &known, &lost).unwrap() == data[..lost.len()]);

        let theirs = &mut isal(&data, lost.len());
        compare(
            &format!("{text} encode"),
            data_bytes,
            &mut || drop(black_box(code::encode(&layout, &data))),
            theirs,
        );
        compare(
            &format!("{text} decode"),
            data_bytes,
            &mut || drop(black_box(code::decode(&layout, &known, &lost))),
            theirs,
        );
    }
}

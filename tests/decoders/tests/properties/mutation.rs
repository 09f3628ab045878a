//! Inputs that are nearly valid, which reach further than random ones.

use fastrand::Rng;
use stripefs_kv::encode;

fn edge_number(random: &mut Rng) -> u64 {
    match random.u8(..4) {
        0 => random.u64(..10),
        1 => u64::MAX - random.u64(..2),
        _ => (1_u64 << [8, 12, 16, 24, 31, 32, 48, 60, 63][random.usize(..9)]) - random.u64(..2),
    }
}

fn random_bytes(random: &mut Rng, most: usize) -> Vec<u8> {
    (0..random.usize(..=most)).map(|_| random.u8(..)).collect()
}

fn mutate(random: &mut Rng, bytes: &mut Vec<u8>) {
    if bytes.is_empty() {
        return;
    }
    let at = random.usize(..bytes.len());
    let (replaced_bytes, replacement) = match random.u8(..16) {
        0..=7 => {
            // Most fields are varints, and replacing a whole one leaves the rest in step.
            let length = bytes[at..].iter().take_while(|byte| **byte >= 0x80).count() + 1;
            (length, encode(&edge_number(random)).into())
        }
        8 | 9 => (1, vec![bytes[at] ^ (1 << random.u8(..8))]),
        10 => (1, vec![random.alphanumeric() as u8]),
        11 => (8, edge_number(random).to_be_bytes().into()),
        12 => (4, (edge_number(random) as u32).to_le_bytes().into()),
        13 => (random.usize(..8), random_bytes(random, 8)),
        14 => (0, bytes[random.usize(..=at)..at].to_vec()),
        _ => (bytes.len(), Vec::new()),
    };
    bytes.splice(at..bytes.len().min(at + replaced_bytes), replacement);
}

pub fn input(seed: u64, samples: &[Vec<u8>]) -> Vec<u8> {
    let random = &mut Rng::with_seed(seed);
    if random.u8(..10) == 0 {
        return random_bytes(random, 200);
    }
    let mut bytes = samples[random.usize(..samples.len())].clone();
    for _ in 0..random.usize(1..=2 + bytes.len() / 200) {
        mutate(random, &mut bytes);
    }
    bytes
}

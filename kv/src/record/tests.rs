use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::RecordFormat;

enum Sample {}

impl RecordFormat for Sample {}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Shape {
    Empty,
    One(Option<i64>),
    Lists { bytes: Vec<u8>, set: BTreeSet<u16>, map: BTreeMap<u8, bool> },
    Other { range: Range<u32>, result: Result<u64, String> },
}

#[derive(Debug, PartialEq)]
struct Reordered {
    second: u8,
    scratch: u8,
    first: u8,
}

crate::record! { Sample:
    enum Shape {
        0 => Empty,
        1 => One(number: Option<i64>),
        2 => Lists { bytes: Vec<u8>, set: BTreeSet<u16>, map: BTreeMap<u8, bool> },
        3 => Other { range: Range<u32>, result: Result<u64, String> },
    };
    struct Reordered { first: u8, second: u8 } unstored { scratch };
}

#[test]
fn the_list_alone_decides_the_bytes() {
    assert_eq!(Sample::encode(&Reordered { second: 2, scratch: 3, first: 1 })[..], [1, 2]);
    assert_eq!(Sample::decode(&[1, 2]), Ok(Reordered { second: 2, scratch: 0, first: 1 }));
}

#[test]
fn any_bytes_are_taken_or_refused_as_by_postcard() {
    let (mut random, mut taken) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..20_000 {
        let bytes =
            Vec::from_iter((0..random.usize(..16)).map(|_| [0, 1, 1, 2, 3, 4, 128, 255][random.usize(..8)]));
        let shape = Sample::decode::<Shape>(&bytes).ok();
        assert_eq!(shape, crate::decode(&bytes).ok(), "{bytes:?}");
        if let Some(shape) = shape {
            assert_eq!(Sample::encode(&shape), crate::encode(&shape));
            taken += 1;
        }
    }
    assert!(taken > 1000);
}

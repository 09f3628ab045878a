//! What every format has alike: numbers, strings, identifiers and containers.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use stripefs_wire::{Ballot, Boot, Epoch, GroupId, NodeId, ObjectId, Serial, SessionId, SiteId};

use super::traits::{Decode, Encode, Malformed};
use crate::Key;

/// A damaged length must not reserve much memory.
const MAX_RESERVED_BYTES: usize = 1 << 20;

macro_rules! as_in_postcard {
    ($($type:ty),*) => {$(
        impl<F> Encode<F> for $type {
            fn encode(&self, output: &mut Vec<u8>) {
                postcard::to_io(self, output).expect("a vector takes any bytes");
            }
        }

        impl<F> Decode<F> for $type {
            fn decode(input: &mut &[u8]) -> Result<Self, Malformed> {
                let (value, rest) = postcard::take_from_bytes(input)?;
                *input = rest;
                Ok(value)
            }
        }
    )*};
}

as_in_postcard!((), bool, u16, u32, u64, usize, i64, String, Duration, Key);

// Names and other runs of bytes come through here one at a time, so it is kept short.
impl<F> Encode<F> for u8 {
    fn encode(&self, output: &mut Vec<u8>) {
        output.push(*self);
    }
}

impl<F> Decode<F> for u8 {
    fn decode(input: &mut &[u8]) -> Result<Self, Malformed> {
        input.split_off_first().copied().ok_or(Malformed::DeserializeUnexpectedEnd)
    }
}

macro_rules! identifiers {
    ($($name:ident($number:ty)),*) => {$(
        impl<F> Encode<F> for $name {
            fn encode(&self, output: &mut Vec<u8>) {
                <$number as Encode<F>>::encode(&self.0, output);
            }
        }

        impl<F> Decode<F> for $name {
            fn decode(input: &mut &[u8]) -> Result<Self, Malformed> {
                <$number as Decode<F>>::decode(input).map(Self)
            }
        }
    )*};
}

// Identifiers are shared with the wire and between formats, since each is only a number.
identifiers! {
    Ballot(u64), Boot(u64), Epoch(u64), GroupId(u32), NodeId(u32), ObjectId(u64), Serial(u64), SessionId(u64),
    SiteId(u8)
}

macro_rules! tuple {
    ($($type:ident $place:tt),*) => {
        impl<F, $($type: Encode<F>),*> Encode<F> for ($($type,)*) {
            fn encode(&self, output: &mut Vec<u8>) {
                $(self.$place.encode(output);)*
            }
        }

        impl<F, $($type: Decode<F>),*> Decode<F> for ($($type,)*) {
            fn decode(input: &mut &[u8]) -> Result<Self, Malformed> {
                Ok(($($type::decode(input)?,)*))
            }
        }
    };
}

tuple!(A 0, B 1);
tuple!(A 0, B 1, C 2, D 3);

impl<F, T: Encode<F>> Encode<F> for &T {
    fn encode(&self, output: &mut Vec<u8>) {
        T::encode(self, output);
    }
}

impl<F, T: Encode<F>> Encode<F> for Range<T> {
    fn encode(&self, output: &mut Vec<u8>) {
        (&self.start, &self.end).encode(output);
    }
}

impl<F, T: Decode<F>> Decode<F> for Range<T> {
    fn decode(input: &mut &[u8]) -> Result<Self, Malformed> {
        Ok(T::decode(input)?..T::decode(input)?)
    }
}

impl<F, T: Encode<F>> Encode<F> for Option<T> {
    fn encode(&self, output: &mut Vec<u8>) {
        output.push(self.is_some().into());
        if let Some(value) = self {
            value.encode(output);
        }
    }
}

impl<F, T: Decode<F>> Decode<F> for Option<T> {
    fn decode(input: &mut &[u8]) -> Result<Self, Malformed> {
        match <u8 as Decode<F>>::decode(input)? {
            0 => Ok(None),
            1 => T::decode(input).map(Some),
            _ => Err(Malformed::DeserializeBadOption),
        }
    }
}

impl<F, T: Encode<F>, E: Encode<F>> Encode<F> for Result<T, E> {
    fn encode(&self, output: &mut Vec<u8>) {
        match self {
            Ok(value) => (0_u32, value).encode(output),
            Err(error) => (1_u32, error).encode(output),
        }
    }
}

impl<F, T: Decode<F>, E: Decode<F>> Decode<F> for Result<T, E> {
    fn decode(input: &mut &[u8]) -> Result<Self, Malformed> {
        match <u32 as Decode<F>>::decode(input)? {
            0 => T::decode(input).map(Ok),
            1 => E::decode(input).map(Err),
            _ => Err(Malformed::DeserializeBadEnum),
        }
    }
}

/// A length, and then that many items.
pub fn encode_list<F>(items: impl ExactSizeIterator<Item: Encode<F>>, output: &mut Vec<u8>) {
    <usize as Encode<F>>::encode(&items.len(), output);
    items.for_each(|item| item.encode(output));
}

fn decode_length<F>(input: &mut &[u8]) -> Result<usize, Malformed> {
    let length = <usize as Decode<F>>::decode(input)?;
    // No list has items without bytes.
    if length <= input.len() { Ok(length) } else { Err(Malformed::DeserializeUnexpectedEnd) }
}

impl<F, T: Encode<F>> Encode<F> for Vec<T> {
    fn encode(&self, output: &mut Vec<u8>) {
        encode_list(self.iter(), output);
    }
}

impl<F, T: Decode<F>> Decode<F> for Vec<T> {
    fn decode(input: &mut &[u8]) -> Result<Self, Malformed> {
        let length = decode_length::<F>(input)?;
        let mut items = Self::with_capacity(length.min(MAX_RESERVED_BYTES / size_of::<T>().max(1)));
        for _ in 0..length {
            items.push(T::decode(input)?);
        }
        Ok(items)
    }
}

impl<F, T: Encode<F>> Encode<F> for BTreeSet<T> {
    fn encode(&self, output: &mut Vec<u8>) {
        encode_list(self.iter(), output);
    }
}

impl<F, T: Decode<F> + Ord> Decode<F> for BTreeSet<T> {
    fn decode(input: &mut &[u8]) -> Result<Self, Malformed> {
        let mut items = Self::new();
        for _ in 0..decode_length::<F>(input)? {
            items.insert(T::decode(input)?);
        }
        Ok(items)
    }
}

impl<F, K: Encode<F>, V: Encode<F>> Encode<F> for BTreeMap<K, V> {
    fn encode(&self, output: &mut Vec<u8>) {
        encode_list(self.iter(), output);
    }
}

impl<F, K: Decode<F> + Ord, V: Decode<F>> Decode<F> for BTreeMap<K, V> {
    fn decode(input: &mut &[u8]) -> Result<Self, Malformed> {
        let mut items = Self::new();
        for _ in 0..decode_length::<F>(input)? {
            items.insert(K::decode(input)?, V::decode(input)?);
        }
        Ok(items)
    }
}

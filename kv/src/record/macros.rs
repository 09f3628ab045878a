//! Listing a type's stored fields.

/// Fixes the bytes of types in a format: a struct's fields in the order listed, or an enum's tag and then
/// its variant's fields. The order in the type's own definition plays no part.
///
/// The list must name every field and variant with its exact type, or it does not compile. A field after
/// `unstored` is left out, and is loaded as its default. So is one after `added` if the bytes end before it, as
/// an earlier format's do; that suits only a record which is stored by itself.
#[macro_export]
macro_rules! record {
    ($format:ty:) => {};
    ($format:ty:
        struct $name:ident { $($field:ident: $type:ty),* $(,)? }
        $(added { $($added:ident: $added_type:ty),* $(,)? })?
        $(unstored { $($unstored:ident),* })?
        ; $($rest:tt)*
    ) => {
        impl $crate::Encode<$format> for $name {
            fn encode(&self, output: &mut Vec<u8>) {
                let Self { $($field,)* $($($added,)*)? $($($unstored: _,)*)? } = self;
                $(<$type as $crate::Encode<$format>>::encode($field, output);)*
                $($(<$added_type as $crate::Encode<$format>>::encode($added, output);)*)?
            }
        }

        impl $crate::Decode<$format> for $name {
            fn decode(input: &mut &[u8]) -> ::std::result::Result<Self, $crate::Malformed> {
                Ok(Self {
                    $($field: <$type as $crate::Decode<$format>>::decode(input)?,)*
                    $($($added: match input.is_empty() {
                        true => Default::default(),
                        false => <$added_type as $crate::Decode<$format>>::decode(input)?,
                    },)*)?
                    $($($unstored: Default::default(),)*)?
                })
            }
        }

        $crate::record!($format: $($rest)*);
    };
    ($format:ty:
        enum $name:ident {
            $($tag:literal => $variant:ident
                $(($only:ident: $only_type:ty))? $({ $($field:ident: $type:ty),* })?
            ),* $(,)?
        }
        ; $($rest:tt)*
    ) => {
        impl $crate::Encode<$format> for $name {
            fn encode(&self, output: &mut Vec<u8>) {
                match self {
                    $(Self::$variant $(($only))? $({ $($field),* })? => {
                        <u32 as $crate::Encode<$format>>::encode(&$tag, output);
                        $(<$only_type as $crate::Encode<$format>>::encode($only, output);)?
                        $($(<$type as $crate::Encode<$format>>::encode($field, output);)*)?
                    })*
                }
            }
        }

        impl $crate::Decode<$format> for $name {
            // Two variants must not have the same tag.
            #[deny(unreachable_patterns)]
            fn decode(input: &mut &[u8]) -> ::std::result::Result<Self, $crate::Malformed> {
                match <u32 as $crate::Decode<$format>>::decode(input)? {
                    $($tag => Ok(Self::$variant
                        $((<$only_type as $crate::Decode<$format>>::decode(input)?))?
                        $({ $($field: <$type as $crate::Decode<$format>>::decode(input)?),* })?
                    ),)*
                    _ => Err($crate::Malformed::DeserializeBadEnum),
                }
            }
        }

        $crate::record!($format: $($rest)*);
    };
}

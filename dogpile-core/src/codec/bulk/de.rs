use std::any::type_name;
use std::fmt;

use castaway::cast;
use serde::de::{
    self, DeserializeSeed, Deserializer, EnumAccess, MapAccess, SeqAccess, VariantAccess, Visitor,
};

/// Wraps a deserializer, a visitor, a seed or an access.
pub(in crate::codec) struct Reading<X>(pub(in crate::codec) X);

type Name = &'static str;
type Names = &'static [Name];

macro_rules! with_visitor {
    ($($method:ident($($name:ident: $type:ty),*);)*) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(self, $($name: $type,)* visitor: V) -> Result<V::Value, X::Error> {
            self.0.$method($($name,)* Reading(visitor))
        }
    )*};
}

impl<'de, X: Deserializer<'de>> Deserializer<'de> for Reading<X> {
    type Error = X::Error;

    with_visitor! {
        deserialize_bool(); deserialize_char(); deserialize_f32(); deserialize_f64();
        deserialize_u8(); deserialize_u16(); deserialize_u32(); deserialize_u64(); deserialize_u128();
        deserialize_i8(); deserialize_i16(); deserialize_i32(); deserialize_i64(); deserialize_i128();
        deserialize_str(); deserialize_string(); deserialize_bytes(); deserialize_byte_buf();
        deserialize_option(); deserialize_unit(); deserialize_map();
        deserialize_any(); deserialize_identifier(); deserialize_ignored_any();
        deserialize_unit_struct(name: Name);
        deserialize_newtype_struct(name: Name);
        deserialize_tuple(len: usize);
        deserialize_tuple_struct(name: Name, len: usize);
        deserialize_struct(name: Name, fields: Names);
        deserialize_enum(name: Name, variants: Names);
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, X::Error> {
        let mut value = None::<V::Value>;
        match cast!(&mut value, &mut Option<Vec<u8>>) {
            // Any visitor but serde's own may do more than collect.
            Ok(slot) if type_name::<V>().starts_with("serde_core::") => {
                *slot = Some(self.0.deserialize_byte_buf(ByteVector)?);
            }
            _ => return self.0.deserialize_seq(Reading(visitor)),
        }
        value.ok_or_else(|| de::Error::custom("a byte vector went missing"))
    }

    fn is_human_readable(&self) -> bool {
        self.0.is_human_readable()
    }
}

struct ByteVector;

impl<'de> Visitor<'de> for ByteVector {
    type Value = Vec<u8>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a sequence")
    }

    fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Vec<u8>, E> {
        Ok(bytes.to_vec())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Vec<u8>, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose()).collect()
    }
}

macro_rules! visit_leaves {
    ($($method:ident($($value:ident: $type:ty)?);)*) => {$(
        #[inline]
        fn $method<E: de::Error>(self, $($value: $type)?) -> Result<X::Value, E> {
            self.0.$method($($value)?)
        }
    )*};
}

macro_rules! visit_containers {
    ($($method:ident($access:ident);)*) => {$(
        #[inline]
        fn $method<A: $access<'de>>(self, access: A) -> Result<X::Value, A::Error> {
            self.0.$method(Reading(access))
        }
    )*};
}

impl<'de, X: Visitor<'de>> Visitor<'de> for Reading<X> {
    type Value = X::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.expecting(f)
    }

    visit_leaves! {
        visit_bool(b: bool); visit_char(c: char); visit_f32(x: f32); visit_f64(x: f64);
        visit_u8(n: u8); visit_u16(n: u16); visit_u32(n: u32); visit_u64(n: u64); visit_u128(n: u128);
        visit_i8(n: i8); visit_i16(n: i16); visit_i32(n: i32); visit_i64(n: i64); visit_i128(n: i128);
        visit_str(text: &str); visit_borrowed_str(text: &'de str); visit_string(text: String);
        visit_bytes(bytes: &[u8]); visit_borrowed_bytes(bytes: &'de [u8]); visit_byte_buf(bytes: Vec<u8>);
        visit_none(); visit_unit();
    }

    visit_containers! {
        visit_some(Deserializer); visit_newtype_struct(Deserializer);
        visit_seq(SeqAccess); visit_map(MapAccess); visit_enum(EnumAccess);
    }
}

impl<'de, X: DeserializeSeed<'de>> DeserializeSeed<'de> for Reading<X> {
    type Value = X::Value;

    #[inline]
    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<X::Value, D::Error> {
        self.0.deserialize(Reading(deserializer))
    }
}

macro_rules! with_seed {
    ($($method:ident -> $output:ty;)*) => {$(
        #[inline]
        fn $method<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<$output, X::Error> {
            self.0.$method(Reading(seed))
        })*

        fn size_hint(&self) -> Option<usize> {
            self.0.size_hint()
        }
    };
}

impl<'de, X: SeqAccess<'de>> SeqAccess<'de> for Reading<X> {
    type Error = X::Error;

    with_seed! { next_element_seed -> Option<S::Value>; }
}

impl<'de, X: MapAccess<'de>> MapAccess<'de> for Reading<X> {
    type Error = X::Error;

    with_seed! { next_key_seed -> Option<S::Value>; next_value_seed -> S::Value; }
}

impl<'de, X: EnumAccess<'de>> EnumAccess<'de> for Reading<X> {
    type Error = X::Error;
    type Variant = Reading<X::Variant>;

    fn variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Self::Variant), X::Error> {
        self.0.variant_seed(seed).map(|(name, variant)| (name, Reading(variant)))
    }
}

impl<'de, X: VariantAccess<'de>> VariantAccess<'de> for Reading<X> {
    type Error = X::Error;

    fn unit_variant(self) -> Result<(), X::Error> {
        self.0.unit_variant()
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, X::Error> {
        self.0.newtype_variant_seed(Reading(seed))
    }

    with_visitor! { tuple_variant(len: usize); struct_variant(fields: Names); }
}

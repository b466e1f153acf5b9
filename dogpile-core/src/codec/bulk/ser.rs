use serde::ser::{self, Serialize, Serializer};

use super::SHORTEST;
use crate::key::{as_byte_vector, copy_byte_vector, is_byte_vector};

/// Wraps a value, a serializer or a part of one.
pub(in crate::codec) struct Writing<X> {
    inner: X,
    is_on: bool,
}

impl<X> Writing<X> {
    pub(in crate::codec) fn new(inner: X, is_on: bool) -> Self {
        Self { inner, is_on }
    }
}

impl<T: Serialize + ?Sized> Serialize for Writing<&T> {
    #[inline]
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match as_byte_vector(self.inner) {
            Some(bytes) if self.is_on && bytes.len() >= SHORTEST => {
                serializer.serialize_bytes(bytes)
            }
            _ => self.inner.serialize(Writing::new(serializer, self.is_on)),
        }
    }
}

type Name = &'static str;

macro_rules! leaves {
    ($($method:ident($($name:ident: $type:ty),*);)*) => {$(
        #[inline]
        fn $method(self, $($name: $type),*) -> Result<S::Ok, S::Error> {
            self.inner.$method($($name),*)
        }
    )*};
}

macro_rules! wrappers {
    ($($method:ident($($name:ident: $type:ty),*);)*) => {$(
        #[inline]
        fn $method<T: Serialize + ?Sized>(self, $($name: $type,)* value: &T) -> Result<S::Ok, S::Error> {
            self.inner.$method($($name,)* &Writing::new(value, self.is_on))
        }
    )*};
}

macro_rules! containers {
    ($($method:ident($($name:ident: $type:ty),*) -> $part:ident;)*) => {$(
        type $part = Writing<S::$part>;

        #[inline]
        fn $method(self, $($name: $type),*) -> Result<Self::$part, S::Error> {
            Ok(Writing::new(self.inner.$method($($name),*)?, self.is_on))
        }
    )*};
}

impl<S: Serializer> Serializer for Writing<S> {
    type Ok = S::Ok;
    type Error = S::Error;

    leaves! {
        serialize_bool(b: bool); serialize_char(c: char); serialize_f32(x: f32); serialize_f64(x: f64);
        serialize_u8(n: u8); serialize_u16(n: u16); serialize_u32(n: u32); serialize_u64(n: u64);
        serialize_i8(n: i8); serialize_i16(n: i16); serialize_i32(n: i32); serialize_i64(n: i64);
        serialize_u128(n: u128); serialize_i128(n: i128);
        serialize_str(text: &str); serialize_bytes(bytes: &[u8]);
        serialize_none(); serialize_unit(); serialize_unit_struct(name: Name);
        serialize_unit_variant(name: Name, index: u32, variant: Name);
    }

    wrappers! {
        serialize_some();
        serialize_newtype_struct(name: Name);
        serialize_newtype_variant(name: Name, index: u32, variant: Name);
    }

    containers! {
        serialize_seq(len: Option<usize>) -> SerializeSeq;
        serialize_map(len: Option<usize>) -> SerializeMap;
        serialize_tuple(len: usize) -> SerializeTuple;
        serialize_struct(name: Name, len: usize) -> SerializeStruct;
        serialize_tuple_struct(name: Name, len: usize) -> SerializeTupleStruct;
        serialize_tuple_variant(name: Name, index: u32, variant: Name, len: usize) -> SerializeTupleVariant;
        serialize_struct_variant(name: Name, index: u32, variant: Name, len: usize) -> SerializeStructVariant;
    }

    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Result<S::Ok, S::Error> {
        let mut items = items.into_iter();
        let (at_least, at_most) = items.size_hint();
        if self.is_on && at_least >= SHORTEST && is_byte_vector::<I>() {
            return self.inner.serialize_bytes(&copy_byte_vector(items));
        }
        let mut list = self.serialize_seq(at_most.filter(|len| *len == at_least))?;
        items.try_for_each(|item| ser::SerializeSeq::serialize_element(&mut list, &item))?;
        ser::SerializeSeq::end(list)
    }

    fn is_human_readable(&self) -> bool {
        self.inner.is_human_readable()
    }
}

macro_rules! parts {
    ($($part:ident: $($method:ident($($field:ident)?)),+;)*) => {$(
        impl<S: ser::$part> ser::$part for Writing<S> {
            type Ok = S::Ok;
            type Error = S::Error;

            $(#[inline]
            fn $method<T: Serialize + ?Sized>(&mut self, $($field: Name,)? value: &T) -> Result<(), S::Error> {
                self.inner.$method($($field,)? &Writing::new(value, self.is_on))
            })+

            #[inline]
            fn end(self) -> Result<S::Ok, S::Error> {
                self.inner.end()
            }
        }
    )*};
}

parts! {
    SerializeSeq: serialize_element();
    SerializeTuple: serialize_element();
    SerializeTupleStruct: serialize_field();
    SerializeTupleVariant: serialize_field();
    SerializeMap: serialize_key(), serialize_value();
    SerializeStruct: serialize_field(field);
    SerializeStructVariant: serialize_field(field);
}

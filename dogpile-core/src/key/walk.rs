//! A serde serializer that feeds a value to a `Sink` in canonical order: hash sets are sorted,
//! and so are maps that have no order of their own.

use std::any::type_name;
use std::fmt;

use serde::Serialize;
use serde::ser::{self, SerializeMap, Serializer};

use super::collections::{
    as_byte_vector, copy_byte_vector, is_byte_vector, is_hash_set, is_ordered_map,
};
use super::sink::{Bracket, Piece, Sink};

#[derive(Debug)]
pub enum WalkError {
    TooDeep,
    Serialize(Box<str>),
}

impl fmt::Display for WalkError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooDeep => f.write_str("it is nested deeper than `max_depth`"),
            Self::Serialize(cause) => write!(f, "its `Serialize` failed: {cause}"),
        }
    }
}

impl std::error::Error for WalkError {}

impl ser::Error for WalkError {
    fn custom<T: fmt::Display>(cause: T) -> Self {
        Self::Serialize(cause.to_string().into())
    }
}

pub(super) type Walked<T = ()> = Result<T, WalkError>;

/// Feeds one value to the sink.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn describe<T: Serialize>(value: &T, sink: &mut impl Sink, max_depth: u16) -> Walked {
    walk(value, sink, Depth { containers: max_depth, wrappers: max_depth.saturating_mul(2) })
}

/// The levels left. `Some` and newtypes add no level to the encoding, but do take stack.
#[derive(Clone, Copy)]
struct Depth {
    containers: u16,
    wrappers: u16,
}

struct Walker<'a, S> {
    sink: &'a mut S,
    depth: Depth,
    /// Of the value that it was handed to.
    type_name: &'static str,
}

#[cfg_attr(not(debug_assertions), inline(always))]
fn walk<T: Serialize + ?Sized, S: Sink>(value: &T, sink: &mut S, depth: Depth) -> Walked {
    let walker = Walker { sink, depth, type_name: type_name::<T>() };
    if S::TAKES_BYTE_VECTORS
        && let Some(bytes) = as_byte_vector(value)
    {
        return walker.serialize_bytes(bytes);
    }
    value.serialize(walker)
}

impl<'a, S: Sink> Walker<'a, S> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn put(self, piece: Piece<'_>) -> Self {
        self.sink.put(piece);
        self
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn leaf(self, piece: Piece<'_>) -> Walked {
        self.sink.put(piece);
        Ok(())
    }

    #[inline]
    fn wrap<T: Serialize + ?Sized>(mut self, value: &T) -> Walked {
        self.depth.wrappers = self.depth.wrappers.checked_sub(1).ok_or(WalkError::TooDeep)?;
        self.sink.put(Piece::Open(Bracket::Round));
        walk(value, self.sink, self.depth)?;
        self.leaf(Piece::Close(Bracket::Round))
    }

    #[inline]
    fn descend(mut self) -> Walked<Self> {
        self.depth.containers = self.depth.containers.checked_sub(1).ok_or(WalkError::TooDeep)?;
        Ok(self)
    }

    #[inline]
    fn variant(self, name: &str, variant: &str) -> Walked<Self> {
        self.put(Piece::Name(name)).put(Piece::Variant(variant)).descend()
    }

    #[inline]
    fn ordered(self, bracket: Bracket) -> Walked<Ordered<'a, S>> {
        Ok(Ordered { walker: self.descend()?.put(Piece::Open(bracket)), bracket, first: true })
    }

    fn unordered(self, bracket: Bracket) -> Walked<Unordered<'a, S>> {
        let member = S::NEEDS_ORDER.then(Box::default);
        Ok(Unordered { list: self.ordered(bracket)?, member, parts: Vec::new() })
    }
}

macro_rules! leaves {
    ($($method:ident($value:ident: $type:ty) => $piece:expr;)*) => {$(
        #[cfg_attr(not(debug_assertions), inline(always))]
        fn $method(self, $value: $type) -> Walked {
            self.leaf($piece)
        }
    )*};
}

impl<'a, S: Sink> Serializer for Walker<'a, S> {
    type Ok = ();
    type Error = WalkError;
    type SerializeSeq = Ordered<'a, S>;
    type SerializeTuple = Ordered<'a, S>;
    type SerializeTupleStruct = Ordered<'a, S>;
    type SerializeTupleVariant = Ordered<'a, S>;
    type SerializeMap = Unordered<'a, S>;
    type SerializeStruct = Ordered<'a, S>;
    type SerializeStructVariant = Ordered<'a, S>;

    leaves! {
        serialize_bool(b: bool) => Piece::Bool(b);
        serialize_u8(n: u8) => Piece::Unsigned(n.into(), 1);
        serialize_u16(n: u16) => Piece::Unsigned(n.into(), 2);
        serialize_u32(n: u32) => Piece::Unsigned(n.into(), 4);
        serialize_u64(n: u64) => Piece::Unsigned(n.into(), 8);
        serialize_u128(n: u128) => Piece::Unsigned(n, 16);
        serialize_i8(n: i8) => Piece::Signed(n.into(), 1);
        serialize_i16(n: i16) => Piece::Signed(n.into(), 2);
        serialize_i32(n: i32) => Piece::Signed(n.into(), 4);
        serialize_i64(n: i64) => Piece::Signed(n.into(), 8);
        serialize_i128(n: i128) => Piece::Signed(n, 16);
        serialize_f32(x: f32) => Piece::F32(x);
        serialize_f64(x: f64) => Piece::F64(x);
        serialize_char(c: char) => Piece::Char(c);
        serialize_str(text: &str) => Piece::Str(text);
        serialize_bytes(bytes: &[u8]) => Piece::Bytes(bytes);
        serialize_unit_struct(name: &'static str) => Piece::Name(name);
    }

    fn serialize_none(self) -> Walked {
        self.leaf(Piece::None)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Walked {
        self.put(Piece::Some).wrap(value)
    }

    fn serialize_unit(self) -> Walked {
        self.put(Piece::Open(Bracket::Round)).leaf(Piece::Close(Bracket::Round))
    }

    fn serialize_unit_variant(self, name: &'static str, _: u32, variant: &'static str) -> Walked {
        self.put(Piece::Name(name)).leaf(Piece::Variant(variant))
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        value: &T,
    ) -> Walked {
        self.put(Piece::Newtype(name)).wrap(value)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        _: u32,
        variant: &'static str,
        value: &T,
    ) -> Walked {
        self.variant(name, variant)?.wrap(value)
    }

    fn serialize_seq(self, _: Option<usize>) -> Walked<Ordered<'a, S>> {
        self.ordered(Bracket::List)
    }

    fn serialize_tuple(self, _: usize) -> Walked<Ordered<'a, S>> {
        self.ordered(Bracket::Round)
    }

    fn serialize_tuple_struct(self, name: &'static str, _: usize) -> Walked<Ordered<'a, S>> {
        self.put(Piece::Name(name)).ordered(Bracket::Round)
    }

    fn serialize_tuple_variant(
        self,
        name: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Walked<Ordered<'a, S>> {
        self.variant(name, variant)?.ordered(Bracket::Round)
    }

    fn serialize_map(self, _: Option<usize>) -> Walked<Unordered<'a, S>> {
        let is_ordered = is_ordered_map(self.type_name);
        self.unordered(if is_ordered { Bracket::OrderedMap } else { Bracket::Map })
    }

    fn serialize_struct(self, name: &'static str, len: usize) -> Walked<Ordered<'a, S>> {
        self.serialize_tuple_struct(name, len)
    }

    fn serialize_struct_variant(
        self,
        name: &'static str,
        index: u32,
        variant: &'static str,
        len: usize,
    ) -> Walked<Ordered<'a, S>> {
        self.serialize_tuple_variant(name, index, variant, len)
    }

    fn is_human_readable(&self) -> bool {
        S::IS_HUMAN_READABLE
    }

    /// Here the map's own type is in view, even inside a wrapper.
    fn collect_map<K: Serialize, V: Serialize, I: IntoIterator<Item = (K, V)>>(
        self,
        members: I,
    ) -> Walked {
        let mut map = Self { type_name: type_name::<I>(), ..self }.serialize_map(None)?;
        members.into_iter().try_for_each(|(key, value)| map.serialize_entry(&key, &value))?;
        map.close()
    }
    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, items: I) -> Walked {
        if S::TAKES_BYTE_VECTORS && is_byte_vector::<I>() {
            self.leaf(Piece::Bytes(&copy_byte_vector(items.into_iter())))
        } else if is_hash_set(type_name::<I>()) {
            let mut set = self.unordered(Bracket::Set)?;
            items.into_iter().try_for_each(|item| set.last_of_member(&item))?;
            set.close()
        } else {
            let mut list = self.ordered(Bracket::List)?;
            items.into_iter().try_for_each(|item| list.item(None, &item))?;
            list.close()
        }
    }
}

struct Ordered<'a, S> {
    walker: Walker<'a, S>,
    bracket: Bracket,
    first: bool,
}

impl<S: Sink> Ordered<'_, S> {
    #[inline]
    fn separate(&mut self) {
        if !std::mem::take(&mut self.first) {
            self.walker.sink.put(Piece::Comma);
        }
    }

    #[inline]
    fn item<T: Serialize + ?Sized>(&mut self, field: Option<&str>, value: &T) -> Walked {
        self.separate();
        let Walker { sink, depth, .. } = &mut self.walker;
        if let Some(field) = field {
            sink.put(Piece::Field(field));
            sink.put(Piece::Equals);
        }
        walk(value, *sink, *depth)
    }

    #[inline]
    fn close(self) -> Walked {
        self.walker.leaf(Piece::Close(self.bracket))
    }
}

macro_rules! ordered {
    ($($trait:ident::$method:ident($($field:ident)?);)*) => {$(
        impl<S: Sink> ser::$trait for Ordered<'_, S> {
            type Ok = ();
            type Error = WalkError;

            #[inline]
            fn $method<T: Serialize + ?Sized>(&mut self, $($field: &'static str,)? value: &T) -> Walked {
                self.item(None$(.or(Some($field)))?, value)
            }

            $(fn skip_field(&mut self, $field: &'static str) -> Walked {
                self.walker.sink.put(Piece::Omitted($field));
                Ok(())
            })?

            #[inline]
            fn end(self) -> Walked {
                self.close()
            }
        }
    )*};
}

ordered! {
    SerializeSeq::serialize_element();
    SerializeTuple::serialize_element();
    SerializeTupleStruct::serialize_field();
    SerializeTupleVariant::serialize_field();
    SerializeStruct::serialize_field(field);
    SerializeStructVariant::serialize_field(field);
}

struct Unordered<'a, S: Sink> {
    list: Ordered<'a, S>,
    member: Option<Box<S>>,
    parts: Vec<S::Part>,
}

impl<S: Sink> Unordered<'_, S> {
    fn member(&mut self) -> (&mut S, Depth) {
        let Walker { sink, depth, .. } = &mut self.list.walker;
        (self.member.as_deref_mut().unwrap_or(sink), *depth)
    }

    fn last_of_member<T: Serialize + ?Sized>(&mut self, value: &T) -> Walked {
        let (sink, depth) = self.member();
        walk(value, sink, depth)?;
        if let Some(member) = self.member.as_deref_mut() {
            self.parts.push(std::mem::take(member).into_part());
        }
        Ok(())
    }

    fn close(mut self) -> Walked {
        if !matches!(self.list.bracket, Bracket::OrderedMap) {
            self.parts.sort_unstable();
        }
        for part in &self.parts {
            self.list.separate();
            self.list.walker.sink.put_part(part);
        }
        self.list.close()
    }
}

impl<S: Sink> SerializeMap for Unordered<'_, S> {
    type Ok = ();
    type Error = WalkError;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Walked {
        let (sink, depth) = self.member();
        walk(key, sink, depth)?;
        sink.put(Piece::Equals);
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Walked {
        self.last_of_member(value)
    }

    fn end(self) -> Walked {
        self.close()
    }
}

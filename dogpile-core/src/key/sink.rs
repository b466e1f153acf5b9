//! The pieces that a value is taken apart into, and what receives them.

#[derive(Clone, Copy)]
pub enum Bracket {
    Round,
    List,
    Set,
    Map,
    /// One that keeps the order in which it was filled.
    OrderedMap,
}

/// Integers come with their width in bytes.
#[derive(Clone, Copy)]
pub enum Piece<'a> {
    Bool(bool),
    Unsigned(u128, u8),
    Signed(i128, u8),
    F32(f32),
    F64(f64),
    Char(char),
    Str(&'a str),
    Bytes(&'a [u8]),
    None,
    Some,
    /// A type's.
    Name(&'a str),
    Newtype(&'a str),
    Field(&'a str),
    /// A field that `skip_serializing_if` has left out.
    Omitted(&'a str),
    Variant(&'a str),
    Open(Bracket),
    Close(Bracket),
    Comma,
    Equals,
}

pub trait Sink: Default {
    /// Whether a `Vec<u8>` comes as one piece. In a key it is a list.
    const TAKES_BYTE_VECTORS: bool = false;
    /// If not, the members of a map or a set come as they are, and in no parts.
    const NEEDS_ORDER: bool = true;
    /// What the value is told.
    const IS_HUMAN_READABLE: bool = true;
    fn put(&mut self, piece: Piece<'_>);

    /// One member of an unordered collection, rendered apart so that it can be sorted.
    type Part: Ord;

    fn into_part(self) -> Self::Part;

    fn put_part(&mut self, part: &Self::Part);
}

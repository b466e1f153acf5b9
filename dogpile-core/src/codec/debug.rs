//! What `Debug` says of a value. It shows the fields that serde skips.

use std::fmt::{self, Write};

use super::digest::{Order, Tree, mix};
use crate::erased::AnyValue;

/// A level of the value can open a few brackets.
const BRACKETS_PER_LEVEL: usize = 4;

pub(crate) type DebugFn = fn(&AnyValue, &mut fmt::Formatter<'_>) -> fmt::Result;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Printed {
    /// Of the text, with what stands between braces in any order, as a hash map's members are.
    digest: u64,
    pub(super) len: usize,
    /// Of the field names alone. It goes into stored shapes.
    pub(super) fields: u64,
}

/// `None` if it fails, or goes past a limit. A field that serde skips may be huge, or a cycle.
pub(super) fn print(
    debug: DebugFn,
    value: &AnyValue,
    max_len: usize,
    max_depth: u16,
) -> Option<Printed> {
    let max_depth = BRACKETS_PER_LEVEL * (usize::from(max_depth) + 16);
    let mut reader = Reader { max_len, max_depth, ..Reader::default() };
    write!(reader, "{}", fmt::from_fn(|f| debug(value, f))).ok()?;
    reader.end_word();
    Some(Printed { digest: reader.tree.finish(), len: reader.len, fields: reader.fields })
}

#[derive(Clone, Copy, Default)]
enum Within {
    #[default]
    Code,
    Quote(u8),
    Escape(u8),
}

/// What has been read since the last space, comma or bracket outside quotes.
#[derive(Clone, Copy, Default)]
struct Word {
    first: Option<u8>,
    /// As [`of_name`](super::digest::of_name).
    hash: u64,
}

impl Word {
    fn push(&mut self, byte: u8) {
        *self = Self { first: self.first.or(Some(byte)), hash: mix(self.hash, byte.into()) };
    }
}

#[derive(Default)]
struct Reader {
    tree: Tree,
    within: Within,
    word: Word,
    fields: u64,
    len: usize,
    max_len: usize,
    max_depth: usize,
}

/// The bytes that mean something outside quotes. A table is quicker than a `match`.
const IS_SIGN: [bool; 256] = {
    let (mut table, mut signs) = ([false; 256], b" ,:\"'{}()[]".as_slice());
    while let [sign, rest @ ..] = signs {
        (table[*sign as usize], signs) = (true, rest);
    }
    table
};

impl Reader {
    fn end_word(&mut self) {
        let word = std::mem::take(&mut self.word);
        if word.first.is_some() {
            self.tree.put(word.hash);
        }
    }

    /// Reads the text up to and including the next byte that means something, and returns the rest.
    #[inline]
    fn read<'a>(&mut self, text: &'a [u8]) -> &'a [u8] {
        let rest = match self.within {
            Within::Code => self.read_while(text, |byte| !IS_SIGN[usize::from(byte)]),
            Within::Quote(quote) => self.read_while(text, |byte| byte != quote && byte != b'\\'),
            Within::Escape(_) => text,
        };
        let Some((&byte, rest)) = rest.split_first() else { return rest };
        self.within = match self.within {
            Within::Code => self.read_code(byte),
            Within::Quote(quote) if byte != quote => Within::Escape(quote),
            Within::Quote(_) => Within::Code,
            Within::Escape(quote) => Within::Quote(quote),
        };
        if !matches!(self.within, Within::Code) {
            self.word.push(byte);
        }
        rest
    }

    #[inline]
    fn read_while<'a>(&mut self, text: &'a [u8], is_plain: impl Fn(u8) -> bool) -> &'a [u8] {
        let (mut hash, mut rest) = (self.word.hash, text);
        while let [byte, after @ ..] = rest
            && is_plain(*byte)
        {
            (hash, rest) = (mix(hash, (*byte).into()), after);
        }
        if rest.len() < text.len() {
            self.word = Word { first: self.word.first.or(text.first().copied()), hash };
        }
        rest
    }

    #[inline]
    fn read_code(&mut self, byte: u8) -> Within {
        // An apostrophe inside a word opens nothing.
        if byte == b'"' || (byte == b'\'' && self.word.first.is_none()) {
            return Within::Quote(byte);
        }
        if let (b':', Some(b'a'..=b'z' | b'_')) = (byte, self.word.first) {
            self.fields = self.fields.wrapping_add(self.word.hash);
        }
        self.end_word();
        match byte {
            b',' => self.tree.end_member(),
            b'{' => self.tree.open(Order::Any),
            b'(' | b'[' => self.tree.open(Order::Counts),
            b'}' | b')' | b']' => self.tree.close(),
            _ => {}
        }
        Within::Code
    }
}

impl Write for Reader {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.len = self.len.saturating_add(text.len());
        if self.len > self.max_len || self.tree.depth() > self.max_depth {
            return Err(fmt::Error);
        }
        let mut rest = text.as_bytes();
        while !rest.is_empty() {
            rest = self.read(rest);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn printed(text: &str) -> Printed {
        print(
            |text, f| f.write_str(text.get::<String>()),
            &AnyValue::new(text.to_owned()),
            usize::MAX,
            8,
        )
        .unwrap()
    }

    #[test]
    fn order_counts_everywhere_but_between_braces() {
        for (a, b, same) in [
            (r#"S { m: {"a": 1, "b": [2]} }"#, r#"S { m: {"b": [2], "a": 1} }"#, true),
            (r#"{'"', '{', "\"}", 'x'}"#, r#"{'x', "\"}", '{', '"'}"#, true),
            ("{1: 2, 3: 4}", "{1: 4, 3: 2}", false),
            ("[1, 2]", "[2, 1]", false),
            ("1", "2", false),
            ("{(1, 2)}", "{(2, 1)}", false),
            (r#""{a,b}""#, r#""{b,a}""#, false),
            (r#"" a""#, r#""a ""#, false),
        ] {
            assert_eq!(printed(a) == printed(b), same, "{a} and {b}");
        }
    }

    #[test]
    fn only_field_names_count_as_fields() {
        let fields = |text| printed(text).fields;
        assert_eq!(
            fields(r#"A { id: 1, at: 10:30, s: "x: y" }"#),
            fields("B { s: 2, at: 3, id: 4 }")
        );
        assert_ne!(fields("A { id: 1 }"), fields("A { id: 1, key: 0 }"));
    }

    #[test]
    fn stored_shapes_go_by_the_hashes_of_the_names() {
        let names = ["id", "_at", "b\"x: y"].map(|it| super::super::digest::of_name(it.as_bytes()));
        let fields = printed(r#"A { id: 1, _at: {b"x: y": 2, "k": 3} }"#).fields;
        assert_eq!(fields, names.into_iter().fold(0, u64::wrapping_add));
    }

    #[test]
    fn a_cycle_is_cut_off() {
        fn endless(f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.debug_tuple("Node").field(&fmt::from_fn(endless)).finish()
        }
        assert!(print(|_, f| endless(f), &AnyValue::new(()), usize::MAX, 8).is_none());
    }
}

//! What `Debug` says of a value. It shows the fields that serde skips.

use std::fmt::{self, Write};

use super::digest::{Order, Tree, mix};

/// A level of the value can open a few brackets.
const BRACKETS_PER_LEVEL: usize = 4;

pub(crate) type DebugFn<T> = fn(&T, &mut fmt::Formatter<'_>) -> fmt::Result;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Printed {
    /// Of the text, with what stands between braces in any order, as a hash map's members are.
    digest: u64,
    pub(super) len: usize,
    /// Of the field names alone. It goes into stored shapes.
    pub(super) fields: u64,
}

/// `None` if it fails, or goes past a limit. A field that serde skips may be huge, or a cycle.
pub(super) fn print<T>(
    debug: DebugFn<T>,
    value: &T,
    max_len: usize,
    max_depth: u16,
) -> Option<Printed> {
    let max_depth = BRACKETS_PER_LEVEL * (usize::from(max_depth) + 16);
    let mut reader = Reader { max_len, max_depth, ..Reader::default() };
    write!(reader, "{}", fmt::from_fn(|f| debug(value, f))).ok()?;
    Some(Printed { digest: reader.tree.finish(), len: reader.len, fields: reader.fields })
}

#[derive(Clone, Copy, Default)]
enum Within {
    /// Between words.
    #[default]
    Gap,
    /// With its digest so far, if it can still be a field's name.
    Word(Option<u64>),
    Quote(u8),
    Escape(u8),
}

#[derive(Default)]
struct Reader {
    tree: Tree,
    within: Within,
    fields: u64,
    len: usize,
    max_len: usize,
    max_depth: usize,
}

impl Reader {
    #[inline]
    fn read(&mut self, byte: u8) -> Within {
        use Within::{Escape, Gap, Quote, Word};
        match (self.within, byte) {
            (Gap | Word(_), b',') => self.tree.end_member(),
            // Only some members have a space before them, and the last may have one after it.
            (Gap | Word(_), b' ' | b'}' | b')' | b']') => {}
            _ => self.tree.put(byte.into()),
        }
        match (self.within, byte) {
            (Escape(quote), _) => return Quote(quote),
            (Quote(quote), b'\\') => return Escape(quote),
            (Quote(quote), _) if byte != quote => return Quote(quote),
            (Quote(_), _) => {}
            (_, b'"') | (Gap, b'\'') => return Quote(byte),
            (_, b'{') => self.tree.open(Order::Any),
            (_, b'(' | b'[') => self.tree.open(Order::Counts),
            (_, b'}' | b')' | b']') => self.tree.close(),
            (_, b' ' | b',') => {}
            (Word(Some(name)), b':') => self.fields = self.fields.wrapping_add(name),
            (Gap, b'a'..=b'z' | b'_') => return Word(Some(mix(0, byte.into()))),
            (Word(Some(name)), _) => return Word(Some(mix(name, byte.into()))),
            (Gap | Word(None), _) => return Word(None),
        }
        Gap
    }
}

impl Write for Reader {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.len = self.len.saturating_add(text.len());
        if self.len > self.max_len || self.tree.depth() > self.max_depth {
            return Err(fmt::Error);
        }
        text.bytes().for_each(|byte| self.within = self.read(byte));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn printed(text: &str) -> Printed {
        print(|text, f| f.write_str(text), &text, usize::MAX, 8).unwrap()
    }

    #[test]
    fn order_counts_everywhere_but_between_braces() {
        for (a, b, same) in [
            (r#"S { m: {"a": 1, "b": [2]} }"#, r#"S { m: {"b": [2], "a": 1} }"#, true),
            (r#"{'"', '{', "\"}", 'x'}"#, r#"{'x', "\"}", '{', '"'}"#, true),
            ("{1: 2, 3: 4}", "{1: 4, 3: 2}", false),
            ("[1, 2]", "[2, 1]", false),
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
    fn a_cycle_is_cut_off() {
        fn endless(_: &(), f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.debug_tuple("Node").field(&fmt::from_fn(|f| endless(&(), f))).finish()
        }
        assert!(print(endless, &(), usize::MAX, 8).is_none());
    }
}

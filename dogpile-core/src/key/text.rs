//! Arguments as readable text, which turns into a hash once it is too long.

use std::fmt::Write;

use super::sink::{Bracket, Piece, Sink};
use super::unescape;

const MAX_READABLE: usize = 200;
const CHUNK: usize = 16 << 10;

/// Which characters stand for themselves. All others become `%XX`, as do `%`, `#` and braces.
#[derive(Clone, Copy)]
pub(crate) enum Alphabet {
    /// Letters, digits, `_` and `-`.
    Word,
    /// All but `@` and round brackets, which end a function's name.
    Path,
    /// All but the quote.
    Quoted,
    Prose,
}

impl Alphabet {
    fn keeps(self, c: char) -> bool {
        let reserved = c.is_control() || matches!(c, '%' | '#' | '{' | '}');
        // Not `char::is_alphanumeric`: its answer changes with the Unicode version.
        !reserved
            && match self {
                Self::Word => c.is_ascii_alphanumeric() || !c.is_ascii() || matches!(c, '_' | '-'),
                Self::Path => !matches!(c, '@' | '(' | ')'),
                Self::Quoted => c != '\'',
                Self::Prose => true,
            }
    }
}

#[derive(Default)]
pub(crate) struct Text {
    text: String,
    hasher: Option<Box<blake3::Hasher>>,
}

impl Text {
    pub(crate) fn of(text: &str, alphabet: Alphabet) -> String {
        let mut out = Self::default();
        out.escape(text, alphabet);
        out.into_part()
    }

    /// The same for text that may have been through [`of`](Self::of) already.
    pub(crate) fn of_either(text: &str, alphabet: Alphabet) -> String {
        let is_hash = text.strip_prefix('#').is_some_and(|it| blake3::Hash::from_hex(it).is_ok());
        let is_escaped = is_hash || Self::of(&unescape(text), alphabet) == text;
        if is_escaped { text.into() } else { Self::of(text, alphabet) }
    }

    pub(crate) fn finish(&mut self, hash: bool) -> &str {
        if hash || self.hasher.is_some() || self.text.len() > MAX_READABLE {
            self.text = format!("#{}", self.flush().finalize().to_hex());
        }
        &self.text
    }

    fn flush(&mut self) -> &mut blake3::Hasher {
        let hasher = self.hasher.get_or_insert_default().update(self.text.as_bytes());
        self.text.clear();
        hasher
    }

    fn push(&mut self, text: &str) {
        if self.text.len() + text.len() > CHUNK {
            self.flush().update(text.as_bytes());
        } else {
            self.text.push_str(text);
        }
    }

    fn push_fmt(&mut self, arguments: std::fmt::Arguments<'_>) {
        let _ = self.text.write_fmt(arguments);
        self.push("");
    }

    fn escape(&mut self, mut text: &str, alphabet: Alphabet) {
        while let Some((at, c)) = text.char_indices().find(|(_, c)| !alphabet.keeps(*c)) {
            self.push(&text[..at]);
            for byte in c.encode_utf8(&mut [0; 4]).bytes() {
                self.push_fmt(format_args!("%{byte:02X}"));
            }
            text = &text[at + c.len_utf8()..];
        }
        self.push(text);
    }

    fn quote(&mut self, opening: &str, text: &str) {
        self.push(opening);
        self.escape(text, Alphabet::Quoted);
        self.push("'");
    }
}

impl Sink for Text {
    fn put(&mut self, piece: Piece<'_>) {
        match piece {
            Piece::Bool(b) => self.push(if b { "true" } else { "false" }),
            Piece::Unsigned(n, ..=8) => self.push(itoa::Buffer::new().format(n as u64)),
            Piece::Unsigned(n, _) => self.push(itoa::Buffer::new().format(n)),
            Piece::Signed(n, _) => self.push(itoa::Buffer::new().format(n)),
            Piece::F32(x) => self.push_fmt(format_args!("{x:?}")),
            Piece::F64(x) => self.push_fmt(format_args!("{x:?}")),
            Piece::Char(c) => self.quote("c'", c.encode_utf8(&mut [0; 4])),
            Piece::Str(text) => self.quote("'", text),
            Piece::Bytes(bytes) => {
                self.push("x'");
                bytes.iter().for_each(|byte| self.push_fmt(format_args!("{byte:02x}")));
                self.push("'");
            }
            Piece::None => self.push("None"),
            Piece::Some => self.push("Some"),
            Piece::Omitted(_) => {}
            Piece::Name(name) | Piece::Newtype(name) | Piece::Field(name) => {
                self.escape(name, Alphabet::Word)
            }
            Piece::Variant(name) => {
                self.push("::");
                self.escape(name, Alphabet::Word);
            }
            Piece::Open(Bracket::Round) => self.push("("),
            Piece::Open(Bracket::List) => self.push("["),
            Piece::Open(Bracket::Set) => self.push("set["),
            Piece::Open(Bracket::Map | Bracket::OrderedMap) => self.push("map["),
            Piece::Close(Bracket::Round) => self.push(")"),
            Piece::Close(_) => self.push("]"),
            Piece::Comma => self.push(","),
            Piece::Equals => self.push("="),
        }
    }

    type Part = String;

    fn into_part(mut self) -> String {
        self.finish(false);
        self.text
    }

    fn put_part(&mut self, part: &String) {
        self.push(part);
    }
}

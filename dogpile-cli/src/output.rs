//! All that is printed. Keys, values and servers' words may hold anything, and so are escaped.

use std::fmt::{self, Display, Write as _};
use std::io::{self, Write};
use std::time::Duration;

use dogpile::{Error, ErrorKind};
use serde::{Serialize, Serializer};

/// What a command has found.
pub(crate) trait Report: Serialize {
    /// For people. They are escaped afterwards.
    fn lines(&self) -> Vec<String>;
}

/// Controls, and what breaks a line or turns its direction.
fn upsets_a_terminal(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Escaped as in JSON, so that JSON without white space stays what it was.
pub(crate) struct Escaped<T>(pub(crate) T);

impl<T: AsRef<str>> Display for Escaped<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.as_ref().chars().try_for_each(|c| match upsets_a_terminal(c) {
            true => write!(f, "\\u{:04x}", u32::from(c)),
            false => f.write_char(c),
        })
    }
}

/// For a word of the command line, which may be a URL in the wrong place.
pub(crate) fn without_password(word: &str) -> String {
    match word.split_once("://") {
        Some((start, _)) if may_have_password(word) => format!("{start}://…"),
        _ => word.into(),
    }
}

pub(crate) fn may_have_password(word: &str) -> bool {
    let has_login = word.rsplit_once('@').is_some_and(|(login, _)| login.contains(':'));
    has_login || word.to_ascii_lowercase().contains("password")
}

pub(crate) fn print(report: &impl Report, as_json: bool) -> Result<(), Error> {
    let write = || {
        let lines = if as_json { vec![serde_json::to_string(report)?] } else { report.lines() };
        let mut out = io::BufWriter::new(io::stdout().lock());
        lines.iter().try_for_each(|line| writeln!(out, "{}", Escaped(line)))?;
        out.flush()
    };
    match write() {
        // As under `head`, which has all that it wants.
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => {
            Err(Error::new(ErrorKind::Rejected, format_args!("cannot print: {cause}")))
        }
        _ => Ok(()),
    }
}

pub(crate) fn print_error(error: &Error) {
    let _ = writeln!(io::stderr(), "dogpile: {}", Escaped(error.to_string()));
}

pub(crate) fn field(name: &str, value: impl Display) -> String {
    format!("{name:<12}{value}")
}

/// Milliseconds in JSON.
#[derive(Clone, Copy)]
pub(crate) struct Time(pub(crate) Duration);

impl Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.as_secs() {
            _ if self.0.is_zero() => f.write_str("0s"),
            ..60 => write!(f, "{:.1?}", self.0),
            secs => humantime::format_duration(Duration::from_secs(secs)).fmt(f),
        }
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_f64(self.0.as_micros() as f64 / 1000.0)
    }
}

//! Field values. Every one arrives as text, as it would from the environment.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use crate::Format;

/// What a field takes. It never quotes what it was given, which could be a password.
#[derive(Clone, Copy)]
pub(super) enum Expected {
    Scalar,
    Boolean,
    Count,
    Size,
    Factor,
    Duration,
    Format,
    #[cfg(feature = "file")]
    FileUrl,
    #[cfg(not(all(feature = "tls", feature = "memcached", feature = "file")))]
    Feature(&'static str),
}

impl fmt::Display for Expected {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Scalar => "must be a single value",
            Self::Boolean => "must be true or false",
            Self::Count => "must be a whole number, not negative and not too large",
            Self::Size => {
                r#"must be a whole number of bytes, or a size such as "64MiB" or "1.5 GB""#
            }
            Self::Factor => "must be a number from 0 to 100, such as 0.5",
            Self::Duration => r#"must be a duration with a unit, such as "500ms" or "5m""#,
            Self::Format => r#"must be "messagepack" or "json""#,
            #[cfg(feature = "file")]
            Self::FileUrl => {
                "must be like file:///var/cache/app, with a whole path and no parameters"
            }
            #[cfg(not(all(feature = "tls", feature = "memcached", feature = "file")))]
            Self::Feature(name) => return write!(f, "needs dogpile's `{name}` feature"),
        })
    }
}

pub(super) type Parsed<T> = Result<T, Expected>;

pub(super) fn text(text: &str) -> Parsed<String> {
    Ok(text.to_owned())
}

pub(super) fn boolean(text: &str) -> Parsed<bool> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err(Expected::Boolean),
    }
}

pub(super) fn count<T: FromStr>(text: &str) -> Parsed<T> {
    text.trim().replace('_', "").parse().map_err(|_| Expected::Count)
}

/// `kB` is 1,000 bytes and `KiB` 1,024, in any case, and with or without the `B`.
pub(super) fn size(text: &str) -> Parsed<usize> {
    let text = text.trim().to_ascii_lowercase();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit: u64 = match unit.strip_suffix('b').unwrap_or(unit) {
        "" => return count(number).map_err(|_| Expected::Size),
        "k" => 1_000,
        "m" => 1_000_000,
        "g" => 1_000_000_000,
        "t" => 1_000_000_000_000,
        "ki" => 1 << 10,
        "mi" => 1 << 20,
        "gi" => 1 << 30,
        "ti" => 1 << 40,
        _ => return Err(Expected::Size),
    };
    let bytes = count(number).map(|number: f64| (number * unit as f64).round()).ok();
    let fits = |bytes: &f64| (0.0..usize::MAX as f64).contains(bytes);
    bytes.filter(fits).map(|bytes| bytes as usize).ok_or(Expected::Size)
}

pub(super) fn factor(text: &str) -> Parsed<f64> {
    text.trim().parse().ok().filter(|factor| (0.0..=100.0).contains(factor)).ok_or(Expected::Factor)
}

/// Runs of letters, and of what stands between them.
fn words(text: &str) -> impl Iterator<Item = &str> {
    let runs = text.as_bytes().chunk_by(|a, b| a.is_ascii_alphabetic() == b.is_ascii_alphabetic());
    runs.filter_map(|run| str::from_utf8(run).ok())
}

/// A unit may be in any case, but `M` means months.
fn with_known_units(text: &str) -> String {
    words(text)
        .map(|word| if word == "M" { word.into() } else { word.to_ascii_lowercase() })
        .collect()
}

/// If this is a duration with `M` in it: the same in minutes, and with the months spelt out.
pub(super) fn months_for_minutes(text: &str) -> Option<[String; 2]> {
    let text = text.trim();
    let with = |unit| words(text).map(|word| if word == "M" { unit } else { word }).collect();
    (words(text).any(|word| word == "M") && duration(text).is_ok())
        .then(|| ["m", "months"].map(with))
}

/// Needs a unit: `timeout = 500` is more likely meant as milliseconds than as seconds.
pub(super) fn duration(text: &str) -> Parsed<Duration> {
    humantime::parse_duration(&with_known_units(text.trim())).map_err(|_| Expected::Duration)
}

/// As in the attribute, a bare number is seconds.
pub(super) fn seconds(text: &str) -> Parsed<Duration> {
    count(text).map(Duration::from_secs).or_else(|_| duration(text))
}

pub(super) fn format(text: &str) -> Parsed<Format> {
    match text.trim().to_ascii_lowercase().as_str() {
        "messagepack" | "message_pack" | "msgpack" => Ok(Format::MessagePack),
        "json" => Ok(Format::Json),
        _ => Err(Expected::Format),
    }
}

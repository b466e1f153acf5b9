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
    Factor,
    Duration,
    Format,
    #[cfg(not(feature = "tls"))]
    Feature(&'static str),
}

impl fmt::Display for Expected {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Scalar => "must be a single value",
            Self::Boolean => "must be true or false",
            Self::Count => "must be a whole number, not negative and not too large",
            Self::Factor => "must be a number from 0 to 100, such as 0.5",
            Self::Duration => r#"must be a duration with a unit, such as "500ms" or "5m""#,
            Self::Format => r#"must be "messagepack" or "json""#,
            #[cfg(not(feature = "tls"))]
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

pub(super) fn factor(text: &str) -> Parsed<f64> {
    text.trim().parse().ok().filter(|factor| (0.0..=100.0).contains(factor)).ok_or(Expected::Factor)
}

/// Needs a unit: `timeout = 500` is more likely meant as milliseconds than as seconds.
pub(super) fn duration(text: &str) -> Parsed<Duration> {
    humantime::parse_duration(text.trim()).map_err(|_| Expected::Duration)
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

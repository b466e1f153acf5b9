//! Every field, how it is read, and what it sets.

use std::mem::take;

use super::Settings;
use super::value::{self, Parsed};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    /// Taken as written, even where it looks like a number.
    Text,
    /// The same, but empty text is a value. An empty prefix is in stored keys.
    TextOrEmpty,
    Scalar,
    Duration,
    /// A list, or one string with commas.
    List,
}

pub(super) struct Field {
    pub(super) name: &'static str,
    pub(super) form: Form,
    pub(super) set: fn(&mut Settings, &str) -> Parsed<()>,
}

/// Fields that are passed to the builder method of the same name.
macro_rules! builder_fields {
    ($($target:ident { $($name:ident: $form:ident $parse:ident,)* })*) => {
        &[$($(Field {
            name: stringify!($name),
            form: Form::$form,
            set: |settings, text| {
                let value = value::$parse(text)?;
                settings.$target = take(&mut settings.$target).$name(value);
                Ok(())
            },
        },)*)*]
    };
}

const REGION: &[Field] = builder_fields! {
    defaults {
        ttl: Duration seconds,
        lock: Duration seconds,
        wait: Duration seconds,
        stale: Duration seconds,
        jitter: Scalar factor,
        beta: Scalar factor,
        stale_on_error: Scalar boolean,
        max_loads: Scalar count,
        error_ttl: Duration seconds,
        track_dependencies: Scalar boolean,
    }
    config {
        prefix: TextOrEmpty text,
        format: Scalar format,
        local_ttl: Duration duration,
        local_max_entries: Scalar count,
        local_max_bytes: Scalar size,
        max_value_bytes: Scalar size,
        max_depth: Scalar count,
        breaker_failures: Scalar count,
        breaker_cooldown: Duration duration,
        breaker_successes: Scalar count,
        max_replay_keys: Scalar count,
        max_background_loads: Scalar count,
        disabled: Scalar boolean,
    }
};

#[cfg(feature = "redis")]
use super::redis::FIELDS as REDIS;

#[cfg(not(feature = "redis"))]
const REDIS: &[Field] = &[Field {
    name: "replicas",
    form: Form::List,
    set: |_, _| Err(value::Expected::Feature("redis")),
}];

pub(super) fn all() -> impl Iterator<Item = &'static Field> {
    super::backend::FIELDS.iter().chain(REDIS).chain(REGION)
}

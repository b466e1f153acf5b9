use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::backend::Backend;
use crate::clock::{Clock, ManualClock};
use crate::codec::{Format, Limits};
use crate::error::{Error, ErrorKind};
use crate::options::{MAX_DURATION, Options};

/// The settings of a region, for [`Region::configure`](crate::Region::configure).
#[derive(Clone)]
#[must_use]
pub struct Config {
    pub(crate) backend: Option<Arc<dyn Backend>>,
    pub(crate) fallback: Option<Arc<dyn Backend>>,
    pub(crate) prefix: String,
    pub(crate) defaults: Options,
    pub(crate) format: Format,
    pub(crate) local_ttl: Duration,
    pub(crate) local_max_entries: usize,
    pub(crate) local_max_bytes: usize,
    pub(crate) limits: Limits,
    pub(crate) breaker: Thresholds,
    pub(crate) max_replay_keys: usize,
    pub(crate) max_background_loads: u32,
    pub(crate) disabled: bool,
    pub(crate) clock: Clock,
}

/// When a breaker opens and closes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Thresholds {
    pub(crate) failures: u32,
    pub(crate) cooldown: Duration,
    pub(crate) successes: u32,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            backend: None,
            fallback: None,
            prefix: "dogpile".into(),
            defaults: Options::new(),
            format: Format::MessagePack,
            local_ttl: Duration::from_secs(1),
            local_max_entries: 100_000,
            local_max_bytes: 64 << 20,
            limits: Limits { max_bytes: 64 << 20, max_depth: 128 },
            breaker: Thresholds { failures: 5, cooldown: Duration::from_secs(2), successes: 3 },
            max_replay_keys: 10_000,
            max_background_loads: 256,
            disabled: false,
            clock: Clock::default(),
        }
    }
}

impl Config {
    /// The default settings.
    pub fn new() -> Self {
        Self::default()
    }

    /// Where entries and leases live. Default: a [`MemoryBackend`](crate::MemoryBackend).
    pub fn backend(mut self, backend: impl Backend) -> Self {
        self.backend = Some(Arc::new(backend));
        self
    }

    /// What serves while the backend fails. Default: a [`MemoryBackend`](crate::MemoryBackend).
    pub fn fallback(mut self, fallback: impl Backend) -> Self {
        self.fallback = Some(Arc::new(fallback));
        self
    }

    /// What every key starts with, to keep applications on one Redis apart. Default: `dogpile`.
    pub fn prefix(mut self, prefix: impl Into<String>) -> Self {
        self.prefix = prefix.into();
        self
    }

    /// The options that apply where a call sets none.
    pub fn defaults(mut self, defaults: Options) -> Self {
        self.defaults = defaults;
        self
    }

    /// How values are encoded. Default: MessagePack.
    pub fn format(mut self, format: Format) -> Self {
        self.format = format;
        self
    }

    /// How long a local copy is served before it is checked against the backend. This bounds how
    /// long another process's invalidation can go unseen. Default: 1 s. Zero: check on every call.
    pub fn local_ttl(mut self, local_ttl: Duration) -> Self {
        self.local_ttl = local_ttl.min(MAX_DURATION);
        self
    }

    /// How many copies the local tier holds. Default: 100,000. Zero turns the tier off.
    ///
    /// With the default backend, this and `local_max_bytes` can only raise the bounds on cached
    /// functions' values, which are then that backend's.
    pub fn local_max_entries(mut self, entries: usize) -> Self {
        self.local_max_entries = entries;
        self
    }

    /// How many bytes the local tier holds, by encoded size, which a `local` value does not have.
    /// Default: 64 MiB.
    pub fn local_max_bytes(mut self, bytes: usize) -> Self {
        self.local_max_bytes = bytes;
        self
    }

    /// A value that encodes to more is returned but not stored. Default: 64 MiB, at most 500 MiB.
    pub fn max_value_bytes(mut self, bytes: usize) -> Self {
        self.limits.max_bytes = bytes;
        self
    }

    /// A value nested deeper is kept in each process, and deeper arguments are not cached.
    /// Default: 128, at most 1,000. Each level takes stack. JSON stops at 127 in any case.
    pub fn max_depth(mut self, levels: u16) -> Self {
        self.limits.max_depth = levels;
        self
    }

    /// The breaker opens after this many failures in a row. Default: 5.
    pub fn breaker_failures(mut self, failures: u32) -> Self {
        self.breaker.failures = failures;
        self
    }

    /// How long an open breaker waits before it probes. Default: 2 s.
    pub fn breaker_cooldown(mut self, cooldown: Duration) -> Self {
        self.breaker.cooldown = cooldown.min(MAX_DURATION);
        self
    }

    /// The breaker closes after this many good probes in a row. Default: 3.
    pub fn breaker_successes(mut self, successes: u32) -> Self {
        self.breaker.successes = successes;
        self
    }

    /// How many keys written or invalidated in an outage are kept for replay. Past that, the
    /// whole region is invalidated on recovery. Default: 10,000.
    pub fn max_replay_keys(mut self, keys: usize) -> Self {
        self.max_replay_keys = keys;
        self
    }

    /// How many `background` loads may run at once. Past that, a stale value is served without a
    /// refresh, and a missing one is loaded in its caller's task. Default: 256.
    pub fn max_background_loads(mut self, loads: u32) -> Self {
        self.max_background_loads = loads;
        self
    }

    /// A disabled region caches nothing: every call loads, reads miss, and writes do nothing.
    pub fn disabled(mut self, disabled: bool) -> Self {
        self.disabled = disabled;
        self
    }

    /// Runs the region and its default backend on a clock that a test moves.
    pub fn clock(mut self, clock: ManualClock) -> Self {
        self.clock = Clock::Manual(clock);
        self
    }

    /// On a manual clock, time can jump past any renewal. With a private backend no holder can die
    /// unnoticed either, so there leases simply do not run out.
    pub(crate) fn has_lasting_leases(&self) -> bool {
        matches!(self.clock, Clock::Manual(_)) && self.backend.is_none()
    }

    pub(crate) fn validate(&self) -> Result<(), Error> {
        let Self { limits, breaker, .. } = self;
        let rules = [
            (self.prefix.len() <= 200, "`prefix` must be at most 200 bytes long"),
            (limits.max_bytes <= 500 << 20, "`max_value_bytes` must be at most 500 MiB"),
            ((1..=1000).contains(&limits.max_depth), "`max_depth` must be from 1 to 1,000"),
            (breaker.failures > 0, "`breaker_failures` must be at least 1"),
            (breaker.successes > 0, "`breaker_successes` must be at least 1"),
            (breaker.cooldown.as_millis() > 0, "`breaker_cooldown` must be at least 1 ms"),
        ];
        match rules.iter().find(|(holds, _)| !holds) {
            Some((_, rule)) => Err(Error::new(ErrorKind::Config, rule)),
            None => Ok(()),
        }
    }
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config")
            .field("prefix", &self.prefix)
            .field("defaults", &self.defaults)
            .field("format", &self.format)
            .field("local_ttl", &self.local_ttl)
            .field("disabled", &self.disabled)
            .finish_non_exhaustive()
    }
}

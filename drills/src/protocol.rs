//! What a test and its worker processes say to each other, as lines of JSON.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Concurrent calls for one key. Their loads last until [`Order::Finish`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Burst {
    /// The argument.
    pub key: u64,
    /// How many calls.
    pub callers: u64,
    /// The `lock` option.
    pub lock: Duration,
    /// The `wait` option.
    pub wait: Duration,
}

/// From the test to a worker.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Order {
    /// Start these calls.
    Call(Burst),
    /// Let one load end with this value.
    Finish(u64),
    /// `save_to_cache`
    Save(u64, u64),
    /// `invalidate`
    Invalidate(u64),
    /// `expire`
    Expire(u64),
    /// `refresh`, with a load that ends at once with this value.
    Refresh(u64, u64),
    /// `peek`
    Peek(u64),
    /// `invalidate_tag`, with the tag that every burst's key bears.
    InvalidateTag,
    /// The function's `invalidate_all`
    InvalidateFunction,
    /// The region's `invalidate_all`
    InvalidateAll,
    /// Call a function whose load returns many of this byte, and wait for the result.
    Bytes(u8),
    /// The same, with a value that no format can carry.
    Unshared(u8),
    /// Start the steady traffic.
    Steady,
    /// Call a key whose load takes a moment, and wait for the result.
    Probe(u64),
    /// Let a write past [`Host::limit_files`](crate::Host::limit_files) fail, and not end the process.
    SurviveFileLimit,
    /// Do nothing.
    Status,
}

/// A worker's answer to every order.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Status {
    /// Loads begun by bursts and probes.
    pub loads: u64,
    /// Callers who have waited for another's load.
    pub waits: u64,
    /// What the calls of bursts have returned.
    pub results: Vec<u64>,
    /// What the last `peek` found.
    pub peeked: Option<u64>,
    /// Whether the breaker is closed.
    pub closed: bool,
    /// Failed operations of the backend.
    pub backend_errors: u64,
    /// The wall clock, in seconds.
    pub wall_clock: u64,
    /// The steady traffic so far.
    pub steady: Report,
}

/// What the steady traffic has seen.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    /// Calls that have returned.
    pub calls: u64,
    /// Calls that panicked, or took more than ten seconds.
    pub failures: u64,
    /// Calls that returned another key's value, or one too old.
    pub wrong_values: u64,
    /// Calls that returned a value from before this process's own invalidation.
    pub undone_invalidations: u64,
    /// Loads of the shared keys since the last answer: the key, and how long ago.
    pub loads: Vec<(u64, Duration)>,
    /// The longest that a call took.
    pub slowest: Duration,
    /// Resident memory, where the system tells.
    pub resident_kib: u64,
}

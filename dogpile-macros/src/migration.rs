//! The options of cached and moka, which arrive with code that moves here.

/// Names, and what to write in their place.
const ADVICE: [(&[&str], &str); 20] = [
    (&["time", "ttl_secs", "time_to_live"], "write `ttl = 60`, in seconds"),
    (&["ttl_millis"], "write `ttl = \"250ms\"`"),
    (&["size", "max_size", "max_capacity"], "write `max_entries = 1000`"),
    (
        &["refresh", "time_refresh", "time_to_idle"],
        "write `local, idle = 60` for a time that each hit restarts",
    ),
    (
        &["result"],
        "remove it: only the `Ok` of a `Result` is cached, and `should_cache` can refuse that too",
    ),
    (&["option"], "write `should_cache = |value| value.is_some()`, or `None` is cached too"),
    (&["cache_none"], "remove it: `None` is cached, unless `should_cache` refuses it"),
    (&["cache_err"], "write `error_ttl = 1` to keep an error in this process for that long"),
    (
        &["convert"],
        "write `key = expr` with the expression and no quotes, in place of both `key` and `convert`",
    ),
    (
        &["sync_writes", "sync_writes_buckets", "sync_lock", "unsync_reads", "shards"],
        "remove it: callers of one key always share one load, and other keys do not wait",
    ),
    (
        &["result_fallback"],
        "write `stale = 3600`: a failed refresh returns the stale value for that long",
    ),
    (&["expires"], "write `ttl_from = |value| …`, which gives the value's time to live"),
    (&["force_refresh"], "remove it, and call the companion `refresh` where it would hold"),
    (&["unbound"], "remove it: only the region's bounds apply, unless there is a `max_entries`"),
    (&["name", "cache_prefix_block"], "write `namespace = \"users\"`"),
    (
        &["redis", "ty", "type", "create"],
        "remove it, and call `dogpile::init` or write `region = …`; for a bound, write `max_entries = 1000`",
    ),
    (
        &["disk", "disk_dir", "durable"],
        "remove it, and give the region a `FileBackend`, from the `file` feature",
    ),
    (&["map_error"], "remove it: a fault of the cache never reaches the caller"),
    (&["with_cached_flag"], "remove it, and count hits with `Region::stats`"),
    (&["companions_vis"], "remove it: the companions have the function's visibility"),
];

pub(crate) fn advice(option: &str) -> Option<&'static str> {
    ADVICE.iter().find(|(names, _)| names.contains(&option)).map(|(_, advice)| *advice)
}

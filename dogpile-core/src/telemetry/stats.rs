/// Whether calls are reaching a region's backend.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BreakerState {
    /// They are.
    Closed,
    /// It has failed too often; calls use the local tier and the fallback.
    Open,
    /// As `Open`, while probes test the backend.
    HalfOpen,
}

/// One list, so that an event, its field and its metric cannot drift apart.
macro_rules! events {
    ($($(#[$doc:meta])* $event:ident => $field:ident,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Event {
            $($event,)*
        }

        impl Event {
            pub(super) const COUNT: usize = [$(Self::$event),*].len();

            #[cfg(feature = "metrics")]
            pub(super) fn metric(self) -> &'static str {
                match self {
                    $(Self::$event => concat!("dogpile_", stringify!($field), "_total"),)*
                }
            }
        }

        /// What a region, or one function in it, has done in this process.
        ///
        /// A read counts as one of `local_hits`, `backend_hits`, `stale_served` and `misses`.
        /// A failed refresh that returns the stale value counts as both of the last two.
        #[derive(Clone, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct Stats {
            $($(#[$doc])* pub $field: u64,)*
            /// The state of the breaker on the region's backend.
            pub breaker: BreakerState,
        }

        impl Stats {
            pub(super) fn new(breaker: BreakerState, count: impl Fn(Event) -> u64) -> Self {
                Self { $($field: count(Event::$event),)* breaker }
            }
        }
    };
}

events! {
    /// Fresh values served from the local tier.
    LocalHit => local_hits,
    /// Fresh values served after a read of the backend.
    BackendHit => backend_hits,
    /// Stale values served.
    StaleServed => stale_served,
    /// Reads that found nothing, or had to load or wait.
    Miss => misses,
    /// Callers who waited for someone else's load.
    Waited => waits,
    /// Callers who queued for a permit of `max_loads`.
    Queued => queued,
    /// Refreshes that were not begun for want of such a permit.
    DeferredRefresh => deferred_refreshes,
    /// Loads begun. A batch counts one per key.
    Load => loads,
    /// Loads that returned an error.
    LoadError => load_errors,
    /// Callers who got the error of someone else's load, as it failed or within `error_ttl`.
    SharedError => shared_errors,
    /// Keys, functions, tags and regions that calls in this process have invalidated.
    Invalidation => invalidations,
    /// Calls of `expire_all` and `expire_tag`.
    GroupExpiry => group_expiries,
    /// Keys, groups and tags that loads were found to depend on.
    Dependency => dependencies,
    /// Loads whose value was not stored because its dependencies could not be followed.
    DependencyError => dependency_errors,
    /// Loads whose value was not stored because the key had changed meanwhile.
    RefusedCommit => refused_commits,
    /// Backend operations that failed or timed out.
    BackendError => backend_errors,
    /// Values that could not be shared, and entries that were damaged or of another type.
    CodecError => codec_errors,
    /// Calls that ran uncached because no key could be built.
    KeyError => key_errors,
    /// Copies that the local tier dropped to stay within its bounds.
    Eviction => evictions,
    /// Calls and writes that went past the backend to the local tier or the fallback.
    Fallback => fallbacks,
}

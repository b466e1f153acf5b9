use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::key::Tag;

/// Longer durations are cut to this: ten years.
pub(crate) const MAX_DURATION: Duration = Duration::from_secs(3650 * 24 * 60 * 60);

const DEFAULT_TTL: Duration = Duration::from_secs(60);
const DEFAULT_LOCK: Duration = Duration::from_secs(10);
const DEFAULT_WAIT: Duration = Duration::from_secs(30);
/// A shorter lease could not be renewed in time.
const MIN_LOCK: Duration = Duration::from_millis(10);
const MAX_FACTOR: f64 = 100.0;
/// With `idle` and no `ttl`, a value's entry is fresh for this long, or for so many times `idle`.
const IDLE_TTL: (Duration, u32) = (Duration::from_secs(24 * 60 * 60), 10);

type DurationFn = Arc<dyn Fn(Duration) -> Duration + Send + Sync>;

#[derive(Clone)]
enum Jitter {
    Factor(f64),
    Custom(DurationFn),
}

#[derive(Clone)]
enum Stale {
    Fixed(Duration),
    Custom(DurationFn),
}

/// How entries are loaded and how long they live.
///
/// What is not set here comes from the region's defaults, and then from the defaults named below.
/// Durations over ten years count as ten years.
///
/// ```
/// # use dogpile_core::Options;
/// # use std::time::Duration;
/// let options = Options::new().ttl(Duration::from_secs(5)).jitter(0.1).tag("users");
/// ```
#[derive(Clone, Default)]
#[must_use]
pub struct Options {
    ttl: Option<Duration>,
    lock: Option<Duration>,
    wait: Option<Duration>,
    jitter: Option<Jitter>,
    stale: Option<Stale>,
    stale_on_error: Option<bool>,
    beta: Option<f64>,
    max_loads: Option<usize>,
    error_ttl: Option<Duration>,
    track_dependencies: Option<bool>,
    tags: Vec<Tag>,
}

impl Options {
    /// Options with nothing set.
    pub fn new() -> Self {
        Self::default()
    }

    /// An entry is fresh for `ttl` plus jitter. Default: 60 s. Under 1 ms: not stored.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.ttl = Some(ttl);
        self
    }

    /// How long a dead loader blocks its key. The lease is renewed while the load runs.
    /// Default: 10 s. Zero means unset; anything else is at least 10 ms.
    pub fn lock(mut self, lock: Duration) -> Self {
        self.lock = (!lock.is_zero()).then(|| lock.clamp(MIN_LOCK, MAX_DURATION));
        self
    }

    /// A load older than this is presumed stuck, and one more loader is let in.
    /// Default: 30 s. Zero means unset; anything else is at least 10 ms.
    pub fn wait(mut self, wait: Duration) -> Self {
        self.wait = (!wait.is_zero()).then(|| wait.clamp(MIN_LOCK, MAX_DURATION));
        self
    }

    /// Adds a uniform 0 to `jitter × ttl` to the fresh time. Default: 1.0, at most 100.
    /// Zero, a negative number or NaN turns it off.
    pub fn jitter(mut self, jitter: f64) -> Self {
        self.jitter = Some(Jitter::Factor(factor(jitter)));
        self
    }

    /// Your own jitter: takes the TTL and returns the time to add to it.
    pub fn jitter_fn(mut self, f: impl Fn(Duration) -> Duration + Send + Sync + 'static) -> Self {
        self.jitter = Some(Jitter::Custom(Arc::new(f)));
        self
    }

    /// How long an entry may be served stale. Default: as long as it was fresh. Zero: never.
    pub fn stale(mut self, stale: Duration) -> Self {
        self.stale = Some(Stale::Fixed(stale));
        self
    }

    /// Derives the stale time from the fresh time.
    pub fn stale_fn(mut self, f: impl Fn(Duration) -> Duration + Send + Sync + 'static) -> Self {
        self.stale = Some(Stale::Custom(Arc::new(f)));
        self
    }

    /// Whether a failed refresh returns the stale value. The next try then comes after `lock`.
    /// Default: true.
    pub fn stale_on_error(mut self, on: bool) -> Self {
        self.stale_on_error = Some(on);
        self
    }

    /// Refreshes early, at random, weighted by the last load's duration (XFetch). 1.0 is the
    /// usual value and more is earlier, up to 100. Default: 0, which is off.
    pub fn beta(mut self, beta: f64) -> Self {
        self.beta = Some(factor(beta));
        self
    }

    /// At most this many loads of a function run at once, across all processes and whatever their
    /// keys. Other callers take a stale value, or queue. Default: zero, which is no limit.
    ///
    /// The direct calls of a root region and its children that give the same number share one
    /// limit. A batch's loader counts as one load.
    pub fn max_loads(mut self, loads: usize) -> Self {
        self.max_loads = Some(loads);
        self
    }

    /// For this long a failed load's error goes to later callers of its key in this process, unless
    /// there is a stale value. Default: zero, which is off.
    ///
    /// A direct call needs [`Region::clone_error`](crate::Region::clone_error) for it.
    pub fn error_ttl(mut self, ttl: Duration) -> Self {
        self.error_ttl = Some(ttl.min(MAX_DURATION));
        self
    }

    /// Whether an entry is also invalidated by whatever invalidates or replaces a cached value that
    /// its load used. Default: false.
    pub fn track_dependencies(mut self, on: bool) -> Self {
        self.track_dependencies = Some(on);
        self
    }

    /// Adds a tag, for [`Region::invalidate_tag`](crate::Region::invalidate_tag).
    pub fn tag(mut self, tag: impl fmt::Display) -> Self {
        self.push_tag(Tag::new(tag));
        self
    }

    /// Adds several tags.
    pub fn tags(self, tags: impl IntoIterator<Item = impl fmt::Display>) -> Self {
        tags.into_iter().fold(self, Self::tag)
    }

    fn push_tag(&mut self, tag: Tag) {
        if let Err(at) = self.tags.binary_search(&tag) {
            self.tags.insert(at, tag);
        }
    }

    /// These options, with the gaps filled from `defaults`. Tags add up.
    pub(crate) fn or(mut self, defaults: &Self) -> Self {
        self.fill(defaults);
        self
    }

    fn fill(&mut self, defaults: &Self) {
        self.ttl = self.ttl.or(defaults.ttl);
        self.lock = self.lock.or(defaults.lock);
        self.wait = self.wait.or(defaults.wait);
        self.jitter = self.jitter.take().or_else(|| defaults.jitter.clone());
        self.stale = self.stale.take().or_else(|| defaults.stale.clone());
        self.stale_on_error = self.stale_on_error.or(defaults.stale_on_error);
        self.beta = self.beta.or(defaults.beta);
        self.max_loads = self.max_loads.or(defaults.max_loads);
        self.error_ttl = self.error_ttl.or(defaults.error_ttl);
        self.track_dependencies = self.track_dependencies.or(defaults.track_dependencies);
        defaults.tags.iter().for_each(|tag| self.push_tag(*tag));
    }
}

fn factor(number: f64) -> f64 {
    if number > 0.0 { number.min(MAX_FACTOR) } else { 0.0 }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options")
            .field("ttl", &self.ttl)
            .field("lock", &self.lock)
            .field("wait", &self.wait)
            .finish_non_exhaustive()
    }
}

/// How long a new entry is fresh, and then stale.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Spans {
    pub(crate) fresh: Duration,
    pub(crate) stale: Duration,
}

impl Spans {
    pub(crate) fn total(self) -> Duration {
        self.fresh + self.stale
    }

    /// `None` for a TTL too short to store.
    pub(crate) fn exactly(ttl: Duration) -> Option<Self> {
        (ttl.as_millis() > 0).then(|| Self { fresh: ttl.min(MAX_DURATION), stale: Duration::ZERO })
    }
}

/// How a function keeps its values in this process, as its attribute says.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) struct Storage {
    /// It has `local`.
    pub(crate) is_local: bool,
    /// It is not async.
    pub(crate) is_plain: bool,
    /// It has `max_entries`.
    pub(crate) is_bounded: bool,
}

/// The attribute's bounds on the values that a function keeps in this process.
#[derive(Clone, Copy, Default)]
pub(crate) struct Bounds {
    pub(crate) idle: Option<Duration>,
    pub(crate) max_entries: Option<usize>,
}

/// The options of one call, with every default applied.
pub(crate) struct Policy {
    options: Options,
    own_ttl: bool,
    own_jitter: bool,
    own_stale: bool,
    pub(crate) bounds: Bounds,
}

impl Policy {
    #[inline]
    pub(crate) fn new(own: Options, child: Option<&Options>, root: &Options) -> Self {
        let (own_ttl, own_jitter, own_stale) =
            (own.ttl.is_some(), own.jitter.is_some(), own.stale.is_some());
        let mut options = own;
        child.into_iter().chain([root]).for_each(|defaults| options.fill(defaults));
        if options.track_dependencies == Some(true) {
            options.push_tag(Tag::TRACKED);
        }
        Self { options, own_ttl, own_jitter, own_stale, bounds: Bounds::default() }
    }

    /// With `idle`, `ttl` has no default. But an entry in a backend must end some time, since no
    /// process knows whether another still uses it.
    pub(crate) fn bound(&mut self, bounds: Bounds, has_entry: bool) {
        self.bounds = bounds;
        if let Some(idle) = bounds.idle.filter(|_| !self.own_ttl) {
            let long = IDLE_TTL.0.max(idle.saturating_mul(IDLE_TTL.1));
            self.options.ttl = Some(if has_entry { long } else { MAX_DURATION });
            self.options.stale.get_or_insert(Stale::Fixed(idle));
        }
    }

    pub(crate) fn lock(&self) -> Duration {
        self.options.lock.unwrap_or(DEFAULT_LOCK)
    }

    pub(crate) fn wait(&self) -> Duration {
        self.options.wait.unwrap_or(DEFAULT_WAIT)
    }

    pub(crate) fn stale_on_error(&self) -> bool {
        self.options.stale_on_error.unwrap_or(true)
    }

    pub(crate) fn beta(&self) -> f64 {
        self.options.beta.unwrap_or(0.0)
    }

    pub(crate) fn max_loads(&self) -> Option<usize> {
        self.options.max_loads.filter(|loads| *loads > 0)
    }

    pub(crate) fn error_ttl(&self) -> Option<Duration> {
        self.options.error_ttl.filter(|ttl| !ttl.is_zero())
    }

    pub(crate) fn tracks_dependencies(&self) -> bool {
        self.options.track_dependencies == Some(true)
    }

    pub(crate) fn tags(&self) -> &[Tag] {
        &self.options.tags
    }

    /// The spans of a new entry, given a uniform `draw` from 0 to 1. `None`: do not store.
    ///
    /// A TTL taken from the value is often a hard limit, such as a token's lifetime, so only
    /// jitter and stale time that the call itself asks for may stretch it.
    pub(crate) fn spans(&self, from_value: Option<Duration>, draw: f64) -> Option<Spans> {
        let fresh = self.fresh(from_value, draw)?;
        let stale = match &self.options.stale {
            _ if from_value.is_some() && !self.own_stale => Duration::ZERO,
            Some(Stale::Fixed(stale)) => *stale,
            Some(Stale::Custom(f)) => f(fresh),
            None => fresh,
        };
        Some(Spans { fresh, stale: stale.min(MAX_DURATION) })
    }

    fn fresh(&self, from_value: Option<Duration>, draw: f64) -> Option<Duration> {
        let ttl = Spans::exactly(from_value.or(self.options.ttl).unwrap_or(DEFAULT_TTL))?.fresh;
        let jitter = match &self.options.jitter {
            _ if from_value.is_some() && !self.own_jitter => Duration::ZERO,
            Some(Jitter::Factor(factor)) => ttl.mul_f64(factor * draw),
            Some(Jitter::Custom(f)) => f(ttl),
            None => ttl.mul_f64(draw),
        };
        Some(ttl.saturating_add(jitter).min(MAX_DURATION))
    }

    /// The longest spans that it could give an entry, if `stored` is fresh for longer than that.
    /// Nothing bounds a `jitter_fn`.
    pub(crate) fn shorter_than(&self, stored: Spans) -> Option<Spans> {
        let is_bounded = !matches!(self.options.jitter, Some(Jitter::Custom(_)));
        (is_bounded && self.fresh(None, 1.0) < Some(stored.fresh))
            .then(|| self.spans(None, 1.0).unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn secs(n: u64) -> Duration {
        Duration::from_secs(n)
    }

    fn spans(options: Options, from_value: Option<Duration>, draw: f64) -> Option<(u64, u64)> {
        let spans = Policy::new(options, None, &Options::new()).spans(from_value, draw)?;
        Some((spans.fresh.as_secs(), spans.stale.as_secs()))
    }

    #[test]
    fn default_jitter_doubles_the_ttl_at_most_and_stale_equals_fresh() {
        assert_eq!(spans(Options::new().ttl(secs(5)), None, 0.0), Some((5, 5)));
        assert_eq!(spans(Options::new().ttl(secs(5)), None, 1.0), Some((10, 10)));
        assert_eq!(spans(Options::new(), None, 0.5), Some((90, 90)));
    }

    #[test]
    fn custom_functions_see_the_ttl_and_then_the_fresh_time() {
        let options = Options::new().ttl(secs(10)).jitter_fn(|ttl| ttl / 5).stale_fn(|f| f * 2);
        assert_eq!(spans(options, None, 0.9), Some((12, 24)));
    }

    #[test]
    fn a_ttl_from_the_value_is_stretched_only_on_request() {
        assert_eq!(spans(Options::new(), Some(secs(8)), 1.0), Some((8, 0)));
        let asked = Options::new().jitter(0.5).stale(secs(3));
        assert_eq!(spans(asked, Some(secs(8)), 1.0), Some((12, 3)));
    }

    #[test]
    fn absurd_numbers_are_harmless() {
        assert_eq!(spans(Options::new().ttl(Duration::ZERO), None, 1.0), None);
        let most = MAX_DURATION.as_secs();
        let huge = Options::new().ttl(Duration::MAX).jitter(f64::INFINITY).stale(Duration::MAX);
        assert_eq!(spans(huge, None, 1.0), Some((most, most)));
        for jitter in [f64::NAN, -1.0] {
            assert_eq!(spans(Options::new().jitter(jitter), None, 1.0), Some((60, 60)));
        }
        let zero = Options::new().lock(Duration::ZERO).wait(Duration::ZERO);
        let policy = Policy::new(zero, None, &Options::new());
        assert_eq!((policy.lock(), policy.wait()), (DEFAULT_LOCK, DEFAULT_WAIT));
    }
}

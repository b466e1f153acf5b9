//! When an entry is fresh, due for an early refresh, stale or gone. Pure functions of a time.

use std::time::Duration;

use crate::clock::Tick;
use crate::options::Spans;

/// An entry's deadlines on the local clock.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Life {
    /// Halfway through its fresh time, or later.
    pub(crate) no_refresh_before: Tick,
    pub(crate) fresh_until: Tick,
    pub(crate) gone_at: Tick,
    pub(crate) load_micros: u32,
    /// How long it was fresh for at its birth.
    pub(crate) fresh: ShortSpan,
}

/// A duration in four bytes: whole milliseconds, or whole seconds from 24 days on.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ShortSpan(u32);

impl ShortSpan {
    const IN_SECONDS: u32 = 1 << 31;

    pub(crate) fn at_most(span: Duration) -> Self {
        Self(match u32::try_from(span.as_millis()) {
            Ok(millis @ ..Self::IN_SECONDS) => millis,
            _ => u32::try_from(span.as_secs()).unwrap_or(u32::MAX) | Self::IN_SECONDS,
        })
    }

    fn at_least(span: Duration) -> Self {
        let all_but = |unit: Duration| Self::at_most(span + unit - Duration::from_nanos(1));
        match all_but(Duration::from_millis(1)) {
            millis @ Self(..Self::IN_SECONDS) => millis,
            _ => all_but(Duration::from_secs(1)),
        }
    }

    pub(crate) fn get(self) -> Duration {
        match self.0.checked_sub(Self::IN_SECONDS) {
            Some(secs) => Duration::from_secs(secs.into()),
            None => Duration::from_millis(self.0.into()),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Age {
    Fresh,
    /// Fresh, but this call drew the early refresh.
    Due,
    Stale,
    Gone,
}

/// XFetch refreshes with probability `e^-x` at `x` weighted load times before expiry. Further out
/// than this the chance is under one in a billion, and is not worth a draw.
const FURTHEST: f64 = 21.0;

impl Life {
    pub(crate) fn new(born: Tick, Spans { fresh, stale }: Spans, load: Duration) -> Self {
        Self {
            no_refresh_before: born + fresh / 2,
            fresh_until: born + fresh,
            gone_at: born + fresh + stale,
            load_micros: load.as_micros().try_into().unwrap_or(u32::MAX),
            fresh: ShortSpan::at_least(fresh),
        }
    }

    /// Never after its birth, and less than a unit of [`ShortSpan`] before, unless it was cut short.
    pub(crate) fn born(self) -> Tick {
        self.fresh_until - self.fresh.get()
    }

    pub(crate) fn load(self) -> Duration {
        Duration::from_micros(self.load_micros.into())
    }

    /// What `expire` makes of it: stale, or gone if it has no stale time.
    pub(crate) fn expired(self) -> Self {
        let gone_at = if self.gone_at > self.fresh_until { self.gone_at } else { Tick::PAST };
        Self { no_refresh_before: Tick::PAST, fresh_until: Tick::PAST, gone_at, ..self }
    }

    /// Whether it is stale because it was told to be, and not by age.
    pub(crate) fn was_expired(self) -> bool {
        self.fresh_until == Tick::PAST
    }

    /// The earlier of each deadline.
    pub(crate) fn within(self, other: Self) -> Self {
        Self {
            no_refresh_before: self.no_refresh_before.min(other.no_refresh_before),
            fresh_until: self.fresh_until.min(other.fresh_until),
            gone_at: self.gone_at.min(other.gone_at),
            ..self
        }
    }

    /// What it would be if the entry had been stored with the `shorter` spans.
    pub(crate) fn shortened(self, stored: Spans, shorter: Spans) -> Self {
        self.within(Self::new(self.gone_at - stored.total(), shorter, Duration::ZERO))
    }

    fn weighted_load(&self, weight: f64) -> Duration {
        self.load().mul_f64(weight)
    }

    /// Until this moment the entry is `Fresh` whatever is drawn.
    pub(crate) fn no_refresh_until(&self, beta: f64) -> Tick {
        (self.fresh_until - self.weighted_load(beta * FURTHEST)).max(self.no_refresh_before)
    }

    /// `draw` yields a uniform number from 0 to 1.
    ///
    /// The early refresh is XFetch (Vattani, Chierichetti and Lowenstein, VLDB 2015): refresh when
    /// `now - load × beta × ln(draw) >= expiry`.
    pub(crate) fn age(&self, now: Tick, beta: f64, draw: impl FnOnce() -> f64) -> Age {
        if now >= self.gone_at {
            Age::Gone
        } else if now >= self.fresh_until {
            Age::Stale
        } else if now < self.no_refresh_until(beta) {
            Age::Fresh
        } else {
            let lead = self.weighted_load(beta * draw().ln().abs().min(FURTHEST));
            if now + lead >= self.fresh_until { Age::Due } else { Age::Fresh }
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    fn at(secs: f64) -> Tick {
        Tick::PAST + Duration::from_secs_f64(secs)
    }

    fn life(load_secs: u32) -> Life {
        let load_micros = load_secs * 1_000_000;
        Life {
            no_refresh_before: at(50.0),
            fresh_until: at(100.0),
            gone_at: at(200.0),
            fresh: ShortSpan::default(),
            load_micros,
        }
    }

    #[test]
    fn an_entry_goes_from_fresh_to_stale_to_gone() {
        let ages = [99.9, 100.0, 199.9, 200.0].map(|t| life(2).age(at(t), 0.0, || 0.0));
        assert_eq!(ages, [Age::Fresh, Age::Stale, Age::Stale, Age::Gone]);
    }

    #[test]
    fn early_refresh_follows_the_xfetch_formula() {
        let mut rng = SmallRng::seed_from_u64(2015);
        let mut due = 0;
        for _ in 0..50_000 {
            let now = rng.gen_range(50.0..100.0);
            let beta = rng.gen_range(0.1..4.0);
            let draw: f64 = rng.r#gen();
            let expected = now - 2.0 * beta * draw.ln() >= 100.0;
            assert_eq!(life(2).age(at(now), beta, || draw) == Age::Due, expected);
            due += u32::from(expected);
        }
        assert!((2_000..8_000).contains(&due), "both outcomes must be exercised: {due}");
    }

    #[test]
    fn a_short_span_is_rounded_to_its_unit() {
        let (ms, longest) = (Duration::from_millis, crate::options::MAX_DURATION);
        for (span, rounded) in [
            (Duration::from_micros(1999), [ms(1), ms(2)]),
            (ms((1 << 31) - 1), [ms((1 << 31) - 1); 2]),
            (ms(1 << 31) - Duration::from_micros(1), [ms((1 << 31) - 1), ms(2_147_484_000)]),
            (ms(1 << 31), [ms(2_147_483_000), ms(2_147_484_000)]),
            (longest, [longest; 2]),
        ] {
            assert_eq!([ShortSpan::at_most(span).get(), ShortSpan::at_least(span).get()], rounded);
        }
    }

    #[test]
    fn no_early_refresh_in_the_first_half_however_slow_the_load() {
        assert_eq!(life(4000).age(at(49.9), 100.0, || 0.0), Age::Fresh);
        assert_eq!(life(4000).age(at(50.0), 100.0, || 0.0), Age::Due);
    }
}

//! Contenders take turns, so that the machine's moods hit them all alike.

use std::fmt;
use std::time::Duration;

use dogpile_harness::quantile;

use crate::origin;

const ROUNDS: usize = 9;

/// A median, and the range around it.
#[derive(Clone, Copy)]
pub(crate) struct Figure {
    pub(crate) median: f64,
    low: f64,
    high: f64,
}

impl Figure {
    pub(crate) fn of(samples: impl IntoIterator<Item = f64>) -> Self {
        let mut samples = Vec::from_iter(samples);
        let [low, median, high] = [0.0, 0.5, 1.0].map(|share| quantile(&mut samples, share));
        Self { median, low, high }
    }
}

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = f.precision().unwrap_or(1);
        write!(f, "{:.digits$} ({:.digits$}–{:.digits$})", self.median, self.low, self.high)
    }
}

/// Each contender's calls per second in each round.
pub(crate) struct Rates<const N: usize>([[f64; N]; ROUNDS]);

/// It runs for about the given time, and returns its calls per second.
type Contender<'a> = &'a dyn Fn(Duration) -> f64;

/// After one turn each to warm up, no call may load.
pub(crate) fn race<const N: usize>(turn: Duration, contenders: [Contender<'_>; N]) -> Rates<N> {
    contenders.iter().for_each(|warm_up| _ = warm_up(turn));
    let loads = origin::loads();
    let rates = take_turns(turn, contenders);
    assert_eq!(origin::loads(), loads, "a timed call was not a hit");
    rates
}

pub(crate) fn take_turns<const N: usize>(
    turn: Duration,
    contenders: [Contender<'_>; N],
) -> Rates<N> {
    let mut rates = [[0.0; N]; ROUNDS];
    for (round, rates) in rates.iter_mut().enumerate() {
        for at in (0..N).map(|at| (at + round) % N) {
            rates[at] = contenders[at](turn);
        }
    }
    Rates(rates)
}

impl<const N: usize> Rates<N> {
    /// Table cells with each contender's rate, in this unit.
    pub(crate) fn cells(&self, unit: f64) -> String {
        let cell = |at: usize| Figure::of(self.0.map(|rates| rates[at] / unit)).to_string();
        (0..N).map(cell).collect::<Vec<_>>().join(" | ")
    }

    /// Whichever of the two has the higher median.
    pub(crate) fn better_of(&self, one: usize, other: usize) -> usize {
        let median = |at: usize| Figure::of(self.0.map(|rates| rates[at])).median;
        if median(one) >= median(other) { one } else { other }
    }

    /// The first contender's rate over another's, round by round.
    pub(crate) fn lead_over(&self, other: usize) -> Figure {
        Figure::of(self.0.map(|rates| rates[0] / rates[other]))
    }
}

//! The stamps that this process has last read from a backend with shards.
//!
//! All reads need the same few stamps. Remembering them spares their shards that traffic, and lets
//! the other shards serve while one of those is down.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::backend::{Key, Token};
use crate::changes::{Changes, Moment, Observed, Validity, Watch, WatchedGroups, Watches};
use crate::clock::Tick;

/// At least this many of the stamps last used are remembered, and at most twice as many.
const GENERATION: usize = 8192;

struct Reading {
    /// `None`: the group had no stamp.
    stamp: Option<Token>,
    watches: Watches,
    read_at: Tick,
    observed: Observed,
}

/// A stamp that this process knows of no change to.
#[derive(Clone, Copy)]
pub(super) struct Known {
    pub(super) stamp: Token,
    pub(super) read_at: Tick,
    pub(super) observed: Observed,
    /// It was read within a quarter of `local_ttl`, which leaves a copy most of its time.
    pub(super) is_recent: bool,
}

#[derive(Default)]
pub(super) struct KnownStamps(Mutex<Generations>);

#[derive(Default)]
struct Generations {
    young: HashMap<Key, Reading>,
    old: HashMap<Key, Reading>,
    void_until: Option<Moment>,
    no_groups: Arc<WatchedGroups>,
}

impl Generations {
    fn get(&mut self, key: &Key) -> Option<&Reading> {
        if let Some(reading) = self.old.remove(key) {
            self.insert(key, reading);
        }
        self.young.get(key)
    }

    fn insert(&mut self, key: &Key, reading: Reading) {
        if self.young.len() >= GENERATION && !self.young.contains_key(key) {
            self.old = std::mem::take(&mut self.young);
        }
        self.young.insert(key.clone(), reading);
    }
}

impl KnownStamps {
    pub(super) fn get(&self, changes: &Changes, key: &Key) -> Option<Known> {
        let mut all = self.0.lock();
        let void_until = all.void_until;
        let &Reading { stamp, ref watches, read_at, observed } = all.get(key)?;
        let trusted_until = observed.trusted_until - changes.local_ttl / 4 * 3;
        let validity = changes.validity(watches, Observed { trusted_until, ..observed });
        let known =
            Known { stamp: stamp?, read_at, observed, is_recent: validity == Validity::Current };
        (validity != Validity::Changed && Some(observed.began) > void_until).then_some(known)
    }

    /// The watch must be older than the observation.
    pub(super) fn note(
        &self,
        key: &Key,
        stamp: Option<Token>,
        watch: Watch,
        (read_at, observed): (Tick, Observed),
    ) {
        let mut all = self.0.lock();
        if all.get(key).is_none_or(|other| other.observed.began < observed.began) {
            let watches = Watches { key: watch, groups: all.no_groups.clone() };
            all.insert(key, Reading { stamp, watches, read_at, observed });
        }
    }

    /// Also those that are being read.
    pub(super) fn forget_all(&self, changes: &Changes) {
        self.0.lock().void_until = Some(changes.now());
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::clock::{Clock, ManualClock};

    #[test]
    fn a_stamp_is_recent_for_a_quarter_of_local_ttl_and_known_until_it_changes() {
        let (clock, known, key) = (ManualClock::new(), KnownStamps::default(), Key::from("stamp"));
        let changes = Changes::new(Clock::Manual(clock.clone()), Duration::from_secs(4));
        let read =
            || known.note(&key, Some(Token(1)), changes.watch(&key), (Tick::PAST, changes.begin()));
        let is_recent = || known.get(&changes, &key).map(|it| it.is_recent);
        let events: [(&dyn Fn(), _); 5] = [
            (&|| clock.advance(Duration::from_millis(999)), Some(true)),
            (&|| clock.advance(Duration::from_secs(1)), Some(false)),
            (&|| changes.recheck_all(), Some(false)),
            (&|| changes.record_expiry(key.as_str()), None),
            (&|| known.forget_all(&changes), None),
        ];
        for (event, expected) in events {
            read();
            event();
            assert_eq!(is_recent(), expected);
        }
    }

    #[test]
    fn a_stamp_in_use_outlasts_any_number_of_others() {
        let (known, changes) =
            (KnownStamps::default(), Changes::new(Clock::default(), Duration::ZERO));
        let read = |key: Key| {
            known.note(&key, Some(Token(1)), changes.watch(&key), (Tick::PAST, changes.begin()))
        };
        read("root".into());
        for n in 0..3 * GENERATION {
            read(n.to_string().as_str().into());
            assert!(known.get(&changes, &"root".into()).is_some());
        }
        assert!(known.get(&changes, &"0".into()).is_none());
    }
}

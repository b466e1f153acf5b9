//! Which shards of a backend are in trouble. A backend that names none is one shard.

use std::collections::BTreeMap;

use super::phase::Phase;
use super::replay::Replay;
use crate::key::Key;
use crate::telemetry::BreakerState;

/// As `Backend::shard` names it. `None` is the whole backend.
pub(crate) type Shard = Option<u64>;

pub(super) struct ShardHealth {
    pub(super) phase: Phase,
    pub(super) replay: Replay,
    /// A key on the shard, for probes to read.
    pub(super) probed: Key,
    /// A task is seeing to it.
    pub(super) is_recovering: bool,
}

impl ShardHealth {
    /// Its breaker is not closed, or something is left to replay.
    pub(super) fn is_out_of_use(&self) -> bool {
        self.phase.state() != BreakerState::Closed || !self.replay.is_done()
    }
}

pub(super) struct Shards {
    /// Those that are not listed are well.
    pub(super) unhealthy: BTreeMap<Shard, ShardHealth>,
    max_replay_keys: usize,
    root_stamp: Key,
}

impl Shards {
    pub(super) fn new(max_replay_keys: usize, root_stamp: Key) -> Self {
        Self { unhealthy: BTreeMap::new(), max_replay_keys, root_stamp }
    }

    /// That of the shard which this key is on.
    pub(super) fn health(&mut self, shard: Shard, key: &Key) -> &mut ShardHealth {
        self.unhealthy.entry(shard).or_insert_with(|| ShardHealth {
            phase: Phase::HEALTHY,
            replay: Replay::new(self.max_replay_keys, self.root_stamp.clone()),
            probed: shard.map_or_else(|| self.root_stamp.clone(), |_| key.stamp_in_same_slot()),
            is_recovering: false,
        })
    }

    pub(super) fn remove_healthy(&mut self) {
        self.unhealthy
            .retain(|_, it| it.phase != Phase::HEALTHY || it.is_out_of_use() || it.is_recovering);
    }

    /// The troubles that concern a key on this shard.
    pub(super) fn of(&self, shard: Shard) -> impl Iterator<Item = &ShardHealth> {
        let is_its = move |other: Shard| other == shard || other.is_none() || shard.is_none();
        self.unhealthy.iter().filter(move |(other, _)| is_its(**other)).map(|(_, it)| it)
    }

    /// A key may have moved here from a shard that is owed its invalidation.
    pub(super) fn can_serve(&self, shard: Shard, key: &Key) -> bool {
        !(self.of(shard).any(ShardHealth::is_out_of_use)
            || self.unhealthy.values().any(|it| it.replay.may_have(key)))
    }

    pub(super) fn out_of_use(&self) -> usize {
        self.unhealthy.values().filter(|it| it.is_out_of_use()).count()
    }

    /// The worst of any shard.
    pub(super) fn state(&self) -> BreakerState {
        let is_in =
            |state: &BreakerState| self.unhealthy.values().any(|it| it.phase.state() == *state);
        [BreakerState::Open, BreakerState::HalfOpen]
            .into_iter()
            .find(is_in)
            .unwrap_or(BreakerState::Closed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_a_shard_is_owed_concerns_its_keys_and_those_that_have_left_it() {
        let (mut shards, [owed, other]) =
            (Shards::new(10, "root".into()), ["a", "b"].map(Key::from));
        shards.health(Some(1), &owed).replay.add([&owed]);
        let asked = [(1, &other), (2, &other), (2, &owed)];
        assert_eq!(
            asked.map(|(shard, key)| shards.can_serve(Some(shard), key)),
            [false, true, false]
        );
        shards.health(None, &other).phase = Phase::Open;
        assert!(!shards.can_serve(Some(2), &other));
    }
}

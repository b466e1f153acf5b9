//! The task that probes a shard in trouble, and replays what it missed.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::Route;
use super::breaker::{Breaker, RegionState, State};
use super::phase::{Phase, Signal};
use super::replay::Chunk;
use super::shards::{Shard, ShardHealth};
use crate::backend::{Change, Key, Source};
use crate::error::Error;
use crate::host::EMPTYING;
use crate::runtime;

/// Between replays that fail while the breaker is still closed.
const REPLAY_PAUSE: Duration = Duration::from_millis(50);

impl Breaker {
    /// Invalidations outlive their region, since other processes go on reading the backend.
    pub(super) fn needs_recovery(&self, owner: RegionState, health: &ShardHealth) -> bool {
        match owner {
            RegionState::Open => health.is_out_of_use(),
            RegionState::Closing | RegionState::Gone => {
                self.route == Route::Primary && !health.replay.is_done()
            }
        }
    }

    fn in_need(&self, State { shards, owner }: &State) -> Vec<Shard> {
        let in_need = shards.unhealthy.iter().filter(|(_, it)| self.needs_recovery(*owner, it));
        in_need.map(|(shard, _)| *shard).collect()
    }

    /// The only prober, so no caller ever pays for a probe.
    pub(super) async fn recover(self: Arc<Self>, shard: Shard) {
        while let Some((phase, probed)) = self.go_on_recovering(shard) {
            if phase == Phase::Open {
                runtime::sleep(self.thresholds.cooldown).await;
                self.signal(shard, &probed, Signal::CooledDown);
            } else if !self.probe(shard).await {
                runtime::sleep(REPLAY_PAUSE).await;
            }
        }
        self.close_backend_if_due().await;
    }

    fn go_on_recovering(&self, shard: Shard) -> Option<(Phase, Key)> {
        self.update(|State { shards, owner }| {
            let it = shards.unhealthy.get_mut(&shard)?;
            it.is_recovering = self.needs_recovery(*owner, it);
            it.is_recovering.then(|| (it.phase, it.probed.clone()))
        })
    }

    /// Replays one chunk, or reads if there is none. True if that worked.
    async fn probe(self: &Arc<Self>, shard: Shard) -> bool {
        let next = |it: &ShardHealth| (it.probed.clone(), it.replay.next_chunk());
        let Some((probed, chunk)) = self.state.lock().shards.unhealthy.get(&shard).map(next) else {
            return true;
        };
        if self.shard(&probed).is_some_and(|now| Some(now) != shard) {
            self.reassign_replay(shard);
            return true;
        }
        let work = async {
            // After an overflow the chunk may go to another shard, and cost all of them their keys.
            if chunk.first().is_none_or(|(key, _)| self.shard(key) != shard) {
                self.backend.read(&probed, &[], Source::Primary).await?;
            }
            if chunk.is_empty() { Ok(()) } else { self.replay(shard, &chunk).await }
        };
        let result = work.await;
        self.signal(shard, &probed, Signal::Probe { ok: result.is_ok() });
        result.inspect_err(|error| self.host.meter.fault(None, error)).is_ok()
    }

    async fn replay(self: &Arc<Self>, shard: Shard, chunk: &Chunk) -> Result<(), Error> {
        let changes = Vec::from_iter(chunk.iter().map(|(key, _)| Change::Remove(key.clone())));
        // All that a fallback is ever owed is an emptying.
        let origin = if self.route == Route::Primary { self.host.origin } else { EMPTYING };
        self.apply(changes, origin).await?;
        self.update(|state| {
            chunk.iter().for_each(|(key, _)| self.forget_stamps_if_root(key));
            if let Some(health) = state.shards.unhealthy.get_mut(&shard) {
                health.replay.arrived(chunk);
            }
        });
        Ok(())
    }

    /// The shards are no longer as they were. What this one is owed goes to where its keys are now.
    fn reassign_replay(&self, shard: Shard) {
        self.update(|State { shards, .. }| {
            let Some(old) = shards.unhealthy.remove(&shard) else { return };
            for key in old.replay.into_keys() {
                shards.health(self.shard(&key), &key).replay.add([&key]);
                self.forget_stamps_if_root(&key);
            }
        });
    }

    /// An overflow is the one change to a stamp that is not recorded.
    fn forget_stamps_if_root(&self, key: &Key) {
        if *key == self.host.root_stamp {
            self.known.forget_all(&self.host.changes);
        }
    }

    /// Tries the replay at once. If that fails, it goes on in the background.
    pub(crate) async fn close(self: &Arc<Self>) {
        self.retire(RegionState::Closing);
        let in_need = || self.in_need(&self.state.lock());
        let replay =
            |shard| async move { while in_need().contains(&shard) && self.probe(shard).await {} };
        join_all(in_need().into_iter().map(replay)).await;
        if !in_need().is_empty() {
            let region = self.host.meter.region();
            tracing::warn!(target: "dogpile", region, "closed with invalidations that the backend has not got yet");
        }
        self.close_backend_if_due().await;
    }

    async fn close_backend_if_due(&self) {
        let is_due = self.update(|state| {
            let is_due = state.owner == RegionState::Closing && self.in_need(state).is_empty();
            state.owner = if is_due { RegionState::Gone } else { state.owner };
            is_due
        });
        if is_due {
            self.backend.close().await;
        }
    }
}

//! Each operation as a message on a link, and what the history keeps of it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dogpile::backend::*;
use dogpile::{Error, ErrorKind};
use futures_util::future::{join, join_all};
use tokio::sync::oneshot;

use super::{Link, Sabotage};
use crate::functions::{key_of, root_stamp, target_of};
use crate::history::{self, Effect, Failure};
use crate::plan::{Action, Server, TIMEOUT, Trouble};

use crate::world::{OPERATION, sleep};

/// Their tags start with `depends:`.
fn is_of_dependents(key: &Key) -> bool {
    key.as_str().contains("#646570656e64733a")
}

/// A region's backend.
pub(crate) struct Connection(pub(super) Arc<Link>);

impl Connection {
    /// The request travels in a task of its own, so it arrives even if its caller has gone.
    async fn send<T: Send + 'static, F: Future<Output = Result<T, Error>> + Send>(
        &self,
        key: &Key,
        lease: Option<&Key>,
        work: impl FnOnce(Arc<Link>) -> F + Send + 'static,
    ) -> Result<T, Error> {
        let (link, world, shard) = (self.0.clone(), &self.0.node.world, self.0.shard(key));
        let result = if link.has(Trouble::Refusing, shard) {
            Err(Error::new(ErrorKind::Unavailable, "refused"))
        } else {
            let (there, back) = (link.travel(shard), link.travel(shard));
            let in_time = there.zip(back).filter(|(there, back)| there + back < TIMEOUT);
            let (reply, answer) = oneshot::channel();
            tokio::spawn(async move {
                sleep(there?).await;
                let result = work(link).await;
                sleep(in_time?.1).await;
                reply.send(result).ok()
            });
            if in_time.is_none() {
                sleep(TIMEOUT).await;
            }
            let answer = if in_time.is_some() { answer.await.ok() } else { None };
            answer.unwrap_or_else(|| Err(Error::new(ErrorKind::Timeout, "timed out")))
        };
        if result.is_err() {
            let (server, lease) = (self.0.node.server, lease.and_then(target_of));
            world.record(|history, at| {
                history.regions[self.0.region].failures.push(Failure {
                    at,
                    server,
                    shard,
                    lease,
                    is_real: true,
                });
            });
        }
        result
    }

    /// For operations that go two at a time. The breaker hears of a failure once both have ended.
    async fn send_paired<T: Send + 'static, F: Future<Output = Result<T, Error>> + Send>(
        &self,
        key: &Key,
        lease: Option<&Key>,
        work: impl FnOnce(Arc<Link>) -> F + Send + 'static,
    ) -> Result<T, Error> {
        let Link { node, region, .. } = &*self.0;
        let began = node.world.now();
        let result = self.send(key, lease, work).await?;
        node.world.record(|history, now| {
            let log = &mut history.regions[*region];
            let shard = self.0.shard(key);
            let is_partner =
                |it: &Failure| it.is_real && it.server == Server::Primary && it.shard == shard;
            let mut since = log.failures.iter().rev().take_while(|it| it.at.ms >= began.ms);
            if node.server == Server::Primary && since.any(is_partner) {
                log.may_fail_late(now, shard);
            }
        });
        Ok(result)
    }

    /// Notes what a load would ride on, if this task's operation began one now.
    fn note_carrier(&self, key: &Key, entry: Option<usize>) {
        if let (Ok(operation), Some(target)) = (OPERATION.try_get(), target_of(key)) {
            let history = &mut self.0.node.world.state().history;
            let carrier = entry.filter(|entry| history.sources[*entry].is_private);
            history.operations[operation].carriers[target.index()] = carrier;
        }
    }

    /// A rider discards its carrier if it can be shared and not kept, or cannot give that its
    /// dependencies. That may cost others a load.
    fn note_discard(&self, key: &Key) {
        let (region, target) = (self.0.region, target_of(key));
        self.0.node.world.record(|history, now| {
            let operations = &history.operations;
            let is_refresh = OPERATION.try_get().is_ok_and(
                |it| matches!(operations[it].action, Action::Refresh(own) if Some(own) == target),
            );
            let rider = history.sources.iter().rfind(|it| {
                Some(it.target) == target
                    && it.carrier.is_some()
                    && (!it.is_private || self.0.node.world.settings.tracks)
                    && operations[it.operation].region == region
            });
            history.changes.extend(rider.filter(|_| !is_refresh).map(|rider| history::Change {
                targets: rider.target.into(),
                effect: Effect::Disturbs,
                operation: rider.operation,
                start: now,
                end: now,
                reached_primary: false,
            }));
        });
    }

    /// Its last step. It has just left its key to be replayed, which takes the primary out of use.
    fn note_refresh_on_fallback(&self) {
        let Link { node, region, .. } = &*self.0;
        let Some(operation) = OPERATION.try_get().ok().filter(|_| node.server == Server::Fallback)
        else {
            return;
        };
        node.world.record(|history, now| {
            if let Action::Refresh(target) = history.operations[operation].action {
                let shard = node.world.settings.shard(Server::Primary, key_of(target));
                history.regions[*region].may_fail_late(now, shard);
            }
        });
    }

    /// An operation that names keys of several shards needs them all.
    async fn reach_others(&self, first: &Key, keys: &[Key]) -> Result<(), Error> {
        let others = keys.iter().filter(|key| self.0.shard(key) != self.0.shard(first));
        join_all(others.map(|key| self.send(key, None, async |_| Ok(()))))
            .await
            .into_iter()
            .collect()
    }

    fn note_root_stamp(&self, keys: &[Key], mut stamps: impl Iterator<Item = Option<Token>>) {
        let Link { node, region, .. } = &*self.0;
        let at = keys.iter().position(|key| key == root_stamp());
        let Some(stamp) =
            at.and_then(|at| stamps.nth(at)).filter(|_| node.server == Server::Primary)
        else {
            return;
        };
        node.world.record(|history, now| {
            if stamp.is_some() {
                history.regions[*region].knows_root_stamp.get_or_insert(now);
            }
            if history.root_stamps.last().and_then(|(_, last)| *last) != stamp {
                history.root_stamps.push((now, stamp));
            }
        });
    }

    fn sabotage(&self) -> Sabotage {
        self.0.node.world.settings.sabotage
    }
}

#[async_trait]
impl Backend for Connection {
    fn now(&self) -> Duration {
        self.0.node.memory.now()
    }

    async fn read(&self, key: &Key, groups: &[Key], source: Source) -> Result<Stored, Error> {
        let Link { node, region, .. } = &*self.0;
        let (began, target, asked) = (node.world.now(), target_of(key), key);
        self.note_carrier(key, None);
        let (key, asked_groups, groups) = (key.clone(), groups, groups.to_vec());
        let read = move |link: Arc<Link>| async move {
            let stored = link.storage.read(&key, &groups, source).await?;
            link.node.note_groups(target, &groups);
            let source = target
                .zip(stored.entry.as_ref())
                .and_then(|(it, entry)| link.node.source_of(it, entry));
            Ok((stored, source))
        };
        let (sent, others) =
            join(self.send(asked, None, read), self.reach_others(asked, asked_groups)).await;
        let (stored, value) = others.and(sent)?;
        self.note_root_stamp(asked_groups, stored.stamps.iter().copied());
        if let (Server::Primary, Some(target)) = (node.server, target) {
            self.note_carrier(asked, value);
            node.world.record(|history, now| {
                history.regions[*region].good_reads.push((began, self.0.shard(asked)));
                history.regions[*region].answers.push((now, target, value));
            });
        }
        Ok(stored)
    }

    async fn stamps(&self, groups: &[Key], keep: Duration) -> Result<Vec<Token>, Error> {
        let mut by_shard = BTreeMap::<_, Vec<_>>::new();
        groups
            .iter()
            .for_each(|key| by_shard.entry(self.0.shard(key)).or_default().push(key.clone()));
        let ask = |keys: Vec<Key>| async move {
            let sent = keys.clone();
            let stamps = self
                .send_paired(&keys[0], None, move |link| async move {
                    link.storage.stamps(&sent, keep).await
                })
                .await?;
            Ok(Vec::from_iter(keys.into_iter().zip(stamps)))
        };
        let parts = join_all(by_shard.into_values().map(ask)).await;
        let found =
            BTreeMap::from_iter(parts.into_iter().collect::<Result<Vec<_>, Error>>()?.concat());
        let stamps = Vec::from_iter(groups.iter().map(|key| found[key]));
        self.note_root_stamp(groups, stamps.iter().copied().map(Some));
        Ok(stamps)
    }

    async fn acquire(&self, claim: &Claim) -> Result<Acquired, Error> {
        let (key, mut claim) = (&claim.holder.key, claim.clone());
        self.note_carrier(key, None);
        match self.sabotage() {
            Sabotage::NoLease => claim.wait = Duration::ZERO,
            Sabotage::NoRelease => claim.holder.lock = claim.wait,
            Sabotage::NoPermits if key.as_str().contains('#') => claim.wait = Duration::ZERO,
            _ => {}
        }
        let acquire = move |link: Arc<Link>| async move {
            link.has_room(&claim.holder.key)?;
            let answer = link.storage.acquire(&claim).await?;
            if let Acquired::Held { .. } = answer {
                link.node.awaited.lock().unwrap().insert(claim.holder.key);
            }
            Ok(answer)
        };
        let acquired = self.send_paired(key, Some(key), acquire).await?;
        let Link { node, region, .. } = &*self.0;
        if let (Acquired::Won { .. }, Server::Primary, Some(target)) =
            (acquired, node.server, target_of(key))
        {
            node.world
                .record(|history, now| history.regions[*region].primary_leases.push((now, target)));
        }
        Ok(acquired)
    }

    async fn renew(&self, holder: &Holder) -> Result<(), Error> {
        let (key, holder) = (&holder.key, holder.clone());
        self.send_paired(
            key,
            Some(key),
            move |link| async move { link.storage.renew(&holder).await },
        )
        .await
    }

    async fn commit(&self, commit: &Commit) -> Result<bool, Error> {
        let (key, commit) = (&commit.holder.key, commit.clone());
        if let (Sabotage::NoFence, Some(record)) = (self.sabotage(), &commit.record) {
            let store = Change::Store(key.clone(), record.clone());
            return self.apply(&[store], commit.holder.origin).await.map(|()| true);
        }
        let source = commit.record.as_ref().and_then(|record| self.0.node.note_sent(key, record));
        let commit = move |link: Arc<Link>| async move {
            let Commit { holder, record, may_be_quiet, .. } = &commit;
            record.as_ref().map_or(Ok(()), |_| link.has_room(&holder.key))?;
            let accepted = link.storage.commit(&commit).await?;
            if accepted {
                source.inspect(|source| link.node.note_stored(*source));
                if link.node.awaited.lock().unwrap().remove(&holder.key) || !may_be_quiet {
                    link.node.publish(&holder.key, holder.origin, link.region);
                }
            }
            Ok(accepted)
        };
        self.send_paired(key, Some(key), commit).await
    }

    async fn release(&self, holder: &Holder, why: Release) -> Result<(), Error> {
        if self.sabotage() == Sabotage::NoRelease {
            return Ok(());
        }
        let (key, holder) = (&holder.key, holder.clone());
        let release = move |link: Arc<Link>| async move {
            link.node.publish(&holder.key, holder.origin, link.region);
            link.storage.release(&holder, why).await
        };
        self.send(key, Some(key), release).await
    }

    async fn apply(&self, changes: &[Change], origin: Token) -> Result<(), Error> {
        self.note_refresh_on_fallback();
        let (keys, mut changes) =
            (Vec::from_iter(changes.iter().map(|it| it.key().clone())), changes.to_vec());
        changes.retain(|change| {
            let is_stamp = change.key().as_str().ends_with(":stamp");
            match self.sabotage() {
                Sabotage::NoStamps => !is_stamp,
                Sabotage::NoDependents => !is_of_dependents(change.key()),
                Sabotage::NoGroupExpiry => !(is_stamp && matches!(change, Change::Expire(_))),
                _ => true,
            }
        });
        let sources = Vec::from_iter(changes.iter().filter_map(|change| match change {
            Change::Store(key, record) => self.0.node.note_sent(key, record),
            Change::Remove(_) | Change::Expire(_) => None,
        }));
        let operation = OPERATION.try_get().ok().filter(|_| self.0.node.server == Server::Primary);
        // As on Redis, a write is refused once its sender has long given up.
        let deadline = self.0.node.world.ms() + TIMEOUT * 3 / 2;
        let apply = move |link: Arc<Link>| async move {
            if link.node.world.ms() > deadline {
                return Err(Error::new(ErrorKind::Rejected, "late"));
            }
            if changes.iter().any(|change| matches!(change, Change::Store(..))) {
                link.has_room(changes[0].key())?;
            }
            link.storage.apply(&changes, origin).await?;
            sources.into_iter().for_each(|source| link.node.note_stored(source));
            for change in &changes {
                let operation = operation.filter(|_| !is_of_dependents(change.key()));
                link.node.publish_write(change.key(), origin, link.region, operation);
            }
            Ok(())
        };
        let (sent, others) =
            join(self.send(&keys[0], None, apply), self.reach_others(&keys[0], &keys)).await;
        others.and(sent)
    }

    fn is_apply_atomic(&self) -> bool {
        self.0.node.world.settings.is_apply_atomic
    }

    fn shard(&self, key: &Key) -> Option<u64> {
        let is_told =
            self.0.node.server == Server::Primary && self.sabotage() != Sabotage::NoShards;
        self.0.node.world.settings.sharding.filter(|_| is_told).map(|_| self.0.shard(key).into())
    }

    async fn discard(&self, key: &Key, revision: Revision, origin: Token) -> Result<(), Error> {
        self.note_discard(key);
        let (asked, key) = (key, key.clone());
        let discard = move |link: Arc<Link>| async move {
            link.node.publish(&key, origin, link.region);
            link.storage.discard(&key, revision, origin).await
        };
        self.send(asked, None, discard).await
    }

    async fn increment(&self, key: &Key, by: i64, origin: Token) -> Result<Incremented, Error> {
        let (asked, key) = (key, key.clone());
        let increment = move |link: Arc<Link>| async move {
            link.node.publish(&key, origin, link.region);
            link.storage.increment(&key, by, origin).await
        };
        self.send(asked, None, increment).await
    }

    async fn scan(&self, prefix: &str, from: Cursor) -> Result<(Vec<Key>, Option<Cursor>), Error> {
        let prefix = prefix.to_owned();
        self.send(
            root_stamp(),
            None,
            move |link| async move { link.storage.scan(&prefix, from).await },
        )
        .await
    }

    fn subscribe(&self, _: &str, listener: Listener) {
        *self.0.listener.lock().unwrap() = Some(listener);
    }
}

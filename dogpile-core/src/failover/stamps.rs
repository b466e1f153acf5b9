//! Operations that need stamps, which may be on other shards than their key.
//!
//! Each shard is asked by itself, so that a failure counts against the right one.

use std::collections::BTreeMap;
use std::future::ready;
use std::time::Duration;

use futures_util::future::{join, join_all};

use super::{Breaker, unavailable};
use crate::backend::{Acquired, Claim, Commit, Key, Source, Stored, Token};
use crate::changes::Observed;
use crate::clock::Tick;
use crate::error::Error;
use crate::telemetry::Meter;

/// When a stamp that was read earlier may serve again. Only a backend with shards has any.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reuse {
    Never,
    /// If its shard cannot be asked.
    InAnOutage,
    /// In an outage, and also within a quarter of `local_ttl` of its reading.
    IfRecent,
}

/// Which stamps served again.
#[derive(Default)]
pub(crate) struct Reused {
    /// The oldest reading among those that had just been read.
    pub(crate) recent: Option<Observed>,
    /// Those whose shard could not be asked: their places, and when they were last read.
    pub(crate) assumed: BTreeMap<usize, Tick>,
}

/// Some groups' stamps, as far as they are known yet.
struct Gathering<'a> {
    from: &'a Breaker,
    groups: &'a [Key],
    reuse: Reuse,
    stamps: Vec<Option<Token>>,
    reused: Reused,
    unread: Vec<usize>,
}

impl<'a> Gathering<'a> {
    /// Fails if a stamp can be neither read nor assumed, so that nothing is sent in vain.
    fn begin(from: &'a Breaker, groups: &'a [Key], reuse: Reuse) -> Result<Self, Error> {
        let (stamps, (reused, unread)) = (vec![None; groups.len()], Default::default());
        let mut all = Self { from, groups, reuse, stamps, reused, unread };
        for (at, key) in groups.iter().enumerate() {
            let known = (reuse == Reuse::IfRecent).then(|| from.known.get(&from.host.changes, key));
            match known.flatten().filter(|it| it.is_recent) {
                _ if !from.serves(key) => all.assume(at).ok_or_else(unavailable)?,
                Some(known) => {
                    let both = all.reused.recent.into_iter().chain([known.observed]);
                    all.reused.recent = both.min_by_key(|it| it.asked);
                    all.stamps[at] = Some(known.stamp);
                }
                None => all.unread.push(at),
            }
        }
        Ok(all)
    }

    fn assume(&mut self, at: usize) -> Option<()> {
        let known = self.from.known.get(&self.from.host.changes, &self.groups[at]);
        let known = known.filter(|_| self.reuse != Reuse::Never)?;
        self.stamps[at] = Some(known.stamp);
        self.reused.assumed.insert(at, known.read_at);
        Some(())
    }

    /// Calls `ask` once for each shard that has unread stamps.
    async fn finish<F: Future<Output = Result<Vec<Option<Token>>, Error>>>(
        mut self,
        meter: &Meter,
        ask: impl Fn(Vec<Key>) -> F,
    ) -> Result<(Vec<Option<Token>>, Reused), Error> {
        let Self { from, groups, .. } = self;
        let mut by_shard = BTreeMap::<_, Vec<usize>>::new();
        for at in std::mem::take(&mut self.unread) {
            by_shard.entry(from.shard(&groups[at])).or_default().push(at);
        }
        let (changes, ask) = (&from.host.changes, &ask);
        let read = |places: Vec<usize>| async move {
            let keys = Vec::from_iter(places.iter().map(|at| groups[*at].clone()));
            let watches = Vec::from_iter(keys.iter().map(|key| changes.watch(key)));
            // Only then the look at the shard: a write that takes it out of use must outdate this.
            let began = (changes.clock.now(), changes.begin());
            let stamps = match keys.iter().all(|key| from.serves(key)) {
                true => from.run(meter, &groups[places[0]], ask(keys)).await,
                false => Err(unavailable()),
            };
            for ((at, stamp), watch) in places.iter().zip(stamps.iter().flatten()).zip(watches) {
                from.known.note(&groups[*at], *stamp, watch, began);
            }
            (places, stamps)
        };
        for (places, stamps) in join_all(by_shard.into_values().map(read)).await {
            match stamps {
                Ok(stamps) => {
                    places.into_iter().zip(stamps).for_each(|(at, it)| self.stamps[at] = it)
                }
                Err(error) => places.into_iter().try_for_each(|at| self.assume(at)).ok_or(error)?,
            }
        }
        Ok((self.stamps, self.reused))
    }
}

impl Breaker {
    /// `Backend::read`
    pub(crate) async fn read(
        &self,
        meter: &Meter,
        (key, groups): (&Key, &[Key]),
        source: Source,
        reuse: Reuse,
    ) -> Result<(Stored, Reused), Error> {
        let backend = &self.backend;
        if self.shard(key).is_none() {
            let stored = self.run(meter, key, backend.read(key, groups, source)).await?;
            return Ok((stored, Reused::default()));
        }
        Box::pin(async {
            let ask = |keys: Vec<Key>| async move {
                Ok(backend.read(&keys[0], &keys, source).await?.stamps)
            };
            let stamps = Gathering::begin(self, groups, reuse)?.finish(meter, ask);
            let (stored, stamps) =
                join(self.run(meter, key, backend.read(key, &[], source)), stamps).await;
            let (entry, (stamps, reused)) = (stored?.entry, stamps?);
            Ok((Stored { entry, stamps }, reused))
        })
        .await
    }

    /// `Backend::stamps`. An entry that bears an assumed one is at worst dead from the start.
    pub(crate) async fn stamps(
        &self,
        meter: &Meter,
        groups: &[Key],
        keep: Duration,
    ) -> Result<Vec<Token>, Error> {
        match groups.first() {
            Some(key) if self.shard(key).is_none() => {
                self.run(meter, key, self.backend.stamps(groups, keep)).await
            }
            Some(_) => {
                Ok(self.beside(meter, ready(Ok(())), (groups, keep), Reuse::InAnOutage).await?.1)
            }
            None => Ok(Vec::new()),
        }
    }

    /// `Backend::acquire_with_stamps`
    pub(crate) async fn acquire(
        &self,
        meter: &Meter,
        claim: &Claim,
        (groups, keep): (&[Key], Duration),
        reuse: Reuse,
    ) -> Result<(Acquired, Vec<Token>), Error> {
        let (backend, key) = (&self.backend, &claim.holder.key);
        if self.shard(key).is_none() {
            return self.run(meter, key, backend.acquire_with_stamps(claim, groups, keep)).await;
        }
        self.beside(meter, self.run(meter, key, backend.acquire(claim)), (groups, keep), reuse)
            .await
    }

    /// `Backend::commit_with_stamps`
    pub(crate) async fn commit(
        &self,
        meter: &Meter,
        commit: &Commit,
        (groups, keep): (&[Key], Duration),
        reuse: Reuse,
    ) -> Result<(bool, Vec<Token>), Error> {
        let (backend, key) = (&self.backend, &commit.holder.key);
        if self.shard(key).is_none() {
            return self.run(meter, key, backend.commit_with_stamps(commit, groups, keep)).await;
        }
        self.beside(meter, self.run(meter, key, backend.commit(commit)), (groups, keep), reuse)
            .await
    }

    fn beside<T>(
        &self,
        meter: &Meter,
        operation: impl Future<Output = Result<T, Error>>,
        (groups, keep): (&[Key], Duration),
        reuse: Reuse,
    ) -> impl Future<Output = Result<(T, Vec<Token>), Error>> {
        Box::pin(async move {
            let ask = |keys: Vec<Key>| async move {
                Ok(self.backend.stamps(&keys, keep).await?.into_iter().map(Some).collect())
            };
            let stamps = Gathering::begin(self, groups, reuse.min(Reuse::InAnOutage))?;
            let (stamps, answer) = join(stamps.finish(meter, ask), operation).await;
            Ok((answer?, stamps?.0.into_iter().flatten().collect()))
        })
    }
}

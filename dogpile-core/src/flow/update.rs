//! Writes that depend on what the key holds: `refresh`, `add` and counters.

use std::time::Duration;

use super::acquire::{Answer, Terms, Won};
use super::address::Fetched;
use super::call::Call;
use super::job::{Job, Sharing};
use super::load::Load;
use super::write::MarkOnDrop;
use crate::backend::{Incremented, Revision, Source, Token};
use crate::breaker::{Tier, unavailable};
use crate::codec::{Encoded, Encoding};
use crate::entry::{Draft, counter_bytes};
use crate::error::{Error, ErrorKind};
use crate::function::Cacheable;
use crate::options::Spans;

/// How often `add` and counters start again because another write got in between.
const MAX_TRIES: usize = 100;

fn contended() -> Error {
    Error::new(ErrorKind::Rejected, "the key kept changing, or being evicted, while it was written")
}

impl<T: Cacheable> Call<T> {
    /// A load that waits for nobody, and that no earlier load can overwrite.
    pub(crate) async fn refresh<E>(mut self: Box<Self>, sharing: Option<Sharing<E>>) -> Job<T, E> {
        let terms = Terms { seen: None, has_stale: false, wait: Duration::ZERO, new_fence: true };
        let lease = loop {
            match self.claim(terms).await {
                Answer::Won(lease) => break Some(lease),
                Answer::Nowhere => break None,
                Answer::Failed(_) => {}
                // Terms without conditions are refused only by a faulty backend.
                Answer::Held { .. } | Answer::Changed => self.tier = self.tier.next(),
            }
        };
        Job::new(Load::new(self, Won { lease, background: None }, None, None), sharing)
    }

    /// Stores the value unless the key has a live entry. True if it did.
    pub(crate) async fn add(&mut self, value: &T) -> Result<bool, Error> {
        let spans = self.policy.spans(None, crate::runtime::random());
        let encoded = self.encode(value)?;
        for _ in 0..MAX_TRIES {
            let fetched = self.fetch_primary().await?;
            let (None, Some(spans)) = (fetched.live, spans) else { return Ok(false) };
            if self.replace(fetched.revision, spans, &encoded).await? {
                return Ok(true);
            }
        }
        Err(contended())
    }

    async fn fetch_primary(&mut self) -> Result<Fetched, Error> {
        self.engine.router.primary_only()?;
        let fetched = self
            .address
            .fetch(&self.engine, &self.table.meter, &mut self.tier, Source::Primary)
            .await;
        fetched.filter(|_| self.tier == Tier::Primary).unwrap_or_else(|| Err(unavailable()))
    }

    /// A compare-and-set, made of a claim and a commit: of those who share a fence, one wins.
    async fn replace(
        &mut self,
        seen: Revision,
        spans: Spans,
        value: &Encoded,
    ) -> Result<bool, Error> {
        let terms =
            Terms { seen: Some(seen), has_stale: false, wait: Duration::ZERO, new_fence: false };
        let lease = match self.claim(terms).await {
            Answer::Won(lease) if self.tier == Tier::Primary => lease,
            Answer::Held { .. } | Answer::Changed => return Ok(false),
            Answer::Failed(error) => return Err(error),
            Answer::Won(_) | Answer::Nowhere => return Err(unavailable()),
        };
        let (now, tags, stamps) =
            (lease.guarded().backend.now(), &self.address.tags, lease.stamps());
        let entry =
            Draft { id: Token::random(), now, spans, load: Duration::ZERO, tags, stamps, value }
                .seal();
        self.as_write(lease.commit(Some(entry.record(spans.total())))).await
    }

    async fn as_write<R>(&self, operation: impl Future<Output = R>) -> R {
        let _marks = MarkOnDrop(&self.engine, [self.key()].into_iter());
        let result = operation.await;
        self.engine.router.fallback_missed_a_write();
        result
    }
}

impl Call<i64> {
    pub(crate) async fn increment(&mut self, by: i64, ttl: Duration) -> Result<i64, Error> {
        let overflow = || Error::new(ErrorKind::Counter, "the counter would overflow an i64");
        let spans = Spans::exactly(ttl).ok_or_else(|| {
            Error::new(ErrorKind::Config, "a counter's `ttl` must be at least 1 ms")
        })?;
        for _ in 0..MAX_TRIES {
            let fetched = self.fetch_primary().await?;
            let mut start = 0;
            if let Some((entry, _)) = &fetched.live {
                let decoded =
                    self.coder.decode(entry.encoding, entry.value(), self.engine.config.limits);
                start = decoded.map_err(|_| {
                    Error::new(ErrorKind::Counter, "the key holds a value that is not an i64")
                })?;
                if entry.encoding == Encoding::Counter {
                    let (router, meter) = (&self.engine.router, self.meter());
                    let primary = router.primary_only()?;
                    let add = primary.backend.increment(self.key(), by, router.identity.origin);
                    match self.as_write(primary.run(meter, add)).await? {
                        Incremented::To(count) => return Ok(count),
                        Incremented::Overflow => return Err(overflow()),
                        Incremented::NoCounter => continue,
                    }
                }
            }
            let count = start.checked_add(by).ok_or_else(overflow)?;
            let value = Encoded { encoding: Encoding::Counter, bytes: counter_bytes(count) };
            if self.replace(fetched.revision, spans, &value).await? {
                return Ok(count);
            }
        }
        Err(contended())
    }
}

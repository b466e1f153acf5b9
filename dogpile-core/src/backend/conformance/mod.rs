//! The tests that every [`Backend`] must pass.
//!
//! ```
//! # use dogpile_core::{MemoryBackend, backend::conformance};
//! # #[tokio::main(flavor = "current_thread")] async fn main() {
//! conformance::run(MemoryBackend::new()).await;
//! # }
//! ```

mod notices;
mod stamps;

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use futures_util::future::{join_all, try_join_all};

use super::{
    Acquired, Backend, Bytes, Change, Claim, Commit, Cursor, Holder, Incremented, Key, Record,
    Release, Revision, Source, Token, expired,
};
use crate::codec::{Encoded, Encoding, counter_bytes};
use crate::entry::Draft;
use crate::error::Error;
use crate::options::Spans;
use crate::runtime::sleep;

const LONG: Duration = Duration::from_secs(60);
const SHORT: Duration = Duration::from_millis(50);
const PATIENCE: Duration = Duration::from_secs(10);

type Checked<T = ()> = Result<T, Error>;

/// Checks the backend, on keys under a random prefix that starts with `dogpile`. Takes seconds.
///
/// # Panics
/// At the first rule that the backend breaks, or the first operation that fails.
pub async fn run(backend: impl Backend) {
    let suite = Suite::new(&backend);
    let all = async {
        suite.stores_reads_and_removes().await?;
        suite.entries_expire_by_the_backends_clock().await?;
        suite.one_of_many_claims_wins().await?;
        suite.a_claim_sees_a_changed_entry().await?;
        suite.a_takeover_keeps_the_fence_and_the_first_commit_wins().await?;
        suite.every_change_destroys_the_fence().await?;
        suite.only_the_revision_named_is_discarded().await?;
        suite.a_renewed_lease_outlasts_its_lock().await?;
        suite.a_release_frees_only_its_own_lease().await?;
        suite.only_a_live_lease_shows().await?;
        suite.stamps_last_until_removed().await?;
        suite.stamps_come_with_a_claim_and_a_commit().await?;
        suite.counters_add_exactly().await?;
        suite.keys_of_one_slot_share_a_shard();
        suite.a_scan_finds_every_key().await
    };
    Box::pin(all).await.expect("a backend operation failed");
}

/// Checks that the backend sends notices, which [`run`] does not require.
///
/// # Panics
/// If a notice does not arrive.
pub async fn run_notices(backend: impl Backend) {
    Box::pin(Suite::new(&backend).changes_are_announced())
        .await
        .expect("a backend operation failed");
}

struct Suite<'a> {
    backend: &'a dyn Backend,
    prefix: String,
}

fn record(value: &Encoded, keep: Duration) -> Record {
    let spans = Spans { fresh: LONG, stale: LONG };
    let draft = Draft {
        key: &"".into(),
        id: Token::random(),
        now: LONG,
        spans,
        load: SHORT,
        tags: &[],
        stamps: &[],
        value,
    };
    draft.seal().record(keep)
}

fn entry() -> Record {
    record(&Encoded::new(Encoding::Custom, (0..=255).collect()), LONG)
}

fn claim(key: &Key) -> Claim {
    let holder =
        Holder { key: key.clone(), token: Token::random(), origin: Token::random(), lock: LONG };
    Claim { holder, seen: None, has_stale: false, wait: LONG, new_fence: false }
}

async fn eventually(rule: &str, mut holds: impl AsyncFnMut() -> Checked<bool>) -> Checked {
    let started = Instant::now();
    while !holds().await? {
        assert!(started.elapsed() < PATIENCE, "{rule}");
        sleep(SHORT / 5).await;
    }
    Ok(())
}

impl<'a> Suite<'a> {
    fn new(backend: &'a dyn Backend) -> Self {
        Self { backend, prefix: format!("dogpile:{}", Token::random()) }
    }

    fn key(&self) -> Key {
        format!("{}:{{suite/{}}}", self.prefix, Token::random()).as_str().into()
    }

    async fn get(&self, key: &Key) -> Checked<Option<Bytes>> {
        Ok(self.backend.read(key, &[], Source::Any).await?.entry)
    }

    async fn apply(&self, change: Change) -> Checked {
        self.backend.apply(&[change], Token::random()).await
    }

    async fn is_held(&self, claim: &Claim) -> Checked<bool> {
        Ok(matches!(self.backend.acquire(claim).await?, Acquired::Held { .. }))
    }

    /// Wins the lease, and returns the commit that would end the load.
    async fn win(&self, claim: Claim) -> Checked<Commit> {
        match self.backend.acquire(&claim).await? {
            Acquired::Won { fence } => Ok(Commit {
                holder: claim.holder,
                fence,
                record: Some(entry()),
                may_be_quiet: false,
            }),
            other => panic!("this claim must win, but got {other:?}"),
        }
    }

    async fn only_a_live_lease_shows(&self) -> Checked {
        let key = self.key();
        let Some(at_first) = self.backend.is_leased(&key).await? else { return Ok(()) };
        assert!(!at_first, "a new key is not leased");
        let is_leased = async || Checked::Ok(self.backend.is_leased(&key).await? == Some(true));
        let won = self.win(claim(&key)).await?;
        assert!(is_leased().await?, "a lease shows");
        self.backend.release(&won.holder, Release::Failed { pause: LONG }).await?;
        assert!(!is_leased().await?, "a pause is no lease");
        let mut brief = claim(&key);
        brief.holder.lock = SHORT;
        self.win(brief).await?;
        eventually("a lease that has run out does not show", async || Ok(!is_leased().await?)).await
    }

    async fn stores_reads_and_removes(&self) -> Checked {
        let ([a, b, c], one, two) = ([(); 3].map(|()| self.key()), entry(), entry());
        let stores = [Change::Store(a.clone(), one.clone()), Change::Store(b.clone(), two.clone())];
        self.backend.apply(&stores, Token::random()).await?;
        let read = try_join_all([&b, &c, &a].map(|key| self.get(key))).await?;
        assert_eq!(
            read,
            [Some(two.bytes.clone()), None, Some(one.bytes)],
            "each read gets its own entry"
        );
        self.apply(Change::Remove(a.clone())).await?;
        assert_eq!(self.get(&a).await?, None, "a removed entry is gone");
        self.apply(Change::Expire(b.clone())).await?;
        assert_eq!(self.get(&b).await?, expired(&two.bytes), "`Expire` marks the entry");
        self.apply(Change::Expire(c.clone())).await?;
        assert_eq!(self.get(&c).await?, None, "`Expire` creates nothing");
        Ok(())
    }

    async fn entries_expire_by_the_backends_clock(&self) -> Checked {
        let key = self.key();
        self.get(&key).await?;
        let (before, started) = (self.backend.now(), Instant::now());
        self.apply(Change::Store(key.clone(), Record { keep: 4 * SHORT, ..entry() })).await?;
        self.apply(Change::Expire(key.clone())).await?;
        eventually("an entry expires after `keep`", async || Ok(self.get(&key).await?.is_none()))
            .await?;
        assert!(started.elapsed() >= 3 * SHORT, "an entry lasts for `keep`");
        let drift = self.backend.now().saturating_sub(before).abs_diff(started.elapsed());
        assert!(drift < 3 * SHORT, "`now` runs at the speed of time");
        Ok(())
    }

    async fn one_of_many_claims_wins(&self) -> Checked {
        let key = self.key();
        let claims: Vec<_> = (0..50).map(|_| claim(&key)).collect();
        let answers = join_all(claims.iter().map(|claim| self.backend.acquire(claim))).await;
        let answers = answers.into_iter().collect::<Checked<Vec<_>>>()?;
        let winners: Vec<_> =
            (0..50).filter(|at| matches!(answers[*at], Acquired::Won { .. })).collect();
        assert_eq!(winners.len(), 1, "one claim wins");
        assert_eq!(
            self.backend.acquire(&claims[winners[0]]).await?,
            answers[winners[0]],
            "a claim can be repeated"
        );
        Ok(())
    }

    async fn a_claim_sees_a_changed_entry(&self) -> Checked {
        let (key, record) = (self.key(), entry());
        let seeing = |seen| Claim { seen: Some(seen), ..claim(&key) };
        self.apply(Change::Store(key.clone(), record.clone())).await?;
        let answer = self.backend.acquire(&seeing(Revision::default())).await?;
        assert_eq!(answer, Acquired::Changed, "a claim notices a new entry");
        let commit =
            Commit { record: None, ..self.win(seeing(Revision::of(&record.bytes))).await? };
        assert!(self.backend.commit(&commit).await?, "the winner commits");
        assert_eq!(self.get(&key).await?, None, "a commit without a record removes the entry");
        self.win(seeing(Revision::default())).await.map(drop)
    }

    async fn a_takeover_keeps_the_fence_and_the_first_commit_wins(&self) -> Checked {
        let key = self.key();
        let slow = self.win(claim(&key)).await?;
        let second = self.win(Claim { wait: Duration::ZERO, ..claim(&key) }).await?;
        assert!(self.is_held(&claim(&key)).await?, "the new lease holds others off");
        assert!(self.backend.commit(&slow).await?, "a commit needs the fence, not the lease");
        assert!(self.backend.commit(&slow).await?, "a commit can be repeated");
        assert!(!self.backend.commit(&second).await?, "a commit destroys the fence");
        assert_eq!(
            self.get(&key).await?,
            slow.record.map(|record| record.bytes),
            "the first commit stays"
        );

        let old = self.win(claim(&key)).await?;
        let new = self.win(Claim { wait: Duration::ZERO, new_fence: true, ..claim(&key) }).await?;
        assert!(!self.backend.commit(&old).await?, "a new fence shuts earlier loads out");
        assert!(self.backend.commit(&new).await?, "a new fence lets its own load in");
        Ok(())
    }

    async fn every_change_destroys_the_fence(&self) -> Checked {
        let key = self.key();
        for change in [
            Change::Store(key.clone(), entry()),
            Change::Expire(key.clone()),
            Change::Remove(key.clone()),
        ] {
            let overtaken = self.win(claim(&key)).await?;
            self.apply(change.clone()).await?;
            let stored = self.get(&key).await?;
            self.backend.renew(&overtaken.holder).await?;
            assert!(
                !self.backend.commit(&overtaken).await?,
                "a missing record refuses the commit after {change:?}"
            );
            let later = self.win(claim(&key)).await?;
            assert!(
                !self.backend.commit(&overtaken).await?,
                "a new record refuses the commit after {change:?}"
            );
            assert_eq!(self.get(&key).await?, stored, "a refused commit stores nothing");
            self.backend.release(&later.holder, Release::Abandoned).await?;
        }
        Ok(())
    }

    async fn only_the_revision_named_is_discarded(&self) -> Checked {
        let (key, stored) = (self.key(), entry());
        self.apply(Change::Store(key.clone(), stored.clone())).await?;
        for (record, stays) in [(entry(), true), (stored, false)] {
            self.backend.discard(&key, Revision::of(&record.bytes), Token::random()).await?;
            assert_eq!(self.get(&key).await?.is_some(), stays, "`discard` goes by the revision");
        }
        Ok(())
    }

    async fn a_renewed_lease_outlasts_its_lock(&self) -> Checked {
        let key = self.key();
        let mut brief = claim(&key);
        brief.holder.lock = 12 * SHORT;
        let first = self.win(brief).await?;
        for _ in 0..28 {
            sleep(SHORT).await;
            self.backend.renew(&first.holder).await?;
            assert!(self.is_held(&claim(&key)).await?, "a renewed lease holds");
        }
        eventually("a lease runs out", async || Ok(!self.is_held(&claim(&key)).await?)).await?;
        assert!(self.backend.commit(&first).await?, "the fence outlives the lease");
        Ok(())
    }

    async fn a_release_frees_only_its_own_lease(&self) -> Checked {
        let key = self.key();
        let first = self.win(claim(&key)).await?;
        let overtaken = claim(&key);
        self.backend.release(&overtaken.holder, Release::Abandoned).await?;
        assert!(self.is_held(&claim(&key)).await?, "another's release frees nothing");
        self.backend.release(&first.holder, Release::Failed { pause: LONG }).await?;
        let answer = self.backend.acquire(&overtaken).await?;
        assert!(
            !matches!(answer, Acquired::Won { .. }),
            "a claim that arrives after its release does not win"
        );
        let answer = self.backend.acquire(&Claim { has_stale: true, ..claim(&key) }).await?;
        let paused = matches!(answer, Acquired::Held { fence, failures: 1, .. } if fence == Some(first.fence));
        assert!(paused, "the pause holds a refresh off: {answer:?}");
        let second = self.win(claim(&key)).await?;
        let third = self.win(Claim { wait: Duration::ZERO, ..claim(&key) }).await?;
        self.backend.release(&third.holder, Release::Abandoned).await?;
        assert!(self.backend.commit(&second).await?, "a release keeps the fence for other loaders");
        Ok(())
    }

    async fn counters_add_exactly(&self) -> Checked {
        let key = self.key();
        let add = |by| self.backend.increment(&key, by, Token::random());
        assert_eq!(add(1).await?, Incremented::NoCounter, "a missing key is no counter");
        self.apply(Change::Store(key.clone(), entry())).await?;
        assert_eq!(add(1).await?, Incremented::NoCounter, "a value is no counter");
        let counter = Encoded::new(Encoding::Counter, counter_bytes(i64::MAX - 21));
        self.apply(Change::Store(key.clone(), record(&counter, LONG))).await?;
        let load = self.win(claim(&key)).await?;
        join_all((0..20).map(|_| add(1))).await.into_iter().collect::<Checked<Vec<_>>>()?;
        assert!(!self.backend.commit(&load).await?, "an increment destroys the fence");
        assert_eq!(add(2).await?, Incremented::Overflow, "an overflow is refused");
        assert_eq!(add(i64::MIN).await?, Incremented::To(-2), "no increment is lost or rounded");
        assert!(
            self.get(&key).await?.is_some_and(|stored| stored.ends_with(&counter_bytes(-2))),
            "the sum is stored"
        );
        Ok(())
    }

    fn keys_of_one_slot_share_a_shard(&self) {
        let mut shards = HashMap::new();
        for key in std::iter::repeat_with(|| self.key()).take(1000) {
            let shard = self.backend.shard(&key);
            assert_eq!(*shards.entry(key.slot()).or_insert(shard), shard, "a slot is on one shard");
        }
    }

    async fn a_scan_finds_every_key(&self) -> Checked {
        let prefix = format!("{}:{{sc[a]n*", self.prefix);
        let keys: HashSet<Key> =
            (0..1200).map(|n| format!("{prefix}/{n}}}").as_str().into()).collect();
        let decoy = format!("{}:{{scan/0}}", self.prefix).as_str().into();
        let stores: Vec<_> =
            keys.iter().chain([&decoy]).map(|key| Change::Store(key.clone(), entry())).collect();
        for chunk in stores.chunks(100) {
            self.backend.apply(chunk, Token::random()).await?;
        }
        let (mut found, mut cursor) = (HashSet::new(), Some(Cursor::default()));
        while let Some(from) = cursor {
            let (page, next) = self.backend.scan(&prefix, from).await?;
            found.extend(page);
            cursor = next;
        }
        assert!(
            found == keys,
            "a scan finds the {} keys with its prefix, taken as text; got {}",
            keys.len(),
            found.len()
        );
        Ok(())
    }
}

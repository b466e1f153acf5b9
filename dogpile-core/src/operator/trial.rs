//! Does what a load does, on keys of its own that it removes again.
//!
//! It goes to the backend itself, since a region would hide each failure behind its fallback.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use futures_util::future::join_all;

use crate::backend::{
    Acquired, Backend, Change, Claim, Commit, Holder, Key, Listener, Revision, Source, Subscriber,
    Token,
};
use crate::codec::Encoded;
use crate::entry::Draft;
use crate::error::{Error, ErrorKind};
use crate::options::Spans;
use crate::region::Region;
use crate::runtime;

/// Of so many keys, each of a few hundred shards is all but sure to get one.
const CANDIDATES: usize = 4096;
const READS: usize = 9;
/// For keys that are left behind.
const KEEP: Duration = Duration::from_secs(60);
const NOTICE_INTERVAL: Duration = Duration::from_millis(50);

/// What came of [`trial`].
pub struct Trial {
    /// The median time of a read, over all shards. `None` if none was answered.
    pub round_trip: Option<Duration>,
    /// For each shard, whether a value could be shared through it.
    pub shards: Vec<Result<(), Error>>,
    /// Every entry needs the root region's stamp, so without it one shard's failure is all's.
    pub root_stamp: Result<(), Error>,
    /// Whether a notice arrived. `None` if that was not tried.
    pub notices: Option<bool>,
}

/// Tries each shard of the region's backend, and then waits so long for a notice.
pub async fn trial(region: &Region, wait_for_notice: Option<Duration>) -> Trial {
    let (engine, path) = region.at(|place| (place.engine.clone(), place.path.clone()));
    let backend = &*engine.failover.primary.backend;
    let key = |_| engine.host.names.direct_entry(&path, &format!("check:{}", Token::random()));
    let keys = BTreeMap::from_iter((0..CANDIDATES).map(key).map(|key| (backend.shard(&key), key)));

    let mut times = join_all(keys.values().map(|key| time_reads(backend, key))).await.concat();
    times.sort_unstable();
    let shards = join_all(keys.values().map(|key| share(backend, key))).await;
    let working = keys.values().zip(&shards).find_map(|(key, it)| it.is_ok().then_some(key));
    let root = &engine.host.root_stamp;
    let mut root_stamp = Ok(());
    if keys.keys().zip(&shards).any(|(shard, it)| *shard == backend.shard(root) && it.is_err()) {
        root_stamp = backend.stamps(std::slice::from_ref(root), KEEP).await.map(drop);
    }
    let notices = match working.zip(wait_for_notice) {
        Some((key, time)) => Some(is_announced(backend, key, time).await),
        None => None,
    };
    Trial { round_trip: times.get(times.len() / 2).copied(), shards, root_stamp, notices }
}

async fn time_reads(backend: &dyn Backend, key: &Key) -> Vec<Duration> {
    let (mut times, mut began) = (Vec::new(), Instant::now());
    while times.len() < READS && backend.read(key, &[], Source::Primary).await.is_ok() {
        times.push(std::mem::replace(&mut began, Instant::now()).elapsed());
    }
    times
}

async fn share(backend: &dyn Backend, key: &Key) -> Result<(), Error> {
    let groups = [key.stamp_in_same_slot()];
    let loaded = load(backend, key, &groups).await;
    let removals = [key, &groups[0]].map(|key| Change::Remove(key.clone()));
    loaded.and(backend.apply(&removals, Token::random()).await)
}

async fn load(backend: &dyn Backend, key: &Key, groups: &[Key]) -> Result<(), Error> {
    let lost = |what| {
        let cause = format_args!("a trial {what} was lost at once: it may be too full to keep any");
        Error::new(ErrorKind::Rejected, cause)
    };
    let [token, origin, id] = [(); 3].map(|()| Token::random());
    let holder = Holder { key: key.clone(), token, origin, lock: KEEP / 2 };
    let seen = Some(Revision::default());
    let claim = Claim { holder, seen, has_stale: false, wait: KEEP, new_fence: false };
    let (Acquired::Won { fence }, stamps) =
        backend.acquire_with_stamps(&claim, groups, KEEP).await?
    else {
        return Err(lost("lease"));
    };
    backend.renew(&claim.holder).await?;
    let (now, spans, load) = (backend.now(), Spans::default(), Duration::ZERO);
    let (stamps, value) = (&stamps, &Encoded::NO_VALUE);
    let entry = Draft { key, id, now, spans, load, tags: &[], stamps, value }.seal();
    let record = Some(entry.record(KEEP));
    backend.commit(&Commit { holder: claim.holder, fence, record, may_be_quiet: true }).await?;
    let stored = backend.read(key, groups, Source::Primary).await?;
    let is_back =
        stored.entry.as_ref() == Some(&entry.bytes) && entry.bears(stored.stamps.into_iter());
    is_back.then_some(()).ok_or_else(|| lost("entry"))
}

struct Awaited {
    origin: Token,
    has_come: AtomicBool,
}

impl Subscriber for Awaited {
    fn changed(&self, _: &str, origin: Token) {
        self.has_come.fetch_or(origin == self.origin, SeqCst);
    }

    fn missed(&self) {}

    fn is_closed(&self) -> bool {
        false
    }
}

/// It removes the key again and again, since nothing tells when the subscription has begun.
async fn is_announced(backend: &dyn Backend, key: &Key, time: Duration) -> bool {
    let awaited = Arc::new(Awaited { origin: Token::random(), has_come: false.into() });
    backend.subscribe(key.prefix(), Listener(Arc::<Awaited>::downgrade(&awaited)));
    let began = Instant::now();
    while !awaited.has_come.load(SeqCst) && began.elapsed() < time {
        let _ = backend.apply(&[Change::Remove(key.clone())], awaited.origin).await;
        runtime::sleep(NOTICE_INTERVAL).await;
    }
    awaited.has_come.load(SeqCst)
}

//! Finds out what is behind the address, by trying what the backend is going to do.
//!
//! A script leaves marks under keys of many slots, and a plain read looks for them. Names and
//! versions would tell too little.

mod lazy;

use std::collections::BTreeMap;
use std::time::Duration;

use dogpile_core::backend::{Key, Token};
use dogpile_core::{Error, ErrorKind};
use fred::types::Value;
use futures_util::future::{join, join_all};
pub(crate) use lazy::{Need, Surveyor};

use crate::command::{Command, text};
use crate::config::Servers;
use crate::deployment::{Layout, ProxyKind};
use crate::error::Refusal;
use crate::router::Router;
use crate::{reads, scripts};

/// With two shards, the chance that so many keys all fall on one is 1 in 2 billion.
const KEYS: usize = 32;
/// For keys that are left behind.
const KEEP: Duration = Duration::from_secs(60);
type Tried<T> = Result<T, (Refusal, Error)>;

/// A key that the probe's keys are named after, so that an ACL allows them too.
#[derive(Clone)]
pub(crate) enum Example {
    Real(Key),
    /// No region has used the backend yet.
    Guessed,
}

impl Example {
    fn keys(&self, count: usize) -> Vec<Key> {
        let start = match self {
            Self::Real(key) => key.as_str().split('}').next().unwrap_or_default(),
            Self::Guessed => "dogpile:{",
        };
        let key = || Key::from(&*format!("{start}#{}}}:probe", Token::random()));
        std::iter::repeat_with(key).take(count).collect()
    }
}

/// Sets the deployment's layout. If nothing could be shared, says why, and logs that once.
pub(crate) async fn survey(router: &Router, example: &Example) -> Result<(), Error> {
    let deployment = router.deployment();
    let (refusal, error) = match find_layout(router, example).await {
        Ok(layout) => {
            layout.inspect(|layout| deployment.set_layout(*layout));
            *deployment.logged_cause.lock() = None;
            return Ok(());
        }
        Err(failure) => failure,
    };
    let cause = match (refusal, example) {
        (Refusal::KeyDenied, Example::Guessed) => return Ok(()),
        (Refusal::KeyDenied, Example::Real(key)) => {
            format!("the ACL denies keys that start with `{}:`", key.prefix())
        }
        (Refusal::ReadOnly, _) => "it is a read-only replica; use the primary's address".into(),
        (Refusal::Moved, _) => "it is part of a cluster, and does not answer CLUSTER SLOTS".into(),
        _ if error.kind() != ErrorKind::Rejected => return Err(error),
        _ => "it refused a trial script (EVAL)".into(),
    };
    let error = Error::new(
        error.kind(),
        format_args!("nothing can be shared through Redis: {cause} ({error})"),
    );
    if deployment.logged_cause.lock().replace(cause.clone()) != Some(cause) {
        tracing::error!(target: "dogpile", "{error}");
    }
    Err(error)
}

/// Whether one script reaches all keys like this one, as things stand.
pub(crate) async fn is_single(router: &Router, key: &Key) -> Result<bool, Error> {
    match router.deployment().layout() {
        Layout::Proxy(ProxyKind::OneShard) => {
            let marks = answer(probe(router, &Example::Real(key.clone()).keys(KEYS)).await);
            Ok(matches!(marks.map_err(|(_, error)| error)?, Some(Marks::Seen)))
        }
        layout => Ok(layout == Layout::Single),
    }
}

/// `None` if scripts run, and nothing more could be told.
async fn find_layout(router: &Router, example: &Example) -> Tried<Option<Layout>> {
    let keys = example.keys(KEYS);
    if router.deployment().is_cluster() {
        return probe_each_node(router, &keys).await;
    }
    let refusal = match probe(router, &keys).await {
        Ok(Marks::Seen) if is_the_server_itself(router).await? => return Ok(Some(Layout::Single)),
        Ok(Marks::Seen) => return Ok(Some(Layout::Proxy(ProxyKind::OneShard))),
        Ok(Marks::Misplaced) => return Ok(Some(Layout::Proxy(ProxyKind::SplitReads))),
        Ok(Marks::Lost) => return Ok(None),
        Err((refusal, error)) if error.kind() == ErrorKind::Rejected => refusal,
        Err(unreached) => return Err(unreached),
    };
    let is_sharded = matches!(refusal, Refusal::CrossSlot | Refusal::Moved);
    if is_sharded && is_cluster(router).await? {
        return probe_each_node(router, &keys).await;
    }
    probe(router, &keys[..1]).await?;
    // A proxy may have words of its own for it, but the refusal may also have been a passing one.
    if !is_sharded && answer(probe(router, &keys).await)?.is_some() {
        return Ok(None);
    }
    if answer(read(router, &keys).await)?.is_some() {
        return Ok(Some(Layout::Proxy(ProxyKind::SplitReads)));
    }
    // A node of a cluster redirects some of these.
    join_all(keys.chunks(1).map(|key| read(router, key)))
        .await
        .into_iter()
        .try_for_each(|it| it.map(drop))?;
    Ok(Some(Layout::Proxy(ProxyKind::OneSlotOnly)))
}

/// A cluster passes if any node does, since one that is down costs only its own keys.
async fn probe_each_node(router: &Router, keys: &[Key]) -> Tried<Option<Layout>> {
    let by_shard =
        BTreeMap::from_iter(keys.chunks(1).map(|key| (router.deployment().shard(&key[0]), key)));
    let mut tried = join_all(by_shard.into_values().map(|key| probe(router, key))).await;
    tried.sort_by_key(|it| it.as_ref().err().map(|(_, error)| error.kind() != ErrorKind::Rejected));
    tried.swap_remove(0).map(|_| Some(Layout::Cluster))
}

/// A proxy that chooses among shards passes on no question about one connection or one process.
async fn is_the_server_itself(router: &Router) -> Tried<bool> {
    let ask = async |name, argument| {
        let command = Command::Plain(name, vec![text(argument)]);
        router.send_within(0, &command, router.deployment().config.timeout).await
    };
    let (id, info) = join(ask("CLIENT", "ID"), ask("INFO", "server")).await;
    // Envoy passes on its first shard's, and says that it is a cluster.
    let is_own = |info: &str| info.contains("run_id:") && info.contains("_mode:standalone");
    Ok(matches!(id, Ok(Value::Integer(_)) | Err((Refusal::Denied, _)))
        || answer(info)?.is_some_and(|it| it.as_str().is_some_and(|it| is_own(&it))))
}

/// `None` if the server said no.
fn answer<T>(tried: Tried<T>) -> Tried<Option<T>> {
    match tried {
        Err((_, error)) if error.kind() == ErrorKind::Rejected => Ok(None),
        tried => tried.map(Some),
    }
}

async fn is_cluster(router: &Router) -> Tried<bool> {
    if !matches!(router.deployment().config.servers, Servers::Standalone(_)) {
        return Ok(false);
    }
    let joined = router.discovery.join_cluster(&router.pool).await;
    Ok(answer(joined.map_err(|error| (Refusal::Other, error)))?.is_some())
}

/// What became of the marks that a script left.
enum Marks {
    /// A plain read found them all.
    Seen,
    /// It did not, though they were there: they were on the wrong shards.
    Misplaced,
    /// Some were evicted.
    Lost,
}

async fn probe(router: &Router, keys: &[Key]) -> Tried<Marks> {
    send(router, keys, &scripts::probe(keys, "probe", KEEP)).await?;
    let seen = match read(router, keys).await {
        Err((refusal, error)) if error.kind() != ErrorKind::Rejected => {
            return Err((refusal, error));
        }
        seen => seen,
    };
    let removed = send(router, keys, &scripts::probe(keys, "", KEEP)).await;
    Ok(match seen? == keys.len() {
        true => Marks::Seen,
        false if removed?.as_usize() == Some(keys.len()) => Marks::Misplaced,
        false => Marks::Lost,
    })
}

/// How many of the keys exist.
async fn read(router: &Router, keys: &[Key]) -> Tried<usize> {
    let reply = send(router, keys, &reads::mget(None, &Vec::from_iter(keys))).await?;
    let values = reads::values(reply, keys.len()).map_err(|error| (Refusal::Other, error))?;
    Ok(values.iter().flatten().count())
}

async fn send(router: &Router, keys: &[Key], command: &Command) -> Tried<Value> {
    let deployment = router.deployment();
    router.send_within(deployment.slot(&keys[0]), command, deployment.config.timeout).await
}

//! Writes, invalidations and counters.

use dogpile_core::backend::{Bytes, Change, Incremented, Key, Record, Revision, Token};
use dogpile_core::{Error, ErrorKind};
use fred::types::Value;
use futures_util::future::join_all;
use tokio::task::coop::unconstrained;

use super::{Call, lock_key, per_slot};
use crate::command::{Command, millis, text};
use crate::router::Router;
use crate::{announce, error};

fn stored(record: Option<&Record>) -> [Value; 2] {
    let (bytes, keep) =
        record.map(|record| (record.bytes.clone(), record.keep)).unwrap_or_default();
    [Value::Bytes(bytes), millis(keep)]
}

pub(crate) async fn apply(
    router: &Router,
    changes: &[Change],
    origin: Token,
    is_single: bool,
) -> Result<(), Error> {
    // Every part is sent even if one fails, so that as much as possible takes effect.
    let parts = per_slot(changes, is_single).map(|changes| apply_in_slot(router, changes, origin));
    unconstrained(join_all(parts)).await.into_iter().collect()
}

async fn apply_in_slot(router: &Router, changes: &[Change], origin: Token) -> Result<(), Error> {
    let mut call = Call { arguments: vec![text(origin)], deadline: true, ..Call::default() };
    for change in changes {
        call.announced_entry(router, change.key());
        let (kind, record) = match change {
            Change::Remove(_) => (0, None),
            Change::Store(_, record) => (1, Some(record)),
            Change::Expire(_) => (2, None),
        };
        call.arguments.push(Value::Integer(kind));
        call.arguments.extend(stored(record));
    }
    match (call.send(router, script!("apply")).await, changes) {
        (Err(error), [Change::Remove(key)])
            if router.deployment().is_cluster() && error.kind() == ErrorKind::Rejected =>
        {
            remove_key_by_key(router, key, origin).await
        }
        (result, _) => result.map(drop),
    }
}

/// A migrating slot refuses a script with two keys unless both exist. With the fence gone first,
/// this need not be atomic.
async fn remove_key_by_key(router: &Router, key: &Key, origin: Token) -> Result<(), Error> {
    let slot = router.deployment().slot(key);
    router.send(slot, &Command::Plain("DEL", vec![lock_key(key)])).await?;
    router.send(slot, &Command::Plain("DEL", vec![text(key)])).await?;
    announce::send(router, key, origin).await;
    Ok(())
}

pub(crate) async fn discard(
    router: &Router,
    key: &Key,
    revision: Revision,
    origin: Token,
) -> Result<(), Error> {
    let (deployment, revision) = (router.deployment(), Bytes::copy_from_slice(revision.as_bytes()));
    let arguments =
        vec![text(announce::channel_for_script(router, key)), text(origin), Value::Bytes(revision)];
    // Without the lock record, which a migrating slot would refuse unless it existed.
    let call =
        Call { slot: deployment.slot(key), keys: vec![text(key)], arguments, ..Call::default() };
    call.send(router, script!("discard")).await.map(drop)
}

pub(crate) async fn increment(
    router: &Router,
    key: &Key,
    by: i64,
    origin: Token,
) -> Result<Incremented, Error> {
    let mut call = Call::default();
    call.announced_entry(router, key);
    call.keys.push(text(format_args!("{key}:scratch")));
    call.arguments.extend([text(origin), text(by)]);
    let reply = call.send(router, script!("increment")).await?.into_array();
    match (reply.first().and_then(Value::as_i64), reply.get(1).and_then(Value::as_i64)) {
        (Some(1), Some(count)) => Ok(Incremented::To(count)),
        (Some(2), _) => Ok(Incremented::NoCounter),
        (Some(3), _) => Ok(Incremented::Overflow),
        _ => Err(error::unexpected("increment")),
    }
}

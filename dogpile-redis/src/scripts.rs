//! The arguments and replies of the Lua scripts. Each script says what its own are.

use std::sync::LazyLock;
use std::time::Duration;

use dogpile_core::__private::new_stamp;
use dogpile_core::backend::{
    Acquired, Bytes, Change, Claim, Commit, Holder, Incremented, Key, Record, Release, Revision,
    Token,
};
use dogpile_core::{Error, ErrorKind};
use fred::types::Value;
use futures_util::future::join_all;
use tokio::task::coop::unconstrained;

use crate::announce;
use crate::batcher::{BYTES_PER_WEIGHT, Operation, ReplySize};
use crate::command::{self, Command, Script, flag, millis, text};
use crate::deployment::Layout;
use crate::error;
use crate::reads::Distinct;
use crate::router::Router;

macro_rules! script {
    ($name:literal) => {{
        static SCRIPT: LazyLock<Script> = LazyLock::new(|| {
            let source = concat!(
                include_str!("lua/prelude.lua"),
                include_str!(concat!("lua/", $name, ".lua")),
                include_str!("lua/postlude.lua")
            );
            Script { source, sha: sha1_smol::Sha1::from(source).hexdigest() }
        });
        &*SCRIPT
    }};
}

/// A script takes this many reads' worth of Redis's time for each key.
const SCRIPT_WEIGHT: usize = 4;

/// Outside the braces, so that it is in the entry's Cluster slot.
fn lock_key(key: &Key) -> Value {
    text(format_args!("{key}:lock"))
}

fn stored(record: Option<&Record>) -> [Value; 2] {
    let (bytes, keep) =
        record.map(|record| (record.bytes.clone(), record.keep)).unwrap_or_default();
    [Value::Bytes(bytes), millis(keep)]
}

/// A script's keys and arguments. All keys must be in one slot.
#[derive(Default)]
struct Call {
    slot: u16,
    keys: Vec<Value>,
    arguments: Vec<Value>,
    deadline: bool,
}

impl Call {
    /// Adds the entry's key and its lock record's.
    fn entry(&mut self, router: &Router, key: &Key) {
        self.slot = router.deployment().slot(key);
        self.keys.extend([text(key), lock_key(key)]);
    }

    /// The same, and the channel for its notice.
    fn announced_entry(&mut self, router: &Router, key: &Key) {
        self.entry(router, key);
        self.arguments.push(announce::channel_for_script(router, key));
    }

    async fn send(self, router: &Router, script: &'static Script) -> Result<Value, Error> {
        let Self { slot, keys, arguments, deadline } = self;
        let reply =
            router.send(slot, &Command::Script { script, keys, arguments, deadline }).await?;
        Ok(announce::take_from(router, reply).await)
    }
}

impl Operation for Claim {
    type Reply = Acquired;

    fn weight(&self) -> usize {
        SCRIPT_WEIGHT
    }

    async fn run(router: &Router, all: &[&Self], _: &ReplySize) -> Result<Vec<Acquired>, Error> {
        let mut call = Call::default();
        for Claim { holder, seen, has_stale, wait, new_fence, .. } in all {
            call.entry(router, &holder.key);
            call.arguments.extend([
                text(holder.token),
                millis(holder.lock),
                millis(holder.keep()),
                millis(*wait),
            ]);
            call.arguments.extend([flag(*has_stale), flag(*new_fence), flag(seen.is_some())]);
            call.arguments
                .push(Value::Bytes(Bytes::copy_from_slice(seen.unwrap_or_default().as_bytes())));
        }
        let replies =
            command::items("acquire", call.send(router, script!("acquire")).await?, 4 * all.len())?;
        let acquired = |[outcome, fence, retry_in, failures]: &[Value; 4]| {
            let fence = fence.as_bytes().and_then(Token::parse);
            Some(match outcome.as_i64()? {
                1 => Acquired::Won { fence: fence? },
                2 => Acquired::Held {
                    fence,
                    retry_in: Duration::from_millis(retry_in.as_u64().unwrap_or(u64::MAX)),
                    failures: failures.as_u64().and_then(|n| n.try_into().ok()).unwrap_or(0),
                },
                3 => Acquired::Changed,
                4 => Acquired::Repaired,
                _ => return None,
            })
        };
        replies
            .as_chunks()
            .0
            .iter()
            .map(acquired)
            .collect::<Option<_>>()
            .ok_or_else(|| error::unexpected("acquire"))
    }
}

/// Renewing.
impl Operation for Holder {
    type Reply = ();

    fn weight(&self) -> usize {
        SCRIPT_WEIGHT
    }

    async fn run(router: &Router, all: &[&Self], _: &ReplySize) -> Result<Vec<()>, Error> {
        let mut call = Call::default();
        for holder in all {
            call.slot = router.deployment().slot(&holder.key);
            if call.keys.is_empty() && matches!(router.deployment().layout(), Layout::Proxy(_)) {
                // One that knows no hash tags sends a script where its first key is.
                call.keys.push(text(&holder.key));
            }
            call.keys.push(lock_key(&holder.key));
            call.arguments.extend([text(holder.token), millis(holder.lock), millis(holder.keep())]);
        }
        call.send(router, script!("renew")).await.map(|_| vec![(); all.len()])
    }
}

impl Operation for Commit {
    type Reply = bool;

    fn weight(&self) -> usize {
        SCRIPT_WEIGHT
            + self.record.as_ref().map_or(0, |record| record.bytes.len() / BYTES_PER_WEIGHT)
    }

    async fn run(router: &Router, all: &[&Self], _: &ReplySize) -> Result<Vec<bool>, Error> {
        let mut call = Call::default();
        for Commit { holder, fence, record, may_be_quiet, .. } in all {
            call.announced_entry(router, &holder.key);
            call.arguments.extend([text(holder.origin), text(fence)]);
            call.arguments.extend(stored(record.as_ref()));
            call.arguments.push(flag(*may_be_quiet));
        }
        let replies =
            command::items("commit", call.send(router, script!("commit")).await?, all.len())?;
        Ok(replies.iter().map(|reply| reply.as_i64() == Some(1)).collect())
    }
}

pub(crate) struct Releasing(pub(crate) Holder, pub(crate) Release);

impl Operation for Releasing {
    type Reply = ();

    fn weight(&self) -> usize {
        SCRIPT_WEIGHT
    }

    async fn run(router: &Router, all: &[&Self], _: &ReplySize) -> Result<Vec<()>, Error> {
        let mut call = Call::default();
        for Releasing(holder, why) in all {
            call.announced_entry(router, &holder.key);
            call.arguments.extend([text(holder.origin), text(holder.token), millis(holder.keep())]);
            call.arguments.extend(match why {
                Release::Failed { pause } => [flag(true), millis(*pause)],
                Release::Abandoned => [flag(false), millis(Duration::ZERO)],
            });
        }
        call.send(router, script!("release")).await.map(|_| vec![(); all.len()])
    }
}

pub(crate) struct Stamping(pub(crate) Vec<Key>, pub(crate) Duration);

impl Operation for Stamping {
    type Reply = Vec<Token>;
    const CAN_SPAN_SLOTS: bool = true;

    fn weight(&self) -> usize {
        1
    }

    async fn run(router: &Router, all: &[&Self], _: &ReplySize) -> Result<Vec<Vec<Token>>, Error> {
        let requests: Vec<&[Key]> = all.iter().map(|stamping| &stamping.0[..]).collect();
        let distinct = Distinct::of(&requests);
        let mut groups: Vec<_> = distinct.keys.iter().map(|key| (*key, Duration::ZERO)).collect();
        let keeps =
            all.iter().flat_map(|Stamping(keys, keep)| std::iter::repeat_n(*keep, keys.len()));
        for (place, keep) in distinct.places.iter().zip(keeps) {
            groups[*place].1 = keep.max(groups[*place].1);
        }
        let is_single = router.deployment().layout() == Layout::Single;
        let parts = per_slot(&groups, is_single).map(|groups| stamps(router, groups));
        let stamps = unconstrained(join_all(parts))
            .await
            .into_iter()
            .collect::<Result<Vec<_>, _>>()?
            .concat();
        Ok(distinct
            .places_of(&requests)
            .map(|places| places.iter().map(|place| stamps[*place]).collect())
            .collect())
    }
}

async fn stamps(router: &Router, groups: &[(&Key, Duration)]) -> Result<Vec<Token>, Error> {
    let mut call = Call::default();
    for (key, keep) in groups {
        call.slot = router.deployment().slot(key);
        call.keys.push(text(key));
        call.arguments.extend([text(new_stamp()), millis(*keep)]);
    }
    let replies =
        command::items("stamps", call.send(router, script!("stamps")).await?, 1 + groups.len())?;
    let stamps = replies[1..].iter().map(|stamp| Token::parse(stamp.as_bytes()?));
    stamps.collect::<Option<_>>().ok_or_else(|| error::unexpected("stamps"))
}

/// All together, or with shards one by one.
fn per_slot<T>(items: &[T], is_single: bool) -> std::slice::Chunks<'_, T> {
    items.chunks(if is_single { usize::MAX } else { 1 })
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
        vec![announce::channel_for_script(router, key), text(origin), Value::Bytes(revision)];
    // Without the lock record, which a migrating slot would refuse unless it existed.
    let call =
        Call { slot: deployment.slot(key), keys: vec![text(key)], arguments, deadline: false };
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

/// Leaves the mark under these keys, or removes them if it is empty.
pub(crate) fn probe(keys: &[Key], mark: &str, keep: Duration) -> Command {
    let lock = keys.iter().take(1).map(lock_key);
    let keys =
        keys.iter().take(1).map(text).chain(lock).chain(keys.iter().skip(1).map(text)).collect();
    Command::Script {
        script: script!("probe"),
        keys,
        arguments: vec![text(mark), millis(keep)],
        deadline: false,
    }
}

//! Claims, renewals, commits and releases.

use std::time::Duration;

use dogpile_core::Error;
use dogpile_core::backend::{Acquired, Claim, Commit, Holder, Key, Release, Revision, Token};
use fred::types::Value;
use futures_util::future::try_join_all;
use tokio::task::coop::unconstrained;

use super::stamps::{self, WithStamps};
use super::{Call, lock_key};
use crate::batcher::{BYTES_PER_WEIGHT, Operation, ReplySize};
use crate::command::{flag, millis, text, whole_millis};
use crate::deployment::Layout;
use crate::error;
use crate::router::Router;
use crate::{announce, staging};

/// A script takes this many reads' worth of Redis's time for each key.
const SCRIPT_WEIGHT: usize = 4;

impl Operation for WithStamps<Claim> {
    type Reply = (Acquired, Vec<Token>);

    fn weight(&self) -> usize {
        SCRIPT_WEIGHT
    }

    async fn run(router: &Router, all: &[&Self], _: &ReplySize) -> Result<Vec<Self::Reply>, Error> {
        let mut call = Call::with_room_for(all.len());
        call.arguments.push(text(all.len()));
        for Self(Claim { holder, seen, has_stale, wait, new_fence, .. }, _) in all {
            call.entry(router, &holder.key);
            let [lock, keep, wait] = [holder.lock, holder.keep(), *wait].map(whole_millis);
            let [has_stale, new_fence, check_seen] =
                [*has_stale, *new_fence, seen.is_some()].map(u8::from);
            let terms = format_args!(
                "{} {lock} {keep} {wait} {has_stale}{new_fence}{check_seen}",
                holder.token
            );
            let claim = call.pack(terms, seen.unwrap_or_default().as_bytes());
            call.arguments.push(claim);
        }
        let replies = stamps::send_with(call, router, script!("acquire"), all).await?;
        let answer = |(Self(claim, _), (reply, stamps)): (&&Self, _)| {
            Some((acquired(claim, &reply)?, stamps))
        };
        all.iter()
            .zip(replies)
            .map(answer)
            .collect::<Option<_>>()
            .ok_or_else(|| error::unexpected("acquire"))
    }
}

fn acquired(claim: &Claim, reply: &Value) -> Option<Acquired> {
    let token = |fence: &Value| Token::parse(fence.as_bytes()?);
    Some(match reply {
        Value::Integer(1) => Acquired::Won { fence: claim.holder.token },
        Value::Integer(3) => Acquired::Changed,
        Value::Integer(4) => Acquired::Repaired,
        Value::Array(items) => match &items[..] {
            [Value::Integer(1), fence] => Acquired::Won { fence: token(fence)? },
            [Value::Integer(2), fence, retry_in, failures] => Acquired::Held {
                fence: token(fence),
                retry_in: Duration::from_millis(retry_in.as_u64().unwrap_or(u64::MAX)),
                failures: failures.as_u64().and_then(|n| n.try_into().ok()).unwrap_or(0),
            },
            _ => return None,
        },
        _ => return None,
    })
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

impl Operation for WithStamps<Commit> {
    type Reply = (bool, Vec<Token>);

    fn weight(&self) -> usize {
        let bytes = self.0.record.as_ref().map_or(0, |record| record.bytes.len());
        SCRIPT_WEIGHT + bytes / BYTES_PER_WEIGHT
    }

    async fn run(router: &Router, all: &[&Self], _: &ReplySize) -> Result<Vec<Self::Reply>, Error> {
        const DONE: i64 = 1;
        const NOT_RENAMED: i64 = 2;
        let mut staged = vec![false; all.len()];
        let large =
            all.iter().zip(&mut staged).filter(|(it, _)| staging::is_worthwhile(router, &it.0));
        let stagings = Vec::from_iter(large.map(|(it, is_staged)| async move {
            staging::stage(router, &it.0).await.map(|it| *is_staged = it)
        }));
        unconstrained(try_join_all(stagings)).await?;
        let mut replies = Vec::with_capacity(all.len());
        for (one, mut reply) in all.iter().zip(commit(router, all, &staged).await?) {
            if reply.0.as_i64() == Some(NOT_RENAMED) {
                staging::pause(router);
                reply = commit(router, &[one], &[false]).await?.next().unwrap_or(reply);
            }
            replies.push((reply.0.as_i64() == Some(DONE), reply.1));
        }
        Ok(replies)
    }
}

async fn commit(
    router: &Router,
    all: &[&WithStamps<Commit>],
    staged: &[bool],
) -> Result<impl Iterator<Item = (Value, Vec<Token>)> + use<>, Error> {
    let mut call = Call::with_room_for(all.len());
    call.arguments.push(text(all.len()));
    for (WithStamps(commit, _), is_staged) in all.iter().zip(staged) {
        let Commit { holder, fence, record, may_be_quiet, .. } = commit;
        let (mut bytes, keep) =
            record.as_ref().map(|it| (it.bytes.clone(), it.keep)).unwrap_or_default();
        call.entry(router, &holder.key);
        if *is_staged {
            call.key(&holder.key, &staging::ending(holder));
            bytes.truncate(Revision::of(&bytes).as_bytes().len());
        }
        let [is_staged, may_be_quiet] = [*is_staged, *may_be_quiet].map(u8::from);
        let (keep, channel) =
            (whole_millis(keep), announce::channel_for_script(router, &holder.key));
        let terms =
            format_args!("{} {fence} {keep} {is_staged}{may_be_quiet}{channel}", holder.origin);
        let terms = call.pack(terms, b"");
        call.arguments.extend([terms, Value::Bytes(bytes)]);
    }
    stamps::send_with(call, router, script!("commit"), all).await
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

/// By a script, because a proxy may have the lock record on the entry's shard and not on its own.
pub(crate) async fn is_leased(router: &Router, key: &Key) -> Result<bool, Error> {
    let mut call = Call::default();
    call.entry(router, key);
    Ok(call.send(router, script!("is_leased")).await?.as_i64() == Some(1))
}

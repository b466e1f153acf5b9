//! Claims, renewals, commits and releases.

use std::time::Duration;

use dogpile_core::Error;
use dogpile_core::backend::{Acquired, Bytes, Claim, Commit, Holder, Release, Revision, Token};
use fred::types::Value;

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
        SCRIPT_WEIGHT + self.1.weight()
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

pub(crate) struct Committing {
    pub(crate) commit: Commit,
    pub(crate) is_staged: bool,
}

impl Committing {
    /// What the script needs of the entry.
    fn bytes(&self) -> Bytes {
        match &self.commit.record {
            Some(record) if self.is_staged => {
                record.bytes.slice(..Revision::of(&record.bytes).as_bytes().len())
            }
            Some(record) => record.bytes.clone(),
            None => Bytes::new(),
        }
    }
}

impl Operation for WithStamps<Committing> {
    /// `None` if a staged entry could not be put in place. Its lock record is then as it was.
    type Reply = (Option<bool>, Vec<Token>);

    fn weight(&self) -> usize {
        let sent = self.0.commit.record.as_ref().filter(|_| !self.0.is_staged);
        SCRIPT_WEIGHT + sent.map_or(0, |it| it.bytes.len() / BYTES_PER_WEIGHT) + self.1.weight()
    }

    async fn run(router: &Router, all: &[&Self], _: &ReplySize) -> Result<Vec<Self::Reply>, Error> {
        let mut call = Call::with_room_for(all.len());
        call.arguments.push(text(all.len()));
        for Self(committing @ Committing { commit, is_staged }, _) in all {
            let Commit { holder, fence, record, may_be_quiet, .. } = commit;
            call.entry(router, &holder.key);
            if *is_staged {
                call.key(&holder.key, &staging::ending(holder));
            }
            let keep = record.as_ref().map_or(0, |record| whole_millis(record.keep));
            let [is_staged, may_be_quiet] = [*is_staged, *may_be_quiet].map(u8::from);
            let channel = announce::channel_for_script(router, &holder.key);
            let terms =
                format_args!("{} {fence} {keep} {is_staged}{may_be_quiet}{channel}", holder.origin);
            let terms = call.pack(terms, b"");
            call.arguments.extend([terms, Value::Bytes(committing.bytes())]);
        }
        let replies = stamps::send_with(call, router, script!("commit"), all).await?;
        let outcome = |reply: Value| (reply.as_i64() != Some(2)).then(|| reply.as_i64() == Some(1));
        Ok(replies.map(|(reply, stamps)| (outcome(reply), stamps)).collect())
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

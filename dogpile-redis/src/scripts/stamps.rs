//! Reading and making stamps, by themselves or at the end of another script.

use std::time::Duration;

use dogpile_core::__private::new_stamp;
use dogpile_core::Error;
use dogpile_core::backend::{Key, Token};
use fred::types::Value;
use futures_util::future::join_all;
use tokio::task::coop::unconstrained;

use super::{Call, per_slot};
use crate::batcher::{Operation, ReplySize};
use crate::command::{self, Script, millis};
use crate::deployment::Layout;
use crate::error;
use crate::reads::{Distinct, Keys};
use crate::router::Router;

/// Groups, and how long their stamps are to last.
#[derive(Default)]
pub(crate) struct Stamping(pub(crate) Keys, pub(crate) Duration);

/// An operation with stamps to read in the same script. It may have any only on a single server.
pub(crate) struct WithStamps<O>(pub(crate) O, pub(crate) Stamping);

/// Several requests for stamps, with each group once.
struct Joined<'a> {
    requests: Vec<&'a [Key]>,
    distinct: Distinct<'a>,
    groups: Vec<(&'a Key, Duration)>,
}

impl<'a> Joined<'a> {
    fn of(all: impl Iterator<Item = &'a Stamping> + Clone) -> Self {
        let requests = Vec::from_iter(all.clone().map(|stamping| &stamping.0[..]));
        let distinct = Distinct::of(&requests);
        let mut groups = Vec::from_iter(distinct.keys.iter().map(|key| (*key, Duration::ZERO)));
        let keeps = all.flat_map(|Stamping(keys, keep)| std::iter::repeat_n(*keep, keys.len()));
        for (place, keep) in distinct.places.iter().zip(keeps) {
            groups[*place].1 = keep.max(groups[*place].1);
        }
        Self { requests, distinct, groups }
    }

    /// Hands each request its part of `stamps`, which has one for each group.
    fn spread(&self, stamps: &[Token]) -> Vec<Vec<Token>> {
        let own = |places: &[usize]| places.iter().map(|place| stamps[*place]).collect();
        self.distinct.places_of(&self.requests).map(own).collect()
    }
}

impl Operation for Stamping {
    type Reply = Vec<Token>;
    const CAN_SPAN_SLOTS: bool = true;

    fn weight(&self) -> usize {
        1
    }

    async fn run(router: &Router, all: &[&Self], _: &ReplySize) -> Result<Vec<Vec<Token>>, Error> {
        let joined = Joined::of(all.iter().copied());
        let is_single = router.deployment().layout() == Layout::Single;
        let parts = per_slot(&joined.groups, is_single).map(async |groups| {
            let mut call = Call::with_room_for(0);
            call.slot = groups.first().map_or(0, |(key, _)| router.deployment().slot(key));
            Ok(send(call, router, (script!("stamps"), 0), groups).await?.1)
        });
        let parts = unconstrained(join_all(parts)).await;
        Ok(joined.spread(&parts.into_iter().collect::<Result<Vec<_>, Error>>()?.concat()))
    }
}

/// Sends a call that has these operations in it. Returns each one's reply and its stamps.
pub(super) async fn send_with<O: Sync>(
    call: Call,
    router: &Router,
    script: &'static Script,
    all: &[&WithStamps<O>],
) -> Result<impl Iterator<Item = (Value, Vec<Token>)> + use<O>, Error> {
    let joined = Joined::of(all.iter().map(|it| &it.1));
    let (replies, stamps) = send(call, router, (script, all.len()), &joined.groups).await?;
    Ok(replies.into_iter().skip(1).zip(joined.spread(&stamps)))
}

/// For a script that returns 0, so many replies, and then the stamps.
async fn send(
    mut call: Call,
    router: &Router,
    (script, replies): (&'static Script, usize),
    groups: &[(&Key, Duration)],
) -> Result<(Vec<Value>, Vec<Token>), Error> {
    for (key, keep) in groups {
        call.key(key, "");
        let new = call.pack(new_stamp(), b"");
        call.arguments.extend([new, millis(*keep)]);
    }
    let reply = call.send(router, script).await?;
    let mut items = command::items("a script", reply, 1 + replies + groups.len())?;
    let stamps = items.drain(1 + replies..).map(|stamp| Token::parse(stamp.as_bytes()?));
    let stamps = stamps.collect::<Option<_>>().ok_or_else(|| error::unexpected("stamps"))?;
    Ok((items, stamps))
}

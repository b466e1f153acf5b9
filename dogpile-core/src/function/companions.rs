//! The companions. None but `refresh` holds the body, which need not be `Send` for theirs to be.

use std::any::type_name_of_val;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::later::missed;
use super::{Later, Prepared, Savable, Site, Start, Started};
use crate::erased::AnyValue;
use crate::error::{Error, ErrorKind};
use crate::flow::{self, Call, Loaded, Run, Task};
use crate::region::Region;

type Done = Result<(), Error>;

/// A write that is under way.
pub struct Writing(BoxFuture<'static, Done>);

impl Future for Writing {
    type Output = Done;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Done> {
        self.0.as_mut().poll(context)
    }
}

/// A `peek` that is under way.
pub struct Peeking<R>(BoxFuture<'static, Option<AnyValue>>, fn(AnyValue) -> R);

impl<R> Future for Peeking<R> {
    type Output = Option<R>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<R>> {
        self.0.as_mut().poll(context).map(|found| found.map(self.1))
    }
}

/// `refresh`
pub fn refresh<A, F, R, B>(arguments: A, start: F) -> Later<(A, F), Run<R, B>, R>
where
    F: Start<A, Output = Started<R, B>>,
    B: Future<Output: Loaded<R>>,
{
    Later::new((arguments, start), |state, context| {
        state.poll(context, |start| {
            let (Prepared { call, form }, body) = missed(start);
            Ok(Run::refresh(call.if_caching(), form, body))
        })
    })
}

/// `refresh` with `background`, which loads in the caller's task all the same.
pub fn refresh_task<A, F, R, B>(arguments: A, start: F) -> Later<(A, F), Run<R, Task<R>>, R>
where
    F: Start<A, Output = Started<R, B>>,
    B: FnOnce() -> Task<R>,
{
    Later::new((arguments, start), |state, context| {
        state.poll(context, |start| {
            let (Prepared { call, form }, body) = missed(start);
            Ok(Run::refresh(call.if_caching(), form, body()))
        })
    })
}

/// `peek`
pub fn peek<A, F, R, B>(arguments: A, start: F) -> Later<(A, F), Peeking<R>, Option<R>>
where
    F: Start<A, Output = Started<R, B>>,
{
    Later::new((arguments, start), |state, context| {
        state.poll(context, |start| {
            let Prepared { call, form } = missed(start).0;
            Ok(Peeking(find(call.if_caching()), form.ok))
        })
    })
}

fn find(call: Option<Box<Call>>) -> BoxFuture<'static, Option<AnyValue>> {
    Box::pin(async { flow::peek(call?).await })
}

/// `cache_key`
pub fn cache_key<A, F, R, B>(arguments: A, start: F) -> Result<String, Error>
where
    F: Start<A, Output = Started<R, B>>,
{
    Ok(missed((arguments, start)).0.call.open()?.key().to_string())
}

/// `invalidate`
pub fn invalidate<A, F, R, B>(arguments: A, start: F) -> Later<(A, F), Writing, Done>
where
    F: Start<A, Output = Started<R, B>>,
{
    Later::new((arguments, start), |state, context| {
        state.poll(context, |start| Ok(remove_entry(missed(start).0.call.open())))
    })
}

fn remove_entry(call: Result<Box<Call>, Error>) -> Writing {
    Writing(Box::pin(async { flow::invalidate(&*call?).await }))
}

/// `expire`
pub fn expire<A, F, R, B>(arguments: A, start: F) -> Later<(A, F), Writing, Done>
where
    F: Start<A, Output = Started<R, B>>,
{
    Later::new((arguments, start), |state, context| {
        state.poll(context, |start| Ok(expire_entry(missed(start).0.call.open())))
    })
}

fn expire_entry(call: Result<Box<Call>, Error>) -> Writing {
    Writing(Box::pin(async { flow::expire(&*call?).await }))
}

/// `save_to_cache`
pub fn save<V, A, F, R, B>(value: V, arguments: A, start: F) -> Later<(V, A, F), Writing, Done>
where
    F: Start<A, Output = Started<R, B>>,
    V: Savable<R>,
{
    Later::new((value, arguments, start), |state, context| {
        state.poll(context, |(value, arguments, start)| {
            Ok(store(missed((arguments, start)).0, value.into_output(), None))
        })
    })
}

/// `save_to_cache` with `ttl_from`. The closure gives the TTL, the result and the started call.
pub fn save_for<F, R, B>(begin: F) -> Later<F, Writing, Done>
where
    F: FnOnce() -> (Option<Duration>, R, Started<R, B>),
{
    Later::new(begin, |state, context| {
        state.poll(context, |begin| {
            let (ttl, result, started) = begin();
            Ok(store(started.missed().0, result, ttl))
        })
    })
}

fn store<R>(Prepared { call, form }: Prepared<R>, result: R, ttl: Option<Duration>) -> Writing {
    store_value(call.open(), (form.split)(result).ok(), ttl)
}

fn store_value(
    call: Result<Box<Call>, Error>,
    value: Option<AnyValue>,
    ttl: Option<Duration>,
) -> Writing {
    Writing(Box::pin(async move {
        let value =
            value.ok_or_else(|| Error::new(ErrorKind::Codec, "an `Err` is never cached"))?;
        flow::save(&mut *call?, value, ttl).await
    }))
}

/// What a companion does to all of a function's entries.
#[derive(Clone, Copy)]
pub enum ToAll {
    /// `invalidate_all`
    Invalidate,
    /// `expire_all`
    Expire,
}

/// `invalidate_all` and `expire_all`. The closure's type names the function.
pub fn change_all<F: FnOnce() -> Region>(
    change: ToAll,
    site: &'static Site,
    region: F,
) -> Later<(ToAll, &'static Site, F), Writing, Done> {
    Later::new((change, site, region), |state, context| {
        state.poll(context, |(change, site, region)| {
            Ok(change_stamp(change, site, type_name_of_val(&region), &region()))
        })
    })
}

fn change_stamp(change: ToAll, site: &Site, closure: &str, region: &Region) -> Writing {
    let name = site.resolve(closure, &[]);
    let (engine, stamp) = region.at(|place| {
        (place.engine.clone(), place.engine.host.names.function_stamp(place.path, &name.function))
    });
    let write = match change {
        ToAll::Invalidate => flow::Write::Remove(stamp),
        ToAll::Expire => flow::Write::Expire(stamp),
    };
    Writing(Box::pin(async move { flow::change_function(&engine, &name, write).await }))
}

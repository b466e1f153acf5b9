//! What the attribute's generated code calls.

mod bounds;
mod name;
mod shape;
mod witness;

use std::time::Duration;

pub use bounds::*;
pub use name::{Owner, Site};
pub use shape::*;
pub use witness::*;

use crate::codec::Coder;
use crate::engine::{Instance, Name};
use crate::error::{Error, ErrorKind};
use crate::flow::{self, Cache, Call, Job, Step, Verdict, Write};
use crate::key::{Arguments, Key, Text, Words};
use crate::options::Options;
use crate::region::{Region, keep_scope};

/// A cached function with its type parameters filled in.
pub struct Function<'a> {
    /// The site that is running.
    pub site: &'static Site,
    /// The type name of a closure there, which mentions every type parameter in scope.
    pub closure: &'static str,
    /// The function's own type and const parameters, and those `impl Trait` ones that are in the key.
    pub types: &'a [&'a dyn std::fmt::Display],
}

impl Function<'_> {
    #[cold]
    fn name(&self) -> Name {
        self.site
            .resolve(self.closure, &self.types.iter().map(ToString::to_string).collect::<Vec<_>>())
    }
}

impl Site {
    #[inline(always)]
    fn instance(&'static self, closure: &'static str) -> Instance {
        Instance { site: std::ptr::from_ref(self).addr(), types: closure }
    }
}

/// The options that only the attribute has.
#[derive(Clone, Copy)]
pub struct Flags {
    /// `hash_key`
    pub hash_key: bool,
    /// `background`
    pub background: bool,
    /// `ttl` is a literal or left out, and there is no `ttl_from`.
    pub fixed_ttl: bool,
}

/// A call with its key built, or why none could be.
pub type Prepared<T> = Result<Box<Call<T>>, Error>;

/// A local hit, or `None`. Builds no text and, for short arguments, allocates nothing.
#[inline(always)]
pub fn hit<R, T: Cacheable, E>(
    _: Shape<R, T, E>,
    region: &Region,
    site: &'static Site,
    closure: &'static str,
    arguments: &impl Arguments,
) -> Option<T> {
    region.at(
        #[inline(always)]
        |place| {
            if place.engine.config.local_ttl.is_zero() {
                return None;
            }
            let mut words = Words::default();
            arguments.write(&mut words, place.engine.config.limits.max_depth).ok()?;
            Cache::hit(place.engine, site.instance(closure), words.finish_in(place.path))
        },
    )
}

/// Builds the key and settles the options.
#[inline(never)]
pub fn prepare<T: Cacheable>(
    coder: Coder<T>,
    region: &Region,
    function: &Function<'_>,
    arguments: &impl Arguments,
    options: Options,
    flags: Flags,
) -> Prepared<T> {
    region.at(|place| {
        let site = function.site.instance(function.closure);
        let cache = Cache::of(place.engine, site, || Some(function.name()));
        let (mut words, mut text) = (Words::default(), Text::default());
        let max_depth = place.engine.config.limits.max_depth;
        let written = arguments
            .write(&mut words, max_depth)
            .and_then(|()| arguments.write(&mut text, max_depth));
        written.map_err(|cause| {
            // A `Serialize` impl's own message may quote the argument.
            let cause = if flags.hash_key { String::new() } else { format!(": {cause}") };
            let error = Error::new(
                ErrorKind::Key,
                format_args!("an argument cannot be put in the key{cause}"),
            );
            cache.table.meter.fault(None, &error);
            error
        })?;
        let name = cache.name.as_ref().map_or("", |name| &name.instance);
        let key =
            place.engine.host.names.function_entry(place.path, name, text.finish(flags.hash_key));
        let mut call =
            Call::new(place, cache, (words.finish_in(place.path).into(), key), options, coder)?;
        (call.background, call.has_fixed_ttl) = (flags.background, flags.fixed_ttl);
        Ok(call)
    })
}

fn caching<T>(call: Prepared<T>) -> Option<Box<Call<T>>> {
    call.ok().filter(|call| matches!(call.engine.is_caching(), Ok(true)))
}

/// The read-through flow.
pub fn resolve<R, T: Cacheable, E>(
    shape: Shape<R, T, E>,
    call: Prepared<T>,
) -> impl Future<Output = Step<T, E>> + use<R, T, E> {
    flow::resolve_boxed(caching(call), shape.sharing)
}

/// The start of `refresh`.
pub async fn refresh<R, T: Cacheable, E>(shape: Shape<R, T, E>, call: Prepared<T>) -> Job<T, E> {
    match caching(call) {
        Some(call) => flow::refresh(call, shape.sharing).await,
        None => Job::uncached(),
    }
}

/// Runs a load in the caller's task.
pub fn run<T: Cacheable, E>(
    job: Job<T, E>,
    body: impl Future<Output = Result<(T, Verdict), E>>,
) -> impl Future<Output = Result<T, E>> {
    job.run(body)
}

/// Runs a `background` load.
pub fn spawn<T: Cacheable, E: Send + 'static>(
    job: Job<T, E>,
    body: impl Future<Output = Result<(T, Verdict), E>> + Send + 'static,
) -> impl Future<Output = Result<T, E>> + Send {
    job.spawn(keep_scope(body))
}

/// `peek`
pub async fn peek<T: Cacheable>(call: Prepared<T>) -> Option<T> {
    flow::peek(caching(call)?).await
}

/// `cache_key`
pub fn cache_key<T: Cacheable>(call: Prepared<T>) -> Result<String, Error> {
    Ok(call?.key().to_string())
}

async fn write<T: Cacheable>(call: &Call<T>, write: fn(Key) -> Write) -> Result<(), Error> {
    flow::write(&call.engine, call.meter(), &[write(call.key().clone())]).await
}

/// `save_to_cache`. There is no value if it was handed an `Err`.
pub async fn save<T: Cacheable>(
    call: Prepared<T>,
    value: Option<(T, Option<Duration>)>,
) -> Result<(), Error> {
    let (value, ttl) =
        value.ok_or_else(|| Error::new(ErrorKind::Codec, "an `Err` is never cached"))?;
    flow::save(&mut *call?, value, ttl).await
}

/// `invalidate`
pub async fn invalidate<T: Cacheable>(call: Prepared<T>) -> Result<(), Error> {
    let call = call?;
    write(&call, Write::Remove).await.inspect(|()| call.free_held_value())
}

/// `expire`
pub async fn expire<T: Cacheable>(call: Prepared<T>) -> Result<(), Error> {
    write(&*call?, Write::Expire).await
}

/// `invalidate_all`
pub fn invalidate_all(
    region: &Region,
    site: &Site,
    closure: &str,
) -> impl Future<Output = Result<(), Error>> + use<> {
    let name = site.resolve(closure, &[]).function;
    region.write(move |place| {
        vec![Write::Remove(place.engine.host.names.function_stamp(place.path, &name))]
    })
}

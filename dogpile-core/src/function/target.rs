//! From a function's site, its region and its arguments to a call.

use std::any::type_name_of_val;
use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use super::{Attempt, Prepared, Site};
use crate::codec::Coder;
use crate::engine::{Engine, Instance, Name};
use crate::erased::{AnyValue, Opaque};
use crate::error::{Error, ErrorKind};
use crate::flow::{Cache, Call, CallFlags, Form, Place};
use crate::key::{Key, Text, WalkError, Words};
use crate::local::LocalKey;
use crate::options::{Bounds, Options};
use crate::region::Region;
use crate::runtime;

/// A cached function with its type parameters filled in, in the region of one call.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub(super) region: &'a Region,
    pub(super) site: &'static Site,
    /// The type name of a closure at the site, which mentions every type parameter in scope.
    closure: &'static str,
    /// Its own type and const parameters, and those `impl Trait` ones that are in the key.
    types: &'a [&'a (dyn Display + Sync)],
}

/// [`Cache::of`] for the function's value type.
type FindCache = fn(&Engine, Instance, &dyn Fn() -> Option<Name>) -> Arc<Cache>;
/// Writes the arguments both ways, down to a depth.
type WriteKey<'a> = &'a dyn Fn(&mut Words, &mut Text, u16) -> Result<(), WalkError>;

impl<'a> Target<'a> {
    /// Only the closure's type is of use.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn new<C>(
        region: &'a Region,
        site: &'static Site,
        closure: C,
        types: &'a [&'a (dyn Display + Sync)],
    ) -> Self {
        Self { region, site, closure: type_name_of_val(&closure), types }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn instance(self) -> Instance {
        Instance { site: std::ptr::from_ref(self.site).addr(), types: self.closure }
    }

    /// A plain function may be called from the destructor of a thread-local.
    #[inline]
    pub(super) fn is_usable(self) -> bool {
        !(self.site.plain && runtime::is_thread_ending())
    }

    pub(super) fn address(
        self,
        find_cache: FindCache,
        write_key: WriteKey<'_>,
    ) -> Result<Addressed, Error> {
        if !self.is_usable() {
            return Err(Error::new(ErrorKind::Closed, "the thread is ending"));
        }
        let Self { region, site, closure, types } = self;
        let name =
            || Some(site.resolve(closure, &Vec::from_iter(types.iter().map(ToString::to_string))));
        region.at(|place| {
            let cache = find_cache(place.engine, self.instance(), &name);
            let (mut words, mut text) = (Words::default(), Text::default());
            write_key(&mut words, &mut text, place.engine.config.limits.max_depth).map_err(
                |cause| {
                    // A `Serialize` impl's own message may quote the argument.
                    let cause = if site.hash_key { String::new() } else { format!(": {cause}") };
                    let error = Error::new(
                        ErrorKind::Key,
                        format_args!("an argument cannot be put in the key{cause}"),
                    );
                    cache.meter.fault(None, &error);
                    error
                },
            )?;
            let (names, name) = (&place.engine.host.names, cache.name.as_ref());
            let name = name.map_or("", |name| &name.instance);
            let key = names.function_entry(place.path, name, text.finish(site.hash_key));
            let keys = (words.finish_in(place.path).into(), key);
            Ok(Addressed { engine: place.engine.clone(), cache, keys })
        })
    }
}

pub(super) struct Addressed {
    engine: Arc<Engine>,
    cache: Arc<Cache>,
    keys: (LocalKey, Key),
}

/// A call that has missed the local tier. Only such a call evaluates its options.
pub struct Missed<'a, R> {
    pub(super) target: Target<'a>,
    pub(super) addressed: Result<Addressed, Error>,
    pub(super) coder: Coder,
    pub(super) form: Form<R>,
    pub(super) bounds: Bounds,
    pub(super) clone_error: Option<AnyValue>,
}

impl<R> Missed<'_, R> {
    /// The `idle` option.
    pub fn idle(mut self, idle: Duration) -> Self {
        self.bounds.idle = Some(idle);
        self
    }

    /// The `max_entries` option.
    pub fn max_entries(mut self, entries: usize) -> Self {
        self.bounds.max_entries = Some(entries);
        self
    }

    /// Settles the options.
    pub fn with(self, options: Options) -> Prepared<R> {
        let Self { target, addressed, coder, form, bounds, clone_error } = self;
        Prepared {
            call: Attempt(call(target, addressed, (options, bounds, clone_error), coder)),
            form,
        }
    }
}

fn call(
    Target { region, site, .. }: Target<'_>,
    addressed: Result<Addressed, Error>,
    (options, bounds, clone_error): (Options, Bounds, Option<AnyValue>),
    coder: Coder,
) -> Result<Opaque<Call>, Error> {
    let Addressed { engine, cache, keys } = addressed?;
    // The region may have been configured since, and the cache belongs to the earlier engine.
    let mut call = region
        .at(|place| Call::new(Place { engine: &engine, ..place }, cache, keys, options, coder))?;
    call.bound(bounds);
    call.clone_error = clone_error;
    call.flags = CallFlags {
        background: site.background,
        has_fixed_ttl: !site.ttl_varies,
        is_lenient: false,
        keeps_span: site.instrumented,
        hashes_key: site.hash_key,
    };
    Ok(Opaque::new(call))
}

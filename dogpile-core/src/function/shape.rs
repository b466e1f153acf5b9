//! What generated code does with a function's types: a hit, and the preparation of a call.

use std::fmt::Debug;
use std::marker::PhantomData;
use std::ops::Deref;

use super::{Cacheable, Coding, Missed, Target};
use crate::codec::{DebugFn, EqFn};
use crate::flow::{Cache, Form, Kind};
use crate::key::{Arguments, Text, WalkError, Words};

/// A return type `R`, the value `T` in it, and its [`Kind`].
pub struct Shape<R, T, K>(PhantomData<fn(R, T) -> K>);

/// Method lookup ends here, through `Deref`, for a bound that the value does not meet.
pub struct Lacking<T>(PhantomData<fn() -> T>);

impl<R, T, K> Shape<R, T, K> {
    pub(super) const NEW: Self = Self(PhantomData);

    /// Tells type inference what a `should_cache` or `ttl_from` closure is given.
    pub fn ask<A>(&self, value: &T, question: impl FnOnce(&T) -> A) -> A {
        question(value)
    }
}

impl<R, T, K> Deref for Shape<R, T, K> {
    type Target = Lacking<T>;

    fn deref(&self) -> &Lacking<T> {
        &Lacking(PhantomData)
    }
}

impl<R, T, K: Kind<R, T>> Shape<R, T, K> {
    /// Makes a return value of a cached value.
    pub fn ok(&self, value: T) -> R {
        K::ok(value)
    }

    /// The value, or else the result as it was.
    pub fn split(&self, result: R) -> Result<T, R> {
        K::split(result)
    }

    /// The value in a result, if there is one.
    pub fn value<'a>(&self, result: &'a R) -> Option<&'a T> {
        K::value(result)
    }
}

impl<R, T: Cacheable, K> Shape<R, T, K> {
    /// The same shape.
    #[inline]
    pub fn cacheable(&self) -> Self {
        Self::NEW
    }
}

impl<R, T: PartialEq + 'static, K> Shape<R, T, K> {
    /// The value's `eq`.
    pub fn eq_fn(&self) -> Option<EqFn> {
        Some(|value, other| T::eq(value.get(), other.get()))
    }
}

impl<R, T: Debug + 'static, K> Shape<R, T, K> {
    /// The value's `fmt`.
    pub fn debug_fn(&self) -> Option<DebugFn> {
        Some(|value, f| T::fmt(value.get(), f))
    }
}

impl<T> Lacking<T> {
    /// Never compiles. What follows it is of an unknown type, and gives no further error.
    pub fn cacheable<R, Unknown, K>(&self) -> Shape<R, Unknown, K>
    where
        T: Cacheable,
    {
        Shape::NEW
    }

    /// None.
    pub fn eq_fn(&self) -> Option<EqFn> {
        None
    }

    /// None.
    pub fn debug_fn(&self) -> Option<DebugFn> {
        None
    }
}

/// `PartialEq` and `Debug`, where the value has them.
type Comparers = (Option<EqFn>, Option<DebugFn>);

impl<R, T: Cacheable, K: Kind<R, T>> Shape<R, T, K> {
    /// A local hit builds no text and, for short arguments, allocates nothing.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn look_up<'a, C: Coding<T>>(
        &self,
        may_hit: bool,
        target: Target<'a>,
        arguments: impl Arguments,
        _: C,
        comparers: Comparers,
    ) -> Result<R, Box<Missed<'a, R>>> {
        match if may_hit && target.is_usable() { hit(target, &arguments) } else { None } {
            Some(value) => Ok(K::ok(value)),
            None => Err(Self::miss::<C>(target, &arguments, comparers)),
        }
    }

    #[inline(never)]
    fn miss<'a, C: Coding<T>>(
        target: Target<'a>,
        arguments: &impl Arguments,
        (equals, debug): Comparers,
    ) -> Box<Missed<'a, R>> {
        let coder = if target.site.lossy {
            C::coder().lossy()
        } else {
            C::coder().compared_by(equals, debug)
        };
        Box::new(Missed {
            target,
            addressed: target.address(Cache::of::<T>, &both_ways(arguments)),
            coder,
            form: Form::of::<T, K>(),
            bounds: Default::default(),
            clone_error: None,
        })
    }
}

#[cfg_attr(not(debug_assertions), inline(always))]
fn hit<T: Cacheable>(target: Target<'_>, arguments: &impl Arguments) -> Option<T> {
    target.region.at(
        #[cfg_attr(not(debug_assertions), inline(always))]
        |place| {
            if place.engine.config.local_ttl.is_zero()
                && place.engine.has_entries_for(target.site.storage())
            {
                return None;
            }
            let mut words = Words::default();
            arguments.write(&mut words, place.engine.config.limits.max_depth).ok()?;
            Cache::hit(place.engine, target.instance(), words.finish_in(place.path))
        },
    )
}

fn both_ways(
    arguments: &impl Arguments,
) -> impl Fn(&mut Words, &mut Text, u16) -> Result<(), WalkError> {
    |words, text, max_depth| {
        arguments.write(words, max_depth).and_then(|()| arguments.write(text, max_depth))
    }
}

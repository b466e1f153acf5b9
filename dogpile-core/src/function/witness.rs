//! Finds a value's `PartialEq` and `Debug` where it has them, by method lookup.

use std::fmt::Debug;

use super::Shape;
use crate::codec::{DebugFn, EqFn};

/// The value is `PartialEq`.
pub trait HasEq<T> {
    /// Its `eq`.
    fn eq_fn(&self) -> Option<EqFn<T>>;
}

impl<R, T: PartialEq, E> HasEq<T> for Shape<R, T, E> {
    fn eq_fn(&self) -> Option<EqFn<T>> {
        Some(T::eq)
    }
}

/// The value is `Debug`.
pub trait HasDebug<T> {
    /// Its `fmt`.
    fn debug_fn(&self) -> Option<DebugFn<T>>;
}

impl<R, T: Debug, E> HasDebug<T> for Shape<R, T, E> {
    fn debug_fn(&self) -> Option<DebugFn<T>> {
        Some(T::fmt)
    }
}

/// For whichever it lacks.
pub trait NoWitness<T> {
    /// None.
    fn eq_fn(&self) -> Option<EqFn<T>> {
        None
    }

    /// None.
    fn debug_fn(&self) -> Option<DebugFn<T>> {
        None
    }
}

impl<R, T, E> NoWitness<T> for &Shape<R, T, E> {}

//! A type's `PartialEq` and `Debug`, which may see what serde does not.

use super::debug::{DebugFn, print};
use super::{Limits, Unfit};
use crate::erased::AnyValue;

pub(crate) type EqFn = fn(&AnyValue, &AnyValue) -> bool;

pub(super) struct Comparers {
    pub(super) equals: Option<EqFn>,
    pub(super) debug: Option<DebugFn>,
}

/// Neither saw a difference.
pub(super) struct Comparison {
    /// And at least one was able to tell.
    pub(super) says_same: bool,
    /// As [`Comparers::fields`], or zero if `Debug` was not asked.
    pub(super) fields: u64,
}

impl Comparers {
    pub(super) const NONE: Self = Self { equals: None, debug: None };

    /// `Debug` is spared if the two are equal and `suffices` says so.
    pub(super) fn compare(
        &self,
        value: &AnyValue,
        back: &AnyValue,
        may_have_nan: bool,
        limits: Limits,
        suffices: impl FnOnce(EqFn) -> bool,
    ) -> Result<Comparison, Unfit> {
        let found_equal = match self.equals {
            Some(equals) if equals(value, back) => Some(equals),
            // With a NaN in it, a value does not even equal itself. That is not asked without
            // need, since an `eq` that locks both sides would hang.
            Some(equals) if !may_have_nan || equals(back, back) => {
                return Err(Unfit::ChangedForPartialEq);
            }
            _ => None,
        };
        let Some(debug) = self.debug.filter(|_| !found_equal.is_some_and(suffices)) else {
            return Ok(Comparison { says_same: found_equal.is_some(), fields: 0 });
        };
        print(debug, back, usize::MAX, limits.max_depth)
            .filter(|back| print(debug, value, back.len, limits.max_depth) == Some(*back))
            .map(|printed| Comparison { says_same: true, fields: printed.fields })
            .ok_or(Unfit::ChangedForDebug)
    }

    /// A digest of the field names that `Debug` shows.
    pub(super) fn fields(&self, value: &AnyValue, limits: Limits) -> u64 {
        let printed =
            self.debug.and_then(|debug| print(debug, value, usize::MAX, limits.max_depth));
        printed.map_or(0, |printed| printed.fields)
    }
}

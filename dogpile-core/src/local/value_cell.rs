//! Where a copy's value is.

use parking_lot::Mutex;

use crate::erased::{AnyCacheable, AnyValue, Cacheable, WeakValue};

pub(super) enum ValueCell<T> {
    /// In its row, which is dropped some time after it has been removed.
    Inline(T),
    /// Apart from its row, so that it can be dropped at once. A hit then costs a reference count.
    Apart(Box<Apart>),
}

pub(super) struct Apart {
    for_readers: WeakValue,
    owner: Mutex<Option<AnyValue>>,
}

/// A copy's value, for as long as its row is being read.
pub(crate) enum Lent<'a> {
    Inline(&'a dyn AnyCacheable),
    Apart(AnyValue),
}

impl Lent<'_> {
    pub(crate) fn to_value(&self) -> AnyValue {
        match self {
            Self::Inline(value) => AnyCacheable::clone_value(*value),
            Self::Apart(value) => value.clone(),
        }
    }
}

impl<T: Cacheable> ValueCell<T> {
    pub(super) fn new(value: AnyValue, is_apart: bool) -> Self {
        if is_apart {
            Self::Apart(Box::new(Apart {
                for_readers: value.downgrade(),
                owner: Some(value).into(),
            }))
        } else {
            Self::Inline(value.take())
        }
    }

    /// `None` if the row has been removed since it was found.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn get(&self) -> Option<T> {
        match self {
            Self::Inline(value) => Some(value.clone()),
            Self::Apart(apart) => Some(T::clone(apart.for_readers.upgrade()?.get())),
        }
    }

    /// The same, without a clone.
    pub(super) fn lend(&self) -> Option<Lent<'_>> {
        match self {
            Self::Inline(value) => Some(Lent::Inline(value)),
            Self::Apart(apart) => apart.for_readers.upgrade().map(Lent::Apart),
        }
    }

    /// For a row that has been removed: the value, if that need not wait for the row.
    pub(super) fn release(&self) -> Option<AnyValue> {
        match self {
            Self::Inline(_) => None,
            Self::Apart(apart) => apart.owner.lock().take(),
        }
    }
}

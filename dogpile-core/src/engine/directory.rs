//! Finds what belongs to a call site without a lock. Entries are only ever added.

use std::any::{Any, TypeId};
use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

const BUCKETS: usize = 256;

/// A call site with its type parameters filled in.
#[derive(Clone, Copy)]
pub(crate) struct Instance {
    /// The address of the site's static.
    pub(crate) site: usize,
    /// A type name that mentions every type parameter.
    pub(crate) types: &'static str,
}

impl Instance {
    #[inline]
    fn is(self, other: Self) -> bool {
        self.site == other.site
            && (std::ptr::eq(self.types, other.types) || self.types == other.types)
    }
}

type AnyValue = Arc<dyn Any + Send + Sync>;
type Link = OnceLock<Box<Node>>;

struct Node {
    instance: Instance,
    value: AnyValue,
    next: Link,
}

/// A cached function's name in keys.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Name {
    /// Names the function's group and its meter.
    pub(crate) function: String,
    /// The same with the version and the type parameters. Names its entries.
    pub(crate) instance: String,
}

pub(crate) struct Directory {
    buckets: [Link; BUCKETS],
    /// A function and its companions are separate sites with one name. Direct calls have none.
    by_name: Mutex<HashMap<(Option<Name>, TypeId), AnyValue>>,
}

impl Directory {
    pub(super) fn new() -> Self {
        Self { buckets: [const { Link::new() }; BUCKETS], by_name: Mutex::default() }
    }

    #[inline(always)]
    fn first(&self, instance: Instance) -> &Link {
        &self.buckets[(instance.site / 8 + instance.types.len()) % BUCKETS]
    }

    #[inline(always)]
    pub(crate) fn get<V: 'static>(&self, instance: Instance) -> Option<&V> {
        let mut link = self.first(instance);
        loop {
            let node = link.get()?;
            if node.instance.is(instance)
                && let Some(value) = node.value.downcast_ref()
            {
                return Some(value);
            }
            link = &node.next;
        }
    }

    pub(crate) fn get_or_insert<V: Send + Sync + 'static>(
        &self,
        instance: Instance,
        name: impl Fn() -> Option<Name>,
        create: impl Fn(Option<Name>) -> Arc<V>,
    ) -> Arc<V> {
        let mut link = self.first(instance);
        loop {
            let node = link.get_or_init(|| {
                let (name, mut by_name) = (name(), self.by_name.lock());
                let value = by_name.entry((name.clone(), TypeId::of::<V>()));
                let value = value.or_insert_with(|| create(name)).clone();
                Box::new(Node { instance, value, next: Link::new() })
            });
            if node.instance.is(instance)
                && let Ok(value) = node.value.clone().downcast()
            {
                return value;
            }
            link = &node.next;
        }
    }
}

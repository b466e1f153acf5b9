//! Finds what belongs to a call site without a lock. Entries are only ever added.

use std::any::{Any, TypeId};
use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use crate::options::Storage;

const BUCKETS: usize = 256;

/// A call site with its type parameters filled in.
#[derive(Clone, Copy)]
pub(crate) struct Instance {
    /// The address of the site's constant. It may have several.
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

type Listed = Arc<dyn Any + Send + Sync>;
type Link = OnceLock<Box<Node>>;

struct Node {
    instance: Instance,
    value: Listed,
    next: Link,
}

/// A cached function's name in keys.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Name {
    /// Names the function's group and its meter.
    pub(crate) function: String,
    /// The same with the version and the type parameters. Names its entries.
    pub(crate) instance: String,
    /// Functions with one namespace have separate tables if they differ in this.
    pub(crate) storage: Storage,
}

pub(crate) struct Directory {
    buckets: [Link; BUCKETS],
    /// Several sites can have one name. Direct calls have none. Its lock also guards the lists' ends.
    by_name: Mutex<HashMap<(Option<Name>, TypeId), Listed>>,
    /// The parts of those values that can be used without knowing their types.
    pub(crate) untyped: Mutex<Vec<Listed>>,
}

impl Directory {
    pub(super) fn new() -> Self {
        let (by_name, untyped) = Default::default();
        Self { buckets: [const { Link::new() }; BUCKETS], by_name, untyped }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn first(&self, instance: Instance) -> &Link {
        &self.buckets[(instance.site / 8 + instance.types.len()) % BUCKETS]
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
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
        name: &dyn Fn() -> Option<Name>,
        create: impl Fn(Option<Name>) -> V,
    ) -> &V {
        loop {
            match self.get(instance) {
                Some(value) => return value,
                None => {
                    self.insert(instance, name(), TypeId::of::<V>(), &|name| Arc::new(create(name)))
                }
            }
        }
    }

    #[cold]
    fn insert(
        &self,
        instance: Instance,
        name: Option<Name>,
        ty: TypeId,
        create: &dyn Fn(Option<Name>) -> Listed,
    ) {
        let mut by_name = self.by_name.lock();
        let value = by_name.entry((name.clone(), ty)).or_insert_with(|| create(name)).clone();
        let mut link = self.first(instance);
        while let Some(node) = link.get() {
            if node.instance.is(instance) && Arc::ptr_eq(&node.value, &value) {
                return;
            }
            link = &node.next;
        }
        link.get_or_init(|| Box::new(Node { instance, value, next: Link::new() }));
    }
}

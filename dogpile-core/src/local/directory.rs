//! Finds a call site's table without a lock. Entries are only ever added.

use std::any::Any;
use std::sync::{Arc, OnceLock};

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

type Link = OnceLock<Box<Node>>;

struct Node {
    instance: Instance,
    table: Arc<dyn Any + Send + Sync>,
    next: Link,
}

pub(super) struct Directory([Link; BUCKETS]);

impl Directory {
    pub(super) fn new() -> Self {
        Self([const { Link::new() }; BUCKETS])
    }

    #[inline(always)]
    fn first(&self, instance: Instance) -> &Link {
        &self.0[(instance.site / 8 + instance.types.len()) % BUCKETS]
    }

    #[inline(always)]
    pub(super) fn get<V: 'static>(&self, instance: Instance) -> Option<&V> {
        let mut link = self.first(instance);
        loop {
            let node = link.get()?;
            if node.instance.is(instance)
                && let Some(table) = node.table.downcast_ref()
            {
                return Some(table);
            }
            link = &node.next;
        }
    }

    pub(super) fn get_or_insert<V: Send + Sync + 'static>(
        &self,
        instance: Instance,
        create: impl Fn() -> Arc<V>,
    ) -> Arc<V> {
        let mut link = self.first(instance);
        loop {
            let node = link
                .get_or_init(|| Box::new(Node { instance, table: create(), next: Link::new() }));
            if node.instance.is(instance)
                && let Ok(table) = node.table.clone().downcast()
            {
                return table;
            }
            link = &node.next;
        }
    }
}

//! State that a forked child must not share with its parent.

use std::sync::{Arc, OnceLock};

/// A value of which each forked child makes its own.
///
/// A child has none of its parent's threads, so the parent's value may wait for tasks that do not
/// run, or have a lock that is never released.
pub struct PerProcess<T> {
    made_in: forkguard::Guard,
    value: Arc<T>,
    in_child: OnceLock<Box<Self>>,
}

impl<T> PerProcess<T> {
    /// This process's value.
    pub fn new(value: Arc<T>) -> Self {
        Self { made_in: forkguard::new(), value, in_child: OnceLock::new() }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn is_inherited(&self) -> bool {
        self.made_in.clone().detected_fork()
    }

    /// This process's value, which in a child `remake` makes from the parent's.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn get(&self, remake: fn(&T) -> Arc<T>) -> &Arc<T> {
        if self.is_inherited() { self.get_in_child(remake) } else { &self.value }
    }

    #[cold]
    fn get_in_child(&self, remake: fn(&T) -> Arc<T>) -> &Arc<T> {
        self.in_child.get_or_init(|| Box::new(Self::new(remake(&self.value)))).get(remake)
    }
}

impl<T> Drop for PerProcess<T> {
    fn drop(&mut self) {
        if self.is_inherited() {
            // Dropping it would give up the parent's leases and connections.
            std::mem::forget(self.value.clone());
        }
    }
}

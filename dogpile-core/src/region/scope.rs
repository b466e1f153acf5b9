//! The global region, and what may stand in for it.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::Region;
use crate::flow::Place;

tokio::task_local! {
    static STAND_IN: Option<Region>;
}

/// The region that cached functions use unless they name another. Its name is `default`.
///
/// Inside [`Region::scope`], this handle and its children lead to the region that stands in.
#[inline]
pub fn global() -> &'static Region {
    static GLOBAL: LazyLock<Region> = LazyLock::new(|| Region::root("default".into(), true));
    &GLOBAL
}

/// Spares programs that use no scope the look-up.
static ANY_SCOPE: AtomicBool = AtomicBool::new(false);

fn stand_in() -> Option<Region> {
    STAND_IN.try_with(Clone::clone).ok().flatten()
}

/// Carries the caller's scope into a future that will be spawned.
pub(crate) fn keep_scope<F: Future>(future: F) -> impl Future<Output = F::Output> {
    STAND_IN.scope(stand_in(), future)
}

impl Region {
    /// Makes this region stand in for the global one inside `future`, to keep tests apart.
    ///
    /// Background loads stay in the scope. Tasks that `future` spawns need a scope of their own.
    pub fn scope<F: Future>(&self, future: F) -> impl Future<Output = F::Output> + use<F> {
        ANY_SCOPE.store(true, Relaxed);
        STAND_IN.scope(Some(self.resolved()), future)
    }

    /// Where this handle leads in the current scope, if not to itself.
    #[inline]
    fn redirected(&self) -> Option<Self> {
        if ANY_SCOPE.load(Relaxed) && self.root.is_global { self.below_stand_in() } else { None }
    }

    #[cold]
    fn below_stand_in(&self) -> Option<Self> {
        let scope = stand_in()?;
        let Some(own) = &self.view else { return Some(scope) };
        Some(scope.with_view(|view| {
            view.path = view.path.join(&own.path);
            view.defaults = own.defaults.clone().or(&view.defaults);
            view.format = own.format.or(view.format);
        }))
    }

    pub(super) fn resolved(&self) -> Self {
        self.redirected().unwrap_or_else(|| self.clone())
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn at<R>(&self, work: impl FnOnce(Place<'_>) -> R) -> R {
        let redirected = self.redirected();
        work(redirected.as_ref().unwrap_or(self).place())
    }
}

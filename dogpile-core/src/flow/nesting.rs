//! Cached calls inside a load.
//!
//! A caller may be served a copy for up to `local_ttl` after its invalidation. A load that stored
//! what it made of that copy would undo the invalidation. So each copy that a load takes is checked
//! against the backend while the load goes on, and the commit waits for the answers.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;

use foldhash::HashSet;
use futures_util::FutureExt;
use parking_lot::Mutex;
use smallvec::SmallVec;
use tokio::runtime::Handle;

use crate::backend::Revision;
use crate::engine::Engine;
use crate::key::{Key, Token};
use crate::runtime::{self, Pending};

/// Whether a load may store what it makes of a value. A load has the worst of all that it took.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Standing {
    /// It came from the origin or the primary, or was still there, after the load began.
    #[default]
    Verified,
    /// The primary could not be asked. It will do for an outage, and must not outlast that.
    Unverified,
    /// The primary no longer had it.
    Outdated,
}

/// Entries' keys, each with its region's origin.
pub(super) type Keys = SmallVec<[(Token, Key); 1]>;

struct Frame {
    keys: Keys,
    outer: Option<Arc<Frame>>,
    taken: Mutex<Taken>,
}

#[derive(Default)]
struct Taken {
    standing: Standing,
    checks: Vec<Pending<Standing>>,
    /// The values that have a check, so that none has two.
    checked: HashSet<u64>,
}

tokio::task_local! {
    static INNERMOST: Arc<Frame>;
}

thread_local! {
    /// Whether `INNERMOST` is set. Every hit asks, and this is cheaper.
    static IS_INSIDE: Cell<bool> = const { Cell::new(false) };
}

#[inline(always)]
pub(super) fn is_inside_a_load() -> bool {
    IS_INSIDE.get()
}

fn with_taken<R>(work: impl FnOnce(&mut Taken) -> R) -> Option<R> {
    INNERMOST.try_with(|frame| work(&mut frame.taken.lock())).ok()
}

#[inline(always)]
pub(super) fn needs_no_check(copy: &Revision) -> bool {
    !is_inside_a_load() || has_check(copy)
}

#[cold]
fn has_check(copy: &Revision) -> bool {
    copy.value_id().and_then(|id| with_taken(|taken| taken.checked.contains(&id))) == Some(true)
}

/// Starts the check at once, so that nothing the load goes on to do can overtake it.
pub(super) fn check<F>(copy: &Revision, check: impl FnOnce() -> F)
where
    F: Future<Output = Standing> + Send + 'static,
{
    if !has_check(copy) {
        let check = runtime::start_on(Handle::try_current().ok().or_else(runtime::handle), check());
        with_taken(|taken| {
            taken.checked.extend(copy.value_id());
            taken.checks.push(check);
        });
    }
}

/// Tells the load that this runs in, if any, that it has taken such a value.
pub(super) fn took(standing: Standing) {
    if standing != Standing::Verified {
        with_taken(|taken| taken.standing = taken.standing.max(standing));
    }
}

pub(super) fn name(engine: &Engine, key: &Key) -> (Token, Key) {
    (engine.identity.origin, key.clone())
}

pub(super) fn is_loading(engine: &Engine, key: &Key) -> bool {
    let within = |frame: &Arc<Frame>| {
        let name = name(engine, key);
        std::iter::successors(Some(frame), |frame| frame.outer.as_ref())
            .any(|frame| frame.keys.contains(&name))
    };
    INNERMOST.try_with(within).unwrap_or(false)
}

/// One load. When it is dropped, the load around it has taken all that this one took.
pub(super) struct Scope {
    frame: Arc<Frame>,
    /// Its result goes to no caller.
    is_detached: bool,
}

impl Scope {
    /// The load of `keys`, inside whatever loads the caller is in.
    pub(super) fn new(keys: Keys, is_detached: bool) -> Self {
        let (outer, taken) = (INNERMOST.try_with(Arc::clone).ok(), Mutex::default());
        Self { frame: Arc::new(Frame { keys, outer, taken }), is_detached }
    }

    /// Borrows the body, so that it adds nothing to the size or the depth of a function's future.
    pub(super) fn run<F: Future>(&self, mut body: Pin<&mut F>) -> impl Future<Output = F::Output> {
        struct Restore(bool);

        impl Drop for Restore {
            fn drop(&mut self) {
                IS_INSIDE.set(self.0);
            }
        }

        poll_fn(move |context| {
            let _restore = Restore(IS_INSIDE.replace(true));
            INNERMOST.sync_scope(self.frame.clone(), || body.as_mut().poll(context))
        })
    }

    /// For a load that cannot wait for its checks.
    pub(super) fn standing_so_far(&self) -> Standing {
        let taken = self.frame.taken.lock();
        let known = |check: &Pending<Standing>| check.clone().now_or_never()?.ok();
        let checks = taken.checks.iter().map(|check| known(check).unwrap_or(Standing::Unverified));
        checks.fold(taken.standing, Standing::max)
    }

    /// Waits for the checks.
    pub(super) async fn standing(&self) -> Standing {
        let checks = std::mem::take(&mut self.frame.taken.lock().checks);
        let mut worst = Standing::Verified;
        for check in checks {
            worst = worst.max(check.await.unwrap_or(Standing::Unverified));
        }
        let mut taken = self.frame.taken.lock();
        taken.standing = taken.standing.max(worst);
        taken.standing
    }
}

impl Drop for Scope {
    fn drop(&mut self) {
        if let Some(outer) = self.frame.outer.as_ref().filter(|_| !self.is_detached) {
            let Taken { standing, checks, .. } = std::mem::take(&mut *self.frame.taken.lock());
            let mut outer = outer.taken.lock();
            outer.standing = outer.standing.max(standing);
            outer.checks.extend(checks);
        }
    }
}

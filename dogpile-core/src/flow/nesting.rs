//! Cached calls inside a load.
//!
//! A caller may be served a copy for up to `local_ttl` after its invalidation. A load that stored
//! what it made of that copy would undo the invalidation. So each copy that a load takes is checked
//! against the backend while the load goes on, and the commit waits for the answers.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use futures_util::FutureExt;
use futures_util::future::{Either, select};
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::dependencies::Dependencies;
use crate::backend::Revision;
use crate::changes::Watch;
use crate::engine::Engine;
use crate::runtime::{self, Pending};

/// A check that has taken this long is made again from the housekeeper, since the load may be
/// blocking the runtime that it was sent on.
const REPEAT_AFTER: Duration = Duration::from_millis(25);

/// Whether a load may store what it makes of a value. A load has the worst of all that it took.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Verification {
    /// It came from the origin or the primary, or was still there, after the load began.
    #[default]
    Verified,
    /// The primary could not be asked. It will do for an outage, and must not outlast that.
    Unverified,
    /// The primary no longer had it.
    Outdated,
}

/// As watches, which tell one root region's key from another's.
pub(super) type Keys = SmallVec<[Watch; 1]>;

struct Frame {
    keys: Keys,
    outer: Option<Arc<Frame>>,
    taken: Mutex<Taken>,
    /// If none of its values is cached, those of the load around it.
    dependencies: Option<Arc<Dependencies>>,
    /// Its own, or that of a load around it.
    has_permit: bool,
}

#[derive(Default)]
struct Taken {
    verification: Verification,
    checks: Vec<Pending<Verification>>,
    /// The values that need no further check.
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

/// What the load that this runs in depends on.
pub(super) fn dependencies() -> Option<Arc<Dependencies>> {
    INNERMOST.try_with(|frame| frame.dependencies.clone()).ok()?
}

/// The same, if that load follows the cached values that it uses.
pub(super) fn tracking_load() -> Option<Arc<Dependencies>> {
    is_inside_a_load().then(dependencies)?.filter(|it| it.is_tracking)
}

/// Whether this runs in a load, and in none under another root region.
pub(super) fn is_inside_loads_of(engine: &Engine) -> bool {
    let is_ours =
        |frame: &Arc<Frame>| frame.dependencies.as_ref().is_none_or(|it| it.is_under(engine));
    INNERMOST.try_with(|frame| outwards(frame).all(is_ours)).unwrap_or(false)
}

fn outwards(frame: &Arc<Frame>) -> impl Iterator<Item = &Arc<Frame>> {
    std::iter::successors(Some(frame), |frame| frame.outer.as_ref())
}

pub(super) fn holds_a_permit() -> bool {
    INNERMOST.try_with(|frame| frame.has_permit).unwrap_or(false)
}

/// Inside a load. A value without an entry has nothing to be checked against, but a tracking load must note it.
#[cold]
pub(super) fn needs_no_check(copy: &Revision, has_entry: bool) -> bool {
    (!has_entry && tracking_load().is_none())
        || copy.value_id().and_then(|id| with_taken(|taken| taken.checked.contains(&id)))
            == Some(true)
}

/// Starts the check at once, before the entry can change for some innocent reason.
pub(super) fn check<F>(copy: &Revision, check: impl Fn() -> F)
where
    F: Future<Output = Verification> + Send + 'static,
{
    let first = runtime::start_on(runtime::nearest(), check());
    let answer = runtime::peek(&first);
    took(answer.unwrap_or_default(), Some(copy));
    if answer.is_none() {
        let again = check();
        let either = runtime::start_on(runtime::handle(), async move {
            match select(first, pin!(runtime::sleep(REPEAT_AFTER).then(|()| again))).await {
                Either::Left((Ok(verification), _)) | Either::Right((verification, _)) => {
                    verification
                }
                Either::Left((Err(_), second)) => second.await,
            }
        });
        with_taken(|taken| taken.checks.push(either));
    }
}

/// Tells the load that this runs in, if any, what it has taken. The entry needs no further check.
pub(super) fn took(verification: Verification, entry: Option<&Revision>) {
    with_taken(|taken| {
        taken.verification = taken.verification.max(verification);
        taken.checked.extend(entry.and_then(Revision::value_id));
    });
}

pub(super) fn is_loading(key: &Watch) -> bool {
    let within = |frame: &Arc<Frame>| outwards(frame).any(|frame| frame.keys.contains(key));
    INNERMOST.try_with(within).unwrap_or(false)
}

/// What a load has taken, with the checks that may not have been answered yet.
#[derive(Clone)]
pub(super) struct Checks {
    verification: Verification,
    pending: Vec<Pending<Verification>>,
}

impl Checks {
    pub(super) fn standing_so_far(&self) -> Verification {
        let known = |check| runtime::peek(check).unwrap_or(Verification::Unverified);
        self.pending.iter().map(known).fold(self.verification, Verification::max)
    }
}

/// One load. When it is dropped, the load around it has taken all that this one took.
pub(super) struct Scope {
    frame: Arc<Frame>,
    /// Its result goes to no caller.
    is_detached: bool,
}

impl Scope {
    /// The load of `keys`, inside whatever loads the caller is in.
    pub(super) fn new(
        keys: Keys,
        dependencies: Option<Arc<Dependencies>>,
        has_permit: bool,
        is_detached: bool,
    ) -> Self {
        let (outer, taken) = (INNERMOST.try_with(Arc::clone).ok(), Mutex::default());
        let dependencies = dependencies.or_else(|| outer.as_ref()?.dependencies.clone());
        let has_permit =
            has_permit || outer.as_ref().is_some_and(|outer| outer.has_permit && !is_detached);
        Self {
            frame: Arc::new(Frame { keys, outer, taken, dependencies, has_permit }),
            is_detached,
        }
    }

    pub(super) fn enter<R>(&self, work: impl FnOnce() -> R) -> R {
        struct Restore(bool);

        impl Drop for Restore {
            fn drop(&mut self) {
                IS_INSIDE.set(self.0);
            }
        }

        let _restore = Restore(IS_INSIDE.replace(true));
        INNERMOST.sync_scope(self.frame.clone(), work)
    }

    /// Borrows the body, so that it adds nothing to the size or the depth of a caller's future.
    pub(super) fn run<F: Future>(&self, mut body: Pin<&mut F>) -> impl Future<Output = F::Output> {
        poll_fn(move |context| self.enter(|| body.as_mut().poll(context)))
    }

    /// For a load that cannot wait for its checks.
    pub(super) fn checks(&self) -> Checks {
        let taken = self.frame.taken.lock();
        Checks { verification: taken.verification, pending: taken.checks.clone() }
    }

    /// `None` if it has checks to wait for.
    pub(super) fn standing_if_known(&self) -> Option<Verification> {
        let taken = self.frame.taken.lock();
        taken.checks.is_empty().then_some(taken.verification)
    }

    /// Waits for the checks.
    pub(super) async fn verification(&self) -> Verification {
        for check in self.checks().pending {
            let _ = check.await;
        }
        self.checks().standing_so_far()
    }
}

impl Drop for Scope {
    fn drop(&mut self) {
        if let Some(outer) = self.frame.outer.as_ref().filter(|_| !self.is_detached) {
            let Taken { verification, checks, .. } = std::mem::take(&mut *self.frame.taken.lock());
            let mut outer = outer.taken.lock();
            outer.verification = outer.verification.max(verification);
            outer.checks.extend(checks);
        }
    }
}

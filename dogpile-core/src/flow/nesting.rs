//! Which loads the current code runs inside, so that it never waits for one of them.

use std::sync::Arc;

use smallvec::SmallVec;

use crate::backend::{Key, Token};
use crate::engine::Engine;

pub(super) type Keys = SmallVec<[(Token, Key); 1]>;

struct Frame {
    keys: Keys,
    outer: Option<Arc<Frame>>,
}

tokio::task_local! {
    static LOADING: Arc<Frame>;
}

pub(super) fn name(engine: &Engine, key: &Key) -> (Token, Key) {
    (engine.router.identity.origin, key.clone())
}

/// Runs `load` inside the loads of `keys`, and those that the caller of this function is inside.
pub(super) fn inside<F: Future>(keys: Keys, load: F) -> impl Future<Output = F::Output> {
    LOADING.scope(Arc::new(Frame { keys, outer: LOADING.try_with(Arc::clone).ok() }), load)
}

pub(super) fn is_loading(engine: &Engine, key: &Key) -> bool {
    let within = |frame: &Arc<Frame>| {
        let name = name(engine, key);
        std::iter::successors(Some(frame), |frame| frame.outer.as_ref())
            .any(|frame| frame.keys.contains(&name))
    };
    LOADING.try_with(within).unwrap_or(false)
}

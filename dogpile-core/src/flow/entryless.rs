//! Values that have no entry: those of a plain function, and some on the default backend.
//!
//! The copy is all there is, and the region's record of changes does the work of a fence: a load
//! commits only if nothing has changed its key or groups since it began.

use std::cell::Cell;
use std::time::Duration;

use super::cache::Basis;
use super::call::Call;
use super::nesting::Standing;
use super::value;
use crate::backend::{Change, Key, Revision};
use crate::changes::{AtomicObserved, Moment, Observed};
use crate::clock::Tick;
use crate::codec::Packed;
use crate::engine::Engine;
use crate::erased::AnyValue;
use crate::error::Error;
use crate::expiry::Life;
use crate::local::{Label, Lent, LocalCopy};
use crate::options::Spans;

/// Nobody could tell this process more than it knows, so its trust never runs out.
pub(super) fn observe(call: &Call) -> Observed {
    Observed { trusted_until: Tick::NEVER, ..call.engine.changes().begin() }
}

/// Makes the value what callers are to get, and measures it.
pub(super) fn label(
    call: &Call,
    value: &mut AnyValue,
    spans: Spans,
    load: Duration,
) -> Result<Label, Error> {
    let weight = match value::encode_or_weigh(call, value)? {
        Packed::Private { weight, .. } => weight,
        Packed::Shared(encoded) => encoded.bytes.len(),
    };
    Ok(Label::without_entry(Life::new(call.now(), spans, load), weight))
}

/// Puts the new value, or none, in the old one's place. `None` if that has changed since `began`.
pub(super) fn commit(
    call: &Call,
    began: Moment,
    new: Option<(&AnyValue, Label)>,
) -> Option<Observed> {
    let (changes, watches) = (call.engine.changes(), &call.address.watches);
    let (observed, mut committed) = (Observed { began, ..observe(call) }, None);
    let was_expired = Cell::new(false);
    // Nothing could invalidate it any more.
    call.engine.is_caching().ok()?;
    if let Some((value, label)) = new.filter(|(_, label)| call.has_room(label.size)) {
        let basis = Basis::new(watches.clone(), observed, Standing::Verified);
        call.keep_if(value, label, &basis, false, |copy| {
            committed = changes.fence(watches, &copy.observed, || {
                copy.expire();
                was_expired.set(true);
            });
            committed.is_some()
        });
    } else {
        committed =
            changes.fence(watches, &AtomicObserved::new(observed), || was_expired.set(true));
        call.free_own_value();
    }
    // If it was expired meanwhile, later callers must go round and see what is left of it.
    let for_followers = if was_expired.get() {
        Observed { asked: began, trusted_until: Tick::PAST, ..observed }
    } else {
        observed
    };
    committed.map(|began| Observed { began, ..for_followers })
}

/// Reads the key's copy unless it has been removed. It can seem so for a moment, while a fence
/// spares it or a commit replaces it, and that must not pass for a miss.
pub(super) fn with_copy<R>(
    call: &Call,
    read: impl Fn(&LocalCopy, &Lent<'_>) -> Option<R>,
) -> Option<R> {
    let mut outdated = None;
    loop {
        let answer = call.with_copy(|copy, value| {
            let began = copy.observed.get().began;
            if copy.watches.have_changed(began) {
                if copy.watches.were_removed(began) {
                    return Some(Err((copy.revision, began)));
                }
                copy.expire();
            }
            Some(Ok(read(copy, value)))
        })?;
        match answer {
            Ok(answer) => return answer,
            Err(seen) if outdated.replace(seen) == Some(seen) => return None,
            Err(_) => call.tier().wait_for_commits(),
        }
    }
}

/// Whatever load is under way cannot commit. The copy stays, and its revision is returned.
pub(super) fn fence(call: &Call, expires: bool) -> Option<Revision> {
    forget_entry(&call.engine, call.key());
    let changes = call.engine.changes();
    let spared = call.with_copy(|copy, _| {
        if expires {
            copy.expire();
        }
        changes.fence(&copy.watches, &copy.observed, || copy.expire()).map(|_| copy.revision)
    });
    if spared.is_none() {
        changes.record(call.key().as_str());
    }
    spared
}

pub(super) fn expire(call: &Call) {
    fence(call, true);
    change_dependents(&call.engine, &Change::Expire(call.key().clone()));
}

pub(super) fn save(call: &Call, mut value: AnyValue, spans: Option<Spans>) -> Result<(), Error> {
    let label = spans.map(|spans| label(call, &mut value, spans, Duration::ZERO)).transpose()?;
    forget_entry(&call.engine, call.key());
    let new = label.map(|label| (&value, label));
    while commit(call, call.engine.changes().now(), new).is_none() {
        call.engine.is_caching()?;
    }
    change_dependents(&call.engine, &Change::Remove(call.key().clone()));
    Ok(())
}

/// Removes a key, or removes or expires a function's stamp.
pub(super) fn apply(engine: &Engine, change: &Change) {
    apply_here(engine, change);
    change_dependents(engine, change);
}

/// What was made from such a value stays in this process too, so no shared backend need hear of it.
pub(super) fn change_dependents(engine: &Engine, change: &Change) {
    engine.host.change_to_dependents(change).inspect(|change| apply_here(engine, change));
}

fn apply_here(engine: &Engine, change: &Change) {
    engine.private_backend.iter().for_each(|backend| backend.apply_quietly(change));
    engine.host.record(change);
}

/// Another function with this one's namespace may have an entry under the key.
fn forget_entry(engine: &Engine, key: &Key) {
    engine.private_backend.iter().for_each(|it| it.apply_quietly(&Change::Remove(key.clone())));
}

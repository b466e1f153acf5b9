//! Values that have no entry: those of a plain function, and all functions' on the default backend.
//!
//! The copy is all there is, and the region's record of changes does the work of a fence: a load
//! commits only if nothing has changed its key or groups since it began. A change to the key first
//! fences out its loads, and then sees to its copies, which so mostly need no watch.

use std::time::Duration;

use super::call::Call;
use super::value;
use crate::backend::{Change, Key};
use crate::changes::{Fenced, GroupChange, Moment};
use crate::clock::Tick;
use crate::engine::Engine;
use crate::entry::TAG_SIZE;
use crate::erased::AnyValue;
use crate::error::Error;
use crate::expiry::Life;
use crate::key::{KeyParts, RegionPath, can_spell, spell};
use crate::local::{Extras, Lent, LocalCopy, Owner};
use crate::options::{Spans, Storage};
use crate::telemetry::Event;

/// A value with its life and its size.
pub(super) type New<'a> = (&'a AnyValue, (Life, u32));

/// Makes the value what callers are to get, and measures it.
pub(super) fn measure(call: &Call, value: &mut AnyValue, life: Life) -> Result<(Life, u32), Error> {
    let tags = TAG_SIZE * call.address.groups.tags().len();
    // Values are far smaller than 4 GiB.
    Ok((life, (value::encode_or_weigh(call, value)?.size() + tags) as u32))
}

/// Whether `keys` lists such a function's values on the default backend.
fn is_listed(storage: Storage) -> bool {
    !(storage.is_local || storage.is_bounded)
}

fn extras(call: &Call) -> Extras {
    let Call { cache, address, local_key, flags, .. } = call;
    let is_simple = can_spell(local_key.words());
    // For a listing, and for `inspect` where there is no watch to know the copy by.
    let needs_key = if is_simple {
        flags.hashes_key && cache.is_in_default_tier
    } else {
        is_listed(cache.table.header().owner.storage)
    };
    Extras {
        // For the notices of other hosts, and for a change that comes with other words.
        watch: (!cache.is_in_default_tier || !is_simple).then(|| address.watches.key.clone()),
        idle: call.idle(),
        key: needs_key.then(|| call.key().clone().into()),
    }
}

/// Two kinds of float, or of map, can have one text and different words.
fn notify_watching_copies(call: &Call, fence: Moment, change: GroupChange) {
    if !can_spell(call.local_key.words()) {
        call.engine.changes().reach_copies(&call.address.watches.key, fence, change);
    }
}

/// Puts the new value, or none, in the old one's place. `None` if that has changed since `began`.
pub(super) fn commit(call: &Call, began: Moment, new: Option<New<'_>>) -> Option<Fenced> {
    let (changes, watches, mut fenced) = (call.engine.changes(), &call.address.watches, None);
    // Nothing could invalidate it any more.
    call.engine.is_caching().ok()?;
    if let Some((value, label)) = new.filter(|(_, (_, size))| call.has_room(*size)) {
        let (expiry, groups) = ((call.policy.beta(), extras(call)), watches.groups.clone());
        call.keep_if(value, || {
            fenced = changes.fence_for(watches, began);
            Some(LocalCopy::entryless(label, expiry, groups, fenced?))
        });
    } else {
        fenced = changes.fence_for(watches, began);
        fenced.inspect(|it| call.remove_copy_if(|copy| copy.began() < it.at));
    }
    fenced
}

/// Reads the key's copy unless it has been removed.
pub(super) fn with_copy<R>(
    call: &Call,
    read: impl FnOnce(&LocalCopy, &Lent<'_>) -> Option<R>,
) -> Option<R> {
    call.with_copy(|copy, value| if copy.was_removed() { None } else { read(copy, value) })
}

/// Whether a value that was found then is still the key's, as it is while a refresh runs.
pub(super) fn is_still_there(call: &Call, found_at: Moment) -> bool {
    with_copy(call, |copy, _| Some(copy.began() < found_at)) == Some(true)
}

/// Whatever load is under way cannot commit. The copy stays.
pub(super) fn fence(call: &Call) -> Moment {
    call.engine.changes().fence(&call.address.watches.key)
}

/// Removes the key's copies from before that moment, also other functions' with its name, and
/// then what was made from them.
pub(super) fn remove_older(call: &Call, than: Moment) {
    for table in call.tier().tables_with_same_name(&*call.cache.table) {
        call.tier().remove_if((&*table, &call.local_key), |copy| copy.began() < than);
    }
    notify_watching_copies(call, than, GroupChange::Removal);
    change_dependents(&call.engine, &Change::Remove(call.key().clone()));
    // Those who are queued for a permit may have a value now.
    call.engine.host.wakeups.wake(call.key().as_str());
}

pub(super) fn invalidate(call: &Call) {
    call.meter().count(Event::Invalidation);
    let changes = call.engine.changes();
    changes.record(call.key().as_str());
    remove_older(call, changes.begin_untrusted().began);
}

pub(super) fn expire(call: &Call) {
    let now = fence(call);
    for table in call.tier().tables_with_same_name(&*call.cache.table) {
        table.with(&call.local_key, |copy, _| (copy.began() < now).then(|| copy.expire()));
    }
    notify_watching_copies(call, now, GroupChange::Expiry);
    change_dependents(&call.engine, &Change::Expire(call.key().clone()));
}

pub(super) fn save(call: &Call, mut value: AnyValue, spans: Option<Spans>) -> Result<(), Error> {
    let life = spans.map(|spans| Life::new(call.now(), spans, Duration::ZERO));
    let label = life.map(|life| measure(call, &mut value, life)).transpose()?;
    loop {
        if let Some(saved) = commit(call, call.engine.changes().now(), label.map(|it| (&value, it)))
        {
            remove_older(call, saved.at);
            return Ok(());
        }
        call.engine.is_caching()?;
    }
}

/// Removes or expires a function's stamp.
pub(super) fn change_function(engine: &Engine, change: &Change) {
    engine.host.record(change);
    change_dependents(engine, change);
}

/// What was made from such a value is in this process too, so no shared backend need hear of it.
fn change_dependents(engine: &Engine, change: &Change) {
    if let Some(change) = engine.host.change_to_dependents(change) {
        if let Some(backend) = &engine.default_backend {
            // Before as well, for a load that has taken the old value and not yet read the stamp.
            engine.host.record(&change);
            backend.apply_quietly(&change);
        }
        engine.host.record(&change);
    }
}

/// That of a copy in the root region which keeps no text of its key.
fn spelt_key(engine: &Engine, owner: &Owner, words: &[u64]) -> Option<Key> {
    Some(engine.host.names.function_entry(RegionPath::ROOT, &owner.name, &spell(words)?))
}

/// The keys that the default backend would have, in all regions. Some may come twice.
pub(crate) fn default_tier_keys(engine: &Engine) -> Vec<Key> {
    let (now, mut keys) = (engine.config.clock.now(), Vec::new());
    engine.default_tier.for_each(|owner, (words, key), copy| {
        if is_listed(owner.storage) && !copy.was_removed() && now < copy.gone_at() {
            keys.extend(key.cloned().or_else(|| spelt_key(engine, owner, words)));
        }
    });
    keys
}

/// Reads the live copy under a key's text. No table is kept by that, so this looks at every copy.
pub(super) fn find<R>(engine: &Engine, key: &Key, read: fn(&LocalCopy, Tick) -> R) -> Option<R> {
    let name = KeyParts::of(key.as_str()).filter(|it| it.function.is_some())?.name;
    let is_its = |owner: &Owner| {
        !engine.has_entries_for(owner.storage)
            && name.strip_prefix(&owner.name).is_some_and(|rest| rest.starts_with('('))
    };
    let tier =
        [&engine.default_tier, &engine.local].into_iter().find(|tier| tier.has_table(is_its))?;
    let (watch, now, mut found) = (engine.changes().watch(key), engine.config.clock.now(), None);
    tier.for_each(|owner, (words, own_key), copy| {
        let has_the_key = || match (own_key, copy.watch()) {
            (Some(own_key), _) => own_key == key,
            (None, Some(own_watch)) => *own_watch == watch,
            (None, None) => spelt_key(engine, owner, words).as_ref() == Some(key),
        };
        if is_its(owner) && has_the_key() && !copy.was_removed() && now < copy.gone_at() {
            found = Some(read(copy, now));
        }
    });
    found
}

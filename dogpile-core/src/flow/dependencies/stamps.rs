//! The stamps that a load has read for its dependencies, and keeps alive while it runs.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::pin;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::select;
use tokio::sync::oneshot;

use super::Dependencies;
use crate::backend::{Key, Token};
use crate::changes::{Moment, Watch};
use crate::failover::{Breaker, Route};
use crate::flow::nesting::Verification;
use crate::flow::provenance::Provenance;
use crate::key::Tag;
use crate::runtime;

#[derive(Clone)]
struct Stamp {
    key: Key,
    /// So that a change is remembered until the load's entry has a watch of its own.
    watch: Watch,
    /// The load has used nothing from before then that goes with this tag.
    since: Moment,
    /// What it was, and a moment by which it had been read.
    read: Option<(Token, Moment)>,
}

/// Each tag's stamp in the root region.
#[derive(Default)]
pub(super) struct Stamps {
    by_tag: BTreeMap<Tag, Stamp>,
    /// Dropping it ends the renewals.
    renewing: Option<oneshot::Sender<()>>,
}

impl Stamps {
    /// Whether all have been read, and before the backend was asked about this value if there is one.
    pub(super) fn were_read(&self, tags: &[Tag], before: Option<&Provenance>) -> bool {
        let asked = before.map(|Provenance { observed, .. }| observed.began.min(observed.asked));
        let read_at = |tag| Some(self.by_tag.get(tag)?.read?.1);
        tags.iter().all(|tag| read_at(tag).is_some_and(|at| asked.is_none_or(|asked| at < asked)))
    }

    pub(super) fn tokens(&self) -> impl Iterator<Item = (&Key, Token)> {
        self.by_tag.values().filter_map(|stamp| Some((&stamp.key, stamp.read?.0)))
    }

    pub(super) fn watches(&self, tags: &BTreeSet<Tag>) -> impl Iterator<Item = (&Watch, Moment)> {
        tags.iter().filter_map(|tag| self.by_tag.get(tag)).map(|it| (&it.watch, it.since))
    }

    /// Keeps the earlier of two readings. False if the stamp was removed between them.
    fn note(&mut self, tag: Tag, new: Stamp) -> bool {
        let Stamp { read, since, .. } = new;
        let Stamp { read: known, since: earliest, .. } = self.by_tag.entry(tag).or_insert(new);
        *earliest = since.min(*earliest);
        let (Some((one, one_at)), Some((other, other_at))) = (*known, read) else {
            *known = known.or(read);
            return true;
        };
        *known = Some((if one.descends_from(other) { other } else { one }, one_at.min(other_at)));
        one.descends_from(other) || other.descends_from(one)
    }

    /// False if a stamp was removed between their readings. Those of another backend do not count.
    pub(super) fn merge(&mut self, other: &Self, is_same_backend: bool) -> bool {
        other.by_tag.iter().fold(true, |agree, (tag, it)| {
            self.note(*tag, Stamp { read: it.read.filter(|_| is_same_backend), ..it.clone() })
                && agree
        })
    }
}

impl Dependencies {
    /// Where it reads its stamps, unless it cannot or has given up.
    pub(super) fn source(&self) -> Option<&Arc<Breaker>> {
        let source = self.engine.failover.breaker(self.route);
        source.filter(|it| it.is_partly_usable() && self.state.lock().unfollowed.is_none())
    }

    pub(super) fn watch(&self, tags: &[Tag], since: Moment) {
        let (host, mut state) = (&self.engine.host, self.state.lock());
        for tag in if state.unfollowed.is_some() { &[] } else { tags } {
            let stamp = state.stamps.by_tag.entry(*tag).or_insert_with(|| {
                let key = host.names.tag_stamp("", *tag);
                Stamp { watch: host.changes.watch(&key), key, since, read: None }
            });
            stamp.since = since.min(stamp.since);
        }
    }

    fn unread(&self, tags: &[Tag]) -> Vec<(Tag, Stamp)> {
        let known = &self.state.lock().stamps.by_tag;
        let stamps = tags.iter().filter_map(|tag| Some((*tag, known.get(tag)?)));
        stamps.filter(|(_, it)| it.read.is_none()).map(|(tag, it)| (tag, it.clone())).collect()
    }

    /// Watches the stamps, and reads those that it has not yet. False if it cannot.
    pub(super) async fn read_stamps(self: &Arc<Self>, tags: &[Tag]) -> bool {
        self.watch(tags, self.engine.changes().now());
        let Some(source) = self.source() else { return false };
        let unread = self.unread(tags);
        if unread.is_empty() {
            return true;
        }
        let keys = Vec::from_iter(unread.iter().map(|(_, it)| it.key.clone()));
        let Ok(tokens) = source.stamps(&self.meter, &keys, self.keep).await else {
            return false;
        };
        let (now, mut state) = (self.engine.changes().now(), self.state.lock());
        for ((tag, stamp), token) in unread.into_iter().zip(tokens) {
            if !state.stamps.note(tag, Stamp { read: Some((token, now)), ..stamp }) {
                state.verification = Verification::Outdated;
            }
        }
        drop(state);
        self.keep_renewing();
        true
    }

    pub(super) fn keep_renewing(self: &Arc<Self>) {
        let stamps = &mut self.state.lock().stamps;
        if stamps.renewing.is_none() && self.route != Route::Nowhere {
            let keep = self.keep;
            let ((renewing, ended), this) = (oneshot::channel(), Arc::downgrade(self));
            stamps.renewing = Some(renewing);
            runtime::spawn(async move { drop(select(ended, pin!(renew(this, keep))).await) });
        }
    }
}

async fn renew(load: Weak<Dependencies>, keep: Duration) {
    // Two renewals in a row can be lost before a stamp runs out.
    while let ((), Some(load)) = (runtime::sleep(keep / 4).await, load.upgrade()) {
        let keys = Vec::from_iter(load.state.lock().stamps.tokens().map(|(key, _)| key.clone()));
        if let Some(source) = load.source() {
            let renewed = source.backend.stamps(&keys, keep).await;
            let _ = renewed.inspect_err(|error| load.meter.fault(None, error));
        }
    }
}

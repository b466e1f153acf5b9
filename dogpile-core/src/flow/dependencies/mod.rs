//! The tags that a load gathers as it runs, by `depends_on` and `track_dependencies`.
//!
//! A dependency on a key or a group is a tag that is named after it. Its stamp in the root region is
//! read before the value is, and every write removes it after the value. So either the load has the
//! old stamp and its entry dies, or it has the new value.
//!
//! Two cases go by this process's record of changes as well. In an outage a value may come from a
//! copy that no stamp vouches for, so the load is stored only if no change has been seen. And a value
//! that is made from a plain function's stays in this process, where any change to that ends it.

mod settle;
mod stamps;

use std::collections::BTreeSet;
use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
pub(super) use settle::{allowed_spans, settle, settle_failed};
use stamps::Stamps;

use super::address::{Address, Groups};
use super::call::Call;
use super::nesting::{self, Verification};
use super::provenance::Provenance;
use super::routing::Routing;
use crate::backend::Holder;
use crate::changes::Moment;
use crate::engine::Engine;
use crate::failover::Route;
use crate::key::{RegionPath, Tag};
use crate::telemetry::Meter;

/// The most dependencies of one entry. Every read of it also reads their stamps.
const MAX_DEPENDENCIES: usize = 10_000;
/// The most stamps for them, at one per dependency and region level. It leaves room for the call's own
/// tags.
const MAX_THEIR_STAMPS: usize = 60_000;

/// Inside a load: gives its entry a tag that is only known there.
///
/// Call it before reading what the tag stands for. An invalidation of the tag from then on reaches
/// the entry, even if the load has not ended. Outside a load it does nothing.
///
/// ```
/// # use dogpile_core::{Options, Region, depends_on};
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// let shop = Region::new("shop");
/// shop.get_or_create("order:7", &Options::new(), || async {
///     let customer = 42; // from the order
///     depends_on(format!("customer:{customer}")).await;
///     format!("an order of customer {customer}")
/// })
/// .await;
/// shop.invalidate_tag("customer:42").await.unwrap();
/// assert_eq!(shop.get::<String>("order:7").await.unwrap(), None);
/// # }
/// ```
pub fn depends_on(tag: impl Display) -> impl Future<Output = ()> + Send {
    add_tag(Tag::new(tag))
}

/// Boxed, to add nothing to the depth of a chain of cached functions.
fn add_tag(tag: Tag) -> BoxFuture<'static, ()> {
    Box::pin(async move {
        let Some(load) = nesting::dependencies() else { return };
        let (tags, now) =
            (Vec::from_iter(on_tag(&load.engine, &load.path, tag)), load.engine.changes().now());
        if !load.read_stamps(&tags).await {
            load.note_unread();
        }
        load.insert(tags, now);
    })
}

/// What a value must bear, to go with any invalidation of this tag that reaches this region.
fn on_tag(engine: &Engine, path: &RegionPath, tag: Tag) -> impl Iterator<Item = Tag> {
    let (names, levels) = (&engine.host.names, path.levels().filter(move |_| !tag.is_dependency()));
    levels.map(move |level| names.dependency_on(&names.tag_stamp(level, tag))).chain([tag])
}

/// Why a load's dependencies cannot be followed.
#[derive(Clone, Copy)]
enum Unfollowed {
    TooMany,
    OtherRoot,
    /// It used a value of which one of those is true.
    Inner,
}

/// Those of one load.
pub(super) struct Dependencies {
    engine: Arc<Engine>,
    path: RegionPath,
    meter: Arc<Meter>,
    pub(super) is_tracking: bool,
    /// Where its stamps come from: where its entry is to go, or else that of a load around it.
    route: Route,
    /// How long they are made to last.
    keep: Duration,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    tags: BTreeSet<Tag>,
    /// They may be of more tags than it has come to use.
    stamps: Stamps,
    /// `Unverified` if some stamp was not read before the value that it stands for.
    verification: Verification,
    unfollowed: Option<Unfollowed>,
    /// Once the load has ended: a call's groups, and the same with these tags.
    concluded: Option<(Arc<Groups>, Arc<Groups>)>,
}

impl Dependencies {
    pub(super) fn of(call: &Call) -> Arc<Self> {
        // They must last until the load around it has taken them over, and renews them.
        let outer_keep = call.dependent.as_ref().map(|outer| outer.keep).unwrap_or_default();
        let route = match &call.dependent {
            _ if call.cache.has_entries => call.routing.route,
            Some(outer) if call.cache.is_in_default_tier && outer.is_under(&call.engine) => {
                outer.route
            }
            _ => Route::Nowhere,
        };
        Arc::new(Self {
            engine: call.engine.clone(),
            path: call.address.groups.path.clone(),
            meter: call.meter().clone(),
            is_tracking: call.policy.tracks_dependencies(),

            route,
            keep: outer_keep.max(Holder::keep_for(call.lock())),
            state: Mutex::default(),
        })
    }

    pub(super) fn is_under(&self, engine: &Engine) -> bool {
        std::ptr::eq(engine, &*self.engine)
    }

    /// What a value must bear if it is made from this entry with these tags. `None` if that is under
    /// another root region.
    fn on_entry(&self, engine: &Engine, (address, tags): (&Address, &[Tag])) -> Option<Vec<Tag>> {
        let own = address.own_stamps().iter().chain([address.key()]);
        let own = own.map(|key| engine.host.names.dependency_on(key));
        let tags = tags.iter().filter(|tag| ![Tag::TRACKED, Tag::PROVISIONAL].contains(tag));
        let tagged = tags.flat_map(|tag| on_tag(engine, &address.groups.path, *tag));
        self.is_under(engine).then(|| own.chain(tagged).collect())
    }

    /// A call that has given up on a backend does not try it for this load either.
    fn reads_stamps_for(&self, inner: &Routing) -> bool {
        inner.route <= self.route && self.source().is_some()
    }

    /// Before an inner call looks at anything.
    pub(super) async fn prepare_for(self: &Arc<Self>, call: &mut Call) {
        let entry = (&call.address, call.address.groups.tags());
        if call.cache.has_stamps() {
            self.prepare(&call.engine, entry, &mut call.routing).await;
        } else if let Some(tags) = self.on_entry(&call.engine, entry) {
            self.watch(&tags, call.arrived);
        }
    }

    /// Before an inner entry with these tags is read. A failure is that of the inner call too.
    pub(super) async fn prepare(
        self: &Arc<Self>,
        engine: &Engine,
        entry: (&Address, &[Tag]),
        routing: &mut Routing,
    ) {
        let Some(tags) = self.on_entry(engine, entry) else { return };
        if !self.reads_stamps_for(routing) {
            self.watch(&tags, engine.changes().now());
        } else if !self.read_stamps(&tags).await && routing.route == self.route {
            routing.move_on();
        }
    }

    /// If a flight's result has tags whose stamps were not read before its load began, reads them
    /// and returns true. The follower is then to go round, and will find the entry.
    pub(super) async fn catch_up_with(
        self: &Arc<Self>,
        call: &Call,
        provenance: &Provenance,
    ) -> bool {
        let tags = self.on_entry(&call.engine, (&call.address, &provenance.watches.groups.tags));
        let can_read = call.cache.has_stamps() && self.reads_stamps_for(&call.routing);
        let is_behind =
            |tags: &Vec<Tag>| !self.state.lock().stamps.were_read(tags, Some(provenance));
        match tags.filter(|tags| can_read && is_behind(tags)) {
            Some(tags) => self.read_stamps(&tags).await,
            None => false,
        }
    }

    /// Notes that the load has used an inner call's result, or found that there is none yet.
    pub(super) fn add(&self, call: &Call, provenance: Option<&Provenance>) {
        let borne = provenance.map_or(call.address.groups.tags(), |it| &it.watches.groups.tags);
        let Some(tags) = self.on_entry(&call.engine, (&call.address, borne)) else {
            return self.state.lock().give_up(Unfollowed::OtherRoot);
        };
        if borne.contains(&Tag::UNFOLLOWED) {
            return self.state.lock().give_up(Unfollowed::Inner);
        }
        let was_read = || {
            call.routing.is_on_primary() && self.state.lock().stamps.were_read(&tags, provenance)
        };
        let needs_stamps = !call.cache.is_in_default_tier || self.route != Route::Nowhere;
        if !call.cache.has_stamps() {
            self.insert(vec![Tag::IN_PROCESS], call.arrived);
        } else if needs_stamps && !was_read() {
            self.note_unread();
        }
        self.insert(tags, call.arrived);
    }

    /// Notes that it has used a value, which may have been told to expire, or made from one that was.
    pub(super) fn took(&self, provenance: &Provenance, was_expired: bool) {
        if was_expired || provenance.watches.groups.has(Tag::PROVISIONAL) {
            self.insert(vec![Tag::PROVISIONAL], self.engine.changes().now());
        }
    }

    fn note_unread(&self) {
        let verification = &mut self.state.lock().verification;
        *verification = Verification::Unverified.max(*verification);
    }

    fn insert(&self, tags: Vec<Tag>, since: Moment) {
        self.watch(&tags, since);
        self.state.lock().extend(tags, &self.path);
    }

    /// Takes over those of a load that ran inside this one.
    fn inherit(self: &Arc<Self>, inner: &Self, inner_has_stamps: bool) {
        if !self.is_under(&inner.engine) {
            return;
        }
        let (mut state, of_inner) = (self.state.lock(), inner.state.lock());
        if of_inner.unfollowed.is_some() {
            return state.give_up(Unfollowed::Inner);
        }
        let agree = state.stamps.merge(&of_inner.stamps, self.route == inner.route);
        let verification = match inner_has_stamps {
            _ if !agree => Verification::Outdated,
            true if self.route != inner.route => {
                of_inner.verification.max(Verification::Unverified)
            }
            true => of_inner.verification,
            false => Verification::Verified,
        };
        state.verification = state.verification.max(verification);
        state.extend(of_inner.tags.iter().copied(), &self.path);
        drop((state, of_inner));
        self.keep_renewing();
    }
}

impl State {
    fn extend(&mut self, tags: impl IntoIterator<Item = Tag>, path: &RegionPath) {
        if self.unfollowed.is_none() {
            self.tags.extend(tags);
        }
        if self.tags.len() > MAX_DEPENDENCIES.min(MAX_THEIR_STAMPS / path.depth()) {
            self.give_up(Unfollowed::TooMany);
        }
    }

    fn give_up(&mut self, why: Unfollowed) {
        *self = Self { unfollowed: self.unfollowed.or(Some(why)), ..Self::default() };
    }
}

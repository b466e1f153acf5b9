//! The cached functions, whose bodies write themselves into the history.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use dogpile::backend::Key;
use dogpile::{Options, Region, cache_on_arguments, depends_on};
use rand::RngExt;
use serde::{Deserialize, Serialize, Serializer};
use tokio::task;

use crate::history::{Answer, At, Change, Effect, Ending, Origin, Read, Source};
use crate::plan::{Action, Values, WAIT};
use crate::target::{CHILDREN, COUNTER_KEY, DIRECT_KEYS, Target, Targets};
use crate::world::{World, millis, sleep};

pub(crate) const REGION: &str = "sim";

thread_local! {
    pub(crate) static LIVE_VALUES: Cell<isize> = const { Cell::new(0) };
    /// The value that each task last failed to encode or made with `local`, which its next entry stands for.
    static LAST_REFUSED: RefCell<HashMap<task::Id, usize>> = RefCell::default();
}

/// The index of its source. The top bit makes it the last four bytes of its entry.
#[derive(Deserialize)]
#[serde(from = "u32")]
pub(crate) struct Value(u32);

impl Value {
    const TOP_BIT: u32 = 1 << 31;
    const PRIVATE: u32 = 1 << 30;

    pub(crate) fn new(world: &World, source: usize) -> Self {
        let Source { is_private, target, .. } = world.state().history.sources[source];
        // A tracking load may turn out to have been made from a plain function's value.
        if target.is_local() || world.settings.dependencies(target) != Targets::default() {
            LAST_REFUSED.with_borrow_mut(|last| last.insert(task::id(), source));
        }
        Self::from(source as u32 | Self::TOP_BIT | if is_private { Self::PRIVATE } else { 0 })
    }

    pub(crate) fn source(&self) -> usize {
        (self.0 % Self::PRIVATE) as usize
    }

    /// The source of an entry that this task is storing.
    pub(crate) fn being_stored(world: &World, entry: &[u8]) -> usize {
        // The value's length ends the header.
        if entry[39..43] == [0; 4] {
            let source = LAST_REFUSED.with_borrow(|last| last[&task::id()]);
            world.state().history.sources[source].is_private = true;
            return source;
        }
        Self::from(u32::from_be_bytes(*entry.last_chunk().expect("an entry"))).source()
    }
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if self.0 & Self::PRIVATE == 0 {
            return serializer.serialize_u32(self.0);
        }
        LAST_REFUSED.with_borrow_mut(|last| last.insert(task::id(), self.source()));
        Err(serde::ser::Error::custom("private"))
    }
}

/// Forgets an earlier run's tasks.
pub(crate) fn begin_run() {
    LAST_REFUSED.take();
}

impl From<u32> for Value {
    fn from(bits: u32) -> Self {
        LIVE_VALUES.set(LIVE_VALUES.get() + 1);
        Self(bits)
    }
}

impl Clone for Value {
    fn clone(&self) -> Self {
        Self::from(self.0)
    }
}

impl Drop for Value {
    fn drop(&mut self) {
        LIVE_VALUES.set(LIVE_VALUES.get() - 1);
    }
}

/// The index of its source. Callers share it only where the attribute can see that it is `Clone`.
#[derive(Clone)]
pub(crate) struct Failed(pub(crate) usize);

/// What a load panics with, on purpose.
pub(crate) struct PlannedPanic;

pub(crate) type Loaded = Result<Value, Failed>;

/// Who is calling, and since when.
#[derive(Clone)]
pub(crate) struct Context {
    pub(crate) world: Arc<World>,
    pub(crate) region: Region,
    pub(crate) operation: usize,
    pub(crate) asked: At,
    pub(crate) origin: Origin,
}

/// Records the end of a source, however that comes.
pub(crate) struct Running<'a> {
    world: &'a World,
    pub(crate) source: usize,
    pub(crate) ending: Ending,
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.world.record(|history, now| {
            let Source { target, began, .. } = history.sources[self.source];
            // A stuck load shares its fence with those after it, and its commit destroys that.
            let has_lost_its_fence = history.sources[..self.source].iter().any(|it| {
                it.target == target
                    && it.origin == Origin::Load
                    && it.ending == Ending::Value
                    && began < it.ended
            });
            let source = &mut history.sources[self.source];
            (source.ended, source.ending) = (now, self.ending);
            // The default backend cannot be watched. It takes no time, and refuses little.
            let overtakes = |change: &Change| {
                (change.targets.has(target)
                    || change.targets.meets(self.world.settings.dependencies(target)))
                    && change.effect != Effect::Disturbs
                    && source.began.ms <= change.end.ms
            };
            if self.world.settings.values == Values::Alone
                && self.ending == Ending::Value
                && !matches!(history.operations[source.operation].action, Action::Add(_))
                && !history.changes.iter().any(overtakes)
                && !(has_lost_its_fence && self.world.settings.has_entries(target))
            {
                source.stored = now;
            }
        });
    }
}

/// Records the end of a read, however that comes.
pub(crate) struct Reading<'a> {
    world: &'a World,
    read: usize,
    pub(crate) answer: Answer,
}

impl Reading<'_> {
    pub(crate) fn found(mut self, value: Option<&Value>) {
        self.answer = value.map_or(Answer::Missing, |value| Answer::Value(value.source()));
    }

    pub(crate) fn returned(mut self, result: &Loaded) {
        self.answer = match result {
            Ok(value) => Answer::Value(value.source()),
            Err(Failed(source)) => Answer::Error(*source),
        };
    }
}

impl Drop for Reading<'_> {
    fn drop(&mut self) {
        self.world.record(|history, now| {
            let read = &mut history.reads[self.read];
            (read.end, read.answer) = (now, self.answer);
        });
    }
}

impl Context {
    pub(crate) fn child(&self, n: u8) -> Region {
        self.region.child(CHILDREN[usize::from(n)])
    }

    fn nested(&self) -> Self {
        Self { asked: self.world.now(), origin: Origin::Load, ..self.clone() }
    }

    fn ttl(&self, target: Target) -> Duration {
        millis(self.world.settings.ttl(target))
    }

    pub(crate) fn direct_options(&self) -> Options {
        let tag = self.world.settings.direct_tagged.then_some(0);
        Options::new().ttl(self.ttl(Target::Direct(0))).tags(tag)
    }

    pub(crate) fn begin_read(&self, target: Target) -> Reading<'_> {
        let (world, operation, answer) = (&*self.world, self.operation, Answer::None);
        let read = world.record(|history, start| {
            history.reads.push(Read { target, operation, start, end: At::NEVER, answer });
            history.reads.len() - 1
        });
        Reading { world, read, answer }
    }

    pub(crate) fn begin_source(&self, target: Target) -> Running<'_> {
        let Self { world, operation, asked, origin, .. } = self;
        let ending = Ending::Cancelled;
        // A direct write would refuse it.
        let may_be_private = *origin != Origin::Write || target.child().is_some();
        let is_private = match world.settings.values {
            _ if target.is_local() => world.settings.has_entries(target),
            Values::Private { in_four } => {
                may_be_private && world.state().rng.random_ratio(in_four, 4)
            }
            Values::Shared | Values::Alone => false,
        };
        let source = world.record(|history, began| {
            let carrier = history.operations[*operation].carriers[target.index()].take();
            history.sources.push(Source {
                target,
                origin: *origin,
                operation: *operation,
                asked: *asked,
                began,
                ended: At::NEVER,
                ending,
                is_private,
                carrier: carrier.filter(|_| *origin == Origin::Load),
                inner: None,
                plain: None,
                stored: At::NEVER,
            });
            history.sources.len() - 1
        });
        Running { world, source, ending }
    }

    /// Takes as long as a load does, and says how it ends.
    pub(crate) async fn query(&self) -> Ending {
        let time = {
            let rng = &mut self.world.state().rng;
            match rng.random_range(0..200) {
                0 => WAIT * 3 / 2,
                1..8 => rng.random_range(0..WAIT / 2),
                8..50 => rng.random_range(0..200),
                50..180 => rng.random_range(0..20),
                _ => 0,
            }
        };
        sleep(time).await;
        self.ending()
    }

    fn ending(&self) -> Ending {
        match self.world.state().rng.random_range(0..50) {
            0 => Ending::Panicked,
            1..4 => Ending::Failed,
            _ => Ending::Value,
        }
    }

    pub(crate) async fn load(&self, target: Target) -> Loaded {
        let running = self.begin_source(target);
        running.end_as(self.query().await)
    }
}

impl Running<'_> {
    /// The rest of a load that has read another function.
    async fn end_with(self, context: &Context, reading: Reading<'_>, inner: Loaded) -> Loaded {
        reading.returned(&inner);
        let inner = match inner {
            Ok(value) => value.source(),
            // Some errors make a page too, as "not found" does.
            Err(Failed(source)) if source % 2 == 0 => source,
            Err(_) => return self.end_as(Ending::Failed),
        };
        context.world.state().history.sources[self.source].inner = Some(inner);
        self.end_as(context.query().await)
    }

    pub(crate) fn end_as(mut self, ending: Ending) -> Loaded {
        self.ending = ending;
        match ending {
            // Unlike `panic!`, this passes the panic hook by.
            Ending::Panicked => std::panic::resume_unwind(Box::new(PlannedPanic)),
            Ending::Value => Ok(Value::new(self.world, self.source)),
            Ending::Absent | Ending::Failed | Ending::Cancelled => Err(Failed(self.source)),
        }
    }
}

#[cache_on_arguments(namespace = "item", region = context.child(n), key = n, tags = [n], ttl = context.ttl(Target::Item(n)))]
pub(crate) async fn item(context: &Context, n: u8) -> Loaded {
    if context.world.settings.tracks {
        depends_on(late_tag(n)).await;
    }
    context.load(Target::Item(n)).await
}

pub(crate) fn late_tag(n: u8) -> u8 {
    n + 2
}

#[cache_on_arguments(
    namespace = "page", region = context.child(n), key = n, tags = [n], ttl = context.ttl(Target::Page(n)),
    track_dependencies = context.world.settings.tracks,
)]
pub(crate) async fn page(context: &Context, n: u8) -> Loaded {
    let (running, nested) = (context.begin_source(Target::Page(n)), context.nested());
    if running.source.is_multiple_of(2) {
        let (reading, plain) = (nested.begin_read(Target::Plain(n)), plain(&nested, n));
        reading.returned(&plain);
        context.world.state().history.sources[running.source].plain =
            plain.ok().map(|it| it.source());
    }
    let reading = nested.begin_read(Target::Item(n));
    running.end_with(context, reading, item(&nested, n).await).await
}

#[cache_on_arguments(
    namespace = "site", region = context.child(n), key = n, tags = [n], ttl = context.ttl(Target::Site(n)),
    track_dependencies = context.world.settings.tracks,
)]
pub(crate) async fn site(context: &Context, n: u8) -> Loaded {
    let (running, nested) = (context.begin_source(Target::Site(n)), context.nested());
    let reading = nested.begin_read(Target::Page(1 - n));
    running.end_with(context, reading, page(&nested, 1 - n).await).await
}

#[cache_on_arguments(namespace = "feed", background, region = context.child(n), key = n, tags = [n], ttl = context.ttl(Target::Feed(n)))]
pub(crate) async fn feed(context: &Context, n: u8) -> Loaded {
    context.load(Target::Feed(n)).await
}

#[cache_on_arguments(
    namespace = "local", local, region = context.child(n), key = n, tags = [n], ttl = context.ttl(Target::Local(n)),
    idle = millis(context.world.settings.idle), max_entries = context.world.settings.max_entries,
)]
pub(crate) async fn local(context: &Context, n: u8) -> Loaded {
    context.load(Target::Local(n)).await
}

#[cache_on_arguments(
    namespace = "plain", local, region = context.child(n), key = n, tags = [n], ttl = context.ttl(Target::Plain(n)),
    idle = millis(context.world.settings.idle), max_entries = context.world.settings.max_entries,
)]
pub(crate) fn plain(context: &Context, n: u8) -> Loaded {
    context.begin_source(Target::Plain(n)).end_as(context.ending())
}

static KEYS: LazyLock<[Key; Target::ALL.len()]> = LazyLock::new(|| {
    Target::ALL.map(|target| {
        let call = |function, n: u8| format!(".{}:{function}({n})", CHILDREN[usize::from(n)]);
        let name = match target {
            Target::Item(n) => call("item", n),
            Target::Page(n) => call("page", n),
            Target::Site(n) => call("site", n),
            Target::Feed(n) => call("feed", n),
            Target::Local(n) => call("local", n),
            Target::Plain(n) => call("plain", n),
            Target::Direct(n) => format!("/{}", DIRECT_KEYS[usize::from(n)]),
            Target::Counter => format!("/{COUNTER_KEY}"),
        };
        Key::from(&*format!("dogpile:{{{REGION}{name}}}"))
    })
});

pub(crate) fn key_of(target: Target) -> &'static Key {
    &KEYS[target.index()]
}

pub(crate) fn root_stamp() -> &'static Key {
    static KEY: LazyLock<Key> =
        LazyLock::new(|| format!("dogpile:{{{REGION}}}:stamp").as_str().into());
    &KEY
}

pub(crate) fn target_of(key: &Key) -> Option<Target> {
    KEYS.iter().position(|known| known == key).map(|index| Target::ALL[index])
}

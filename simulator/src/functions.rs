//! The cached functions, whose bodies write themselves into the history.

use std::cell::Cell;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use dogpile::backend::Key;
use dogpile::{Options, Region, cache_on_arguments};
use rand::RngExt;
use serde::{Deserialize, Serialize};

use crate::history::{Answer, At, Ending, Origin, Read, Source};
use crate::plan::WAIT;
use crate::target::{CHILDREN, COUNTER_KEY, DIRECT_KEYS, Target};
use crate::world::{World, millis, sleep};

pub(crate) const REGION: &str = "sim";

thread_local! {
    pub(crate) static LIVE_VALUES: Cell<isize> = const { Cell::new(0) };
}

/// The index of its source. The top bit makes it the last four bytes of its entry.
#[derive(Serialize, Deserialize)]
#[serde(from = "u32")]
pub(crate) struct Value(u32);

impl Value {
    const TOP_BIT: u32 = 1 << 31;

    pub(crate) fn new(source: usize) -> Self {
        Self::from(source as u32 | Self::TOP_BIT)
    }

    pub(crate) fn source(&self) -> usize {
        (self.0 & !Self::TOP_BIT) as usize
    }

    pub(crate) fn in_entry(entry: &[u8]) -> usize {
        Self::from(u32::from_be_bytes(*entry.last_chunk().expect("an entry"))).source()
    }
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
pub(crate) struct Failed(usize);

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
            let source = &mut history.sources[self.source];
            (source.ended, source.ending) = (now, self.ending);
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
        self.answer = result.as_ref().map_or(Answer::Error, |value| Answer::Value(value.source()));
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
        let source = world.record(|history, began| {
            history.sources.push(Source {
                target,
                origin: *origin,
                operation: *operation,
                asked: *asked,
                began,
                ended: At::NEVER,
                ending,
                inner: None,
                stored: At::NEVER,
            });
            history.sources.len() - 1
        });
        Running { world, source, ending }
    }

    /// Takes as long as a load does, and says how it ends.
    pub(crate) async fn query(&self) -> Ending {
        let (time, ending) = {
            let rng = &mut self.world.state().rng;
            let time = match rng.random_range(0..200) {
                0 => WAIT * 3 / 2,
                1..8 => rng.random_range(0..WAIT / 2),
                8..50 => rng.random_range(0..200),
                50..180 => rng.random_range(0..20),
                _ => 0,
            };
            (time, rng.random_range(0..50))
        };
        sleep(time).await;
        match ending {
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
    pub(crate) fn end_as(mut self, ending: Ending) -> Loaded {
        self.ending = ending;
        match ending {
            // Unlike `panic!`, this passes the panic hook by.
            Ending::Panicked => std::panic::resume_unwind(Box::new(PlannedPanic)),
            Ending::Value => Ok(Value::new(self.source)),
            Ending::Absent | Ending::Failed | Ending::Cancelled => Err(Failed(self.source)),
        }
    }
}

#[cache_on_arguments(namespace = "item", region = context.child(n), key = n, tags = [n], ttl = context.ttl(Target::Item(n)))]
pub(crate) async fn item(context: &Context, n: u8) -> Loaded {
    context.load(Target::Item(n)).await
}

#[cache_on_arguments(namespace = "page", region = context.child(n), key = n, tags = [n], ttl = context.ttl(Target::Page(n)))]
pub(crate) async fn page(context: &Context, n: u8) -> Loaded {
    let running = context.begin_source(Target::Page(n));
    let nested = Context { asked: context.world.now(), origin: Origin::Load, ..context.clone() };
    let reading = nested.begin_read(Target::Item(n));
    let inner = item(&nested, n).await;
    reading.returned(&inner);
    let inner = match inner {
        Ok(value) => value.source(),
        // Some errors make a page too, as "not found" does.
        Err(Failed(source)) if source % 2 == 0 => source,
        Err(_) => return running.end_as(Ending::Failed),
    };
    context.world.state().history.sources[running.source].inner = Some(inner);
    running.end_as(context.query().await)
}

#[cache_on_arguments(namespace = "feed", background, region = context.child(n), key = n, tags = [n], ttl = context.ttl(Target::Feed(n)))]
pub(crate) async fn feed(context: &Context, n: u8) -> Loaded {
    context.load(Target::Feed(n)).await
}

static KEYS: LazyLock<[Key; Target::ALL.len()]> = LazyLock::new(|| {
    Target::ALL.map(|target| {
        let call = |function, n: u8| format!(".{}:{function}({n})", CHILDREN[usize::from(n)]);
        let name = match target {
            Target::Item(n) => call("item", n),
            Target::Page(n) => call("page", n),
            Target::Feed(n) => call("feed", n),
            Target::Direct(n) => format!("/{}", DIRECT_KEYS[usize::from(n)]),
            Target::Counter => format!("/{COUNTER_KEY}"),
        };
        Key::from(&*format!("dogpile:{{{REGION}{name}}}"))
    })
});

pub(crate) fn key_of(target: Target) -> &'static Key {
    &KEYS[target.index()]
}

pub(crate) fn target_of(key: &Key) -> Option<Target> {
    KEYS.iter().position(|known| known == key).map(|index| Target::ALL[index])
}

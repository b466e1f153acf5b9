//! What a seed stands for: settings, faults and operations. Times are in milliseconds.

use std::ops::Range;

use dogpile::backend::Key;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::network::Sabotage;
use crate::target::{Target, Targets};

/// After this long a backend operation fails.
pub(crate) const TIMEOUT: u32 = 100;
pub(crate) const LOCK: u32 = 600;
pub(crate) const WAIT: u32 = 4000;
/// How long before its load begins a lease may have been granted.
pub(crate) const LEAD_UP: u32 = 5 * TIMEOUT;
pub(crate) const COOLDOWN: u32 = 200;
pub(crate) const NEVER_IDLE: u32 = 1_000_000;
pub(crate) const SHARDS: u16 = 3;
const STEPS: usize = 500;

pub(crate) struct Plan {
    pub(crate) seed: u64,
    pub(crate) settings: Settings,
    pub(crate) hosts: Vec<HostSettings>,
    pub(crate) faults: Vec<Fault>,
    pub(crate) steps: Vec<Step>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    ttl: u32,
    /// Entries are stale for as long as they were fresh, or not at all.
    pub(crate) stale: bool,
    pub(crate) early_refresh: bool,
    /// Direct keys bear tag 0, which `get` must learn from the entry.
    pub(crate) direct_tagged: bool,
    pub(crate) shared_fallback: bool,
    pub(crate) values: Values,
    /// Of the `local` functions.
    pub(crate) idle: u32,
    pub(crate) max_entries: usize,
    /// For every function, and for direct calls. Zero is none.
    pub(crate) max_loads: usize,
    pub(crate) error_ttl: u32,
    /// Pages and sites track their dependencies, and items gain a tag by `depends_on`.
    pub(crate) tracks: bool,
    /// If not, a write and its dependents' stamps travel apart, as in Cluster.
    pub(crate) is_apply_atomic: bool,
    /// The servers are stores that can only compare and swap.
    pub(crate) is_on_a_store: bool,
    /// If the primary has shards: what is added to a key's slot to find its own.
    pub(crate) sharding: Option<u16>,
    pub(crate) max_replay_keys: usize,
    /// One message in this many is slow.
    pub(crate) slow_one_in: u32,
    pub(crate) sabotage: Sabotage,
}

/// Where values are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Values {
    Shared,
    /// This many in four cannot be encoded, and are kept in each process.
    Private {
        in_four: u32,
    },
    /// There is one host, on the default backend.
    Alone,
}

impl Settings {
    /// A page outlives its item, so that what it took from the item matters for long.
    pub(crate) fn ttl(self, target: Target) -> u32 {
        if target.inner().is_some() { 3 * self.ttl } else { self.ttl }
    }

    /// What it follows.
    pub(crate) fn dependencies(self, target: Target) -> Targets {
        if self.tracks { target.dependencies() } else { Targets::default() }
    }

    /// Without shards, all keys are on the first.
    pub(crate) fn shard(self, server: Server, key: &Key) -> u16 {
        self.sharding
            .filter(|_| server == Server::Primary)
            .map_or(0, |it| (key.slot() + it) % SHARDS)
    }

    /// If not, its values go to no backend.
    pub(crate) fn has_entries(self, target: Target) -> bool {
        !matches!(target, Target::Plain(_))
            && (self.values != Values::Alone || target.child().is_none())
    }

    /// For this long nobody has a reason to refresh an entry.
    pub(crate) fn surely_fresh(self, target: Target) -> u32 {
        self.ttl(target) / if self.early_refresh { 2 } else { 1 }
    }

    pub(crate) fn lifetime(self, target: Target) -> u32 {
        self.ttl(target) * if self.stale { 2 } else { 1 }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct HostSettings {
    pub(crate) local_ttl: u32,
    pub(crate) local_max_entries: usize,
    pub(crate) breaker_failures: u32,
    pub(crate) gets_notices: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Server {
    Primary,
    Fallback,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Trouble {
    /// Operations fail at once.
    Refusing,
    /// They time out.
    Hung,
    /// Some requests and replies are lost, and some are later than the timeout.
    Flaky,
    /// Whatever would take memory is refused.
    Full,
    /// Only notices are lost.
    Deaf,
}

#[derive(Clone, Debug)]
pub(crate) struct Fault {
    pub(crate) server: Server,
    /// `None`: every host.
    pub(crate) host: Option<usize>,
    /// `None`: every shard.
    pub(crate) shard: Option<u16>,
    pub(crate) trouble: Trouble,
    pub(crate) during: Range<u32>,
}

impl Fault {
    pub(crate) fn strikes(&self, server: Server, host: usize) -> bool {
        self.server == server && self.host.is_none_or(|only| only == host)
    }

    pub(crate) fn is_on(&self, shard: u16) -> bool {
        self.shard.is_none_or(|only| only == shard)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Step {
    pub(crate) at: u32,
    pub(crate) host: usize,
    pub(crate) action: Action,
    pub(crate) caller: Caller,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    Call(Target),
    Peek(Target),
    CallMany(Targets),
    GetMany(Targets),
    /// A batch of keys that nothing else uses.
    CallUnrelated,
    Refresh(Target),
    Write(Target),
    WriteMany(Targets),
    Add(Target),
    Increment,
    Contains(Target),
    Count,
    Invalidate(Target),
    InvalidateMany(Targets),
    /// An item, and then the page that is made from it.
    InvalidateInTurn(u8),
    Expire(Target),
    InvalidateGroup(Group),
    ExpireGroup(Group),
    /// Everything, by `invalidate_on`.
    InvalidateOnEvent,
    /// The backend drops the entry and its lock record.
    Evict(Target),
    /// The backend drops one of the entry's stamps.
    EvictStamp(Target),
    /// The host closes its region, and goes on with a new one.
    Close,
    /// It drops it instead.
    Drop,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Group {
    Tag(u8),
    /// The one that an item's load adds, by way of the item's own region.
    LateTag(u8),
    Function(Target),
    Child(u8),
    All,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Caller {
    Patient,
    Cancels { after: u32 },
    StopsPolling { after: u32, time: u32 },
}

fn pick<T: Copy>(rng: &mut SmallRng, choices: &[T]) -> T {
    *choices.choose(rng).expect("there are choices")
}

impl Plan {
    pub(crate) fn new(seed: u64, sabotage: Sabotage) -> Self {
        let rng = &mut SmallRng::seed_from_u64(seed);
        let is_on_a_store = seed % 5 == 2 || sabotage == Sabotage::NoCompare;
        let settings = Settings {
            ttl: pick(rng, &[300, 1500, 20_000, 20_000]),
            stale: rng.random_ratio(3, 4),
            early_refresh: rng.random_ratio(1, 8),
            direct_tagged: rng.random_ratio(1, 3),
            shared_fallback: rng.random_ratio(1, 3),
            values: match seed % 8 {
                0..4 => Values::Shared,
                4 => Values::Alone,
                n => Values::Private { in_four: [1, 3, 4][n as usize - 5] },
            },
            idle: pick(rng, &[250, 2000, NEVER_IDLE, NEVER_IDLE]),
            max_entries: pick(rng, &[1, 2, 2, 2]),
            max_loads: pick(rng, &[0, 0, 0, 0, 1, 2]),
            error_ttl: pick(rng, &[0, 0, 0, 0, 300, 3000]),
            tracks: rng.random_ratio(1, 3),
            is_apply_atomic: !seed.is_multiple_of(3) && rng.random() && !is_on_a_store,
            is_on_a_store,
            sharding: seed.is_multiple_of(3).then(|| rng.random_range(0..SHARDS)),
            max_replay_keys: pick(rng, &[2, 1000, 1000, 1000]),
            slow_one_in: pick(rng, &[3, 20, 200]),
            sabotage,
        };
        let is_alone = settings.values == Values::Alone;
        let hosts =
            Vec::from_iter((0..if is_alone { 1 } else { rng.random_range(2..=4) }).map(|_| {
                HostSettings {
                    local_ttl: pick(rng, &[0, 50, 1000, 1000, 5000]),
                    local_max_entries: pick(rng, &[0, 3, 1000, 1000, 1000, 1000]),
                    breaker_failures: pick(rng, &[1, 5, 5, 50]),
                    gets_notices: rng.random_ratio(3, 4),
                }
            }));
        let mut steps = steps(rng, hosts.len());
        // A new region would have a new backend.
        steps.retain(|step| !(is_alone && matches!(step.action, Action::Close | Action::Drop)));
        let end = steps.last().map_or(1, |step| step.at + 1);
        let faults = if is_alone { 0 } else { rng.random_range(0..=4) };
        let faults = (0..faults).map(|_| fault(rng, settings, hosts.len(), end)).collect();
        Self { seed, settings, hosts, faults, steps }
    }
}

fn fault(rng: &mut SmallRng, settings: Settings, hosts: usize, end: u32) -> Fault {
    use Trouble::*;
    let (from, trouble) =
        (rng.random_range(0..end), pick(rng, &[Refusing, Hung, Flaky, Full, Deaf]));
    let longest = pick(rng, &[100, 1500, 7000]);
    let server = if rng.random_ratio(1, 6) { Server::Fallback } else { Server::Primary };
    let has_shards = server == Server::Primary && settings.sharding.is_some();
    Fault {
        server,
        shard: (has_shards && rng.random_ratio(4, 5)).then(|| rng.random_range(0..SHARDS)),
        host: (trouble != Full && rng.random()).then(|| rng.random_range(0..hosts)),
        trouble,
        during: from..from + rng.random_range(1..longest),
    }
}

/// Each seed has its own mix. Rare changes let an old value or a lost copy show for long, and
/// frequent ones make races.
fn steps(rng: &mut SmallRng, hosts: usize) -> Vec<Step> {
    let (longest_pause, changes_in_100) = (pick(rng, &[10, 60, 150]), pick(rng, &[1, 4, 12, 30]));
    let odd_callers_in_100 = pick(rng, &[0, 3, 15]);
    let (mut steps, mut at, mut target) = (Vec::new(), 0, Target::Item(0));
    while steps.len() < STEPS {
        if rng.random_ratio(1, 2) {
            at += rng.random_range(0..longest_pause);
            target = pick(rng, &Target::ALL[..Target::Counter.index()]);
        } else {
            at += rng.random_range(0..3);
        }
        let changes = rng.random_ratio(changes_in_100, 100);
        let action = if changes { change(rng, target) } else { read(rng, target) };
        for _ in 0..if action == Action::Refresh(target) { rng.random_range(1..=2) } else { 1 } {
            let after = pick(rng, &[0, 1, 3, 8, 30, 200]);
            let caller = match rng.random_ratio(odd_callers_in_100, 100) {
                false => Caller::Patient,
                true if rng.random_ratio(2, 3) => Caller::Cancels { after },
                true => Caller::StopsPolling { after, time: pick(rng, &[20, 500, 2 * WAIT]) },
            };
            steps.push(Step { at, host: rng.random_range(0..hosts), action, caller });
        }
    }
    steps
}

fn with_other_direct_keys(rng: &mut SmallRng, target: Target) -> Targets {
    (0..4).map(Target::Direct).filter(|other| *other == target || rng.random()).collect()
}

fn read(rng: &mut SmallRng, target: Target) -> Action {
    match (rng.random_range(0..200), target.child()) {
        (0, _) => Action::CallUnrelated,
        (1, _) => Action::Count,
        (2..5, _) => Action::Increment,
        (5..30, _) => Action::Peek(target),
        (30..80, None) => Action::CallMany(with_other_direct_keys(rng, target)),
        (80..90, None) => Action::GetMany(with_other_direct_keys(rng, target)),
        (90..95, None) => Action::Contains(target),
        _ => Action::Call(target),
    }
}

fn change(rng: &mut SmallRng, target: Target) -> Action {
    let group = if rng.random_ratio(1, 3) { Action::ExpireGroup } else { Action::InvalidateGroup };
    match (rng.random_range(0..100), target.child()) {
        (0..12, _) => Action::Write(target),
        (12..24, _) => Action::Expire(target),
        (24..34, _) => group(Group::Tag(target.child().unwrap_or(0))),
        (34..36, _) => group(Group::All),
        (36, _) => Action::InvalidateOnEvent,
        (37..42, _) => Action::Evict(target),
        (42, _) => Action::EvictStamp(target),
        (43, _) => Action::Close,
        (44..47, _) => Action::Drop,
        (47..62, Some(_)) => Action::Refresh(target),
        (62..72, Some(n)) => Action::InvalidateInTurn(n),
        (72..76, Some(_)) => group(Group::Function(target)),
        (76..80, Some(n)) => group(Group::Child(n)),
        (80..84, Some(n)) => group(Group::LateTag(n)),
        (47..60, None) => Action::Add(target),
        (60..70, None) => Action::WriteMany(with_other_direct_keys(rng, target)),
        (70..80, None) => Action::InvalidateMany(with_other_direct_keys(rng, target)),
        _ => Action::Invalidate(target),
    }
}

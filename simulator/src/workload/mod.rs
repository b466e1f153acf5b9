//! Carries a plan out.

mod actions;

use std::cell::Cell;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::{Arc, Once};

use dogpile::{BreakerState, Config, Options, Region};
use futures_util::FutureExt;
use futures_util::future::join_all;
use tokio::runtime::Builder;
use tokio::time::timeout;

use crate::functions::{Context, LIVE_VALUES, REGION, begin_run};
use crate::history::{At, History, Operation, Origin, RegionLog};
use crate::network::Node;
use crate::plan::{Action, COOLDOWN, Caller, LOCK, Plan, Server, Step, Values, WAIT};
use crate::target::Target;
use crate::world::{OPERATION, World, millis, sleep};

/// Far more than any chain of slow loads takes.
const PATIENCE: u32 = 30 * WAIT;
/// Entries that live longer than this are not waited out, which would take most of the run.
const LONGEST_LIFETIME_WATCHED: u32 = 10_000;
/// How soon after it is gone a value must be freed.
const FREED_WITHIN: u32 = 3000;

thread_local! {
    static PANICS: Cell<u32> = const { Cell::new(0) };
}

/// Counts panics in every task, dogpile's own included.
fn count_panics() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            PANICS.set(PANICS.get() + 1);
            report(panic);
        }));
    });
}

pub(crate) fn run(plan: &Plan) -> History {
    count_panics();
    begin_run();
    let runtime = Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async {
        dogpile::__private::simulate(plan.seed);
        let live_before = LIVE_VALUES.get();
        let mut fleet = Fleet::new(plan);
        let mut callers = Vec::new();
        for step in &plan.steps {
            sleep(step.at.saturating_sub(fleet.world.ms())).await;
            callers.push(tokio::spawn(fleet.begin(*step)));
        }
        let _ = timeout(millis(PATIENCE), join_all(callers)).await;
        let lifetime = plan.settings.lifetime(Target::Page(0));
        // A few small copies that were evicted may stay until their table changes again.
        let evicts = plan.hosts.iter().any(|host| (1..1000).contains(&host.local_max_entries));
        let watches_memory = lifetime <= LONGEST_LIFETIME_WATCHED && !evicts;
        // Background loads end in that time too.
        sleep(2 * WAIT + if watches_memory { lifetime + FREED_WITHIN } else { 0 }).await;
        let leaked = if watches_memory { LIVE_VALUES.get() - live_before } else { 0 };
        // A clone, since the tasks that are left record their end as the runtime drops them.
        History { panics: PANICS.take(), leaked, ..fleet.world.state().history.clone() }
    })
}

struct Fleet<'a> {
    plan: &'a Plan,
    world: Arc<World>,
    primary: Arc<Node>,
    fallback: Option<Arc<Node>>,
    /// Each host's present region, and that region's number in the history.
    hosts: Vec<(Region, usize)>,
}

impl<'a> Fleet<'a> {
    fn new(plan: &'a Plan) -> Self {
        let world = World::new(plan);
        let primary = Node::new(&world, Server::Primary);
        let fallback = plan.settings.shared_fallback.then(|| Node::new(&world, Server::Fallback));
        let mut fleet = Self { plan, world, primary, fallback, hosts: Vec::new() };
        fleet.hosts = (0..plan.hosts.len()).map(|host| fleet.open(host)).collect();
        fleet
    }

    fn open(&self, host: usize) -> (Region, usize) {
        let (all, own) = (self.plan.settings, self.plan.hosts[host]);
        let number = self.world.record(|history, _| {
            history.regions.push(RegionLog { host, ..RegionLog::default() });
            history.regions.len() - 1
        });
        let beta = if all.early_refresh { 2.0 } else { 0.0 };
        let mut defaults =
            Options::new().jitter(0.0).beta(beta).lock(millis(LOCK)).wait(millis(WAIT));
        defaults = defaults.max_loads(all.max_loads).error_ttl(millis(all.error_ttl));
        if !all.stale {
            defaults = defaults.stale(millis(0));
        }
        let mut config = Config::new()
            .defaults(defaults)
            .local_ttl(millis(own.local_ttl))
            .local_max_entries(own.local_max_entries)
            .breaker_failures(own.breaker_failures)
            .breaker_cooldown(millis(COOLDOWN))
            .max_replay_keys(all.max_replay_keys);
        if all.values != Values::Alone {
            config = config.backend(self.primary.connect(host, number, own.gets_notices));
        }
        if let Some(fallback) = &self.fallback {
            config = config.fallback(fallback.connect(host, number, own.gets_notices));
        }
        let region = Region::new(REGION);
        region.configure(config).unwrap();
        (region, number)
    }

    /// The step's caller, as a task.
    fn begin(&mut self, step: Step) -> impl Future<Output = ()> + use<> {
        let Step { host, action, caller, .. } = step;
        let (region, number) = self.hosts[host].clone();
        if matches!(action, Action::Close | Action::Drop) {
            self.hosts[host] = self.open(host);
        }
        let (world, primary) = (self.world.clone(), self.primary.clone());
        async move {
            let has_failed = !world.state().history.regions[number].failures.is_empty();
            let is_open = has_failed && region.stats().breaker != BreakerState::Closed;
            let (operation, asked) = world.record(|history, start| {
                history.regions[number].seen_open.extend(is_open.then_some(start));
                let (end, (cancelled, unpolled, carriers)) = (At::NEVER, Default::default());
                let new = Operation {
                    region: number,
                    action,
                    caller,
                    end,
                    cancelled,
                    unpolled,
                    carriers,
                };
                history.operations.push(new);
                (history.operations.len() - 1, start)
            });
            let context = Context { world, region, operation, asked, origin: Origin::Load };
            let work =
                Box::pin(OPERATION.scope(operation, actions::perform(&context, &primary, action)));
            let finished = drive(&context, caller, AssertUnwindSafe(work).catch_unwind()).await;
            context.world.record(|history, now| {
                let operation = &mut history.operations[operation];
                (operation.end, operation.cancelled) = (now, !finished);
            });
        }
    }
}

/// Polls the work as this kind of caller does. False if it was cancelled.
async fn drive(context: &Context, caller: Caller, work: impl Future) -> bool {
    let mut work = pin!(work);
    if let Caller::Cancels { after } | Caller::StopsPolling { after, .. } = caller {
        if timeout(millis(after), &mut work).await.is_ok() {
            return true;
        }
        let Caller::StopsPolling { time, .. } = caller else { return false };
        let world = &context.world;
        world.record(|history, now| {
            history.operations[context.operation].unpolled = Some((now, time))
        });
        sleep(time).await;
    }
    work.await;
    true
}

//! Each action as calls of the public API.

use dogpile::Error;
use futures_util::stream;
use rand::RngExt;

use crate::functions::{
    Context, Failed, Loaded, Value, feed, item, key_of, late_tag, local, page, plain, site,
};
use crate::history::{Answer, At, Change, Effect, Ending, Increment, Origin};
use crate::network::Node;
use crate::plan::{Action, Group, Server};
use crate::target::{COUNTER_KEY, DIRECT_KEYS, Target, Targets};
use crate::world::{World, millis};

/// Waits for `$function` with `$f` as the target's cached function, or `$direct` with its key.
macro_rules! by_kind {
    ($target:expr, |$f:ident, $n:ident| $function:expr, |$key:ident| $direct:expr) => {
        match $target {
            Target::Item($n) => {
                use item as $f;
                $function.await
            }
            Target::Page($n) => {
                use page as $f;
                $function.await
            }
            Target::Site($n) => {
                use site as $f;
                $function.await
            }
            Target::Feed($n) => {
                use feed as $f;
                $function.await
            }
            Target::Local($n) => {
                use local as $f;
                $function.await
            }
            Target::Plain($n) => {
                use plain as $f;
                $function
            }
            direct => {
                let $key = name(direct);
                $direct
            }
        }
    };
}

fn name(target: Target) -> &'static str {
    match target {
        Target::Direct(n) => DIRECT_KEYS[usize::from(n)],
        _ => COUNTER_KEY,
    }
}

fn named(key: &str) -> Target {
    Target::ALL.into_iter().find(|target| name(*target) == key).expect("a direct key")
}

pub(super) async fn perform(context: &Context, primary: &Node, action: Action) {
    let Context { world, region, .. } = context;
    let removing = |targets: Targets| Changing::begin(context, targets, Effect::Removes);
    match action {
        Action::Call(target) => call(context, target).await,
        Action::Peek(target) => peek(context, target).await,
        Action::CallMany(targets) => call_many(context, targets).await,
        Action::GetMany(targets) => {
            let readings = Vec::from_iter(targets.iter().map(|target| context.begin_read(target)));
            let values = region.get_many(targets.iter().map(name)).await.unwrap_or_default();
            readings.into_iter().zip(values).for_each(|(read, value)| read.found(value.as_ref()));
        }
        Action::CallUnrelated => {
            let keys = (0..12).map(|n| format!("other{}.{n}", context.operation));
            let load = |keys: Vec<String>| async { keys.into_iter().map(|key| (key, 0_u8)) };
            region.child("other").get_or_create_many(keys, &context.direct_options(), load).await;
        }
        Action::Refresh(target) => refresh(context, target).await,
        Action::Write(target) => write(context, target.into()).await,
        Action::WriteMany(targets) => write(context, targets).await,
        Action::Add(target) => add(context, target).await,
        Action::Increment => {
            let start = world.now();
            if let Ok(count) = region.incr(COUNTER_KEY, 1, millis(u32::MAX)).await {
                world.record(|history, end| {
                    history.increments.push(Increment { start, end, count })
                });
            }
        }
        Action::Contains(target) => drop(region.contains(name(target)).await),
        Action::Count => assert!(region.count().await.unwrap_or(0) <= DIRECT_KEYS.len() + 1),
        Action::Invalidate(target) => invalidate(context, target).await,
        Action::InvalidateMany(targets) => {
            removing(targets).end(region.invalidate_many(targets.iter().map(name)).await);
        }
        Action::InvalidateInTurn(n) => {
            invalidate(context, Target::Item(n)).await;
            invalidate(context, Target::Page(n)).await;
        }
        Action::Expire(target) => Changing::begin(context, target.into(), Effect::Expires)
            .end(by_kind!(target, |f, n| f::expire(context, n), |key| region.expire(key).await)),
        Action::InvalidateGroup(group) => {
            removing(members(context, group)).end(invalidate_group(context, group).await)
        }
        Action::ExpireGroup(group) => {
            Changing::begin(context, members(context, group), Effect::ExpiresGroup)
                .end(expire_group(context, group).await)
        }
        Action::InvalidateOnEvent => {
            let changing = removing(Targets::ALL);
            region.invalidate_on(stream::iter([()])).await.unwrap();
            changing.end_unannounced();
        }
        Action::Evict(target) => {
            let _changing = Changing::begin(context, target.into(), Effect::Disturbs);
            primary.evict(target, false);
        }
        Action::EvictStamp(target) => {
            let _changing = Changing::begin(context, Targets::ALL, Effect::Disturbs);
            primary.evict(target, true);
        }
        Action::Close => {
            world.record(|history, now| {
                let region = history.operations[context.operation].region;
                history.regions[region].closed = Some(now);
            });
            region.close().await;
        }
        Action::Drop => {}
    }
}

fn members(context: &Context, group: Group) -> Targets {
    let settings = context.world.settings;
    Targets::having(|it| match group {
        Group::Tag(tag) => {
            it.child() == Some(tag)
                || (tag == 0 && settings.direct_tagged && matches!(it, Target::Direct(_)))
        }
        Group::LateTag(n) => settings.tracks && it == Target::Item(n),
        Group::Function(target) => it == target,
        Group::Child(n) => it.child() == Some(n),
        Group::All => true,
    })
}

macro_rules! change_group {
    ($name:ident, $all:ident, $tag:ident) => {
        async fn $name(context: &Context, group: Group) -> Result<(), Error> {
            match group {
                Group::Tag(tag) => context.region.$tag(tag).await,
                Group::LateTag(n) => context.child(n).$tag(late_tag(n)).await,
                Group::Function(target) => by_kind!(target, |f, n| f::$all(context, n), |_key| {
                    unreachable!("only functions are planned")
                }),
                Group::Child(n) => context.region.child(["a", "b"][usize::from(n)]).$all().await,
                Group::All => context.region.$all().await,
            }
        }
    };
}

change_group!(invalidate_group, invalidate_all, invalidate_tag);
change_group!(expire_group, expire_all, expire_tag);

/// Records a change. One that is dropped before its end promises nothing.
struct Changing<'a> {
    world: &'a World,
    change: usize,
    /// Its effect, and whether that reached the primary.
    outcome: (Effect, bool),
    promised: Effect,
}

impl<'a> Changing<'a> {
    fn begin(context: &'a Context, targets: Targets, promised: Effect) -> Self {
        let (world, operation, effect) = (&*context.world, context.operation, Effect::Disturbs);
        let change = world.record(|history, start| {
            let (end, reached_primary) = (At::NEVER, false);
            history.changes.push(Change {
                targets,
                effect,
                operation,
                start,
                end,
                reached_primary,
            });
            history.changes.len() - 1
        });
        Self { world, change, outcome: (effect, false), promised }
    }

    fn end(mut self, result: Result<(), Error>) {
        if !result.as_ref().is_err_and(|error| error.kind() == dogpile::ErrorKind::Closed) {
            self.outcome = (self.promised, result.is_ok());
        }
    }

    /// For a call that does not say whether it reached the primary. The checks work that out.
    fn end_unannounced(mut self) {
        self.outcome = (self.promised, true);
    }
}

impl Drop for Changing<'_> {
    fn drop(&mut self) {
        self.world.record(|history, now| {
            let change = &mut history.changes[self.change];
            (change.end, (change.effect, change.reached_primary)) = (now, self.outcome);
        });
    }
}

async fn call(context: &Context, target: Target) {
    let (reading, options) = (context.begin_read(target), context.direct_options());
    reading.returned(&by_kind!(target, |f, n| f(context, n), |key| {
        let load = || context.load(target);
        match context.world.settings.error_ttl {
            0 => context.region.try_get_or_create(key, &options, load).await,
            _ => {
                context
                    .region
                    .clone_error(Failed::clone)
                    .try_get_or_create(key, &options, load)
                    .await
            }
        }
    }));
}

async fn peek(context: &Context, target: Target) {
    let reading = context.begin_read(target);
    let value = by_kind!(target, |f, n| f::peek(context, n), |key| {
        context.region.get(key).await.ok().flatten().map(Ok)
    });
    reading.found(value.and_then(Loaded::ok).as_ref());
}

async fn call_many(context: &Context, targets: Targets) {
    let readings = Vec::from_iter(targets.iter().map(|target| context.begin_read(target)));
    let load = |keys: Vec<&'static str>| async move {
        let mut running = Vec::from_iter(keys.iter().map(|key| context.begin_source(named(key))));
        let ending = context.query().await;
        running.iter_mut().for_each(|running| running.ending = ending);
        let mut found = Vec::new();
        for (key, mut running) in keys.into_iter().zip(running) {
            if ending == Ending::Value && context.world.state().rng.random_ratio(1, 20) {
                running.ending = Ending::Absent;
            } else {
                found.push((key, running.end_as(ending)?));
            }
        }
        Ok::<_, Failed>(found)
    };
    let (keys, options) = (targets.iter().map(name), context.direct_options());
    let result = match context.world.settings.error_ttl {
        0 => context.region.try_get_or_create_many(keys, &options, load).await,
        _ => {
            context
                .region
                .clone_error(Failed::clone)
                .try_get_or_create_many(keys, &options, load)
                .await
        }
    };
    for (mut reading, target) in readings.into_iter().zip(targets.iter()) {
        match &result {
            Ok(values) => reading.found(values.get(name(target))),
            Err(Failed(source)) => reading.answer = Answer::Error(*source),
        }
    }
}

async fn refresh(context: &Context, target: Target) {
    let context = &Context { origin: Origin::Refresh, ..context.clone() };
    let changing = Changing::begin(context, target.into(), Effect::Removes);
    let result = by_kind!(target, |f, n| f::refresh(context, n), |_key| {
        unreachable!("only functions are planned")
    });
    context.world.record(|history, now| {
        let log = &mut history.regions[history.operations[context.operation].region];
        // One that began on the fallback ends as a write that the primary has missed.
        if log.is_cut_off(context.asked, now) && context.world.settings.has_entries(target) {
            log.may_fail_late(now, context.world.settings.shard(Server::Primary, key_of(target)));
        }
    });
    if result.is_ok() {
        changing.end_unannounced();
    }
}

async fn write(context: &Context, targets: Targets) {
    let context = &Context { origin: Origin::Write, ..context.clone() };
    let changing = Changing::begin(context, targets, Effect::Removes);
    let mut running = Vec::from_iter(targets.iter().map(|target| context.begin_source(target)));
    running.iter_mut().for_each(|running| running.ending = Ending::Value);
    let mut values = targets
        .iter()
        .zip(&running)
        .map(|(target, it)| (target, Value::new(&context.world, it.source)));
    let (region, options) = (&context.region, context.direct_options());
    changing.end(if running.len() > 1 {
        region.set_many(values.map(|(target, value)| (name(target), value)), &options).await
    } else {
        let (target, value) = values.next().expect("a write has a key");
        by_kind!(target, |f, n| f::save_to_cache(value, context, n), |key| {
            region.set(key, value, &options).await
        })
    });
}

async fn add(context: &Context, target: Target) {
    let context = &Context { origin: Origin::Write, ..context.clone() };
    let changing = Changing::begin(context, target.into(), Effect::Removes);
    let mut running = context.begin_source(target);
    running.ending = Ending::Value;
    let (value, options) = (Value::new(&context.world, running.source), context.direct_options());
    if context.region.add(name(target), value, &options).await.is_ok_and(|added| added) {
        changing.end(Ok(()));
    }
}

async fn invalidate(context: &Context, target: Target) {
    Changing::begin(context, target.into(), Effect::Removes).end(by_kind!(
        target,
        |f, n| f::invalidate(context, n),
        |key| context.region.invalidate(key).await
    ));
}

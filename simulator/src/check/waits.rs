//! How long calls may take.

use super::facts::Facts;
use super::{Finding, Rule};
use crate::history::{At, Effect, Ending, Read};
use crate::network::LATEST_REQUEST;
use crate::plan::{Action, LOCK, NEVER_IDLE, TIMEOUT, WAIT};
use crate::target::{Target, Targets};

/// A poll's interval and a few slow round trips.
const LONGEST_IDLE: u32 = 900;
/// A few slow round trips.
const AT_ONCE: u32 = 600;
/// How long a caller that is not polled can hold others up while it asks for a lease.
const ASKING: u32 = 1000;

pub(super) fn check(facts: &Facts<'_>, findings: &mut Vec<Finding>) {
    let history = facts.history;
    for operation in history.operations.iter().filter(|operation| operation.end == At::NEVER) {
        let text = format!("{operation:?}");
        findings.push(Finding {
            rule: Rule::IdleWait,
            target: Target::Counter,
            at: At::NEVER,
            text,
        });
    }
    for read in history.reads.iter().filter(|read| read.end.ms - read.start.ms > AT_ONCE) {
        if history.operations[read.operation].unpolled.is_some() {
            continue;
        }
        let rule = match idle_time(facts, read) {
            Some(idle) => {
                Some((Rule::IdleWait, format!("nobody loaded from {idle:?} ms on for {read:?}")))
            }
            None => queued(facts, read).then(|| (Rule::Queued, format!("{read:?}"))),
        };
        findings.extend(rule.map(|(rule, text)| Finding {
            rule,
            target: read.target,
            at: read.end,
            text,
        }));
    }
}

/// The start of a long span of the read in which it had nothing to wait for.
fn idle_time(facts: &Facts<'_>, read: &Read) -> Option<u32> {
    let history = facts.history;
    let targets = match history.operations[read.operation].action {
        Action::CallMany(targets) | Action::GetMany(targets) => targets,
        _ => read.target.into(),
    };
    let has_limit = facts.plan.settings.max_loads > 0;
    let is_awaited =
        |it: Target| targets.has(it) || (has_limit && it.shares_permits_with(read.target));
    let (targets, mut reasons) = (Targets::having(is_awaited), Vec::new());
    for source in history.sources.iter().filter(|source| targets.has(source.target)) {
        let (began, operation) = (source.began.ms, &history.operations[source.operation]);
        let unpolled = operation.unpolled.map_or(0, |(since, time)| since.ms + time);
        let stuck = if source.operation == read.operation { u32::MAX } else { began + WAIT };
        reasons.push((began, source.ended.ms.max(unpolled).min(stuck)));
    }
    for operation in &history.operations {
        let asks_for = match operation.action {
            Action::Call(target) | Action::Refresh(target) | Action::Add(target) => target.into(),
            Action::CallMany(targets) => targets,
            Action::CallUnrelated if has_limit => Target::Direct(0).into(),
            _ => Targets::default(),
        };
        if let Some((since, time)) =
            operation.unpolled.filter(|_| asks_for.with_inner().meets(targets))
        {
            // `add`, and a batch with one key granted and another not yet, hold a lease as a load does.
            let holds = matches!(
                operation.action,
                Action::CallMany(_) | Action::CallUnrelated | Action::Add(_) | Action::Refresh(_)
            );
            // So does an item's load in `depends_on`, before the history shows it.
            let holds = holds
                || (facts.plan.settings.tracks
                    && matches!(read.target, Target::Item(_) | Target::Page(_) | Target::Site(_)));
            reasons.push((since.ms, since.ms + time.min(if holds { WAIT } else { ASKING + LOCK })));
        }
    }
    for region in &history.regions {
        let own = std::ptr::eq(region, history.region_of(read.operation));
        for failure in &region.failures {
            let since = failure.at.ms.saturating_sub(TIMEOUT);
            // With a limit, it may have left a permit behind.
            if has_limit || failure.lease.is_some_and(|target| targets.has(target)) {
                reasons.push((since, failure.at.ms + LATEST_REQUEST + LOCK));
            } else if own {
                reasons.push((since, failure.at.ms));
            }
        }
    }
    reasons.push((read.end.ms, read.end.ms));
    reasons.sort_unstable();
    let mut idle_since = read.start.ms;
    for (from, to) in reasons.into_iter().take_while(|(from, _)| *from <= read.end.ms) {
        if from > idle_since + LONGEST_IDLE {
            return Some(idle_since);
        }
        idle_since = idle_since.max(to.min(read.end.ms));
    }
    None
}

/// Whether the slow read was another's follower, although the primary had a value all along.
fn queued(facts: &Facts<'_>, read: &Read) -> bool {
    let (history, sources) = (facts.history, facts.sources(read.target));
    let (region, settings) = (history.region_of(read.operation), facts.plan.settings);
    let may_be_slow = matches!(history.operations[read.operation].action, Action::CallMany(_))
        || region.is_cut_off(read.start, read.end)
        || region.closed.is_some()
        // A private value ends with its entry.
        || sources.iter().any(|(_, source)| source.is_private)
|| (read.target.is_local() && (settings.idle < NEVER_IDLE || settings.max_entries == 1))
        || (!matches!(read.target, Target::Feed(_))
            && sources.iter().any(|(_, source)| source.operation == read.operation));

    !may_be_slow
        && sources.iter().any(|(_, source)| {
            let is_soft = |effect, sent| {
                matches!(effect, Effect::Expires | Effect::ExpiresGroup) && sent && settings.stale
            };
            source.stored < read.start
                && !facts.is_half_committed(source)
                && read.start.ms + AT_ONCE < source.began.ms + settings.lifetime(read.target)
                && facts.disturbances(source, read.end).all(|it| is_soft(it.effect, it.sent))
                && !sources.iter().any(|(_, it)| it.ending == Ending::Absent && it.began < read.end)
        })
}

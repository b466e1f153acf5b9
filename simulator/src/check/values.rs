//! What calls may return.

use super::facts::{Facts, Settled};
use super::shards::is_spared;
use super::{Finding, Rule, local};
use crate::history::{Answer, At, Effect, Ending, Origin, Read, Source};
use crate::network::LATEST_REQUEST;
use crate::plan::{Action, Caller, Group, LOCK};
use crate::target::Target;

pub(super) fn check(facts: &Facts<'_>, findings: &mut Vec<Finding>) {
    let history = facts.history;
    for read in &history.reads {
        let rule = match read.answer {
            Answer::Value(value) => judge(facts, read, &history.sources[value]),

            Answer::Missing => is_left_out(facts, read).then_some((Rule::WrongValue, None)),
            Answer::Error(_) | Answer::None => None,
        };
        findings.extend(rule.map(|(rule, after)| {
            let text = format!("{read:?}, after {:?}", after.map(|settled| settled.change));
            Finding { rule, target: read.target, at: read.end, text }
        }));
    }
    let mut add =
        |rule, text| findings.push(Finding { rule, target: Target::Counter, at: At::NEVER, text });
    for (at, later) in history.increments.iter().enumerate() {
        let is_reset = |since: At| {
            let mut changes = facts.changes(Target::Counter).iter();
            changes.any(|it| it.change.start < later.end && since.ms <= it.done)
        };
        let mut clashes = history.increments[..at].iter().filter(|earlier| {
            earlier.count == later.count
                || (earlier.end < later.start && earlier.count > later.count)
        });
        if let Some(earlier) = clashes.find(|earlier| !is_reset(earlier.start.min(later.start))) {
            add(Rule::WrongValue, format!("{later:?} after {earlier:?}"));
        }
    }
    if history.panics > 0 {
        add(Rule::FailedCall, format!("{} panics", history.panics));
    }
    if history.leaked > 0 {
        add(Rule::Leak, format!("{} values outlive their entries", history.leaked));
    }
}

fn judge<'a>(
    facts: &'a Facts<'_>,
    read: &Read,
    source: &Source,
) -> Option<(Rule, Option<&'a Settled<'a>>)> {
    if source.target != read.target
        || source.ending != Ending::Value
        || is_gone(facts, read, source)
        || (source.target.is_local()
            && !facts.history.same_region(source.operation, read.operation))
        || local::has_been_idle(facts, read, source)
    {
        return Some((Rule::WrongValue, None));
    }
    let mut in_force = facts.changes(read.target).iter().filter(|it| binds(facts, it, read));
    if let Some(change) = in_force.clone().find(|change| outdates(facts, change, source)) {
        return Some((Rule::OldValue, Some(change)));
    }
    if let Some(change) = in_force.clone().find(|it| is_not_refreshed(facts, it, read, source)) {
        return Some((Rule::NotRefreshed, Some(change)));
    }
    let inner = &facts.history.sources[source.inner?];
    let change = in_force.find(|change| outdates_through(facts, change, inner, source, read))?;
    Some((Rule::OldInnerValue, Some(change)))
}

fn is_gone(facts: &Facts<'_>, read: &Read, source: &Source) -> bool {
    // An entry's life begins when it is sealed, which a background load does after its call's end.
    let sealed = facts.history.operations[source.operation].end.max(source.ended);
    read.start.ms > sealed.ms + LATEST_REQUEST + facts.plan.settings.lifetime(source.target)
}

/// Whether the change must hold for this read: at once in its own region, and within `local_ttl`
/// in any other that reaches the primary.
pub(super) fn binds(facts: &Facts<'_>, settled: &Settled<'_>, read: &Read) -> bool {
    if settled.effect == Effect::Disturbs || read.start < settled.change.end {
        return false;
    }
    let region = facts.history.region_of(read.operation);
    if facts.history.same_region(settled.change.operation, read.operation) {
        true
    } else if facts.plan.settings.has_entries(read.target) {
        read.start.ms >= settled.done + facts.host(region).local_ttl
            && (!facts.may_be_behind(region, read.start, read.end)
                || is_spared(facts, region, read.target, read.end))
    } else {
        local::has_heard(facts, settled, read)
    }
}

pub(super) fn outdates(facts: &Facts<'_>, settled: &Settled<'_>, source: &Source) -> bool {
    let change = settled.change;
    let is_earlier = match source.origin {
        Origin::Write if is_of_late_tag(facts, settled) => false,
        Origin::Load | Origin::Refresh => source.began < change.start,
        // A write that failed or was cancelled may arrive a little later.
        Origin::Write => {
            let mut own = facts.changes(source.target).iter();
            let sent = own.any(|it| {
                it.change.operation == source.operation && it.sent && it.effect == Effect::Removes
            });
            source.ended < change.start
                && (sent || source.ended.ms + LATEST_REQUEST < change.start.ms)
        }
    };
    is_earlier
        && match settled.effect {
            Effect::Removes => true,
            Effect::Expires => settled.sent && change.end < source.ended,
            Effect::ExpiresGroup | Effect::Disturbs => false,
        }
}

/// Only a load adds that tag.
fn is_of_late_tag(facts: &Facts<'_>, settled: &Settled<'_>) -> bool {
    let action = facts.history.operations[settled.change.operation].action;
    matches!(
        action,
        Action::InvalidateGroup(Group::LateTag(_)) | Action::ExpireGroup(Group::LateTag(_))
    )
}

/// Whether a call took the value for fresh after its group's expiry: nobody was refreshing it, and
/// nothing kept this caller from that.
fn is_not_refreshed(
    facts: &Facts<'_>,
    settled: &Settled<'_>,
    read: &Read,
    source: &Source,
) -> bool {
    let (history, settings, start) = (facts.history, facts.plan.settings, settled.change.start);
    let was_loaded = || {
        facts.sources(read.target).iter().any(|(_, it)| {
            let ended = history.operations[it.operation].end.max(it.ended);
            it.asked < read.end && start.ms <= ended.ms + LOCK + settings.error_ttl
        })
    };
    let is_asked_for = || {
        history.reads.iter().any(|it| {
            it.target == read.target
                && it.start < read.end
                && read.start < it.end
                && !std::ptr::eq(it, read)
        })
    };
    let may_be_held = || {
        history.regions.iter().any(|it| it.is_cut_off(At::default(), read.end))
            || history.operations.iter().any(|it| it.caller != Caller::Patient)
    };
    settled.effect == Effect::ExpiresGroup
        && history.operations[read.operation].action == Action::Call(read.target)
        && settings.max_loads == 0
        && source.origin == Origin::Load
        && source.ended < start
        && !was_loaded()
        && !is_asked_for()
        && !may_be_held()
}

/// Whether `inner` had been removed by the time of this change to the value made from it.
fn outdates_through(
    facts: &Facts<'_>,
    outer: &Settled<'_>,
    inner: &Source,
    source: &Source,
    read: &Read,
) -> bool {
    let same_region = |a, b| facts.history.same_region(a, b);
    // A region that is cut off keeps its copies, and a shared fallback takes what it makes of them.
    let region = facts.history.region_of(source.operation);
    let excused = region.is_cut_off(source.asked, source.ended)
        && facts.may_be_behind(facts.history.region_of(read.operation), read.start, read.end);
    let precedes = |first: &Settled<'_>| {
        let together = std::ptr::eq(first.change, outer.change);
        let in_turn = first.change.end < outer.change.start
            && (first.sent || same_region(first.change.operation, source.operation));
        // A value that was not stored may lag, as the copy that it was made from may.
        let is_due = source.stored < read.end || binds(facts, first, read);
        is_due
            && (together || in_turn)
            && (!excused || same_region(first.change.operation, source.operation))
    };
    let mut removals = facts.changes(inner.target).iter().filter(|it| it.effect == Effect::Removes);
    outer.effect == Effect::Removes
        && outer.change.operation != source.operation
        && removals.any(|first| precedes(first) && outdates(facts, first, inner))
}

/// Whether a batch lacks a key that no loader left out.
fn is_left_out(facts: &Facts<'_>, read: &Read) -> bool {
    let ended = |source: &Source| facts.history.operations[source.operation].end;
    let mut loads = facts.sources(read.target).iter();
    matches!(facts.history.operations[read.operation].action, Action::CallMany(_))
        && !loads.any(|(_, source)| source.ending == Ending::Absent && read.start < ended(source))
}

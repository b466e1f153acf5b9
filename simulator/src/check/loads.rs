//! Waste: every load needs a reason.

use super::facts::Facts;
use super::shards::is_spared;
use super::{Finding, Rule, local};
use crate::history::{Answer, At, Ending, Origin, Source};
use crate::network::SLOWEST_MESSAGE;
use crate::plan::{LEAD_UP, TIMEOUT, WAIT};
use crate::target::Target;

/// After this many loads have stored nothing, callers stop waiting for one another.
const FRUITLESS: usize = 2;

pub(super) fn check(facts: &Facts<'_>, findings: &mut Vec<Finding>) {
    for target in Target::ALL {
        let sources = facts.sources(target);
        for (at, (value, load)) in sources.iter().enumerate() {
            let region = facts.history.region_of(load.operation);
            let excused = load.origin != Origin::Load
                || region.closed.is_some_and(|closed| closed < load.began)
                // Its lease may have run out before it got round to loading.
                || facts.was_unpolled(load.operation, load.began);
            if excused {
                continue;
            }
            let waste = sources[..at].iter().rev().find_map(|(earlier, source)| {
                Some((waste(facts, (*earlier, source), load)?, earlier))
            });
            findings.extend(waste.map(|(rule, earlier)| {
                let text = format!("load {value} of {target:?}, although there was {earlier}");
                Finding { rule, target, at: load.began, text }
            }));
        }
    }
}

/// The rule that `load` breaks, if `earlier` should have spared it.
fn waste(facts: &Facts<'_>, (value, earlier): (usize, &Source), load: &Source) -> Option<Rule> {
    if matches!(load.target, Target::Plain(_)) {
        return local::spares_plain_load(facts, (value, earlier), load)
            .then_some(Rule::ExtraLoadInProcess);
    }
    let history = facts.history;
    let (its, own) = (history.region_of(earlier.operation), history.region_of(load.operation));
    let (is_running, is_own) =
        (load.began < earlier.ended, history.same_region(earlier.operation, load.operation));
    // A refresh or a change takes the lease from a load that has won it and not yet begun.
    let took_its_lease = load.asked < earlier.began
        && (earlier.origin == Origin::Refresh
            || (!is_own && facts.is_disturbed(load, earlier.began)));
    if took_its_lease
        || (is_running && (earlier.origin == Origin::Write || may_run_beside(facts, earlier, load)))
    {
        return None;
    }
    if is_running && earlier.origin == Origin::Load && is_own {
        return Some(Rule::ExtraLoadInProcess);
    }
    if earlier.carrier.is_some() || load.carrier.is_some() {
        return has_its_rider(facts, (value, earlier), load).then_some(Rule::ExtraLoadInProcess);
    }
    // A third load, which is judged by itself, took the lease over and has given it back.
    let was_displaced = facts.sources(load.target).iter().any(|(_, third)| {
        third.origin == Origin::Load && earlier.began < third.began && third.ended < load.began
    });
    if is_running && was_displaced {
        return None;
    }
    let is_fresh = earlier.ending == Ending::Value
        && load.began.ms + 1
            < earlier.began.ms.max(sealed(earlier)) + facts.plan.settings.surely_fresh(load.target);
    if !(is_running || is_fresh) || facts.is_disturbed(earlier, load.began) {
        return None;
    }
    let has_entries = facts.plan.settings.has_entries(load.target);
    if !(has_entries || is_running || local::is_still_kept(facts, (value, earlier), load)) {
        return None;
    }
    let is_cut_off = own.is_cut_off(load.asked, load.began);
    if is_cut_off && !is_spared(facts, own, load.target, load.began) {
        return has_copy(facts, (value, earlier), load).then_some(Rule::LostCopy);
    }
    let overtaken = facts.sources(load.target).iter().any(|(other, source)| {
        let ended = if source.ending == Ending::Absent { source.ended } else { source.stored };
        let late = if source.ending == Ending::Absent {
            history.operations[source.operation].end
        } else {
            ended
        };
        *other != value && earlier.asked < late && ended < load.began
    });
    let half_committed = facts.is_half_committed(earlier);
    let is_stored = earlier.stored < load.asked && !half_committed;
    let may_not_store = half_committed
        || (its.is_cut_off(earlier.asked, load.began)
            && !is_spared(facts, its, load.target, load.began))
        || its.closed.is_some_and(|closed| closed < load.began)
        || history.operations[earlier.operation].cancelled
        || facts.was_unpolled(earlier.operation, load.began)
        || earlier.origin == Origin::Write
        || (!is_running
            && (may_run_beside(facts, earlier, load) || took_outdated_value(facts, earlier)));
    let rule = if is_cut_off { Rule::SpreadOutage } else { Rule::ExtraLoad };
    (!overtaken && (is_stored || !may_not_store)).then_some(rule)
}

/// Whether `load` rode on an entry under which its region must still have `earlier`'s value.
fn has_its_rider(facts: &Facts<'_>, (value, earlier): (usize, &Source), load: &Source) -> bool {
    let (history, region) = (facts.history, facts.history.region_of(load.operation));
    let operation = &history.operations[earlier.operation];
    // By a load that is judged by itself.
    let is_replaced = facts.sources(load.target).iter().any(|(_, third)| {
        history.same_region(third.operation, load.operation)
            && earlier.began < third.began
            && third.began < load.began
    });
    load.carrier == Some(earlier.carrier.unwrap_or(value))
        && history.same_region(earlier.operation, load.operation)
        && local::is_still_kept(facts, (value, earlier), load)
        && earlier.ending == Ending::Value
        && operation.end.max(earlier.ended) < load.asked
        && !is_replaced
        && !lost_the_takeover(facts, earlier)
        && !operation.cancelled
        && !facts.is_disturbed(earlier, load.began)
        && !region.is_cut_off(earlier.asked, load.began)
        && region.closed.is_none()
        && !took_outdated_value(facts, earlier)
}

/// Whether a rider had a dependency that its carrier lacked, and another region had already come to
/// replace that carrier for the same reason. Only one of them gets the lease.
fn lost_the_takeover(facts: &Facts<'_>, rider: &Source) -> bool {
    let history = facts.history;
    let outgrows_carrier = |it: &Source| {
        it.plain.is_some() && it.carrier.is_some_and(|it| history.sources[it].plain.is_none())
    };
    let is_rival = |other: &Source| {
        other.carrier == rider.carrier
            && outgrows_carrier(other)
            && !history.same_region(other.operation, rider.operation)
            && other.ended < history.operations[rider.operation].end
            && rider.ended < history.operations[other.operation].end
    };
    facts.plan.settings.tracks
        && outgrows_carrier(rider)
        && facts.sources(rider.target).iter().any(|(_, other)| is_rival(other))
}

/// The earliest that its entry's life can have begun.
fn sealed(source: &Source) -> u32 {
    if source.origin == Origin::Write { source.began.ms } else { source.ended.ms }
}

/// Whether `earlier` counts as stuck, or so many loads have been fruitless that nobody waits.
fn may_run_beside(facts: &Facts<'_>, earlier: &Source, load: &Source) -> bool {
    // Its age counts from its claim, which a caller who stopped polling may have made long before.
    let claimed = if facts.was_unpolled(earlier.operation, earlier.began) {
        earlier.asked
    } else {
        earlier.began
    };
    // If it took over from a stuck load that has ended since, that has ended its flight too.
    let has_lost_its_flight = facts.sources(load.target).iter().any(|(_, stuck)| {
        stuck.began < earlier.began && (earlier.began..load.began).contains(&stuck.ended)
    });
    if load.began.ms + LEAD_UP >= claimed.ms + WAIT || has_lost_its_flight {
        return true;
    }
    let since = flight_began(facts, load).min(flight_began(facts, earlier));
    let fruitless = facts.sources(load.target).iter().filter(|(_, source)| {
        let ended = facts.history.operations[source.operation].end.max(source.ended);
        // Others learn of its end once its release has arrived.
        !std::ptr::eq(*source, earlier)
            && since.ms <= ended.ms + SLOWEST_MESSAGE
            && source.began < load.began
    });
    let changes = facts.changes(load.target).iter();
    let changes = changes.filter(|it| it.change.start < load.began && since.ms <= it.done);
    fruitless.count() + changes.count() >= FRUITLESS
}

/// Since when the load's region has had callers of its key without a break.
fn flight_began(facts: &Facts<'_>, load: &Source) -> At {
    let alike = facts.history.reads.iter().rev().filter(|read| {
        read.target == load.target && facts.history.same_region(read.operation, load.operation)
    });
    alike.fold(
        load.asked,
        |since, read| if since < read.end { since.min(read.start) } else { since },
    )
}

/// Whether a load may have found that what it took from a copy was no longer there.
fn took_outdated_value(facts: &Facts<'_>, source: &Source) -> bool {
    let Some(inner) = source.inner.map(|inner| &facts.history.sources[inner]) else { return false };
    let mut nested = facts.history.reads.iter().filter(|read| read.target == inner.target);
    let taken =
        nested.find(|read| read.operation == source.operation).map_or(At::NEVER, |it| it.end);
    let checked = At { ms: taken.ms + TIMEOUT, ..taken };
    let mut changes = facts.changes(inner.target).iter();
    inner.stored == At::NEVER
        || changes.any(|it| it.change.start.ms <= checked.ms && inner.asked.ms <= it.done)
}

/// Whether the region must still have the copy that an earlier call got.
fn has_copy(facts: &Facts<'_>, (value, earlier): (usize, &Source), load: &Source) -> bool {
    let history = facts.history;
    let region = history.region_of(load.operation);
    let mut reads = history.reads.iter().rev().filter(|read| {
        read.target == load.target
            && read.start < load.began
            && history.same_region(read.operation, load.operation)
    });
    let last = reads.find(|read| matches!(read.answer, Answer::Value(_)) && read.end < load.asked);
    let Some(read) = last.filter(|read| {
        // A write outdates the copies that were made before it returned.
        let is_after = earlier.origin != Origin::Write || earlier.ended < read.start;
        read.answer == Answer::Value(value)
            && is_after
            && !facts.was_unpolled(read.operation, read.end)
    }) else {
        return false;
    };
    let is_about = |(at, target): &(At, Target), since| {
        *target == load.target && since < *at && *at < load.began
    };
    let is_only_source = facts.sources(load.target).iter().all(|(other, source)| {
        *other == value
            || load.began <= source.began
            || history.operations[source.operation].end.max(source.ended) < earlier.asked
    });
    // The primary's word counts, unless it never had this value and has no fresh one either.
    let is_contradicted = region.answers.iter().any(|(at, target, answer)| {
        let may_be_fresh = |other: usize| {
            at.ms <= history.sources[other].stored.ms + facts.plan.settings.ttl(load.target)
        };
        is_about(&(*at, *target), earlier.asked)
            && *answer != Some(value)
            && (earlier.stored < *at || answer.is_some_and(may_be_fresh))
    });
    let may_have_lost_it = is_contradicted
        || region.notices.iter().any(|notice| is_about(notice, read.start))
        || region.primary_leases.iter().any(|lease| is_about(lease, load.asked))
        || (earlier.stored == At::NEVER && took_outdated_value(facts, earlier));
    let is_kept = local::is_still_kept(facts, (value, earlier), load);
    is_kept && is_only_source && !may_have_lost_it
}

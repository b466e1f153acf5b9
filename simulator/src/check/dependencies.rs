//! What `track_dependencies` promises.

use super::facts::{Facts, Settled};
use super::values::{binds, outdates};
use super::{Finding, Rule};
use crate::history::{Answer, Effect, Read, Source};
use crate::target::Target;

pub(super) fn check(facts: &Facts<'_>, findings: &mut Vec<Finding>) {
    for read in facts.history.reads.iter().filter(|_| facts.plan.settings.tracks) {
        let Answer::Value(value) = read.answer else { continue };
        let outer = &facts.history.sources[value];
        let change = facts.made_from(outer).find_map(|inner| {
            facts.changes(inner.target).iter().find(|it| reaches(facts, it, inner, outer, read))
        });
        findings.extend(change.map(|it| Finding {
            rule: Rule::OldDependency,
            target: read.target,
            at: read.end,
            text: format!("{read:?}, after {:?}", it.change),
        }));
    }
}

/// Whether this change to `inner` must have taken `outer` from the read.
fn reaches(
    facts: &Facts<'_>,
    settled: &Settled<'_>,
    inner: &Source,
    outer: &Source,
    read: &Read,
) -> bool {
    let history = facts.history;
    let is_own = |source: &Source| history.same_region(settled.change.operation, source.operation);
    // Another host's plain function hears of it by notice, if at all.
    let reaches_inner = is_own(inner) || !matches!(inner.target, Target::Plain(_));
    // A region that is cut off keeps its copies, and a shared fallback takes what it makes of them.
    let is_from_an_outage =
        |it: &Source| !is_own(it) && history.region_of(it.operation).is_cut_off(it.asked, it.ended);
    let excused = || {
        facts.made_from(outer).chain([outer]).any(is_from_an_outage)
            && facts.may_be_behind(history.region_of(read.operation), read.start, read.end)
    };
    settled.effect == Effect::Removes
        && reaches_inner
        && settled.change.operation != inner.operation
        && outdates(facts, settled, inner)
        && binds(facts, settled, read)
        && !excused()
}

//! What `local` values add to the other rules: `idle`, `max_entries`, and having no entry.

use super::facts::{Facts, Settled};
use crate::history::{Answer, At, Ending, Read, RegionLog, Source};
use crate::plan::Values;

/// The reads of the source's key in its region.
fn reads_of<'a>(facts: &Facts<'a>, source: &Source) -> impl Iterator<Item = &'a Read> {
    let history = facts.history;
    history.reads.iter().filter(move |read| {
        read.target == source.target && history.same_region(read.operation, source.operation)
    })
}

/// Whether the read got a value that nothing can have used for `idle`.
pub(super) fn has_been_idle(facts: &Facts<'_>, read: &Read, source: &Source) -> bool {
    let kept = facts.history.operations[source.operation].end.max(source.ended);
    let others =
        reads_of(facts, source).filter(|it| !std::ptr::eq(*it, read) && it.start < read.end);
    let last_use = || others.map(|it| it.end).fold(kept, At::max);
    source.target.is_local() && read.start.ms > last_use().ms + facts.plan.settings.idle
}

/// Whether the load's region had room for the source's value, and has used it often enough to keep it.
pub(super) fn is_still_kept(
    facts: &Facts<'_>,
    (value, source): (usize, &Source),
    load: &Source,
) -> bool {
    let (settings, region, at) =
        (facts.plan.settings, facts.history.region_of(load.operation), load.began);
    let uses = reads_of(facts, load).filter(|it| it.answer == Answer::Value(value) && it.end < at);
    let is_in_use =
        || at.ms < uses.map(|it| it.start).fold(source.ended, At::max).ms + settings.idle;
    has_room(facts, region)
        && (!source.target.is_local() || (settings.max_entries > 1 && is_in_use()))
}

fn has_room(facts: &Facts<'_>, region: &RegionLog) -> bool {
    facts.host(region).local_max_entries >= 1000 || facts.plan.settings.values == Values::Alone
}

/// Whether a plain function's region must have had a fresh value when `load` began.
pub(super) fn spares_plain_load(
    facts: &Facts<'_>,
    (value, earlier): (usize, &Source),
    load: &Source,
) -> bool {
    facts.history.same_region(earlier.operation, load.operation)
        && earlier.ending == Ending::Value
        && load.began.ms < earlier.ended.ms + facts.plan.settings.surely_fresh(load.target)
        && is_still_kept(facts, (value, earlier), load)
        && !facts.is_disturbed(earlier, load.began)
        // A later load's value is judged by itself.
        && !facts.sources(load.target).iter().any(|(_, it)| {
            facts.history.same_region(it.operation, load.operation) && (earlier.ended..load.began).contains(&it.began)
        })
}

/// Another region's change reaches a plain function by notice alone.
pub(super) fn has_heard(facts: &Facts<'_>, settled: &Settled<'_>, read: &Read) -> bool {
    let heard = &facts.history.region_of(read.operation).heard;
    heard.iter().any(|(at, operation)| *operation == settled.change.operation && *at < read.start)
}

//! What `max_loads` promises.

use super::facts::Facts;
use super::{Finding, Rule};
use crate::history::{Origin, Read, Source};
use crate::plan::{LEAD_UP, WAIT};
use crate::target::Target;

/// With equal chances, a region is passed over this often less than once in ten billion.
const MOST_PASSED_OVER: usize = 60;

pub(super) fn check(facts: &Facts<'_>, findings: &mut Vec<Finding>) {
    let (history, limit) = (facts.history, facts.plan.settings.max_loads);
    if limit == 0 {
        return;
    }
    let mut loads = Vec::from_iter(
        history.sources.iter().filter(|it| it.origin != Origin::Write && !it.is_nested(history)),
    );
    // A batch's loader is one load.
    loads.dedup_by_key(|it| (it.operation, it.ended.ms, it.began.ms));
    for (at, load) in loads.iter().enumerate() {
        let is_running = |it: &&&Source| {
            it.target.shares_permits_with(load.target)
                && load.began < it.ended
                && counts(facts, it, load)
        };
        let running = Vec::from_iter(loads[..=at].iter().filter(is_running));
        let here = running.iter().filter(|it| history.same_region(it.operation, load.operation));
        let is_shared = |it: &&&&Source| {
            facts.plan.settings.has_entries(it.target)
                && !history.region_of(it.operation).is_cut_off(it.asked, load.began)
        };
        if here.count().max(running.iter().filter(is_shared).count()) > limit {
            let text = format!("{running:#?}");
            findings.push(Finding {
                rule: Rule::Overload,
                target: load.target,
                at: load.began,
                text,
            });
        }
    }
    for read in history.reads.iter().filter(|read| is_passed_over(facts, read, &loads)) {
        let text = format!("{read:?}");
        findings.push(Finding { rule: Rule::Starved, target: read.target, at: read.end, text });
    }
}

/// Whether a running load must still have had its permit when `later` began.
fn counts(facts: &Facts<'_>, load: &Source, later: &Source) -> bool {
    let region = facts.history.region_of(load.operation);
    let is_stuck = later.began.ms + LEAD_UP >= load.began.ms + WAIT;
    !(is_stuck
        || facts.was_unpolled(load.operation, load.began)
        || region.closed.is_some_and(|at| at < later.began))
}

/// Whether other regions began many loads in a row while this read waited, and its own none.
fn is_passed_over(facts: &Facts<'_>, read: &Read, loads: &[&Source]) -> bool {
    let history = facts.history;
    let during = &loads[loads.partition_point(|it| it.began < read.start)
        ..loads.partition_point(|it| it.began < read.end)];
    let is_own = |it: &&&Source| history.same_region(it.operation, read.operation);
    let of_its_key =
        |it: &Source| it.target == read.target && read.start < it.ended && it.began < read.end;
    let alike =
        Vec::from_iter(during.iter().filter(|it| it.target.shares_permits_with(read.target)));
    alike.split(is_own).any(|run| run.len() > MOST_PASSED_OVER)
        && !matches!(read.target, Target::Direct(_))
        && history.operations[read.operation].unpolled.is_none()
        && !history.sources.iter().any(of_its_key)
}

//! Whose error a call may return, and what `error_ttl` spares the origin.

use super::facts::Facts;
use super::values::binds;
use super::{Finding, Rule};
use crate::history::{Answer, Ending, Origin, Read, Source};
use crate::plan::Action;
use crate::target::Target;

pub(super) fn check(facts: &Facts<'_>, findings: &mut Vec<Finding>) {
    for read in &facts.history.reads {
        let Answer::Error(error) = read.answer else { continue };
        let rule = judge(facts, read, &facts.history.sources[error]);
        findings.extend(rule.map(|rule| Finding {
            rule,
            target: read.target,
            at: read.end,
            text: format!("{read:?}"),
        }));
    }
    for target in Target::ALL.into_iter().filter(|_| facts.plan.settings.error_ttl > 0) {
        for [(failed, earlier), (value, load)] in facts.sources(target).array_windows() {
            if should_be_kept(facts, earlier, load) {
                let text = format!("load {value} of {target:?}, although {failed} had failed");
                findings.push(Finding {
                    rule: Rule::RepeatedFailure,
                    target,
                    at: load.began,
                    text,
                });
            }
        }
    }
}

fn judge(facts: &Facts<'_>, read: &Read, failed: &Source) -> Option<Rule> {
    let history = facts.history;
    if failed.operation == read.operation && read.start < failed.ended {
        return None;
    }
    // A batch has one error, for all its keys.
    let keys_of = |operation: usize, target: Target| match history.operations[operation].action {
        Action::CallMany(targets) => targets,
        _ => target.into(),
    };
    let keys = keys_of(read.operation, read.target).iter();
    let mut keys = keys.filter(|key| keys_of(failed.operation, failed.target).has(*key)).peekable();
    let is_kept = read.start.ms < failed.ended.ms + facts.plan.settings.error_ttl;
    if failed.ending != Ending::Failed
        || !history.same_region(failed.operation, read.operation)
        || keys.peek().is_none()
        || !(read.start < failed.ended || is_kept)
    {
        return Some(Rule::FailedCall);
    }
    // For those who waited for it, only a notice could have ended it.
    let was_kept = failed.ended < read.start;
    let has_ended = |key| {
        facts.changes(key).iter().any(|it| {
            let is_own = history.same_region(it.change.operation, read.operation);
            failed.began < it.change.start && (is_own || was_kept) && binds(facts, it, read)
        })
    };
    keys.all(has_ended).then_some(Rule::OldError)
}

/// Whether `load`, the next of its key, should have got the error of `earlier`.
fn should_be_kept(facts: &Facts<'_>, earlier: &Source, load: &Source) -> bool {
    let (history, region) = (facts.history, facts.history.region_of(load.operation));
    earlier.ending == Ending::Failed
        // The value that a failed `refresh` has left ends its error.
&& [earlier.origin, load.origin] == [Origin::Load; 2]
        && history.same_region(earlier.operation, load.operation)
        && earlier.ended < load.asked
        && load.began.ms < earlier.ended.ms + facts.plan.settings.error_ttl
        // What it was made from may have been out of date.
        && load.target.inner().is_none()
        && region.closed.is_none()
        && !region.is_cut_off(earlier.asked, load.began)
        && !facts.is_disturbed(earlier, load.began)
}

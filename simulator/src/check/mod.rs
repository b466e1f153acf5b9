//! The promises and their documented limits, as rules about a history.

mod dependencies;
mod errors;
mod facts;
mod loads;
mod local;
mod permits;
mod shards;
mod values;
mod waits;

use std::fmt;

use facts::Facts;

use crate::history::{At, History};
use crate::plan::Plan;
use crate::target::{Target, Targets};

/// How many events are shown with a violation.
const CONTEXT: usize = 30;

/// What a history can break.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rule {
    /// One load: two hosts that reach the backend loaded where one load would have done.
    ExtraLoad,
    /// One load: a region loaded a key that it was loading already.
    ExtraLoadInProcess,
    /// One load: in an outage, a region loaded a key of which it had a fresh copy.
    LostCopy,
    /// One load: a host did without the backend for a key whose shard was well while another was not.
    SpreadOutage,
    /// Nobody queues behind a refresh.
    Queued,
    /// Invalidation wins.
    OldValue,
    /// Invalidation wins, also over what a load took from another cached function.
    OldInnerValue,
    /// Invalidation wins, over a tracking function too if it reaches what that used.
    OldDependency,
    /// Invalidation wins, also over an error that `error_ttl` keeps.
    OldError,
    /// A value was served after its group's expiry, and nobody refreshed it.
    NotRefreshed,
    /// The origin's load is bounded: more loads ran at once than `max_loads`.
    Overload,
    /// The origin's load is bounded: a region loaded a key again within `error_ttl`.
    RepeatedFailure,
    /// A region queued while others took permit after permit.
    Starved,
    /// The cache never fails a call: an error or a panic that no load made.
    FailedCall,
    /// Never a wrong value: another key's, one that is gone, or a count given twice.
    WrongValue,
    /// Nobody waits for ever: a call waited while nobody was loading, or never ended.
    IdleWait,
    /// Values are freed soon after they are gone.
    Leak,
}

/// One breach of a rule.
#[derive(Debug)]
pub struct Violation {
    /// Which.
    pub rule: Rule,
    story: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.rule, self.story)
    }
}

/// A breach, and where in the history to look.
struct Finding {
    rule: Rule,
    target: Target,
    at: At,
    text: String,
}

pub(crate) fn violations(plan: &Plan, history: &History) -> Vec<Violation> {
    let facts = Facts::new(plan, history);
    let mut findings = Vec::new();
    values::check(&facts, &mut findings);
    loads::check(&facts, &mut findings);
    waits::check(&facts, &mut findings);
    dependencies::check(&facts, &mut findings);
    errors::check(&facts, &mut findings);
    permits::check(&facts, &mut findings);
    findings.sort_by_key(|finding| (finding.rule, finding.at));
    findings.dedup_by_key(|finding| finding.rule);
    findings.sort_by_key(|finding| finding.at);
    let tell = |Finding { rule, target, at, text }| {
        let near = Targets::from(target).with_inner();
        let mut lines = history.lines(|(targets, start)| targets.meets(near) && start <= at);
        lines.dedup_by(|next, line| line.ends_with("fails") && next.get(6..) == line.get(6..));
        let Plan { settings, hosts, faults, .. } = plan;
        let lines = lines[lines.len().saturating_sub(CONTEXT)..].join("\n");
        Violation { rule, story: format!("{text}\n{settings:?}\n{hosts:?}\n{faults:?}\n{lines}") }
    };
    findings.into_iter().map(tell).collect()
}

//! What several rules ask of a history: who was cut off, and when a change had done its work.

use super::shards::is_spared;
use crate::history::{At, Change, Effect, Failure, History, RegionLog, Source};
use crate::network::{LATEST_REQUEST, SLOWEST_MESSAGE};
use crate::plan::{Action, COOLDOWN, HostSettings, Plan, Server, TIMEOUT, Trouble};
use crate::target::{Target, Targets};

/// With the network well for this long, a region has replayed what it had to.
const RECOVERY: u32 = 2 * COOLDOWN + 6 * TIMEOUT;

pub(super) struct Facts<'a> {
    pub(super) plan: &'a Plan,
    pub(super) history: &'a History,
    /// By target.
    changes: Vec<Vec<Settled<'a>>>,
    sources: Vec<Vec<(usize, &'a Source)>>,
}

/// A change, and what became of it.
#[derive(Clone, Copy)]
pub(super) struct Settled<'a> {
    pub(super) change: &'a Change,
    /// What it promises.
    pub(super) effect: Effect,
    /// It is known to have reached the primary before it returned.
    pub(super) sent: bool,
    /// From this millisecond on it holds on the primary, and does nothing more.
    pub(super) done: u32,
}

impl<'a> Facts<'a> {
    pub(super) fn new(plan: &'a Plan, history: &'a History) -> Self {
        let of =
            |target| history.sources.iter().enumerate().filter(move |(_, it)| it.target == target);
        let sources = Target::ALL.map(|target| of(target).collect()).into();
        let mut facts =
            Self { plan, history, changes: vec![Vec::new(); Target::ALL.len()], sources };
        for change in &history.changes {
            let settled = facts.settle(change);
            // A replay that overflows invalidates everything.
            let may_overflow = !settled.sent && plan.settings.max_replay_keys < Target::ALL.len();
            let is_reached = |it| {
                may_overflow
                    || change.targets.has(it)
                    || change.targets.meets(plan.settings.dependencies(it))
            };
            for target in Targets::having(is_reached).iter() {
                let effect =
                    if change.targets.has(target) { settled.effect } else { Effect::Disturbs };
                facts.changes[target.index()].push(Settled { effect, ..settled });
            }
        }
        facts
    }

    fn settle(&self, change: &'a Change) -> Settled<'a> {
        let region = self.history.region_of(change.operation);
        let action = self.history.operations[change.operation].action;
        // A change whose caller has gone carries on, and may time out afterwards.
        let failed_later = self.history.operations[change.operation].cancelled
            && region
                .failures
                .iter()
                .any(|it| change.end < it.at && it.at.ms <= change.end.ms + TIMEOUT);
        let cut_off = failed_later || region.is_cut_off(change.start, change.end);
        let closed = region.closed.is_some_and(|closed| closed < change.end);
        let (effect, sent) = match action {
            Action::ExpireGroup(_)
                if change.effect != Effect::Disturbs && !self.plan.settings.stale =>
            {
                (Effect::Removes, change.reached_primary)
            }
            Action::Refresh(_) | Action::InvalidateOnEvent if closed => (Effect::Disturbs, false),
            Action::Refresh(_) | Action::InvalidateOnEvent => (change.effect, !cut_off),
            _ if change.effect == Effect::Disturbs => (change.effect, !cut_off),
            _ => (change.effect, change.reached_primary),
        };
        let done = match effect {
            _ if !sent => self.recovered(region.host, change.end.ms + LATEST_REQUEST),
            Effect::Disturbs => change.end.ms + LATEST_REQUEST,
            Effect::Removes | Effect::Expires | Effect::ExpiresGroup => change.end.ms,
        };
        Settled { change, effect, sent, done }
    }

    /// The first time after `from` by which the host has had an unbroken `RECOVERY`.
    fn recovered(&self, host: usize, from: u32) -> u32 {
        let faults =
            self.plan.faults.iter().filter(|fault| {
                fault.strikes(Server::Primary, host) && fault.trouble != Trouble::Deaf
            });
        let mut overlapping =
            faults.filter(|fault| fault.during.start < from + RECOVERY && from < fault.during.end);
        overlapping.next().map_or(from + RECOVERY, |fault| self.recovered(host, fault.during.end))
    }

    pub(super) fn changes(&self, target: Target) -> &[Settled<'a>] {
        &self.changes[target.index()]
    }

    /// With the value that each made.
    pub(super) fn sources(&self, target: Target) -> &[(usize, &'a Source)] {
        &self.sources[target.index()]
    }

    pub(super) fn host(&self, region: &RegionLog) -> HostSettings {
        self.plan.hosts[region.host]
    }

    /// Whether the region may still be serving what it could not check. A breaker that closes ends that.
    pub(super) fn may_be_behind(&self, region: &RegionLog, from: At, to: At) -> bool {
        let Some(failure) = region.last_failure(to) else { return false };
        let breaker_closed = region.seen_open.iter().any(|seen| failure < *seen && *seen < from);
        region.is_cut_off(from, to)
            || (!breaker_closed && from.ms <= failure.ms + self.host(region).local_ttl)
    }

    /// Whether anything but the source's own write may have hit its key between its call and `to`.
    pub(super) fn is_disturbed(&self, source: &Source, to: At) -> bool {
        self.disturbances(source, to).next().is_some()
    }

    pub(super) fn disturbances(
        &self,
        source: &Source,
        to: At,
    ) -> impl Iterator<Item = &Settled<'a>> {
        let since =
            if self.plan.settings.tracks { self.oldest_input(source) } else { source.asked };
        self.changes(source.target).iter().filter(move |settled| {
            let own = settled.change.operation == source.operation && settled.sent;
            !own && settled.change.start < to && since.ms <= settled.done + SLOWEST_MESSAGE
        })
    }

    /// A tracking load is no fresher than an expired value that went into it, or into its carrier.
    fn oldest_input(&self, source: &Source) -> At {
        let inputs = [source.inner, source.plain, source.carrier].into_iter().flatten();
        inputs.map(|it| self.oldest_input(&self.history.sources[it])).fold(source.asked, At::min)
    }

    /// The values and errors that went into it, at any depth.
    pub(super) fn made_from(&self, source: &Source) -> impl Iterator<Item = &'a Source> + use<'a> {
        let sources = &self.history.sources;
        let chain = std::iter::successors(source.inner, |inner| sources[*inner].inner);
        let all = chain.flat_map(|inner| [Some(inner), sources[inner].plain]).chain([source.plain]);
        all.flatten().map(|it| &sources[it])
    }

    /// Whether the source's stamps may not have been made to last as long as its entry does.
    pub(super) fn is_half_committed(&self, source: &Source) -> bool {
        let region = self.history.region_of(source.operation);
        // Those of its dependencies must also be kept alive while it runs.
        let since = if self.plan.settings.tracks { source.began } else { source.ended };
        let is_late = |it: &Failure| since < it.at && it.at.ms <= source.stored.ms + TIMEOUT;
        let may_have_assumed =
            self.plan.settings.sharding.is_some() && region.is_cut_off(source.asked, source.stored);
        (region.failures.iter().any(is_late) || may_have_assumed)
            && !is_spared(self, region, source.target, source.stored)
    }

    /// Whether the operation's caller had stopped polling it at some point before `at`.
    pub(super) fn was_unpolled(&self, operation: usize, at: At) -> bool {
        self.history.operations[operation].unpolled.is_some_and(|(since, _)| since < at)
    }
}

//! What happened in a run, as callers and the network saw it.

use std::fmt;

use dogpile::backend::Token;

use crate::plan::{Action, Caller, SHARDS, Server};
use crate::target::{Target, Targets};

/// A point in the run. Many share a millisecond, so `order` tells which came first.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct At {
    pub(crate) order: u32,
    pub(crate) ms: u32,
}

impl At {
    /// The end of whatever has not ended.
    pub(crate) const NEVER: Self = Self { order: u32::MAX, ms: u32::MAX / 2 };
}

impl fmt::Debug for At {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::NEVER { f.write_str("never") } else { write!(f, "{}ms", self.ms) }
    }
}

/// One step of the plan.
#[derive(Clone, Debug)]
pub(crate) struct Operation {
    /// Index into `History::regions`.
    pub(crate) region: usize,
    pub(crate) action: Action,
    pub(crate) caller: Caller,
    pub(crate) end: At,
    pub(crate) cancelled: bool,
    /// By target: the entry without a value that the primary showed it, if it has asked for
    /// nothing else since.
    pub(crate) carriers: [Option<usize>; Target::ALL.len()],
    /// When its caller stopped polling it, and for how long.
    pub(crate) unpolled: Option<(At, u32)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    Load,
    Refresh,
    Write,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    Value,
    /// A batch's loader left the key out.
    Absent,
    Failed,
    Panicked,
    Cancelled,
}

/// A load or a write. A value is the index of its source.
#[derive(Clone, Debug)]
pub(crate) struct Source {
    pub(crate) target: Target,
    pub(crate) origin: Origin,
    pub(crate) operation: usize,
    /// When the call that led to it began.
    pub(crate) asked: At,
    pub(crate) began: At,
    pub(crate) ended: At,
    pub(crate) ending: Ending,
    /// Its value cannot be encoded.
    pub(crate) is_private: bool,
    /// The source of the entry that the load rode on, instead of storing one.
    pub(crate) carrier: Option<usize>,
    /// The source of the value or error that it was made from.
    pub(crate) inner: Option<usize>,
    /// That of a plain function's value that it was made from too.
    pub(crate) plain: Option<usize>,
    /// When the primary stored it.
    pub(crate) stored: At,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Answer {
    Value(usize),
    Missing,
    Error(usize),
    /// The call was cancelled, or panicked.
    None,
}

/// One key of a call, a `peek` or a batch.
#[derive(Clone, Debug)]
pub(crate) struct Read {
    pub(crate) target: Target,
    pub(crate) operation: usize,
    pub(crate) start: At,
    pub(crate) end: At,
    pub(crate) answer: Answer,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Effect {
    /// Values from before it are gone.
    Removes,
    /// Loads that were under way may not store.
    Expires,
    /// Values from before it are stale, those of loads that were under way too.
    ExpiresGroup,
    /// Promises nothing, but may cost a load: an eviction, or a change that did not end.
    Disturbs,
}

#[derive(Clone, Debug)]
pub(crate) struct Change {
    pub(crate) targets: Targets,
    pub(crate) effect: Effect,
    pub(crate) operation: usize,
    pub(crate) start: At,
    pub(crate) end: At,
    /// If not, it holds in its own region, and elsewhere once it has been replayed.
    pub(crate) reached_primary: bool,
}

/// A backend operation that failed, as the region learnt of it.
#[derive(Clone, Debug)]
pub(crate) struct Failure {
    pub(crate) at: At,
    pub(crate) server: Server,
    pub(crate) shard: u16,
    /// The key whose lease it may have left behind.
    pub(crate) lease: Option<Target>,
    /// If not, it stands for the late effect of one that was.
    pub(crate) is_real: bool,
}

/// What one region, of all that a host has had, saw of its backends.
#[derive(Clone, Debug, Default)]
pub(crate) struct RegionLog {
    pub(crate) host: usize,
    pub(crate) failures: Vec<Failure>,
    /// When it began reads of the primary that succeeded, which shows that it relied on that shard then.
    pub(crate) good_reads: Vec<(At, u16)>,
    /// When the primary first told it the root region's stamp.
    pub(crate) knows_root_stamp: Option<At>,
    /// When it got an answer about a key from the primary, and the value that it got.
    pub(crate) answers: Vec<(At, Target, Option<usize>)>,
    pub(crate) seen_open: Vec<At>,
    pub(crate) notices: Vec<(At, Target)>,
    /// When it heard of an operation's write.
    pub(crate) heard: Vec<(At, usize)>,
    pub(crate) primary_leases: Vec<(At, Target)>,
    pub(crate) closed: Option<At>,
}

impl RegionLog {
    pub(crate) fn last_failure(&self, before: At) -> Option<At> {
        let earlier = &self.failures[..self.failures.partition_point(|it| it.at < before)];
        earlier.iter().rfind(|it| it.server == Server::Primary).map(|it| it.at)
    }

    /// Whether it may have been doing without some of the primary at some point of this span.
    pub(crate) fn is_cut_off(&self, from: At, to: At) -> bool {
        (0..SHARDS).any(|shard| {
            self.failures_on(shard, to).next_back().is_some_and(|failure| {
                !self
                    .good_reads
                    .iter()
                    .rev()
                    .any(|read| read.1 == shard && failure < read.0 && read.0 < from)
            })
        })
    }

    /// Of that shard of the primary.
    pub(crate) fn failures_on(
        &self,
        shard: u16,
        before: At,
    ) -> impl DoubleEndedIterator<Item = At> {
        let earlier = &self.failures[..self.failures.partition_point(|it| it.at < before)];
        earlier
            .iter()
            .filter(move |it| it.server == Server::Primary && it.shard == shard)
            .map(|it| it.at)
    }

    /// Notes that an earlier failure of this shard may take it out of use only now.
    pub(crate) fn may_fail_late(&mut self, at: At, shard: u16) {
        if self.failures_on(shard, at).next().is_some() {
            self.failures.push(Failure {
                at,
                server: Server::Primary,
                shard,
                lease: None,
                is_real: false,
            });
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Increment {
    pub(crate) start: At,
    pub(crate) end: At,
    pub(crate) count: i64,
}

#[derive(Clone, Default)]
pub(crate) struct History {
    pub(crate) regions: Vec<RegionLog>,
    pub(crate) operations: Vec<Operation>,
    pub(crate) sources: Vec<Source>,
    pub(crate) reads: Vec<Read>,
    pub(crate) changes: Vec<Change>,
    pub(crate) increments: Vec<Increment>,
    /// When the primary gave out a root stamp other than the last, or none after one.
    pub(crate) root_stamps: Vec<(At, Option<Token>)>,
    /// Panics other than those that loads were told to make.
    pub(crate) panics: u32,
    /// Values that were still alive well after the last entry was gone.
    pub(crate) leaked: isize,
}

impl Source {
    /// Whether it ran inside another load.
    pub(crate) fn is_nested(&self, history: &History) -> bool {
        let action = history.operations[self.operation].action;
        matches!(action, Action::Call(it) | Action::Refresh(it) if it != self.target)
    }
}

impl History {
    pub(crate) fn operation_count(&self) -> u64 {
        let nested = self.sources.iter().filter(|source| source.inner.is_some());
        (self.operations.len() + nested.count()) as u64
    }

    pub(crate) fn region_of(&self, operation: usize) -> &RegionLog {
        &self.regions[self.operations[operation].region]
    }

    pub(crate) fn same_region(&self, operation: usize, other: usize) -> bool {
        self.operations[operation].region == self.operations[other].region
    }

    /// The events that `wanted` picks by their keys and start, in order.
    pub(crate) fn lines(&self, wanted: impl Fn((Targets, At)) -> bool) -> Vec<String> {
        let mut lines = Vec::new();
        let mut add = |targets: Targets, at: At, region: usize, text: fmt::Arguments<'_>| {
            if wanted((targets, at)) {
                let host = self.regions[region].host;
                lines.push((at, format!("{:>6} host {host} region {region}: {text}", at.ms)));
            }
        };
        let mut add_for = |targets, at, operation: usize, text: fmt::Arguments<'_>| {
            let Operation { region, action, caller, .. } = &self.operations[operation];
            add(targets, at, *region, format_args!("{text}  <- {action:?}, {caller:?}"));
        };
        for Read { target, operation, start, end, answer } in &self.reads {
            let text = format_args!("reads {target:?} until {end:?}: {answer:?}");
            add_for((*target).into(), *start, *operation, text);
        }
        for (value, source) in self.sources.iter().enumerate() {
            let Source {
                target, origin, ended, ending, is_private, carrier, inner, stored, ..
            } = source;
            let private = if *is_private { " (private)" } else { "" };
            let text = format_args!(
                "{origin:?} {value}{private} of {target:?} on {carrier:?} from {inner:?} until {ended:?}: {ending:?}, stored {stored:?}"
            );
            add_for((*target).into(), source.began, source.operation, text);
        }
        for Change { targets, effect, operation, start, end, reached_primary } in &self.changes {
            let text =
                format_args!("{effect:?} {targets:?} until {end:?}, sent: {reached_primary}");
            add_for(*targets, *start, *operation, text);
        }
        for (region, log) in self.regions.iter().enumerate() {
            for Failure { at, server, shard, .. } in log.failures.iter().filter(|it| it.is_real) {
                add(Targets::ALL, *at, region, format_args!("shard {shard} of {server:?} fails"));
            }
            for (at, target) in &log.notices {
                add((*target).into(), *at, region, format_args!("hears of {target:?}"));
            }
            if let Some(at) = log.closed {
                add(Targets::ALL, at, region, format_args!("closes"));
            }
        }
        lines.sort();
        lines.into_iter().map(|(_, line)| line).collect()
    }
}

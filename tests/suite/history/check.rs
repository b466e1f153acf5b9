//! The promises, as rules about a history.

use std::time::Duration;

use super::workload::{Call, Effect, Event, HOSTS, History, Load};

#[derive(Debug, PartialEq)]
pub(super) enum Violation {
    WrongKey { call: String },
    OldValue { call: String, after: String },
    ExtraLoad { first: String, second: String },
}

pub(super) fn violations(history: &History) -> Vec<Violation> {
    let mut found = Vec::new();
    for call in &history.calls {
        if history.sources[call.value].key != call.key {
            found.push(Violation::WrongKey { call: format!("{call:?}") });
        }
        if let Some(event) = history.events.iter().find(|event| forbids(history, event, call)) {
            found.push(Violation::OldValue {
                call: format!("{call:?}"),
                after: format!("{event:?}"),
            });
        }
    }
    for (at, second) in history.loads.iter().enumerate() {
        let first = history.loads[..at].iter().rfind(|first| first.key == second.key);
        if let Some(first) =
            first.filter(|first| !history.events.iter().any(|event| explains(event, first, second)))
        {
            found.push(Violation::ExtraLoad {
                first: format!("{first:?}"),
                second: format!("{second:?}"),
            });
        }
    }
    found
}

/// Invalidation wins: at once on its own host, and within `local_ttl` on the others.
fn forbids(history: &History, event: &Event, call: &Call) -> bool {
    let grace = if event.host == call.host { Duration::ZERO } else { HOSTS[call.host].0 };
    let source = &history.sources[call.value];
    let read_before = source.read_at.is_some_and(|read_at| read_at < event.span.start);
    let outdated = match event.effect {
        Effect::Replaces(written) => read_before && written != Some(call.value),
        Effect::Expires => {
            read_before && source.ended_at.is_some_and(|ended_at| ended_at > event.span.end)
        }
        Effect::Disturbs => false,
    };
    outdated && event.keys.contains(&call.key) && call.start > event.span.end + grace
}

/// One load: nothing expires here, so a second needs a cause since the first was asked for.
fn explains(event: &Event, first: &Load, second: &Load) -> bool {
    let since = first.lead_up.start.min(second.lead_up.start);
    event.keys.contains(&second.key)
        && event.span.end >= since
        && event.span.start <= second.lead_up.end
}

//! Getting a permit of `max_loads`, for one call or for a batch's calls together.
//!
//! Nobody queues while holding a key: a call comes here before it claims a lease, and gives up a
//! lead that has fallen to it unless a permit is free.

use std::pin::pin;
use std::sync::Arc;

use futures_util::future::{Either, select};

use super::Caller;
use super::cache::Leader;
use super::call::Call;
use super::nesting;
use super::read::Lookup;
use crate::lease::Contention;
use crate::permits::{Permit, Request, Ticket};
use crate::telemetry::Event;

/// After this many fruitless wake-ups a call stays in the queue, or it might never be there at its turn.
const MAX_WAKEUPS: u8 = 8;

/// What a call remembers of the queue.
#[derive(Default)]
pub(super) struct Queueing {
    /// How often it has entered it.
    times: u8,
    /// The notes of a flight that it gave up, without which other processes could starve it.
    contention: Option<Box<Contention>>,
}

/// A call that would lead a flight, and has no permit.
pub(super) struct Applicant {
    pub(super) call: Box<Call>,
    pub(super) lookup: Box<Lookup>,
    pub(super) lead: Option<Leader>,
}

/// What has come of an application.
pub(super) struct Admission {
    /// It need not be repeated, since the claim names what it found.
    pub(super) lookup: Box<Lookup>,
    /// If not, the call is to serve the stale value.
    pub(super) permit: Option<Arc<Permit>>,
}

/// The limit, if this call's load would count.
fn limit(call: &Call) -> Option<usize> {
    call.policy.max_loads().filter(|_| !nesting::holds_a_permit())
}

pub(super) fn needs_permit(call: &Call) -> bool {
    limit(call).is_some()
}

fn enter(call: &Call) -> Option<Ticket> {
    let (limit, meter) = (limit(call)?, call.meter());
    let function = meter.function();
    Some(call.engine.permits.enter(Request {
        // Nothing else tells one origin's direct calls from another's.
        pool: if call.cache.name.is_some() {
            function.into()
        } else {
            format!("{function}{limit}")
        },
        limit,
        meter,
        lock: call.policy.lock(),
        wait: call.policy.wait(),
        arrived: call.arrived,
        is_shared: call.cache.has_entries,
        is_cut_off: !call.routing.is_on_primary(),
    }))
}

fn count_as_queued(call: &mut Call) {
    call.count_as(Event::Miss);
    if call.queueing.times == 0 {
        call.meter().count(Event::Queued);
    }
    call.queueing.times = call.queueing.times.saturating_add(1);
}

/// Gets one permit for them all. They queue for it only if one of them has no stale value.
pub(super) async fn admit(mut applicants: Vec<Applicant>) -> Vec<Caller> {
    let needy = applicants.iter().position(|it| it.lookup.found.is_none());
    let permit = match applicants.get(needy.unwrap_or(0)).and_then(|it| enter(&it.call)) {
        Some(ticket) => match (ticket.take_if_free().await, needy) {
            (Ok(permit), _) => Some(permit),
            (Err(_), None) => None,
            (Err(ticket), Some(needy)) => {
                applicants.iter_mut().for_each(give_up_lead);
                queue(ticket, &mut applicants[needy]).await
            }
        },
        None => None,
    };
    let (must_read_again, permit) = (permit.is_none() && needy.is_some(), permit.map(Arc::new));
    let go_on = |Applicant { call, lookup, lead }| {
        let admission = (!must_read_again).then(|| Admission { lookup, permit: permit.clone() });
        Caller { call, lead, admission }
    };
    applicants.into_iter().map(go_on).collect()
}

fn give_up_lead(Applicant { call, lead, .. }: &mut Applicant) {
    if let Some(leader) = lead.take() {
        call.queueing.contention = Some(Box::new(*leader.notes()));
        leader.disband();
    }
}

/// `None` if the key has changed or someone is loading it, so that no permit may be needed.
async fn queue(ticket: Ticket, Applicant { call, lookup, .. }: &mut Applicant) -> Option<Permit> {
    count_as_queued(call);
    if call.queueing.times > MAX_WAKEUPS {
        return Some(ticket.take().await);
    }
    let wakeup = call.engine.host.wakeups.register(call.key());
    if call.cache.flights.has(call.key()) || call.address.watches.have_changed(lookup.began) {
        return None;
    }
    match select(pin!(ticket.take()), pin!(wakeup.woken())).await {
        Either::Left((permit, _)) => Some(permit),
        Either::Right(_) => None,
    }
}

/// Those who are queued for this call's key can follow it instead.
pub(super) fn note_lead(call: &mut Call, leader: &Leader) {
    if call.policy.max_loads().is_some() {
        call.queueing.contention.take().inspect(|it| *leader.notes() = **it);
        call.engine.host.wakeups.wake(call.key().as_str());
    }
}

/// Nobody else's load can stand in for a refresh, so it waits its turn.
pub(super) async fn for_refresh(call: &mut Call) -> Option<Arc<Permit>> {
    let permit = match enter(call)?.take_if_free().await {
        Ok(permit) => permit,
        Err(ticket) => {
            count_as_queued(call);
            ticket.take().await
        }
    };
    Some(Arc::new(permit))
}

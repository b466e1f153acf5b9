//! Getting a permit of `max_loads`, for one call or for a batch's calls together.
//!
//! Nobody queues while holding a key: a call comes here before it claims a lease, and gives up a
//! lead that has fallen to it unless a permit is free.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, OptionFuture, select};

use super::cache::Leader;
use super::call::{Call, Found};
use super::read::{Lookup, look_up};
use super::{Caller, failure, nesting};
use crate::changes::Moment;
use crate::erased::AnyValue;
use crate::lease::Contention;
use crate::permits::{Permit, PoolId, Request, Ticket};
use crate::telemetry::Event;

/// Without a notice, a call in the queue looks at its key again after this long, then twice as long.
const FIRST_LOOK: Duration = Duration::from_millis(500);

/// What a call remembers of the queue.
#[derive(Default)]
pub(super) struct Queueing {
    is_counted: bool,
    /// The notes of a flight that it gave up, without which other processes could starve it.
    contention: Option<Box<Contention>>,
}

/// A call that would lead a flight, and has no permit.
pub(super) struct Applicant {
    pub(super) call: Box<Call>,
    pub(super) lookup: Box<Lookup>,
    pub(super) lead: Option<Leader>,
}

impl Applicant {
    pub(super) fn give_up_lead(&mut self) {
        if let Some(leader) = self.lead.take() {
            self.call.queueing.contention = Some(Box::new(*leader.notes()));
            leader.disband();
        }
    }
}

/// How an applicant goes on.
pub(super) enum Admission {
    /// With a permit. Its lookup need not be repeated, since the claim names what that found, unless
    /// it has a value that may have ended in the queue.
    Granted(Arc<Permit>, Option<Box<Lookup>>),
    /// With its stale value.
    Refused(Box<Found>),
    /// From the start, since it may need no permit now.
    ReadAgain,
}

/// A refresh in the background outlives the load that it is nested in, and that one's permit.
pub(super) fn needs_permit(call: &Call, has_stale: bool) -> bool {
    call.policy.max_loads().is_some()
        && ((call.flags.background && has_stale) || !nesting::holds_a_permit())
}

fn enter(call: &Call) -> Option<Ticket> {
    let (limit, meter) = (call.policy.max_loads()?, call.meter());
    let function = meter.function();
    // Nothing else tells one origin's direct calls from another's.
    let name =
        if call.cache.name.is_some() { function.into() } else { format!("{function}{limit}") };
    Some(call.engine.permits.enter(Request {
        pool: PoolId { name, limit, is_shared: call.cache.has_entries },
        meter,
        lock: call.policy.lock(),
        wait: call.policy.wait(),
        arrived: call.arrived,
        has_failed: !call.routing.is_on_primary(),
    }))
}

fn count_as_queued(call: &mut Call) {
    call.count_as(Event::Miss);
    if !std::mem::replace(&mut call.queueing.is_counted, true) {
        call.meter().count(Event::Queued);
    }
}

/// Gets one permit for them all. They queue for it only if one of them has no stale value.
pub(super) async fn admit(mut applicants: Vec<Applicant>) -> Vec<Caller> {
    let needy = applicants.iter().position(|it| it.lookup.found.is_none());
    let ticket = applicants.get(needy.unwrap_or(0)).and_then(|it| enter(&it.call));
    let mut has_queued = false;
    let permit = match (OptionFuture::from(ticket.map(Ticket::take_if_free)).await, needy) {
        (Some(Ok(permit)), _) => Some(Arc::new(permit)),
        (Some(Err(ticket)), Some(needy)) => {
            has_queued = true;
            applicants.iter_mut().for_each(Applicant::give_up_lead);
            queue(ticket, &mut applicants[needy]).await.map(Arc::new)
        }
        _ => None,
    };
    let go_on = |Applicant { call, mut lookup, lead }| {
        let admission = match &permit {
            Some(permit) => Admission::Granted(
                permit.clone(),
                Some(lookup).filter(|it| !has_queued || it.found.is_none()),
            ),
            None => match lookup.found.take().filter(|_| needy.is_none()) {
                Some(stale) => Admission::Refused(stale.into()),
                None => Admission::ReadAgain,
            },
        };
        Caller { call, lead, admission }
    };
    applicants.into_iter().map(go_on).collect()
}

/// `None` if the call turns out to need no permit.
async fn queue(ticket: Ticket, Applicant { call, lookup, .. }: &mut Applicant) -> Option<Permit> {
    count_as_queued(call);
    match select(pin!(ticket.take()), pin!(until_no_permit_needed(call, lookup.began))).await {
        Either::Left((permit, _)) => Some(permit),
        Either::Right(_) => None,
    }
}

/// Waits until the key has a value or an error, or a leader in this process.
async fn until_no_permit_needed(call: &mut Call, last_look: Moment) {
    let register = |call: &Call| call.engine.host.wakeups.register(call.key());
    let is_led = |call: &Call| call.cache.flights.is_led(call.key());
    let (mut wakeup, mut pause) = (register(call), FIRST_LOOK);
    let mut has_news = is_led(call) || call.address.watches.have_changed(last_look);
    loop {
        if !std::mem::take(&mut has_news) {
            if !wakeup.or_after(pause).await {
                pause *= 2;
            }
            wakeup = register(call);
        }
        if is_led(call) || look_up(call).await.found.is_some() || failure::is_remembered(call) {
            return;
        }
    }
}

/// Whether a load that took this long must be announced for other processes' queues, whose callers
/// wait for their keys without asking for a lease. If it was quick, their first look finds it.
pub(super) fn may_be_awaited(call: &Call, took: Duration) -> bool {
    call.policy.max_loads().is_some()
        && (took >= FIRST_LOOK / 2 || call.engine.permits.was_contended_during(took))
}

/// Ends a call that was refused a permit.
pub(super) fn defer_refresh(call: &mut Call, stale: Found, lead: Option<Leader>) -> AnyValue {
    call.meter().count(Event::DeferredRefresh);

    call.serve(stale, lead)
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
    let ticket = needs_permit(call, false).then(|| enter(call))??;
    let permit = match ticket.take_if_free().await {
        Ok(permit) => permit,
        Err(ticket) => {
            count_as_queued(call);
            ticket.take().await
        }
    };
    Some(Arc::new(permit))
}

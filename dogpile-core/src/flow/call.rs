//! The state of one call that has missed the local tier.

use std::sync::Arc;

use super::address::Address;
use super::flight::{Landing, Seat};
use super::look::Found;
use super::proof::Ticket;
use crate::backend::Key;
use crate::breaker::Tier;
use crate::codec::{Coder, Encoded, Format};
use crate::engine::Engine;
use crate::error::Error;
use crate::expiry::Age;
use crate::function::Cacheable;
use crate::local::{LocalKey, Table};
use crate::options::{Options, Policy};
use crate::region::Place;
use crate::telemetry::{Event, Meter};

/// One call, with its key built and its options settled.
pub struct Call<T> {
    pub(crate) engine: Arc<Engine>,
    pub(crate) address: Address,
    pub(crate) background: bool,
    pub(super) table: Arc<Table<T>>,
    pub(super) local_key: LocalKey,
    pub(super) policy: Policy,
    pub(super) coder: Coder<T>,
    format: Format,
    pub(super) arrived: Ticket,
    pub(super) tier: Tier,
    /// The backend has contradicted an earlier look, so copies and replicas will not do.
    pub(super) insist: bool,
    /// Held until the call waits or ends. A batch loads once none of its calls holds one.
    pub(super) busy: Option<Arc<()>>,
    counted: bool,
    waited: bool,
}

impl<T: Cacheable> Call<T> {
    pub(crate) fn new(
        place: Place<'_>,
        table: Arc<Table<T>>,
        local_key: LocalKey,
        key: Key,
        options: Options,
        coder: Coder<T>,
    ) -> Result<Box<Self>, Error> {
        let (engine, path) = (place.engine, place.path());
        let policy = place.policy(options);
        let function = match &table.name {
            Some(name) if !path.as_str().is_empty() => {
                Some(engine.names.function_stamp(path, &name.function))
            }
            _ => table.root_group.clone(),
        };
        let address = Address::new(engine, key, path, function, policy.tags());
        Ok(Box::new(Self {
            address: address.inspect_err(|error| table.meter.fault(None, error))?,
            arrived: engine.tickets.arrive(),
            engine: engine.clone(),
            background: false,
            table,
            local_key,
            policy,
            coder,
            format: place.format(),
            tier: Tier::Primary,
            insist: false,
            busy: None,
            counted: false,
            waited: false,
        }))
    }

    pub(super) fn key(&self) -> &Key {
        self.address.key()
    }

    pub(crate) fn meter(&self) -> &Arc<Meter> {
        &self.table.meter
    }

    pub(super) fn fault(&self, error: &Error) {
        self.meter().fault(Some(self.key().as_str()), error);
    }

    pub(super) fn encode(&self, value: &T) -> Result<Encoded, Error> {
        self.coder
            .encode(value, self.format, self.engine.config.limits)
            .inspect_err(|error| self.fault(error))
    }

    /// Counts the call as a hit, a stale hit or a miss: whichever comes first.
    pub(super) fn count_as(&mut self, event: Event) {
        if !std::mem::replace(&mut self.counted, true) {
            self.meter().count(event);
            if self.tier != Tier::Primary {
                self.meter().count(Event::Fallback);
            }
        }
    }

    pub(super) fn begin_waiting(&mut self) {
        self.busy = None;
        self.count_as(Event::Miss);
        if !std::mem::replace(&mut self.waited, true) {
            self.meter().count(Event::Waited);
        }
    }

    /// Ends the call with a value that it found, and passes that on to whoever waits behind it.
    pub(super) fn serve(&mut self, found: Found<T>, seat: Option<Seat<T>>) -> T {
        self.count_as(match found.age {
            Age::Stale | Age::Gone => Event::StaleServed,
            _ if found.proof.since == Ticket::NONE => Event::LocalHit,
            _ => Event::BackendHit,
        });
        if let Some(seat) = seat {
            seat.land(|| (Landing::Value(found.value.clone()), found.proof));
        }
        found.value
    }
}

//! Between a value and its entry.
//!
//! A value that is not in the backend rides on the entry that is: this process keeps it under that
//! entry's revision and stamps, as it would a decoded copy, so every invalidation reaches it.

use std::sync::atomic::Ordering::Relaxed;

use super::call::Call;
use super::offer::Offer;
use crate::codec::{Decoded, Encoded, Packed, Undecodable, Unfit};
use crate::entry::{self, Entry};
use crate::erased::AnyValue;
use crate::error::Error;
use crate::expiry::Life;
use crate::key::Token;
use crate::local::{Label, Lent, LocalCopy};
use crate::telemetry::Event;

/// What goes into a new entry.
pub(super) struct Payload {
    pub(super) id: Token,
    pub(super) encoded: Encoded,
    /// Of a value that is not in the entry.
    pub(super) weight: usize,
    /// For such a value. Hold it until a copy has been kept.
    pub(super) offer: Option<Offer>,
}

/// Makes the value what callers are to get. Returns its entry's contents, unless it is too large.
pub(super) fn pack(call: &Call, value: &mut AnyValue) -> Result<Payload, Error> {
    let id = Token::random();
    encode_or_weigh(call, value).map(|packed| match packed {
        Packed::Shared(encoded) => Payload { id, encoded, weight: 0, offer: None },
        Packed::Private { weight, .. } => {
            // A reader could not tell whether what such a value was made from has changed since.
            let may_offer = !call.address.watches.is_in_process();
            let offer = may_offer.then(|| call.cache.offers.offer(id, value, weight));
            Payload { id, encoded: Encoded::NO_VALUE, weight, offer }
        }
    })
}

/// The first half of [`pack`]. It reports whatever is amiss.
pub(super) fn encode_or_weigh(call: &Call, value: &mut AnyValue) -> Result<Packed, Error> {
    let Call { coder, format, engine, cache, .. } = call;
    let is_own = cache.is_in_default_tier || cache.is_local;
    if !is_own && call.address.watches.is_in_process() {
        report_in_process(call);
    }
    let packed = coder.pack(
        value,
        !(is_own || call.address.watches.is_in_process()),
        *format,
        engine.config.limits,
    );
    let packed = packed.map(|packed| match (packed.size(), packed) {
        (weight, Packed::Shared(encoded)) => check_fits(call, encoded)
            .map_or_else(|why| Packed::Private { weight, why: Some(why) }, Packed::Shared),
        (_, private) => private,
    });
    match &packed {
        Ok(Packed::Private { why: Some(why), .. }) => report_private(call, why),
        Ok(_) if cache.is_local && !call.tier().fits(0) => report_no_room(call),
        _ => {}
    }
    packed.map_err(Unfit::into_error).inspect_err(|error| call.fault(error))
}

/// A backend that refused it would count as failing.
fn check_fits(call: &Call, encoded: Encoded) -> Result<Encoded, Unfit> {
    let Some(to) = call.engine.failover.breaker(call.routing.route) else { return Ok(encoded) };
    let groups = &call.address.groups;
    let header = entry::header_len(groups.tags().len(), groups.keys.len());
    let max_bytes = to.backend.largest_entry(call.key()).saturating_sub(header);
    if encoded.bytes.len() <= max_bytes {
        Ok(encoded)
    } else {
        Err(Unfit::TooLargeForBackend { max_bytes })
    }
}

fn report_in_process(call: &Call) {
    if !call.cache.has_warned.swap(true, Relaxed) {
        let (region, function) = (call.meter().region(), call.meter().function());
        tracing::warn!(target: "dogpile", region, function, "a value depends on a function that is not async, so each process loads and keeps its own");
    }
}

fn report_no_room(call: &Call) {
    if !call.cache.has_warned.swap(true, Relaxed) {
        let (region, function) = (call.meter().region(), call.meter().function());
        tracing::warn!(target: "dogpile", region, function, "a `local` function is not cached, since `local_max_entries` is 0");
    }
}

fn report_private(call: &Call, cause: &Unfit) {
    let meter = call.meter();
    meter.count(Event::CodecError);
    if !call.cache.has_warned.swap(true, Relaxed) {
        tracing::warn!(
            target: "dogpile",
            region = meter.region(),
            function = meter.function(),
            r#type = call.coder.type_name,
            %cause,
            "a value cannot be shared, so each process loads and keeps its own; to share it, {}",
            cause.ways_out(),
        );
    }
}

/// For a direct write, which must be readable everywhere or fail.
pub(super) fn encode(call: &Call, value: &AnyValue) -> Result<Encoded, Error> {
    let encoded = call.coder.encode(value, call.format, call.engine.config.limits);
    // Its readers need not have its very type: `set("n", 1)` stores an `i32`.
    let encoded = encoded.and_then(|encoded| check_fits(call, Encoded { shape: None, ..encoded }));
    encoded.map_err(Unfit::into_error).inspect_err(|error| call.fault(error))
}

pub(super) fn decode(call: &Call, entry: &Entry) -> Result<Decoded, Undecodable> {
    let stored = (entry.encoding, entry.value());
    call.coder.decode(stored, entry.shape_test(call.key()), call.engine.config.limits)
}

/// The value that goes with an entry: this process's own if it has one, or else the decoded one.
pub(super) fn open(
    call: &mut Call,
    entry: &Entry,
    life: Life,
) -> Result<(AnyValue, Label), Undecodable> {
    let (revision, id) = (entry.revision(), entry.revision().value_id());
    // Before the copy, which is kept before the offer is withdrawn.
    if let Some((value, weight)) =
        id.filter(|_| entry.is_valueless()).and_then(|id| call.cache.offers.find(id))
    {
        return Ok((value, Label::new(entry, life, weight)));
    }
    let of_copy = |copy: &LocalCopy, value: &Lent<'_>| {
        (id.is_some() && copy.revision().value_id() == id && call.now() < copy.life().gone_at)
            .then(|| (value.to_value(), copy.label_under(revision, life)))
    };
    if let Some(own) = call.with_copy(of_copy) {
        return Ok(own);
    }
    if entry.is_valueless() || call.cache.is_local || call.of_other_type == Some(revision) {
        return Err(Undecodable::OtherType);
    }
    let usable = |it: Decoded| (it.is_exact || call.flags.is_lenient).then_some(it);
    let decoded = decode(call, entry).and_then(|it| usable(it).ok_or(Undecodable::OtherType));
    let Decoded { value, is_exact } = decoded.inspect_err(|why| {
        call.fault(&why.into_error());
        call.of_other_type = (*why == Undecodable::OtherType).then_some(revision);
    })?;
    Ok((value, Label { is_exact, ..Label::new(entry, life, 0) }))
}

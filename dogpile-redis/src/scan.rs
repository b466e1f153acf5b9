//! Listing keys, one primary after another.

use dogpile_core::__private::Budget;
use dogpile_core::Error;
use dogpile_core::backend::{Cursor, Key};
use fred::types::Value;

use crate::command::{self, Command, text};
use crate::deployment::Deployment;
use crate::error;
use crate::router::Router;

/// A cursor's part is the first slot of the primary that is being scanned.
pub(crate) async fn page(
    router: &Router,
    prefix: &str,
    from: Cursor,
) -> Result<(Vec<Key>, Option<Cursor>), Error> {
    let deployment = router.deployment();
    let slot = u16::try_from(from.part).unwrap_or(u16::MAX);
    router.discovery.find_owner(slot, &mut Budget::new(deployment.config.timeout)).await?;
    let escape =
        |c| matches!(c, '*' | '?' | '[' | ']' | '\\').then_some('\\').into_iter().chain([c]);
    let pattern: String = prefix.chars().flat_map(escape).chain(['*']).collect();
    let arguments =
        vec![text(from.position), text("MATCH"), text(pattern), text("COUNT"), text(1000)];
    let reply =
        command::items("SCAN", router.send(slot, &Command::Plain("SCAN", arguments)).await?, 2)?;
    let (Some(position), Value::Array(keys)) = (reply[0].as_u64(), &reply[1]) else {
        return Err(error::unexpected("SCAN"));
    };
    let keys = keys.iter().filter_map(Value::as_str).map(|key| Key::from(&*key)).collect();
    let next_primary = || {
        deployment
            .topology
            .primaries()
            .into_iter()
            .map(|(first, _)| first)
            .find(|first| *first > slot)
    };
    let next = match position {
        0 => next_primary().map(|first| Cursor { part: first.into(), position: 0 }),
        _ => Some(Cursor { position, ..from }),
    };
    Ok((keys, next))
}

/// SCAN counts with the bits of its cursor reversed. A cluster's node may keep a slot in them, so
/// there only whole nodes count.
pub(crate) fn progress(deployment: &Deployment, at: Cursor) -> f64 {
    if !deployment.is_cluster() {
        return at.position.reverse_bits() as f64 / u64::MAX as f64;
    }
    let primaries = deployment.topology.primaries();
    let done = primaries.iter().filter(|(first, _)| usize::from(*first) < at.part).count();
    done as f64 / primaries.len().max(1) as f64
}

//! Keeps large entries out of Lua, which hashes and copies every argument while Redis waits.
//!
//! Such an entry is first stored under a key of its own, and its commit renames that.

use std::time::{Duration, Instant};

use dogpile_core::backend::{Commit, Holder};
use dogpile_core::{Error, ErrorKind};
use fred::types::Value;

use crate::command::{Command, millis, text};
use crate::deployment::Layout;
use crate::router::Router;

/// Below this, the round trip would cost more than it saves.
const LARGE: usize = 128 << 10;

/// For this long after a renaming has failed, as when the ACL denies it, nothing is staged.
const PAUSE: Duration = Duration::from_secs(60);

/// What the entry's key is followed by.
pub(crate) fn ending(holder: &Holder) -> String {
    format!(":staged:{}", holder.token)
}

/// Whether the commit's entry has been staged.
pub(crate) async fn stage(
    router: &Router,
    Commit { holder, record, .. }: &Commit,
) -> Result<bool, Error> {
    let Some(record) = record.as_ref().filter(|it| it.bytes.len() >= LARGE) else {
        return Ok(false);
    };
    let deployment = router.deployment();
    // A proxy may put the two keys on different shards.
    let can_rename = matches!(deployment.layout(), Layout::Single | Layout::Cluster);
    if !can_rename || deployment.rename_failed.lock().is_some_and(|at| at.elapsed() < PAUSE) {
        return Ok(false);
    }
    let key = text(format_args!("{}{}", holder.key, ending(holder)));
    let keep = millis((4 * deployment.config.timeout).max(Duration::from_secs(5)));
    let set =
        Command::Plain("SET", vec![key, Value::Bytes(record.bytes.clone()), text("PX"), keep]);
    match Box::pin(router.send(deployment.slot(&holder.key), &set)).await {
        Ok(_) => Ok(true),
        // A full Redis can still say that the commit is refused.
        Err(error) if error.kind() == ErrorKind::Rejected => Ok(false),
        Err(error) => Err(error),
    }
}

pub(crate) fn pause(router: &Router) {
    *router.deployment().rename_failed.lock() = Some(Instant::now());
}

//! Keeps large entries out of Lua, which hashes and copies every argument while Redis waits.
//!
//! Such an entry is first stored under a key of its own, and its commit renames that. Only a batch
//! of commits stages its entries, since its weight then bounds the bytes that Redis holds twice.

use std::time::{Duration, Instant};

use dogpile_core::backend::{Commit, Holder};
use dogpile_core::{Error, ErrorKind};
use fred::types::Value;

use crate::command::{Command, millis, text};
use crate::deployment::Layout;
use crate::router::Router;

/// Below this, the round trip would cost more than it saves.
const LARGE: usize = 128 << 10;

/// For this long after it has failed, as when the ACL denies RENAME, nothing is staged.
const PAUSE: Duration = Duration::from_secs(60);

/// What the entry's key is followed by.
pub(crate) fn ending(holder: &Holder) -> String {
    format!(":staged:{}", holder.token)
}

pub(crate) fn is_worthwhile(router: &Router, commit: &Commit) -> bool {
    let deployment = router.deployment();
    commit.record.as_ref().is_some_and(|it| it.bytes.len() >= LARGE)
        // Nowhere else are commits batched.
        && deployment.layout() == Layout::Single
        && deployment.staging_failed.lock().is_none_or(|at| at.elapsed() >= PAUSE)
}

/// False if Redis refused. A full one can still say whether the commit is refused too.
pub(crate) async fn stage(
    router: &Router,
    Commit { holder, record, .. }: &Commit,
) -> Result<bool, Error> {
    let Some(record) = record else { return Ok(false) };
    let key = text(format_args!("{}{}", holder.key, ending(holder)));
    let keep = millis((4 * router.deployment().config.timeout).max(Duration::from_secs(5)));
    let set =
        Command::Plain("SET", vec![key, Value::Bytes(record.bytes.clone()), text("PX"), keep]);
    match router.send(0, &set).await {
        Err(error) if error.kind() == ErrorKind::Rejected => {
            pause(router);
            Ok(false)
        }
        result => result.map(|_| true),
    }
}

pub(crate) fn pause(router: &Router) {
    *router.deployment().staging_failed.lock() = Some(Instant::now());
}

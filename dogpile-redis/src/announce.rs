//! Sends the notices that a script could not.
//!
//! Some services let a script publish only in its own slot, and behind a proxy a script's PUBLISH
//! may stay on a shard where nobody listens.

use std::fmt::{self, Display};
use std::time::{Duration, Instant};

use dogpile_core::ErrorKind;
use dogpile_core::backend::{Key, Token};
use fred::types::Value;
use futures_util::future::join_all;

use crate::command::{self, Command, text};
use crate::deployment::Layout;
use crate::router::Router;

/// For this long after a refusal, no more are tried.
const PAUSE: Duration = Duration::from_secs(1);
/// What a script's reply starts with if it has notices to hand back.
const HANDED_BACK: i64 = -1;

/// The channel to give a script. If it is empty, the script hands all notices back.
pub(crate) fn channel_for_script(router: &Router, key: &Key) -> impl Display {
    let deployment = router.deployment();
    fmt::from_fn(|f| match deployment.layout() {
        Layout::Proxy(_) => Ok(()),
        _ => deployment.channel(key.prefix()).fmt(f),
    })
}

/// The script's own reply, once any notices that came with it have been sent.
pub(crate) async fn take_from(router: &Router, reply: Value) -> Value {
    let Value::Array(items) = &reply else { return reply };
    let [Value::Integer(HANDED_BACK), own, Value::Array(notices)] = &items[..] else {
        return reply;
    };
    let notices = notices.iter().filter_map(command::notice);
    join_all(notices.map(|(key, origin)| async move { send(router, &key.into(), origin).await }))
        .await;
    own.clone()
}

/// A notice only saves time, so a failure fails nothing.
pub(crate) async fn send(router: &Router, key: &Key, origin: Token) {
    let deployment = router.deployment();
    let channel = deployment.channel(key.prefix()).to_string();
    if deployment.publish_refused.lock().get(&channel).is_some_and(|at| at.elapsed() < PAUSE) {
        return;
    }
    let words = vec![text(&channel), text(format_args!("{origin}{key}"))];
    let sent = router.send(deployment.slot(key), &Command::Plain("PUBLISH", words)).await;
    if let Some(error) = sent.err().filter(|error| error.kind() == ErrorKind::Rejected) {
        deployment.publish_refused.lock().insert(channel, Instant::now());
        deployment.warn_of_no_notices(&error);
    }
}

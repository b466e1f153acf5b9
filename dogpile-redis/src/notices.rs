//! One subscription per key prefix, kept alive on the housekeeper.

use std::sync::{Arc, Weak};
use std::time::Duration;

use dogpile_core::__private::housekeeper;
use dogpile_core::backend::{Listener, Token};
use dogpile_core::{Error, ErrorKind};
use foldhash::HashMap;
use fred::interfaces::{EventInterface, PubsubInterface};
use fred::types::{Message, Value};
use futures_util::future::join;
use parking_lot::Mutex;
use rand::seq::IndexedRandom;
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep, timeout};

use crate::client::Client;
use crate::config::Role;
use crate::link::Link;
use crate::{error, replicas};

const PING_INTERVAL: Duration = Duration::from_millis(500);
/// How often a user who may not subscribe tries again.
const DENIED_INTERVAL: Duration = Duration::from_secs(10);
/// Notices that may wait to be read before some are dropped.
const BACKLOG: usize = 2048;

type Listeners = Arc<Mutex<Vec<Listener>>>;

struct Subscription {
    listeners: Listeners,
    task: AbortHandle,
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.task.abort();
    }
}

#[derive(Default)]
pub(crate) struct Subscriptions(Mutex<HashMap<Arc<str>, Subscription>>);

impl Subscriptions {
    pub(crate) fn add(&self, client: &Arc<Client>, prefix: &str, listener: Listener) {
        let mut all = self.0.lock();
        if let Some(subscription) = all.get(prefix) {
            subscription.listeners.lock().push(listener);
        } else if let Some(runtime) = housekeeper() {
            let (client, prefix) = (Arc::downgrade(client), Arc::<str>::from(prefix));
            let listeners = Arc::new(Mutex::new(vec![listener]));
            let both = join(
                subscribe(client.clone(), prefix.clone(), listeners.clone()),
                replicas::beat(client, prefix.clone()),
            );
            all.insert(
                prefix,
                Subscription { listeners, task: runtime.spawn(both).abort_handle() },
            );
        }
    }

    /// Ends the subscriptions that no region listens to. True if any is left.
    pub(crate) fn prune(&self) -> bool {
        let mut all = self.0.lock();
        all.retain(|_, subscription| {
            let mut listeners = subscription.listeners.lock();
            listeners.retain(|listener| !listener.is_closed());
            !listeners.is_empty()
        });
        !all.is_empty()
    }
}

async fn subscribe(weak: Weak<Client>, prefix: Arc<str>, listeners: Listeners) {
    let (mut failures, mut warned) = (0_u32, false);
    while let Some(client) = weak.upgrade() {
        client.subscriptions.prune();
        let opened = open(&client, &prefix).await;
        failures = if opened.is_ok() { 0 } else { failures.saturating_add(1) };
        let mut pause = client.config.backoff(failures);
        drop(client);
        match opened {
            Ok((link, messages)) => {
                listeners.lock().iter().for_each(Listener::missed);
                tokio::select! {
                    () = deliver(messages, &listeners) => {}
                    () = keep_checking(&weak, &link) => {}
                }
            }
            Err(error) if error.kind() == ErrorKind::Rejected => {
                pause = DENIED_INTERVAL;
                if !std::mem::replace(&mut warned, true) {
                    tracing::warn!(target: "dogpile", %error, "no notices: waiters poll, and copies last their `local_ttl`");
                }
            }
            Err(_) => {}
        }
        sleep(pause).await;
    }
}

async fn open(client: &Arc<Client>, prefix: &str) -> Result<(Link, Receiver<Message>), Error> {
    let Client { config, topology, .. } = &**client;
    let first = topology.find_owner(client, 0, Instant::now() + config.connect_timeout).await?;
    // A cluster passes every message to every node.
    let address =
        topology.primaries().choose(&mut rand::rng()).map_or(first, |(_, address)| address.clone());
    let mut fred = config.fred(Role::Primary, &address);
    fred.with_performance_config(|performance| performance.broadcast_channel_capacity = BACKLOG);
    let link = Link::open(fred, address, config.connect_timeout, config.timeout).await?;
    let messages = link.client.message_rx();
    let sent = timeout(config.timeout, link.client.subscribe(client.channel(prefix))).await;
    let sent = sent.map_err(|_| error::timeout(&link.address))?;
    sent.map_err(|cause| error::unreachable(&link.address, cause.details()))?;
    ping(&link).await?;
    Ok((link, messages))
}

/// fred neither waits for SUBSCRIBE's reply nor reports a refusal. But only a connection that is
/// subscribed answers PING with an array.
async fn ping(link: &Link) -> Result<(), Error> {
    match link.ask("PING", Vec::new()).await? {
        Value::Array(_) => Ok(()),
        _ => Err(Error::new(
            ErrorKind::Rejected,
            format_args!("Redis at {} refused SUBSCRIBE", link.address),
        )),
    }
}

async fn keep_checking(client: &Weak<Client>, link: &Link) {
    let wanted =
        |client: Arc<Client>| client.subscriptions.prune() && client.topology.has(&link.address);
    while client.upgrade().is_some_and(wanted) && ping(link).await.is_ok() {
        sleep(PING_INTERVAL).await;
    }
}

/// A notice is its origin's token, then the key.
async fn deliver(mut messages: Receiver<Message>, listeners: &Listeners) {
    loop {
        match messages.recv().await {
            Ok(message) => {
                let parts = message.value.as_bytes().and_then(|notice| notice.split_at_checked(16));
                if let Some((Some(origin), Ok(key))) =
                    parts.map(|(origin, key)| (Token::parse(origin), str::from_utf8(key)))
                {
                    listeners.lock().iter().for_each(|listener| listener.changed(key, origin));
                }
            }
            Err(RecvError::Lagged(_)) => listeners.lock().iter().for_each(Listener::missed),
            Err(RecvError::Closed) => return,
        }
    }
}

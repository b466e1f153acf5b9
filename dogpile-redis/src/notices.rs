//! One subscription per key prefix, kept alive on the housekeeper.

use std::sync::{Arc, Weak};
use std::time::Duration;

use dogpile_core::__private::{Budget, housekeeper, random};
use dogpile_core::backend::Listener;
use dogpile_core::{Error, ErrorKind};
use foldhash::HashMap;
use fred::interfaces::{EventInterface, PubsubInterface};
use fred::types::{Builder, Message, Value};
use futures_util::FutureExt;
use futures_util::future::join;
use parking_lot::Mutex;
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;
use tokio::task::AbortHandle;
use tokio::task::coop::unconstrained;
use tokio::time::{sleep, timeout};

use crate::command;
use crate::config::Role;
use crate::connection::Connection;
use crate::deployment::Deployment;
use crate::discovery::Discovery;
use crate::error;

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
    /// If the prefix is new, `alongside` runs for as long as its subscription lasts.
    pub(crate) fn add(
        self: &Arc<Self>,
        discovery: &Arc<Discovery>,
        prefix: &str,
        listener: Listener,
        alongside: impl Future<Output = ()> + Send + 'static,
    ) {
        let mut all = self.0.lock();
        if let Some(subscription) = all.get(prefix) {
            subscription.listeners.lock().push(listener);
        } else if let Some(runtime) = housekeeper() {
            let (prefix, listeners) =
                (Arc::<str>::from(prefix), Arc::new(Mutex::new(vec![listener])));
            let subscribe = subscribe(
                Arc::downgrade(self),
                discovery.clone(),
                prefix.clone(),
                listeners.clone(),
            );
            let task = runtime.spawn(join(subscribe, alongside)).abort_handle();
            all.insert(prefix, Subscription { listeners, task });
        }
    }

    pub(crate) fn any_prefix(&self) -> Option<Arc<str>> {
        self.0.lock().keys().next().cloned()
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

async fn subscribe(
    all: Weak<Subscriptions>,
    discovery: Arc<Discovery>,
    prefix: Arc<str>,
    listeners: Listeners,
) {
    let deployment @ Deployment { config, topology, .. } = &*discovery.deployment;
    let is_wanted = || all.upgrade().is_some_and(|all| all.prune());
    let mut failures = 0_u32;
    while is_wanted() {
        let opened = open(&discovery, &prefix).await;
        failures = if opened.is_ok() { 0 } else { failures.saturating_add(1) };
        let mut pause = config.backoff(failures);
        match opened {
            Ok(first) => {
                listeners.lock().iter().for_each(Listener::missed);
                let mut next = Some(first);
                while let Some((connection, mut messages)) = next.take() {
                    let is_of_use = || is_wanted() && topology.has(&connection.address);
                    tokio::select! {
                        () = deliver(&mut messages, &listeners) => {}
                        () = keep_checking(&connection, is_of_use) => {}
                        opened = successor(&connection, &discovery, &prefix) => next = Some(opened),
                    }
                    if let Some((successor, _)) = &next {
                        // On one node, all that was sent before it subscribed comes before this answer.
                        if ping(&connection).await.is_err()
                            || successor.address != connection.address
                        {
                            listeners.lock().iter().for_each(Listener::missed);
                        }
                        unconstrained(deliver(&mut messages, &listeners)).now_or_never();
                    }
                }
            }
            Err(error) if error.kind() == ErrorKind::Rejected => {
                pause = DENIED_INTERVAL;
                deployment.warn_of_no_notices(&error);
            }
            Err(_) => {}
        }
        sleep(pause).await;
    }
}

async fn open(
    discovery: &Discovery,
    prefix: &str,
) -> Result<(Connection, Receiver<Message>), Error> {
    let deployment @ Deployment { config, topology, .. } = &*discovery.deployment;
    let first = discovery.find_owner(0, &mut Budget::new(config.connect_timeout)).await?;
    // A cluster passes every message to every node.
    let any = topology.primaries().into_iter().min_by_key(|_| random::<u64>());
    let address = any.map_or(first, |(_, address)| address);
    let with_backlog = |fred: &mut Builder| {
        fred.with_performance_config(|it| it.broadcast_channel_capacity = BACKLOG);
    };
    let connection = Connection::open(config, Role::Primary, address, with_backlog).await?;
    let messages = connection.client.message_rx();
    let sent = timeout(
        config.timeout,
        connection.client.subscribe(deployment.channel(prefix).to_string()),
    )
    .await;
    let sent = sent.map_err(|_| error::timeout(&connection.address))?;
    sent.map_err(|cause| error::unreachable(&connection.address, cause.details()))?;
    ping(&connection).await?;
    Ok((connection, messages))
}

/// A subscriber cannot log in again, so another takes over before its password runs out.
async fn successor(
    of: &Connection,
    discovery: &Discovery,
    prefix: &str,
) -> (Connection, Receiver<Message>) {
    loop {
        sleep(PING_INTERVAL).await;
        if of.needs_new_password()
            && let Ok(opened) = open(discovery, prefix).await
        {
            return opened;
        }
    }
}

/// fred neither waits for SUBSCRIBE's reply nor reports a refusal. But only a connection that is
/// subscribed answers PING with an array.
async fn ping(connection: &Connection) -> Result<(), Error> {
    match connection.ask("PING", Vec::new()).await? {
        Value::Array(_) => Ok(()),
        _ => Err(Error::new(
            ErrorKind::Rejected,
            format_args!("Redis at {} refused SUBSCRIBE", connection.address),
        )),
    }
}

async fn keep_checking(connection: &Connection, is_wanted: impl Fn() -> bool) {
    while is_wanted() && ping(connection).await.is_ok() {
        sleep(PING_INTERVAL).await;
    }
}

async fn deliver(messages: &mut Receiver<Message>, listeners: &Listeners) {
    loop {
        match messages.recv().await {
            Ok(message) => {
                if let Some((key, origin)) = command::notice(&message.value) {
                    listeners.lock().iter().for_each(|listener| listener.changed(key, origin));
                }
            }
            Err(RecvError::Lagged(_)) => listeners.lock().iter().for_each(Listener::missed),
            Err(RecvError::Closed) => return,
        }
    }
}

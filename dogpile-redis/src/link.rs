//! One connection. It is never repaired: after a timeout or a break it is dropped, with everything
//! queued on it, and another is made.

use std::future::pending;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{LazyLock, OnceLock};
use std::time::Duration;

use dogpile_core::Error;
use fred::clients::Client;
use fred::error::Error as FredError;
use fred::interfaces::{ClientLike, KeysInterface};
use fred::types::{Builder, ClusterHash, ConnectHandle, CustomCommand, Value};
use tokio::sync::{Semaphore, SemaphorePermit, watch};
use tokio::task::AbortHandle;
use tokio::time::{Instant, timeout, timeout_at};

use crate::command::{self, Command};
use crate::config::Address;
use crate::error::{self, Failure};

/// Commands beyond this wait outside fred, where dropping one cancels it.
const MAX_IN_FLIGHT: usize = 1024;

/// A command sets its timer only if it is still waiting at a tick. Setting one wakes the runtime's
/// driver, which costs extra system calls on every command.
const TICK: Duration = Duration::from_millis(200);

/// A server's clock, as microseconds to add to our monotonic one.
#[derive(Default)]
pub(crate) struct ServerClock(AtomicI64);

fn local_micros() -> i64 {
    static START: LazyLock<std::time::Instant> = LazyLock::new(std::time::Instant::now);
    START.elapsed().as_micros() as i64
}

impl ServerClock {
    pub(crate) fn now(&self) -> Duration {
        Duration::from_micros(
            local_micros().saturating_add(self.0.load(Relaxed)).try_into().unwrap_or(0),
        )
    }

    pub(crate) fn is_set(&self) -> bool {
        self.0.load(Relaxed) != 0
    }

    /// The server read its time somewhere between `sent` and `received`. Moving only as far as
    /// that requires keeps one slow reply from spoiling a good estimate.
    pub(crate) fn adjust(&self, Reading { server, sent, received }: Reading) {
        let (least, most) = (server.saturating_sub(received), server.saturating_sub(sent));
        self.0.store(self.0.load(Relaxed).clamp(least, most), Relaxed);
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Reading {
    server: i64,
    sent: i64,
    received: i64,
}

pub(crate) struct Link {
    pub(crate) address: Address,
    pub(crate) client: Client,
    task: AbortHandle,
    /// Why fred's task ended, once it has. Also changes every `TICK`.
    ended: watch::Receiver<Option<Error>>,
    /// Why we dropped it.
    killed: OnceLock<Error>,
    in_flight: Semaphore,
    clock: ServerClock,
    timeout: Duration,
}

impl Link {
    pub(crate) async fn open(
        fred: Builder,
        address: Address,
        connect_timeout: Duration,
        timeout: Duration,
    ) -> Result<Self, Error> {
        let client = fred.build().map_err(|cause| error::unreachable(&address, cause.details()))?;
        let task = client.connect();
        let (end, ended) = watch::channel(None);
        let link = Self {
            address,
            client,
            task: task.abort_handle(),
            ended,
            killed: OnceLock::new(),
            in_flight: Semaphore::new(MAX_IN_FLIGHT),
            clock: ServerClock::default(),
            timeout,
        };
        tokio::spawn(supervise(task, link.address.clone(), end));
        // The command waits for the connection.
        let ping = link
            .send(&Command::Plain("PING", Vec::new()), false, Instant::now() + connect_timeout)
            .await;
        match ping {
            Ok(_) => Ok(link),
            Err(failure) => Err(failure.into_error(&link.address)),
        }
    }

    pub(crate) fn is_alive(&self) -> bool {
        self.killed.get().is_none() && !self.task.is_finished()
    }

    pub(crate) fn close(&self) {
        self.kill(self.closed());
    }

    fn kill(&self, why: Error) {
        let _ = self.killed.set(why);
        self.in_flight.close();
        self.task.abort();
    }

    /// Waits for room on the connection, and adds that time to `deadline`. The wait has an end,
    /// since those who hold the room may be futures that nobody polls.
    pub(crate) async fn admit(&self, deadline: &mut Instant) -> Option<SemaphorePermit<'_>> {
        if let Ok(permit) = self.in_flight.try_acquire() {
            return Some(permit);
        }
        let started = Instant::now();
        let permit = Box::pin(timeout_at(started + self.timeout, self.in_flight.acquire())).await;
        *deadline += started.elapsed();
        permit.ok()?.ok()
    }

    /// Waits for the deadline, or for fred's task to end: a command that is queued just then is
    /// never answered.
    async fn give_up(&self, deadline: Instant) -> Failure {
        let (started, mut ended) = (Instant::now(), self.ended.clone());
        if ended.borrow_and_update().is_none() && deadline > started + 2 * TICK {
            let _ = ended.changed().await;
        }
        match Box::pin(timeout_at(deadline, ended.wait_for(Option::is_some))).await {
            Ok(cause) => {
                let cause = self.killed.get().cloned().or_else(|| cause.ok()?.clone());
                Failure::Broken(cause.unwrap_or_else(|| self.closed()))
            }
            // A command that had used up its time elsewhere says nothing about this connection.
            Err(_) if started.elapsed() < self.timeout / 2 => {
                Failure::Refused(error::timeout(&self.address))
            }
            Err(_) => Failure::Broken(error::timeout(&self.address)),
        }
    }

    fn closed(&self) -> Error {
        error::unreachable(&self.address, "the connection was closed")
    }

    /// `TIME`, which doubles as the health check.
    pub(crate) async fn read_time(&self) -> Result<Reading, Error> {
        let sent = local_micros();
        let reply = self.ask("TIME", Vec::new()).await?;
        let received = local_micros();
        let parts = command::items("TIME", reply, 2)?;
        let micros = || parts[0].as_i64()?.checked_mul(1_000_000)?.checked_add(parts[1].as_i64()?);
        let reading =
            Reading { server: micros().ok_or_else(|| error::unexpected("TIME"))?, sent, received };
        self.clock.adjust(reading);
        Ok(reading)
    }

    pub(crate) async fn ask(
        &self,
        name: &'static str,
        arguments: Vec<Value>,
    ) -> Result<Value, Error> {
        let reply =
            self.send(&Command::Plain(name, arguments), false, Instant::now() + self.timeout).await;
        reply.map_err(|failure| failure.into_error(&self.address))
    }

    /// `asking` is for a command that a Cluster node has sent here with `ASK`.
    pub(crate) async fn send(
        &self,
        command: &Command,
        asking: bool,
        deadline: Instant,
    ) -> Result<Value, Failure> {
        let exchange = async {
            let reply = match command {
                // The commonest command does not pay for the size of the others' futures.
                Command::Read(keys) if !asking => self.client.mget(keys.clone()).await,
                _ => Box::pin(self.send_any(command, asking, deadline)).await,
            };
            match reply {
                // fred dropped the command because its task is ending, and only that knows why.
                Err(cause) if cause.is_canceled() || cause.details() == "channel closed" => {
                    pending().await
                }
                reply => reply.map_err(|cause| Failure::new(&cause, &self.address)),
            }
        };
        let reply = tokio::select! {
            biased;
            reply = exchange => reply,
            failure = self.give_up(deadline) => Err(failure),
        };
        if let Err(Failure::Broken(why)) = &reply {
            self.kill(why.clone());
        }
        reply
    }

    async fn send_any(
        &self,
        command: &Command,
        asking: bool,
        deadline: Instant,
    ) -> Result<Value, FredError> {
        let attempt = async |body| {
            if !asking {
                return self.dispatch(&self.client, command, deadline, body).await;
            }
            // A pipeline is written in one piece, so nothing gets between the two.
            let pipeline = self.client.pipeline();
            pipeline.custom::<Value, Value>(named("ASKING"), Vec::new()).await?;
            self.dispatch(&pipeline, command, deadline, body).await?;
            pipeline.last().await
        };
        match attempt(Body::Hash).await {
            Err(cause) if cause.details().starts_with("NOSCRIPT") => attempt(Body::Source).await,
            reply => reply,
        }
    }

    async fn dispatch(
        &self,
        via: &impl KeysInterface,
        command: &Command,
        give_up: Instant,
        body: Body,
    ) -> Result<Value, FredError> {
        match command {
            Command::Read(keys) => via.mget(keys.clone()).await,
            Command::Plain(name, arguments) => via.custom(named(name), arguments.clone()).await,
            Command::Script { script, keys, arguments, deadline } => {
                let (name, body) = match body {
                    Body::Hash => ("EVALSHA", script.sha.as_str()),
                    Body::Source => ("EVAL", script.source),
                };
                // Half a timeout's grace covers the error in our estimate of the server's clock.
                let deadline = deadline
                    .then(|| self.clock.now() + (give_up - Instant::now()) + self.timeout / 2);
                let head = [Value::from_static(body.as_bytes()), Value::Integer(keys.len() as i64)];
                let all = head
                    .into_iter()
                    .chain(keys.iter().cloned())
                    .chain(deadline.map(command::millis));
                via.custom(named(name), all.chain(arguments.iter().cloned()).collect()).await
            }
        }
    }
}

async fn supervise(mut task: ConnectHandle, address: Address, ended: watch::Sender<Option<Error>>) {
    loop {
        match timeout(TICK, &mut task).await {
            Err(_running) => ended.send_modify(|_| {}),
            Ok(Ok(Err(cause))) => {
                return drop(ended.send(Some(Failure::new(&cause, &address).into_error(&address))));
            }
            Ok(_) => return,
        }
    }
}

/// How a script is sent.
#[derive(Clone, Copy)]
enum Body {
    Hash,
    Source,
}

fn named(name: &'static str) -> CustomCommand {
    CustomCommand::new_static(name, ClusterHash::Random, false)
}

impl Drop for Link {
    fn drop(&mut self) {
        self.task.abort();
    }
}

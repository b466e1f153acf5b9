//! One connection. It is never repaired: after a timeout or a break it is dropped, with everything
//! queued on it, and another is made.

use std::future::pending;
use std::pin::pin;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use dogpile_core::__private::Budget;
use dogpile_core::Error;
use fred::clients::Client;
use fred::error::Error as FredError;
use fred::interfaces::{ClientLike, KeysInterface};
use fred::types::{Builder, ClusterHash, ConnectHandle, CustomCommand, Value};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, SemaphorePermit, watch};
use tokio::task::AbortHandle;
use tokio::time::timeout;

use crate::address::Address;
use crate::clock::{Reading, ServerClock, local_micros};
use crate::command::{self, Command};
use crate::config::{Auth, Checked, Role};
use crate::error::{self, Failure, Refusal};

/// Commands beyond this wait outside fred, where dropping one cancels it.
const MAX_IN_FLIGHT: usize = 1024;

const MAX_REREADS: usize = 3;
/// A replica's name may lead to the primary by now. This often, a new connection finds out.
const REPLICA_RETRY: Duration = Duration::from_secs(2);

/// A command sets its timer only if it is still waiting at a tick. Setting one wakes the runtime's
/// driver, which costs extra system calls on every command.
const TICK: Duration = Duration::from_millis(200);

pub(crate) struct Connection {
    pub(crate) address: Address,
    pub(crate) client: Client,
    runtime: Handle,
    task: AbortHandle,
    /// Why fred's task ended, once it has. Also changes every `TICK`.
    ended: watch::Receiver<Option<Error>>,
    /// Why we dropped it.
    killed: OnceLock<Error>,
    in_flight: Semaphore,
    clock: ServerClock,
    /// When TIME was last sent, as `local_micros`.
    time_asked: AtomicI64,
    timeout: Duration,
    opened: Instant,
    /// When to log in again, for a password that runs out.
    renew_at: Mutex<Option<Instant>>,
}

impl Connection {
    /// On the current runtime.
    pub(crate) async fn open(
        config: &Checked,
        role: Role,
        address: Address,
        adjust: impl FnOnce(&mut Builder),
    ) -> Result<Self, Error> {
        let auth = config.auth(role).await?;
        let renew_at = Mutex::new(renewal_time(&auth));
        let mut fred = config.fred(role, &address, auth);
        adjust(&mut fred);
        let client = fred.build().map_err(|cause| error::unreachable(&address, cause.details()))?;
        let task = client.connect();
        let (end, ended) = watch::channel(None);
        let connection = Self {
            address,
            client,
            runtime: Handle::current(),
            task: task.abort_handle(),
            ended,
            killed: OnceLock::new(),
            in_flight: Semaphore::new(MAX_IN_FLIGHT),
            clock: ServerClock::default(),
            time_asked: local_micros().into(),
            timeout: config.timeout,
            opened: Instant::now(),
            renew_at,
        };
        tokio::spawn(supervise(task, connection.address.clone(), end));
        // The command waits for the connection.
        let ping = connection
            .send(&Command::Plain("PING", Vec::new()), false, Budget::new(config.connect_timeout))
            .await;
        match ping {
            Ok(_) => Ok(connection),
            Err(failure) => Err(error::in_set_up(failure.into_error(&connection.address))),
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

    /// Waits for room on the connection. The wait has an end, since those who hold the room may be
    /// futures that nobody polls.
    pub(crate) async fn admit(&self) -> Option<SemaphorePermit<'_>> {
        if let Ok(permit) = self.in_flight.try_acquire() {
            return Some(permit);
        }
        Box::pin(Budget::new(self.timeout).wait(&self.runtime, self.in_flight.acquire()))
            .await?
            .ok()
    }

    /// Waits until the budget is spent, or fred's task has ended: a command that is queued just
    /// then is never answered.
    async fn give_up(&self, mut budget: Budget) -> Failure {
        // A command that had used up its time elsewhere says nothing about this connection.
        let (is_fair, mut ended) = (budget.left >= self.timeout / 2, self.ended.clone());
        if ended.borrow_and_update().is_none() && budget.left > 2 * TICK {
            let began = Instant::now();
            let _ = ended.changed().await;
            budget.charge(began, TICK);
        }
        let cause = async { ended.wait_for(Option::is_some).await.ok()?.clone() };
        match Box::pin(budget.wait(&self.runtime, cause)).await {
            Some(cause) => Failure::Broken(
                self.killed.get().cloned().or(cause).unwrap_or_else(|| self.closed()),
            ),
            None if is_fair => Failure::Broken(error::timeout(&self.address)),
            None => Failure::Refused(Refusal::Other, error::timeout(&self.address)),
        }
    }

    fn closed(&self) -> Error {
        error::unreachable(&self.address, "the connection was closed")
    }

    pub(crate) fn needs_new_password(&self) -> bool {
        self.renew_at.lock().is_some_and(|at| at <= Instant::now())
    }

    pub(crate) async fn log_in_again(&self, auth: Auth) -> Result<(), Error> {
        let renew_at = renewal_time(&auth);
        let words = auth.username.into_iter().chain(auth.password.map(|password| password.0));
        self.ask("AUTH", words.map(command::text).collect()).await?;
        *self.renew_at.lock() = renew_at;
        Ok(())
    }

    /// True for one caller in each interval, who is to [read the time](Self::read_time).
    pub(crate) fn is_time_due(&self, interval: Duration) -> bool {
        let (now, asked) = (local_micros(), self.time_asked.load(Relaxed));
        now - asked >= interval.as_micros() as i64
            && self.time_asked.compare_exchange(asked, now, Relaxed, Relaxed).is_ok()
    }

    pub(crate) async fn read_time(&self) -> Result<Reading, Error> {
        let ask = async || (local_micros(), self.ask("TIME", Vec::new()).await, local_micros());
        let (mut sent, mut reply, mut received) = ask().await;
        // A reply that lay unread while the runtime was blocked would set the clock back by as much.
        for _ in 0..MAX_REREADS {
            if reply.is_ok() && (received - sent) as u128 > self.timeout.as_micros() {
                (sent, reply, received) = ask().await;
            }
        }
        let parts = command::items("TIME", reply?, 2)?;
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
            self.send(&Command::Plain(name, arguments), false, Budget::new(self.timeout)).await;
        reply.map_err(|failure| failure.into_error(&self.address))
    }

    /// `asking` is for a command that a Cluster node has sent here with `ASK`.
    pub(crate) async fn send(
        &self,
        command: &Command,
        asking: bool,
        budget: Budget,
    ) -> Result<Value, Failure> {
        let exchange = pin!(async {
            let reply = match command {
                // The commonest command does not pay for the size of the others' futures.
                Command::Read(keys) if !asking => self.client.mget(keys.clone()).await,
                _ => Box::pin(self.send_any(command, asking, budget)).await,
            };
            match reply {
                // fred dropped the command because its task is ending, and only that knows why.
                Err(cause) if cause.is_canceled() || cause.details() == "channel closed" => {
                    pending().await
                }
                reply => reply.map_err(|cause| Failure::new(&cause, &self.address)),
            }
        });
        let reply = tokio::select! {
            biased;
            reply = exchange => reply,
            failure = self.give_up(budget) => Err(failure),
        };
        match &reply {
            Err(Failure::Broken(why)) => self.kill(why.clone()),
            Err(Failure::Refused(Refusal::ReadOnly, why))
                if self.opened.elapsed() > REPLICA_RETRY =>
            {
                self.kill(why.clone())
            }
            _ => {}
        }
        reply
    }

    async fn send_any(
        &self,
        command: &Command,
        asking: bool,
        budget: Budget,
    ) -> Result<Value, FredError> {
        let give_up = Instant::now() + budget.left;
        let attempt = async |body| {
            if !asking {
                return self.dispatch(&self.client, command, give_up, body).await;
            }
            // A pipeline is written in one piece, so nothing gets between the two.
            let pipeline = self.client.pipeline();
            pipeline.custom::<Value, Value>(named("ASKING"), Vec::new()).await?;
            self.dispatch(&pipeline, command, give_up, body).await?;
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

fn renewal_time(auth: &Auth) -> Option<Instant> {
    Instant::now().checked_add(auth.renew_after?)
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

impl Drop for Connection {
    fn drop(&mut self) {
        self.task.abort();
    }
}

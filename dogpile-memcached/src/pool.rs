//! Connections to one server, on one Tokio runtime. Each carries one request at a time.

use std::sync::Arc;
use std::time::Instant;

use dogpile_core::__private::{Budget, housekeeper};
use dogpile_core::{Error, ErrorKind};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, oneshot};

use crate::error;
use crate::requests::Request;
use crate::server::{Connection, Server};

pub(crate) struct Pool {
    pub(crate) server: Arc<Server>,
    pub(crate) runtime: Handle,
    /// The housekeeper's. Setting a timer of a runtime that is about to wait costs a system call.
    timers: Handle,
    in_flight: Semaphore,
    idle: Arc<Mutex<Vec<Connection>>>,
    /// The last time that the server could not be reached.
    failure: Mutex<Option<(Instant, Error)>>,
}

impl Pool {
    pub(crate) fn new(server: &Arc<Server>, runtime: &Handle, size: usize) -> Self {
        let (idle, failure) = Default::default();
        let (server, runtime) = (server.clone(), runtime.clone());
        let timers = housekeeper().unwrap_or_else(|| runtime.clone());
        Self { server, runtime, timers, in_flight: Semaphore::new(size), idle, failure }
    }

    /// The wait for a connection has no timeout, or a burst would be taken for a slow server. It
    /// ends with the first failure instead. So those who hold the room must be tasks of our own.
    pub(crate) async fn send<R: Request>(&self, request: &R) -> Result<R::Reply, Error> {
        let arrived = Instant::now();
        let _room = self.in_flight.acquire().await;
        if let Some((_, error)) = self.failure.lock().as_ref().filter(|(at, _)| *at > arrived) {
            return Err(error.clone());
        }
        if self.server.is_survey_due(arrived) {
            self.timers.spawn(self.server.clone().survey());
        }
        let reply =
            Budget::new(self.server.timeout).wait(&self.timers, self.exchange(request)).await;
        reply.unwrap_or_else(|| Err(error::timeout(&self.server.address))).inspect_err(|error| {
            if error.kind() != ErrorKind::Rejected {
                self.close();
                *self.failure.lock() = Some((Instant::now(), error.clone()));
            }
        })
    }

    /// A connection is kept only after a whole exchange.
    async fn exchange<R: Request>(&self, request: &R) -> Result<R::Reply, Error> {
        let mut old = self.idle.lock().pop();
        loop {
            let (is_old, mut connection) = match old.take() {
                Some(connection) => (true, connection),
                None => (false, self.connect().await?),
            };
            let error = match request.send(&self.server, &mut connection).await {
                Ok(reply) => {
                    self.idle.lock().push(connection);
                    return Ok(reply);
                }
                Err(cause) => error::of_client(&self.server.address, &cause),
            };
            if !(R::MAY_REPEAT && is_old && error.kind() == ErrorKind::Unavailable) {
                return Err(error);
            }
            // The server has restarted, or has closed those that were idle.
            self.close();
        }
    }

    /// The server may have restarted with other settings, so it is asked for those too. A connection
    /// that comes too late for its request is kept for the next.
    async fn connect(&self) -> Result<Connection, Error> {
        let (server, timers, idle) =
            (self.server.clone(), self.timers.clone(), Arc::downgrade(&self.idle));
        let (survey, (send, connection)) =
            (timers.spawn(server.clone().survey()), oneshot::channel());
        self.runtime.spawn(async move {
            let both = async {
                let connection = server.connect().await?;
                survey.await.map_err(|_| error::runtime_ended())?.map(|_| connection)
            };
            let made = Budget::new(4 * server.timeout).wait(&timers, both).await;
            if let (Err(Ok(late)), Some(idle)) = (
                send.send(made.unwrap_or_else(|| Err(error::timeout(&server.address)))),
                idle.upgrade(),
            ) {
                idle.lock().push(late);
            }
        });
        connection.await.map_err(|_| error::runtime_ended())?
    }

    /// Drops the connections that are not in use.
    pub(crate) fn close(&self) {
        drop(std::mem::take(&mut *self.idle.lock()));
    }
}

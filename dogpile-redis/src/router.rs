//! Sends a command to the primary that owns its keys, within the timeout.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use dogpile_core::__private::{Budget, sleep};
use dogpile_core::{Error, ErrorKind};
use fred::types::Value;

use futures_util::future::{OptionFuture, join, select_ok};

use crate::command::Command;
use crate::config::Role;
use crate::deployment::{Deployment, Layout};
use crate::discovery::Discovery;
use crate::error::{Failure, Refusal};
use crate::pool::Pool;

const MIGRATION_PAUSE: Duration = Duration::from_millis(5);
/// How often a write is sent again that was held up here until Redis refused it.
const MAX_LATE: u32 = 2;
/// The server's time is read along with a command, so an idle process does not ask.
const TIME_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Router {
    pub(crate) discovery: Arc<Discovery>,
    pub(crate) pool: Arc<Pool>,
}

impl Router {
    pub(crate) fn deployment(&self) -> &Deployment {
        &self.pool.deployment
    }

    pub(crate) async fn send(&self, slot: u16, command: &Command) -> Result<Value, Error> {
        let reply = self.send_within(slot, command, self.deployment().config.timeout).await;
        reply.map_err(|(refusal, error)| {
            if matches!(refusal, Refusal::CrossSlot | Refusal::Moved) {
                // The service has changed since it was surveyed.
                self.deployment().set_layout(Layout::Unknown);
            }
            error
        })
    }

    /// Succeeds if any primary answers.
    pub(crate) async fn ping_any(&self) -> Result<(), Error> {
        let Deployment { config, topology, .. } = self.deployment();
        // Time enough for discovery and connection to fail by themselves, and say why.
        let time = 3 * config.connect_timeout + config.timeout;
        let found = self.discovery.find_owner(0, &mut Budget::new(time)).await;
        let (primaries, ping) = (topology.primaries(), Command::Plain("PING", Vec::new()));
        if primaries.is_empty() {
            return found.map(drop);
        }
        let pings =
            primaries.iter().map(|(slot, _)| Box::pin(self.send_within(*slot, &ping, time)));
        select_ok(pings).await.map(drop).map_err(|(_, error)| error)
    }

    pub(crate) async fn send_within(
        &self,
        slot: u16,
        command: &Command,
        time: Duration,
    ) -> Result<Value, (Refusal, Error)> {
        let unreached = |error| (Refusal::Other, error);
        let (Self { discovery, pool }, deployment) = (self, self.deployment());
        let (mut redirect, mut last_try, mut late) = (None, None, 0);
        loop {
            // A whole timeout for each try, or the last would be taken for a slow server.
            let mut budget = Budget::new(time);
            let (address, asking) = match redirect.take() {
                Some(redirect) => redirect,
                None => (discovery.find_owner(slot, &mut budget).await.map_err(unreached)?, false),
            };
            let connection = pool.get(Role::Primary, &address, &mut budget).await;
            let connection =
                connection.inspect_err(|_| discovery.recheck_soon()).map_err(unreached)?;
            let _room = connection.admit().await;
            let read_time = connection
                .is_time_due(TIME_INTERVAL)
                .then(|| Box::pin(deployment.read_time(&connection)));
            // Pinned here, or it would be copied.
            let sent = pin!(connection.send(command, asking, budget));
            let failure = match join(OptionFuture::from(read_time), sent).await.1 {
                Ok(reply) => return Ok(reply),
                Err(failure) => failure,
            };
            if matches!(
                failure,
                Failure::Redirect { asking: false, .. }
                    | Failure::Broken(_)
                    | Failure::Refused(Refusal::ReadOnly, _)
            ) {
                discovery.recheck_soon();
            }
            match failure {
                Failure::Redirect { to, asking } if deployment.is_cluster() => {
                    redirect = Some((to, asking))
                }
                Failure::TryAgain => Box::pin(sleep(MIGRATION_PAUSE)).await,
                Failure::Late(_) if late < MAX_LATE => {
                    late += 1;
                    continue;
                }
                failure => return Err(failure.into_refusal(&address)),
            }
            if Instant::now() >= *last_try.get_or_insert_with(|| Instant::now() + time) {
                let cause = format_args!("Redis at {address}: slot {slot} is still migrating");
                return Err((Refusal::Other, Error::new(ErrorKind::Rejected, cause)));
            }
        }
    }
}

//! One server, as all runtimes know it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use async_memcached::Client;
use dogpile_core::Error;
use parking_lot::Mutex;

use crate::clock::Clock;
use crate::error;
use crate::inquiry::{self, Survey};

/// How often a server that is in use is asked the time.
const SURVEY_INTERVAL: Duration = Duration::from_secs(60);

pub(crate) struct Server {
    pub(crate) address: String,
    pub(crate) timeout: Duration,
    /// Its place in the list.
    number: usize,
    clock: Arc<Clock>,
    /// No limit, until it has been asked.
    item_size: AtomicUsize,
    surveyed: Mutex<Option<Instant>>,
    /// How many connections have been made to it.
    opened: AtomicU64,
}

pub(crate) struct Connection {
    pub(crate) client: Client,
    /// How many had been made, with this one.
    pub(crate) number: u64,
}

impl Server {
    pub(crate) fn new(
        number: usize,
        address: &str,
        timeout: Duration,
        clock: &Arc<Clock>,
    ) -> Arc<Self> {
        let (surveyed, opened) = Default::default();
        let (address, clock, item_size) = (address.into(), clock.clone(), usize::MAX.into());
        Arc::new(Self { address, timeout, number, clock, item_size, surveyed, opened })
    }

    pub(crate) fn item_size(&self) -> usize {
        self.item_size.load(SeqCst)
    }

    pub(crate) fn opened(&self) -> u64 {
        self.opened.load(SeqCst)
    }

    pub(crate) async fn survey(self: Arc<Self>) -> Result<Survey, Error> {
        let asked = Instant::now();
        let survey = inquiry::survey(&self.address, self.timeout).await?;
        self.item_size.store(survey.item_size, SeqCst);
        survey.seconds.inspect(|seconds| self.clock.adjust(self.number, *seconds, asked));
        *self.surveyed.lock() = Some(asked);
        Ok(survey)
    }

    /// True for one caller in each interval, who is to make it.
    pub(crate) fn is_survey_due(&self, now: Instant) -> bool {
        let mut surveyed = self.surveyed.lock();
        surveyed.as_mut().filter(|at| **at + SURVEY_INTERVAL < now).map(|at| *at = now).is_some()
    }

    /// On the current runtime. It has no timeout.
    pub(crate) async fn connect(&self) -> Result<Connection, Error> {
        let client = Client::new(format!("tcp://{}", self.address)).await;
        let client = client.map_err(|cause| error::of_client(&self.address, &cause))?;
        Ok(Connection { client, number: self.opened.fetch_add(1, SeqCst) + 1 })
    }
}

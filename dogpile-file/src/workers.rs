//! A few threads that do the blocking, so that no runtime's thread does.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use dogpile_core::__private::sleep;
use futures_util::future::{Either, select};

use tokio::sync::oneshot;

pub(crate) const MAX_THREADS: usize = 4;
/// A thread ends when it has had nothing to do for so long.
const LONGEST_IDLE: Duration = Duration::from_secs(10);

/// For this long after a job, one thread looks for the next without sleeping. Calls often come in a
/// row, and waking a thread takes longer than reading a file.
const SPIN: Duration = Duration::from_micros(50);

type Job = Box<dyn FnOnce() + Send>;

/// Not with parking_lot's locks: an idle thread would be in its table, which Tokio shares, and which
/// in a forked child would point into a stack that has been reused.
#[derive(Default)]
pub(crate) struct Workers {
    state: Mutex<State>,
    has_job: Condvar,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    threads: usize,
    idle: usize,
    /// One of the idle threads is awake.
    is_spinning: bool,
    /// How many jobs have ended.
    done: u64,
}

impl Workers {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Gives up once the work has run for `timeout`, or no other has ended for so long. A long
    /// queue alone is no sign of a disk that hangs. Work that has not begun by then never does.
    pub(crate) async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        timeout: Duration,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let ((send, mut answer), has_begun) =
            (oneshot::channel(), Arc::new(AtomicBool::new(false)));
        let begin = has_begun.clone();
        let mut done = self.add(Box::new(move || {
            if !send.is_closed() {
                begin.store(true, SeqCst);
                drop(send.send(work()));
            }
        }))?;
        let mut was_running = false;
        loop {
            if let Either::Left((result, _)) = select(&mut answer, pin!(sleep(timeout))).await {
                return result.map_err(io::Error::other)?;
            }
            let now_done = self.state().done;
            if was_running || std::mem::replace(&mut done, now_done) == now_done {
                return Err(io::Error::new(ErrorKind::TimedOut, "no answer in time"));
            }
            was_running = has_begun.load(SeqCst);
        }
    }

    /// Returns how many have ended so far.
    fn add(self: &Arc<Self>, job: Job) -> io::Result<u64> {
        let mut state = self.state();
        if state.jobs.len() >= state.idle && state.threads < MAX_THREADS {
            let (builder, this) =
                (std::thread::Builder::new().name("dogpile-file".into()), self.clone());
            match builder.spawn(move || this.work()) {
                Ok(_) => state.threads += 1,
                Err(error) if state.threads == 0 => return Err(error),
                Err(_) => {}
            }
        }
        state.jobs.push_back(job);
        let (done, is_seen) = (state.done, state.is_spinning && state.jobs.len() == 1);
        drop(state);
        if !is_seen {
            self.has_job.notify_one();
        }
        Ok(done)
    }

    fn spin<'a>(&'a self, mut state: MutexGuard<'a, State>) -> MutexGuard<'a, State> {
        if !std::mem::replace(&mut state.is_spinning, true) {
            let began = Instant::now();
            while state.jobs.is_empty() && began.elapsed() < SPIN {
                drop(state);
                std::thread::yield_now();
                state = self.state();
            }
            state.is_spinning = false;
        }
        state
    }

    fn work(&self) {
        let mut state = self.state();
        loop {
            while let Some(job) = state.jobs.pop_front() {
                drop(state);
                job();
                state = self.state();
                state.done += 1;
            }
            state.idle += 1;
            state = self.spin(state);
            let waited =
                self.has_job.wait_timeout_while(state, LONGEST_IDLE, |it| it.jobs.is_empty());
            state = waited.unwrap_or_else(PoisonError::into_inner).0;
            state.idle -= 1;
            if state.jobs.is_empty() {
                state.threads -= 1;
                return;
            }
        }
    }
}

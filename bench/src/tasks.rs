//! Calls from spawned tasks on a multi-threaded runtime, as a service makes them.

use std::hint::black_box;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::runtime::{Builder, Runtime};

use crate::origin;

pub(crate) fn runtime(threads: usize) -> Runtime {
    Builder::new_multi_thread().worker_threads(threads).enable_all().build().unwrap()
}

#[derive(Clone, Copy)]
pub(crate) struct Callers<'a> {
    pub(crate) runtime: &'a Runtime,
    pub(crate) count: usize,
    /// How many calls each makes between two looks at the clock. A power of two.
    pub(crate) burst: usize,
}

impl Callers<'_> {
    /// Calls per second, on the keys of a trace whose length is a power of two.
    pub(crate) fn hits<F>(
        self,
        trace: &Arc<[u64]>,
        turn: Duration,
        call: impl Fn(u64) -> F + Copy + Send + 'static,
    ) -> f64
    where
        F: Future<Output: Send> + Send,
    {
        let keys = |caller: usize| {
            let (trace, start) = (trace.clone(), caller * trace.len() / self.count);
            move |at: usize| trace[(start + at) & (trace.len() - 1)]
        };
        let (calls, seconds) = self.run(keys, turn, call);
        calls as f64 / seconds
    }

    /// Calls per second, each on a key that has never been used. Every one must load.
    pub(crate) fn misses<F>(
        self,
        turn: Duration,
        call: impl Fn(u64) -> F + Copy + Send + 'static,
    ) -> f64
    where
        F: Future<Output: Send> + Send,
    {
        static RANGES: AtomicU64 = AtomicU64::new(1);
        let keys = |_| {
            let start = RANGES.fetch_add(1, Relaxed) << 26;
            move |at: usize| start + at as u64
        };
        let before = origin::loads();
        let (calls, seconds) = self.run(keys, turn, call);
        assert_eq!(origin::loads() - before, calls as u64, "a timed call was not a miss");
        calls as f64 / seconds
    }

    fn run<K, F>(
        self,
        keys: impl Fn(usize) -> K,
        turn: Duration,
        call: impl Fn(u64) -> F + Copy + Send + 'static,
    ) -> (usize, f64)
    where
        K: Fn(usize) -> u64 + Send + 'static,
        F: Future<Output: Send> + Send,
    {
        let (Self { runtime, count, burst }, started) = (self, Instant::now());
        let caller = |key: K| {
            runtime.spawn(async move {
                let mut calls = 0;
                while started.elapsed() < turn {
                    for at in calls..calls + burst {
                        black_box(call(black_box(key(at))).await);
                    }
                    calls += burst;
                    // A local hit never yields, but a real caller would between requests.
                    tokio::task::consume_budget().await;
                }
                calls
            })
        };
        let calls = runtime.block_on(join_all((0..count).map(keys).map(caller)));
        (calls.into_iter().map(Result::unwrap).sum(), started.elapsed().as_secs_f64())
    }
}

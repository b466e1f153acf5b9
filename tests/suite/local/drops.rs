//! When and where a `local` value is dropped.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use dogpile::{Config, Region, cache_on_arguments};

use super::{Handle, with_and_without_entries};
use crate::support::*;

#[test]
fn a_removed_value_does_not_wait_for_a_thread_that_is_reading_another() {
    /// Its clones wait for as long as the gate is shut.
    struct Slow(Option<Arc<Gate>>, Arc<()>);

    #[derive(Default)]
    struct Gate {
        is_shut: AtomicBool,
        has_reader: AtomicBool,
    }

    impl Clone for Slow {
        fn clone(&self) -> Self {
            while let Some(gate) = self.0.as_ref().filter(|gate| gate.is_shut.load(SeqCst)) {
                gate.has_reader.store(true, SeqCst);
                std::thread::yield_now();
            }
            Self(self.0.clone(), self.1.clone())
        }
    }

    #[cache_on_arguments(local, region = host, key = id)]
    fn get(host: &Region, id: u8, value: Slow) -> Slow {
        value
    }

    let (host, gate, alive) = (region(Config::new()), Arc::<Gate>::default(), Arc::default());
    let (slow, other) =
        (|| Slow(Some(gate.clone()), Arc::default()), || Slow(None, Arc::clone(&alive)));
    drop((get(&host, 1, slow()), get(&host, 2, other())));
    gate.is_shut.store(true, SeqCst);
    let left = std::thread::scope(|scope| {
        scope.spawn(|| get(&host, 1, slow()));
        dogpile_harness::wait_until("it reads", || gate.has_reader.load(SeqCst));
        get::invalidate(&host, 2, other()).unwrap();
        let left = Arc::strong_count(&alive) - 1;
        gate.is_shut.store(false, SeqCst);
        left
    });
    assert_eq!(left, 0);
}

#[tokio::test]
async fn a_drop_may_spawn_a_task_or_panic() {
    struct Connection(u8, mpsc::Sender<u8>);

    impl Drop for Connection {
        fn drop(&mut self) {
            let (id, closed) = (self.0, self.1.clone());
            tokio::spawn(async move { closed.send(id) });
            if id % 5 == 0 {
                std::panic::resume_unwind(Box::new(()));
            }
        }
    }

    #[cache_on_arguments(local, idle = 1, region = host, key = id)]
    fn connect(host: &Region, closed: &mpsc::Sender<u8>, id: u8) -> Arc<Connection> {
        Arc::new(Connection(id, closed.clone()))
    }

    let ((host, clock), (closed, all)) = (on_manual_clock(Config::new()), mpsc::channel());
    (0..20).for_each(|id| drop(connect(&host, &closed, id)));
    clock.advance(secs(1));
    assert_eq!((0..20).map(|_| all.recv_timeout(PATIENCE).unwrap()).sum::<u8>(), 190);
}

#[cache_on_arguments(local, ttl_from = |token| secs(token.0), region = host, key = ())]
async fn token(host: &Region, alive: &Arc<()>, life: Duration) -> Handle {
    Handle(life.as_secs(), alive.clone())
}

#[tokio::test]
async fn a_replacement_is_dropped_at_its_own_end() {
    for (host, clock) in with_and_without_entries() {
        let alive = Arc::default();
        token(&host, &alive, HOUR).await;
        token::refresh(&host, &alive, secs(5)).await;
        assert_eq!(Arc::strong_count(&alive), 2);
        clock.advance(secs(5));
        eventually("it is dropped", async || Arc::strong_count(&alive) == 1).await;
    }
}

#[cfg(feature = "redis")]
#[tokio::test]
async fn an_invalidation_drops_it_in_an_outage_too() {
    let url = format!("redis://127.0.0.1:{}", dogpile_harness::free_port());
    let (host, alive) = (region(Config::new().backend(patient(url))), Arc::default());
    token(&host, &alive, HOUR).await;
    assert_eq!(Arc::strong_count(&alive), 2);
    token::invalidate(&host, &alive, HOUR).await.unwrap_err();
    assert_eq!(Arc::strong_count(&alive), 1);
}

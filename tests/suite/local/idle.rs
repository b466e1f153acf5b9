//! `idle`.

use std::sync::Arc;

use dogpile::{Config, Options, Region, cache_on_arguments};

use super::{Handle, with_and_without_entries};
use crate::support::*;

#[cache_on_arguments(local, idle = 10, region = host, key = id)]
async fn session(host: &Region, alive: &Arc<()>, id: u64) -> Handle {
    Handle(id, alive.clone())
}

#[tokio::test]
async fn a_value_lasts_while_it_is_used_and_is_gone_once_it_is_not() {
    for (host, clock) in with_and_without_entries() {
        let (host, alive) = (host.with_defaults(Options::new().ttl(secs(20))), Arc::default());
        // Longer than `local_ttl` and shorter, so by both the flow and the hit.
        for step in [ms(9999), ms(900)] {
            for _ in 0..100 {
                session(&host, &alive, 1).await;
                clock.advance(step);
            }
        }
        assert_eq!(host.stats().loads, 1);
        session(&host, &alive, 1).await;
        clock.advance(ms(500));
        session(&host, &alive, 1).await;
        clock.advance(ms(9999));
        assert!(session::peek(&host, &alive, 1).await.is_some());
        clock.advance(secs(10));
        assert!(session::peek(&host, &alive, 1).await.is_none());
        session(&host, &alive, 1).await;
        session(&host, &alive, 1).await;
        assert_eq!((host.stats().loads, host.stats().stale_served), (2, 0));
    }
}

#[tokio::test]
async fn an_idle_value_is_dropped_without_a_call_and_a_used_one_is_not() {
    for (host, clock) in with_and_without_entries() {
        let [idle, used] = [(); 2].map(Arc::new);
        session(&host, &idle, 1).await;
        for _ in 0..3 {
            session(&host, &used, 2).await;
            clock.advance(secs(6));
        }
        eventually("it is dropped", async || Arc::strong_count(&idle) == 1).await;
        assert_eq!(Arc::strong_count(&used), 2);
    }
}

#[tokio::test]
async fn a_ttl_still_ends_a_value_that_is_in_use() {
    #[cache_on_arguments(local, idle = secs(idle), ttl = 30, jitter = 0, stale = 0, region = host, key = ())]
    async fn limited(host: &Region, idle: u64) {}

    for (host, clock) in with_and_without_entries() {
        for _ in 0..12 {
            limited(&host, 10).await;
            clock.advance(secs(5));
        }
        assert_eq!(host.stats().loads, 2);
    }
}

#[tokio::test]
async fn only_a_shared_backend_ends_a_value_in_use_and_that_after_a_day_or_two() {
    #[cache_on_arguments(local, idle = "1h", region = host, key = ())]
    async fn busy(host: &Region) {}

    let mut loads = Vec::new();
    for (host, clock) in with_and_without_entries() {
        for _day in 0..2 {
            for _ in 0..48 {
                busy(&host).await;
                clock.advance(HOUR / 2);
            }
            loads.push(host.stats().loads);
            clock.advance(ms(1));
        }
        for _ in 0..2 {
            clock.advance(HOUR / 4);
            busy(&host).await;
        }
        *loads.last_mut().unwrap() = host.stats().loads;
    }
    assert_eq!(loads, [1, 1, 1, 2]);
}

#[test]
fn hits_on_the_real_clock_count_as_use() {
    #[cache_on_arguments(local, idle = "300ms", region = host, key = ())]
    fn plain(host: &Region) {}

    let (host, began) = (region(Config::new()), std::time::Instant::now());
    let (mut last, mut pauses) = (began, 0);
    while began.elapsed() < secs(1) {
        let before = std::time::Instant::now();
        plain(&host);
        // A busy machine may hold this thread up.
        pauses += u64::from(std::mem::replace(&mut last, before).elapsed() > ms(250));
    }
    assert!(host.stats().loads <= 1 + pauses);
    std::thread::sleep(ms(400));
    assert_eq!(plain::peek(&host), None);
}

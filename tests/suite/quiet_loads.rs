//! Which loads other hosts hear of. Each listener trusts its copies for ever, so only a notice ends one.

use std::sync::Arc;
use std::time::Duration;

use dogpile::backend::{Backend, Change, Key, Token};
use dogpile::{Region, cache_on_arguments};

use crate::support::*;

/// Returns once `listener` has heard all that was announced before.
async fn hear_all(from: &Region, listener: &Region) {
    for round in 0..2 {
        from.set("marker", round, &lasting()).await.unwrap();
        eventually("it hears", async || listener.get("marker").await.unwrap() == Some(round)).await;
    }
}

/// Removes an entry as an eviction does. A notice from this origin outdates no copy.
async fn evict(backend: &Arc<dyn Backend>, key: &str) {
    let unheard = Token::parse(b"0000000000000000").unwrap();
    backend.apply(&[Change::Remove(Key::from(key))], unheard).await.unwrap();
}

#[cache_on_arguments(ttl = ttl, beta = 100, namespace = "f", should_cache = |it| *it > 0, region = region, key = 0)]
async fn value(region: &Region, ttl: Duration, new: u64) -> u64 {
    tokio::time::sleep(ms(30)).await;
    new
}

const KEY: &str = "dogpile:{test:f(0)}";

/// A loader, and a listener with a copy of the value 1.
async fn hosts(fleet: &Fleet, ttl: Duration) -> (Region, Region) {
    let (loader, listener) = (fleet.strict_host(), fleet.host());
    value(&loader, ttl, 1).await;
    hear_all(&loader, &listener).await;
    assert_eq!(value(&listener, HOUR, 9).await, 1);
    (loader, listener)
}

on_shared_backends! {
    async fn a_load_of_a_missing_key_is_announced_to_nobody(fleet: Fleet) {
        let (loader, listener) = hosts(&fleet, HOUR).await;
        for new in [2, 0] {
            evict(&fleet.backend(), KEY).await;
            assert_eq!(value(&loader, HOUR, new).await, new);
            hear_all(&loader, &listener).await;
            assert_eq!(value(&listener, HOUR, 9).await, 1);
        }
    }

    async fn a_refresh_of_a_missing_key_is_announced(fleet: Fleet) {
        let (loader, listener) = hosts(&fleet, HOUR).await;
        evict(&fleet.backend(), KEY).await;
        value::refresh(&loader, HOUR, 2).await;
        hear_all(&loader, &listener).await;
        assert_eq!(value(&listener, HOUR, 9).await, 2);
    }

    async fn an_early_refresh_is_announced(fleet: Fleet) {
        let (loader, listener) = hosts(&fleet, secs(4)).await;
        eventually("it refreshes", async || value(&loader, HOUR, 2).await == 2).await;
        hear_all(&loader, &listener).await;
        assert_eq!(value::peek(&listener, HOUR, 0).await, Some(2));
    }

    async fn a_load_that_removes_a_stale_entry_is_announced(fleet: Fleet) {
        let (loader, listener) = hosts(&fleet, HOUR).await;
        value::expire(&loader, HOUR, 0).await.unwrap();
        hear_all(&loader, &listener).await;
        assert_eq!(value::peek(&listener, HOUR, 0).await, Some(1));
        value(&loader, HOUR, 0).await;
        hear_all(&loader, &listener).await;
        assert_eq!(value::peek(&listener, HOUR, 0).await, None);
    }
}

//! Who gets a permit, and who needs none.

use dogpile::{Config, cache_on_arguments};
use futures_util::poll;
use tokio::spawn;

use super::*;

#[cache_on_arguments(max_loads = 1, ttl = HOUR, lock = HOUR, wait = HOUR, region = host.child(id.to_string()), key = id)]
async fn single(host: Region, origin: Origin, id: u64) -> u64 {
    origin.load().await
}

#[cache_on_arguments(max_loads = 1, region = host, key = depth, background)]
async fn outer(host: Region, origin: Origin, depth: u64) -> u64 {
    middle(host, origin).await + depth
}

#[cache_on_arguments(region = host, key = ())]
async fn middle(host: Region, origin: Origin) -> u64 {
    single(host, origin, 99).await
}

on_every_backend! {
    async fn cold_keys_load_once_each_and_within_the_limit_on_all_hosts(fleet: Fleet) {
        let (hosts, gauge) = ([fleet.host(), fleet.strict_host(), fleet.deaf_host()], Arc::<Gauge>::default());
        Calls::spawn(900, |n| gauge.call(&hosts[n % 3], n % 200, 5)).results().await;
        let (peak, total) = gauge.peak_and_total();
        assert!((2..=5).contains(&peak) && total == 200, "{peak} at once, {total} in all");
    }

    async fn all_permits_are_used_and_callers_are_served_in_order(fleet: Fleet) {
        let (host, origin) = (fleet.host(), Origin::default());
        let pause = origin.pause();
        let _running = Calls::spawn(40, |n| origin.call_with(&host, &n.to_string(), limited(40)));
        origin.began(40).await;
        let (began, mut order) = tokio::sync::mpsc::unbounded_channel();
        let before = host.stats().queued;
        for n in 1..=5 {
            let (region, began) = (host.clone(), began.clone());
            spawn(async move { region.get_or_create(format!("k{n}"), &limited(40), async || began.send(n).unwrap()).await });
            queued(&host, before + n).await;
        }
        assert!(order.is_empty());
        pause.let_through(1);
        for n in 1..=5 {
            assert_eq!(order.recv().await, Some(n));
        }
    }

    async fn a_stale_value_is_served_in_place_of_queueing(fleet: Fleet) {
        let (a, b, origin, new) = (fleet.host(), fleet.host(), Origin::holding(1), Origin::holding(2));
        single(b.clone(), origin.clone(), 1).await;
        b.expire_all().await.unwrap();
        let (pause, holder) = (origin.pause(), spawn(single(a, origin.clone(), 2)));
        origin.began(2).await;
        let before = b.stats().queued;
        assert_eq!(Calls::spawn(20, |_| single(b.clone(), new.clone(), 1)).results().await, [1; 20]);
        assert_eq!((new.loads(), b.stats().queued - before, b.stats().deferred_refreshes), (0, 0, 20));
        drop(pause);
        holder.await.unwrap();
        eventually("it is refreshed", async || single(b.clone(), new.clone(), 1).await == 2).await;
    }

    async fn a_cancelled_caller_frees_its_permit_or_its_place(fleet: Fleet) {
        let (a, b, hung) = (fleet.host(), fleet.host(), Origin::default());
        let (_never, holder) = (hung.pause(), spawn(single(a, hung.clone(), 1)));
        hung.began(1).await;
        let first = spawn(single(b.clone(), hung.clone(), 2));
        queued(&b, 1).await;
        let second = spawn(single(b.clone(), Origin::holding(3), 3));
        queued(&b, 2).await;
        first.abort();
        first.await.unwrap_err();
        holder.abort();
        assert_eq!((second.await.unwrap(), hung.loads()), (3, 1));
    }

    async fn a_hung_load_stops_counting_after_wait(fleet: Fleet) {
        let (a, b, hung, options) = (fleet.host(), fleet.host(), Origin::default(), limited(1).wait(ms(300)));
        let (_never, started) = (hung.pause(), std::time::Instant::now());
        let _holder = spawn(hung.call_with(&a, "hung", options.clone()));
        hung.began(1).await;
        assert_eq!(Origin::holding(2).call_with(&b, "k", options).await, 2);
        assert!(started.elapsed() >= ms(300));
    }

    async fn a_caller_that_is_not_polled_holds_nobody_up(fleet: Fleet) {
        let host = if let Fleet::Alone(_) = fleet { on_manual_clock(Config::new()).0 } else { fleet.host() };
        let origin = Origin::default();
        let (pause, _holder) = (origin.pause(), spawn(single(host.clone(), origin.clone(), 1)));
        origin.began(1).await;
        let mut unpolled = Box::pin(single(host.clone(), Origin::holding(2), 2));
        eventually("it queues", async || poll!(&mut unpolled).is_pending() && host.stats().queued == 1).await;
        let live = spawn(single(host.clone(), Origin::holding(3), 3));
        queued(&host, 2).await;
        drop(pause);
        assert_eq!((live.await.unwrap(), unpolled.await), (3, 2));
    }

    async fn a_nested_load_neither_queues_nor_counts_and_a_queued_caller_holds_no_key(fleet: Fleet) {
        let (host, hung) = (fleet.host(), Origin::default());
        let (_never, _holder) = (hung.pause(), spawn(single(host.clone(), hung.clone(), 1)));
        hung.began(1).await;
        let same_key = spawn(single(host.clone(), Origin::holding(0), 99));
        queued(&host, 1).await;
        assert_eq!((outer(host.clone(), Origin::holding(5), 1).await, same_key.await.unwrap()), (6, 5));
    }

    async fn a_nested_refresh_in_the_background_counts(fleet: Fleet) {
        #[cache_on_arguments(max_loads = 2, background, ttl = HOUR, region = host, key = id)]
        async fn inner(host: Region, origin: Origin, id: u64) -> u64 {
            origin.load().await
        }

        let (host, origin) = (fleet.host(), Origin::default());
        Calls::spawn(10, |id| inner(host.clone(), origin.clone(), id as u64)).results().await;
        host.expire_all().await.unwrap();
        let _never = origin.pause();
        for id in 0..10 {
            host.get_or_create(id.to_string(), &limited(1), || inner(host.clone(), origin.clone(), id)).await;
        }
        assert_eq!(host.stats().deferred_refreshes, 8);
    }

    async fn a_queued_caller_takes_a_value_that_turns_up_even_without_a_notice(fleet: Fleet) {
        let (host, hung) = (fleet.deaf_host(), Origin::default());
        let (_never, _holder) = (hung.pause(), spawn(single(host.clone(), hung.clone(), 1)));
        hung.began(1).await;
        let call = spawn(single(host.clone(), hung.clone(), 2));
        queued(&host, 1).await;
        single::save_to_cache(7, fleet.host(), hung, 2).await.unwrap();
        assert_eq!(call.await.unwrap(), 7);
    }

    async fn a_call_with_a_higher_limit_does_not_raise_that_of_others(fleet: Fleet) {
        #[cache_on_arguments(max_loads = limit, region = host, key = id)]
        async fn varying(host: Region, origin: Origin, id: usize, limit: usize) -> u64 {
            origin.load().await
        }

        let (host, hung) = (fleet.host(), Origin::default());
        let (_never, _calls) = (hung.pause(), Calls::spawn(5, |id| varying(host.clone(), hung.clone(), id, 1)));
        queued(&host, 4).await;
        hung.began(1).await;
        assert_eq!((varying(host, Origin::holding(1), 9, 20).await, hung.loads()), (1, 1));
    }

    async fn callers_of_one_key_need_one_permit(fleet: Fleet) {
        let (host, origin, hung) = (fleet.host(), Origin::holding(1), Origin::default());
        let (pause, _never) = (origin.pause(), hung.pause());
        let _holder = spawn(single(host.clone(), origin.clone(), 1));
        origin.began(1).await;
        let first = spawn(single(host.clone(), origin.clone(), 2));
        queued(&host, 1).await;
        let _next_in_line = spawn(single(host.clone(), hung.clone(), 3));
        queued(&host, 2).await;
        let others = Calls::spawn(50, |_| single(host.clone(), origin.clone(), 2));
        queued(&host, 52).await;
        drop(pause);
        assert_eq!((first.await.unwrap(), others.results().await, origin.loads()), (1, vec![1; 50], 2));
    }

    async fn a_batch_takes_one_permit_and_a_refresh_waits_its_turn(fleet: Fleet) {
        let (host, origin, options) = (fleet.host(), Origin::default(), limited(1));
        host.set("stale", 7_u64, &lasting()).await.unwrap();
        host.expire("stale").await.unwrap();
        let pause = origin.pause();
        let _holders = [spawn(origin.call_with(&host, "held", limited(1))), spawn(single(host.clone(), origin.clone(), 1))];
        origin.began(2).await;
        let batch = |keys: Vec<&'static str>| {
            let (host, origin, options) = (host.clone(), origin.clone(), options.clone());
            let load = async move |keys: Vec<&'static str>, origin: Origin| { origin.load().await; keys.into_iter().map(|key| (key, 8_u64)) };
            async move { host.get_or_create_many(keys, &options, |keys| load(keys, origin.clone())).await }
        };
        assert_eq!(batch(vec!["stale"]).await["stale"], 7);
        let (mixed, refresh) = (spawn(batch(vec!["stale", "a", "b"])), spawn(single::refresh(host.clone(), origin.clone(), 2)));
        queued(&host, 2).await;
        assert_eq!(origin.loads(), 2);
        drop(pause);
        assert_eq!(Vec::from_iter(mixed.await.unwrap().into_values()), [8; 3]);
        assert_eq!((refresh.await.unwrap(), origin.loads()), (0, 4));
    }

    async fn a_whole_cache_is_renewed_within_the_limit_while_nobody_waits(fleet: Fleet) {
        let (hosts, gauge) = ([fleet.host(), fleet.host()], Arc::<Gauge>::default());
        hosts[0].set_many((0..60).map(|n| (n.to_string(), ())), &lasting()).await.unwrap();
        hosts[1].expire_all().await.unwrap();
        while gauge.peak_and_total().1 < 60 {
            Calls::spawn(120, |n| gauge.call(&hosts[n % 2], n / 2, 3)).results().await;
        }
        assert!(gauge.peak_and_total() <= (3, 60));
        assert_eq!(hosts.map(|host| host.stats().waits + host.stats().queued), [0; 2]);
    }
}

#[test]
fn threads_share_a_plain_functions_permits() {
    #[cache_on_arguments(local, max_loads = 2, region = host, key = id)]
    fn compute(host: &Region, gauge: &Gauge, id: u32) {
        gauge.peak.fetch_max(gauge.now.fetch_add(1, SeqCst) + 1, SeqCst);
        let is_full = || host.stats().queued == 6 && gauge.peak.load(SeqCst) >= 2;
        dogpile_harness::wait_until("two load and the others queue", is_full);
        gauge.now.fetch_sub(1, SeqCst);
    }

    for host in [region(Config::new()), Fleet::memory().host()] {
        let (host, gauge) = (&host, &Gauge::default());
        std::thread::scope(|threads| {
            (0..8).for_each(|id| drop(threads.spawn(move || compute(host, gauge, id))))
        });
        assert_eq!((gauge.peak_and_total().0, host.stats().loads), (2, 8));
    }
}

#[tokio::test]
async fn a_regions_default_applies_to_each_function_and_zero_lifts_it() {
    let (host, origin) = (region(Config::new().defaults(limited(1))), Origin::default());
    let _never = origin.pause();
    let _calls = Calls::spawn(4, |n| origin.call_with(&host, &n.to_string(), lasting()));
    queued(&host, 3).await;
    let _unlimited = Calls::spawn(4, |n| origin.call_with(&host, &format!("k{n}"), limited(0)));
    origin.began(5).await;
    assert_eq!(Origin::holding(1).call_with(&host, "any", limited(usize::MAX)).await, 1);
}

#[tokio::test]
async fn a_batch_that_has_queued_serves_no_value_that_has_ended_meanwhile() {
    let ((host, clock), held, other) =
        (on_manual_clock(Config::new()), Origin::default(), Origin::holding(2));
    host.set("a", 1_u64, &lasting().ttl(secs(10)).jitter(0.0)).await.unwrap();
    clock.advance(secs(10));
    let (permit, _holder) = (held.pause(), spawn(held.call_with(&host, "held", limited(1))));
    held.began(1).await;
    let region = host.clone();
    let batch = spawn(async move {
        region.get_or_create_many(["a", "b"], &limited(1), async |_| [("b", 0_u64)]).await["a"]
    });
    queued(&host, 1).await;
    clock.advance(secs(10));
    let (load, _loader) = (other.pause(), spawn(other.call_with(&host, "a", lasting())));
    other.began(1).await;
    drop(permit);
    eventually("the batch has moved on", async || batch.is_finished() || host.stats().waits == 1)
        .await;
    drop(load);
    assert_eq!(batch.await.unwrap(), 2);
}

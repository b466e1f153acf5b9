//! Permits between hosts.

use std::sync::Mutex;

use tokio::spawn;

use super::*;

on_shared_backends! {
    async fn no_host_starves_beside_a_long_queue(fleet: Fleet) {
        let (hosts, order) = ([fleet.host(), fleet.host(), fleet.host(), fleet.deaf_host()], Arc::new(Mutex::new(Vec::new())));
        let call = |host: usize, key: usize| {
            let (region, order) = (hosts[host].clone(), order.clone());
            let load = async move || {
                order.lock().unwrap().push(host);
                tokio::time::sleep(ms(60)).await;
            };
            async move { region.get_or_create(format!("{host}.{key}"), &limited(1), load).await }
        };
        let _busy = Calls::spawn(2000, |key| call(key % 2, key));
        queued(&hosts[0], 999).await;
        let before = order.lock().unwrap().len();
        Calls::spawn(6, |key| call(2 + key % 2, key)).results().await;
        let order = order.lock().unwrap();
        // With equal chances, about 16 are expected, and 100 less than once in a billion.
        assert!(order.len() - before < 100 && order.contains(&0) && order.contains(&1), "{order:?}");
    }

    async fn a_permit_is_given_back_while_another_host_loads_the_key(fleet: Fleet) {
        let (a, b, origin) = (fleet.host(), fleet.host(), Origin::holding(1));
        let (pause, _loader) = (origin.pause(), spawn(origin.call_with(&a, "k", limited(2))));
        origin.began(1).await;
        let waiters = Calls::spawn(10, |_| origin.call_with(&b, "k", limited(2)));
        waiting(&b, 1).await;
        assert_eq!(Origin::holding(2).call_with(&a, "other", limited(2)).await, 2);
        drop(pause);
        assert_eq!((waiters.results().await, origin.loads()), (vec![1; 10], 1));
    }

    async fn a_permit_outlasts_lock_and_ends_with_its_region(fleet: Fleet) {
        let (a, b, hung, options) = (fleet.host(), fleet.host(), Origin::default(), limited(1).lock(ms(500)));
        let (_never, _holder) = (hung.pause(), spawn(hung.call_with(&a, "hung", options.clone())));
        hung.began(1).await;
        let next = spawn(Origin::holding(2).call_with(&b, "k", options));
        tokio::time::sleep(ms(1500)).await;
        assert!(!next.is_finished());
        a.close().await;
        assert_eq!(next.await.unwrap(), 2);
    }
}

#[cfg(feature = "redis")]
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn without_redis_the_limit_holds_in_each_process() {
    let mut redis = dogpile_harness::Redis::start();
    let (host, gauge) =
        (region(dogpile::Config::new().backend(patient(redis.url()))), Arc::<Gauge>::default());
    let queued_before = Calls::spawn(300, |key| gauge.call(&host, key, 3));
    queued(&host, 200).await;
    redis.kill();
    queued_before.results().await;
    Calls::spawn(100, |key| gauge.call(&host, 300 + key, 3)).results().await;
    assert_eq!(gauge.peak_and_total(), (3, 400));
}

#[cfg(feature = "redis")]
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn in_a_cluster_the_limit_holds_too() {
    let (cluster, gauge) = (dogpile_harness::Cluster::start(), Arc::<Gauge>::default());
    let hosts = [(); 2].map(|()| region(dogpile::Config::new().backend(patient(cluster.url()))));
    Calls::spawn(100, |key| gauge.call(&hosts[key % 2], key, 4)).results().await;
    assert!(gauge.peak_and_total() <= (4, 100));
}

/// On paused time, so that the next look of the caller in the queue is known to be far off.
#[tokio::test(start_paused = true)]
async fn a_caller_in_another_hosts_queue_hears_of_its_keys_load() {
    dogpile::__private::simulate(0);
    let (fleet, options) = (Fleet::memory(), lasting().max_loads(1));
    let ([a, b], [wanted, slow]) = ([(); 2].map(|()| fleet.host()), [1, 2].map(Origin::holding));
    let (pause, _for_ever) = (wanted.pause(), slow.pause());
    let loader = tokio::spawn(wanted.call_with(&a, "key", options.clone()));
    wanted.began(1).await;
    tokio::spawn(slow.call_with(&b, "slow", options.clone()));
    queued(&b, 1).await;
    let waiter = tokio::spawn(wanted.call_with(&b, "key", options));
    tokio::time::sleep(secs(10)).await;
    drop(pause);
    loader.await.unwrap();
    assert_eq!(tokio::time::timeout(secs(1), waiter).await.unwrap().unwrap(), 1);
}

//! Runtimes that are blocked, that lack timers or I/O, or that are shutting down.

use std::sync::mpsc::channel;

use dogpile::cache_on_arguments;
use dogpile::redis::RedisBackend;
use dogpile_harness::Proxy;
use futures_util::poll;
use tokio::runtime::Builder;

use super::*;

/// Three times the timeout.
const BLOCK: std::time::Duration = ms(1500);

#[tokio::test]
async fn a_blocked_runtime_is_no_outage() {
    let redis = Redis::start();
    let backend = RedisBackend::connect_lazy(RedisConfig::url(redis.url()).pool_size(1)).unwrap();
    let host = region(strict().backend(backend));
    // First while it connects, and then with a connection.
    for value in [1, 2] {
        let options = lasting();
        let mut all = Box::pin(futures_util::future::join3(
            host.get_many::<u8>(["a", "b", "c"]),
            host.invalidate("other"),
            host.set("k", value, &options),
        ));
        assert!(poll!(&mut all).is_pending());
        std::thread::sleep(BLOCK);
        let (_, invalidated, set) = all.await;
        assert_eq!(
            (invalidated.is_ok(), set.is_ok(), host.stats().backend_errors),
            (true, true, 0)
        );
    }
}

#[tokio::test]
async fn nor_does_a_block_set_the_clock_of_a_new_connection_back() {
    let redis = Redis::start();
    let proxy = Proxy::to(&redis);
    proxy.delay(ms(40));
    let host = region(strict().backend(RedisBackend::connect_lazy(proxy.url()).unwrap()));
    let block = async {
        let has_asked = || redis.run("INFO commandstats").text().contains("cmdstat_time");
        eventually("it asks the time", async || has_asked()).await;
        std::thread::sleep(BLOCK);
    };
    tokio::join!(host.contains("k"), block).0.ok();
    host.invalidate("k").await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn nor_is_a_runtime_whose_time_is_paused() {
    let redis = Redis::start();
    let host = host(redis.url(), strict());
    assert_eq!((Origin::holding(7).call(&host).await, host.stats().backend_errors), (7, 0));
}

#[test]
fn a_runtime_without_timers_or_io_shares_loads_all_the_same() {
    let redis = Redis::start();
    let builders: [fn(&mut Builder); 3] =
        [|_| {}, |it| _ = it.enable_time(), |it| _ = it.enable_io()];
    let origin = Origin::holding(7);
    for enable in builders {
        let mut builder = Builder::new_current_thread();
        enable(&mut builder);
        builder.build().unwrap().block_on(async {
            let host = region(strict().backend(RedisBackend::connect(redis.url()).await.unwrap()));
            let calls = futures_util::future::join_all((0..20).map(|_| origin.call(&host))).await;
            assert_eq!((calls, host.stats().backend_errors), (vec![7; 20], 0));
        });
    }
    assert_eq!(origin.loads(), 1);
}

#[test]
fn so_does_a_caller_with_no_runtime() {
    let (redis, origin) = (Redis::start(), Origin::holding(7));
    for host in [(); 2].map(|()| host(redis.url(), strict())) {
        let mut call = Box::pin(origin.call(&host));
        dogpile_harness::wait_until("it returns", || {
            futures_util::FutureExt::now_or_never(&mut call) == Some(7)
        });
    }
    assert_eq!(origin.loads(), 1);
}

#[cache_on_arguments(background, skip(host, origin), region = host)]
async fn in_background(host: &Region, origin: &Origin) -> u64 {
    origin.load().await
}

#[test]
fn a_background_load_lets_its_runtime_shut_down() {
    let redis = Redis::start();
    for host in [Region::new("test"), host(redis.url(), strict())] {
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let (origin, (returned, result), (dropped, tasks_are_dropped)) =
            (Origin::holding(7), channel(), channel::<()>());
        let (pause, handle, own) = (origin.pause(), runtime.handle().clone(), origin.clone());
        runtime.spawn(async move { (dropped, std::future::pending::<()>().await) });
        runtime.spawn_blocking(move || returned.send(handle.block_on(in_background(&host, &own))));
        dogpile_harness::wait_until("the load begins", || origin.loads() == 1);
        let shutdown = std::thread::spawn(move || drop(runtime));
        tasks_are_dropped.recv().unwrap_err();
        drop(pause);
        assert_eq!(result.recv_timeout(PATIENCE), Ok(7));
        shutdown.join().unwrap();
    }
}

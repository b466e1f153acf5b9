//! Callers that are busy with something else hold nobody up. `wait` is an hour throughout.

use futures_util::poll;
use tokio::spawn;

use crate::support::*;

on_shared_backends! {
    async fn a_follower_that_is_not_polled_does_not_swallow_a_vacancy(fleet: Fleet) {
        let (host, hung) = (fleet.host(), Origin::default());
        let _never = hung.pause();
        let leader = spawn(hung.call(&host));
        hung.began(1).await;
        let mut unpolled = Box::pin(hung.call(&host));
        eventually("it follows", async || poll!(&mut unpolled).is_pending() && host.stats().waits == 1).await;
        let live = spawn(Origin::holding(2).call(&host));
        waiting(&host, 2).await;
        leader.abort();
        assert_eq!((live.await.unwrap(), unpolled.await), (2, 2));
    }

    async fn nor_does_one_that_waits_for_another_host(fleet: Fleet) {
        let (a, b, origin) = (fleet.host(), fleet.host(), Origin::holding(7));
        let pause = origin.pause();
        let loader = spawn(origin.call(&a));
        origin.began(1).await;
        let mut unpolled = Box::pin(origin.call(&b));
        eventually("it waits", async || poll!(&mut unpolled).is_pending() && b.stats().waits == 1).await;
        let live = spawn(origin.call(&b));
        waiting(&b, 2).await;
        drop(pause);
        assert_eq!([live.await.unwrap(), loader.await.unwrap(), unpolled.await, origin.loads()], [7, 7, 7, 1]);
    }

    async fn a_busy_batch_does_not_hold_a_key_that_it_is_not_loading(fleet: Fleet) {
        for same_host in [true, false] {
            let (host, hung) = (fleet.host().child(same_host.to_string()), Origin::default());
            let other = if same_host { host.clone() } else { fleet.host().child("false") };
            let _never = hung.pause();
            let first = spawn(hung.call_with(&other, "b", lasting()));
            hung.began(1).await;
            let (region, busy) = (host.clone(), hung.clone());
            let _batch = spawn(async move {
                region.get_or_create_many(["a", "b"], &lasting(), |_| async { [("a", busy.load().await)] }).await
            });
            hung.began(2).await;
            let waits = host.stats().waits;
            let live = spawn(Origin::holding(2).call_with(&host, "b", lasting()));
            waiting(&host, waits + 1).await;
            first.abort();
            assert_eq!(live.await.unwrap(), 2);
        }
    }
}

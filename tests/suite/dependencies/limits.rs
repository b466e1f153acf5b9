//! What is not followed is not stored.

use dogpile::Config;

use super::*;

async fn sum_of(host: &Region, key: &str, count: u64) -> u64 {
    let (keys, options) = ((0..count).map(|n| n.to_string()), lasting());
    let ones = async |keys: Vec<String>| keys.into_iter().map(|key| (key, 1_u64));
    host.get_or_create(key, &tracking(), async || {
        host.get_or_create_many(keys, &options, ones).await.values().sum()
    })
    .await
}

on_every_backend! {
    async fn over_a_thousand_dependencies_are_followed(fleet: Fleet) {
        let host = fleet.strict_host();
        assert_eq!((sum_of(&host, "many", 1100).await, host.contains("many").await.unwrap()), (1100, true));
        host.invalidate("999").await.unwrap();
        assert!(!host.contains("many").await.unwrap());
    }

    async fn nothing_is_stored_with_one_under_another_root_and_the_stale_value_goes(fleet: Fleet) {
        let (host, elsewhere, origin) = (fleet.host(), Region::new("elsewhere"), Origin::holding(2));
        host.set("page", 1_u64, &tracking()).await.unwrap();
        host.expire("page").await.unwrap();
        let page = async || host.get_or_create("page", &tracking(), || price(&elsewhere, &origin, 7)).await;
        assert_eq!(host.get_or_create("untracked", &lasting(), page).await, 2);
        assert_eq!(host.get_many::<u64>(["page", "untracked"]).await.unwrap(), [None, Some(2)]);
        assert_eq!((page().await, host.stats().dependency_errors, origin.loads()), (2, 2, 1));
    }

    async fn a_later_caller_does_not_take_a_result_that_cannot_be_followed(fleet: Fleet) {
        let (host, elsewhere, origin, rest) = (fleet.host(), Region::new("elsewhere"), Origin::holding(0), Origin::default());
        let load = async || (price(&host, &origin, 7).await, elsewhere.contains("x").await, rest.load().await).0;
        let (options, pause) = (tracking(), rest.pause());
        let later = async {
            rest.began(1).await;
            change(&host, &origin, 0).await;
            tokio::join!(host.get_or_create("page", &options, load), async { waiting(&host, 1).await; drop(pause) }).0
        };
        assert_eq!(tokio::join!(host.get_or_create("page", &options, load), later), (0, 1));
    }

    async fn a_thousand_values_with_tags_of_their_own_are_not_too_many(fleet: Fleet) {
        let (host, origin) = (fleet.host(), Origin::holding(1));
        let all = async || futures_util::future::join_all((0..1000).map(|id| price(&host, &origin, id))).await;
        host.get_or_create("page", &tracking(), all).await;
        assert!(host.contains("page").await.unwrap());
    }

    async fn a_function_that_does_not_track_ends_the_chain(fleet: Fleet) {
        let (host, origin) = (fleet.host(), Origin::holding(0));
        let middle = async || host.get_or_create("middle", &lasting(), || price(&host, &origin, 7)).await;
        host.get_or_create("page", &tracking(), middle).await;
        change(&host, &origin, 0).await;
        assert_eq!(host.get_many::<u64>(["page", "middle"]).await.unwrap(), [Some(0); 2]);
    }
}

on_shared_backends! {
    async fn an_entry_that_was_loaded_without_tracking_is_not_used_but_a_written_one_is(fleet: Fleet) {
        let (old, new) = (fleet.host(), fleet.host());
        old.get_or_create("loaded", &lasting(), async || (1_u64, tokio::time::sleep(ms(1)).await).0).await;
        old.set("written", 1_u64, &lasting()).await.unwrap();
        for (key, value) in [("loaded", 2), ("written", 1)] {
            assert_eq!(Origin::holding(2).call_with(&new, key, tracking()).await, value);
        }
    }
}

#[tokio::test]
async fn a_load_that_refreshes_a_value_is_overtaken_by_that() {
    let (host, origin) = (region(Config::new()), Origin::holding(1));
    host.get_or_create("page", &tracking(), || price::refresh(&host, &origin, 7)).await;
    assert!(!host.contains("page").await.unwrap());
}

// The limit is the core's own. A store makes each stamp by itself, which takes too long unoptimised.
on_fleets! {
    [alone, memory, #[cfg(feature = "redis")] redis]
    async fn up_to_10_000_dependencies_are_followed_and_with_more_nothing_is_stored(fleet: Fleet) {
        let host = fleet.strict_host();
        assert_eq!((sum_of(&host, "most", 10_000).await, host.contains("most").await.unwrap()), (10_000, true));
        host.invalidate("3999").await.unwrap();
        assert!(!host.contains("most").await.unwrap());
        let outer = host.get_or_create("outer", &tracking(), || sum_of(&host, "more", 10_001)).await;
        assert_eq!(host.get_many::<u64>(["more", "outer"]).await.unwrap(), [None; 2]);
        assert_eq!((outer, host.stats().dependency_errors), (10_001, 2));
    }
}

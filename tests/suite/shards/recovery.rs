//! What a shard is owed, and its return.

use super::*;

fn slow_to_probe(backend: &MemoryBackend, config: Config) -> (Region, Sharded) {
    let link = Sharded::on(backend);
    (region(config.backend(link.clone()).breaker_failures(1).breaker_cooldown(HOUR)), link)
}

#[tokio::test]
async fn a_copy_from_an_outage_that_is_over_ends_though_another_shard_is_out() {
    let (backend, [_, key]) = (MemoryBackend::new(), keys_on(root_shard()));
    let (host, (other, _)) = (strict(&backend), strict(&backend));
    host.0.set("first", 0, &lasting()).await.unwrap();
    host.1.lose(root_shard());
    Origin::holding(1).call_with(&host.0, &key, lasting()).await;
    lose(&host, other_shard()).await;
    eventually("the key's shard is back", async || host.0.contains(&key).await.is_ok()).await;
    assert_ne!(host.0.stats().breaker, BreakerState::Closed);
    other.invalidate(&key).await.unwrap();
    other.invalidate_all().await.unwrap();
    assert_eq!(host.0.get::<u64>(&key).await.unwrap(), None);
}

#[tokio::test]
async fn an_owed_key_covers_its_dependents_when_its_shard_has_a_new_number() {
    let (backend, [inner], [outer]) =
        (MemoryBackend::new(), keys_on(other_shard()), keys_on(root_shard()));
    let (host, link) = slow_to_probe(&backend, Config::new());
    host.set(&inner, 1, &lasting()).await.unwrap();
    let load = async || host.get::<u8>(&inner).await.unwrap();
    let tracking = lasting().track_dependencies(true);
    assert_eq!(host.get_or_create(&outer, &tracking, load).await, Some(1));
    link.lose(other_shard());
    host.invalidate(&inner).await.unwrap_err();
    link.renumber();
    link.mend();
    assert_eq!(host.get::<u8>(&inner).await.unwrap(), None);
    assert_eq!(host.get_or_create(&outer, &tracking, load).await, None);
}

#[tokio::test]
async fn a_scan_that_fails_on_one_shard_leaves_the_others_in_use() {
    let ((host, link), [key]) =
        (slow_to_probe(&MemoryBackend::new(), Config::new()), keys_on(root_shard()));
    link.lose(other_shard());
    host.count().await.unwrap_err();
    host.set(&key, 1, &lasting()).await.unwrap();
}

#[tokio::test]
async fn a_write_is_owed_only_to_the_shard_that_missed_it() {
    let (backend, ([lost], [other, kept])) =
        (MemoryBackend::new(), (keys_on(root_shard()), keys_on(other_shard())));
    let ((host, link), (witness, _)) = (strict(&backend), strict(&backend));
    host.set_many([(&lost, 1), (&other, 1), (&kept, 1)], &lasting()).await.unwrap();
    link.lose(root_shard());
    host.set_many([(&lost, 2), (&other, 2)], &lasting()).await.unwrap_err();
    witness.set(&kept, 3, &lasting()).await.unwrap();
    assert_eq!(host.get_many([&lost, &other, &kept]).await.unwrap(), [2, 2, 3].map(Some));
    link.mend();
    recovered(&host).await;
    assert_eq!(witness.get_many([&lost, &other, &kept]).await.unwrap(), [None, Some(2), Some(3)]);
}

#[tokio::test]
async fn a_group_invalidation_that_is_owed_holds_here_and_spares_other_groups() {
    let (backend, tag, [tagged, plain]) =
        (MemoryBackend::new(), tag_on(root_shard()), keys_on(other_shard()));
    let ((host, link), (witness, _)) = (strict(&backend), strict(&backend));
    host.set(&tagged, 1, &lasting().tag(&tag)).await.unwrap();
    host.set(&plain, 1, &lasting()).await.unwrap();
    link.lose(root_shard());
    host.invalidate_tag(&tag).await.unwrap_err();
    assert_eq!(host.get_many([&tagged, &plain]).await.unwrap(), [None, Some(1)]);
    link.mend();
    recovered(&host).await;
    assert_eq!(witness.get::<u8>(&tagged).await.unwrap(), None);
}

#[tokio::test]
async fn an_invalidation_that_a_host_has_missed_holds_once_the_shard_is_back() {
    let (backend, [key]) = (MemoryBackend::new(), keys_on(other_shard()));
    let ((host, link), (other, _)) =
        (self::host(&backend, Config::new().local_ttl(HOUR)), strict(&backend));
    host.set(&key, 1_u8, &lasting()).await.unwrap();
    link.lose(root_shard());
    host.contains(&key).await.unwrap_err();
    other.invalidate_all().await.unwrap();
    assert_eq!(host.get(&key).await.unwrap(), Some(1_u8));
    link.mend();
    recovered(&host).await;
    assert_eq!(host.get::<u8>(&key).await.unwrap(), None);
}

#[tokio::test]
async fn what_is_owed_follows_a_key_to_its_new_shard_and_an_overflow_waits_for_the_old() {
    for max_replay_keys in [0, 10] {
        let (backend, [lost], [kept]) =
            (MemoryBackend::new(), keys_on(other_shard()), keys_on(root_shard()));
        let (host, link) =
            self::host(&backend, Config::new().local_ttl(HOUR).max_replay_keys(max_replay_keys));
        host.set_many([(&lost, 1), (&kept, 1)], &lasting()).await.unwrap();
        link.lose(other_shard());
        host.invalidate(&lost).await.unwrap_err();
        let errors = host.stats().backend_errors;
        eventually("it is probed", async || host.stats().backend_errors > errors + 1).await;
        assert!(host.contains(&kept).await.unwrap());
        link.renumber();
        link.mend();
        assert_eq!(host.get::<u8>(&lost).await.unwrap(), None);
        recovered(&host).await;
        assert_eq!(
            (host.get::<u8>(&lost).await.unwrap(), host.contains(&lost).await.unwrap()),
            (None, false)
        );
    }
}

#[tokio::test]
async fn failures_from_before_the_shards_were_known_are_forgotten() {
    let link = Sharded::on(&MemoryBackend::new());
    let (host, [key]) =
        (region(Config::new().backend(link.clone()).breaker_failures(2)), keys_on(other_shard()));
    for _ in 0..2 {
        link.hide_shards(true);
        link.lose(other_shard());
        host.contains(&key).await.unwrap_err();
        link.hide_shards(false);
        link.mend();
        host.contains(&key).await.unwrap();
    }
}

#[tokio::test]
async fn a_stamp_that_an_overflow_has_removed_is_not_assumed_afterwards() {
    let (backend, [key]) = (MemoryBackend::new(), keys_on(other_shard()));
    let (host, link) = self::host(&backend, Config::new().max_replay_keys(0));
    host.set(&key, 1, &lasting()).await.unwrap();
    link.lose(other_shard());
    host.invalidate(&key).await.unwrap_err();
    link.mend();
    eventually("it has replayed", async || host.stats().breaker == BreakerState::Closed).await;
    link.lose(root_shard());
    assert_eq!(host.get::<u8>(&key).await.unwrap(), None);
}

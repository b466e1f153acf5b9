//! One shard is down.

use dogpile::cache_on_arguments;

use super::*;

/// Two hosts that have read the region's stamp, and then have lost this shard and noticed it.
async fn two_hosts_without(shard: u64, backend: &MemoryBackend) -> [(Region, Sharded); 2] {
    let hosts = [(); 2].map(|()| strict(backend));
    for host in &hosts {
        host.0.set("first", 0, &lasting()).await.unwrap();
        lose(host, shard).await;
    }
    hosts
}

#[tokio::test]
async fn the_other_shards_keys_are_still_loaded_once_written_and_invalidated() {
    for dead in 0..3 {
        let [(a, _), (b, _)] = two_hosts_without(dead, &MemoryBackend::new()).await;
        for key in keys_on::<10>((dead + 1) % 3) {
            let origin = Origin::holding(1);
            for host in [&a, &b] {
                origin.call_with(host, &key, lasting()).await;
            }
            a.set(&key, 2_u64, &lasting()).await.unwrap();
            assert_eq!((origin.loads(), b.get(&key).await.unwrap()), (1, Some(2_u64)));
            b.invalidate(&key).await.unwrap();
            assert_eq!(a.get::<u64>(&key).await.unwrap(), None);
        }
    }
}

#[tokio::test]
async fn a_host_with_an_old_stamp_does_not_replace_a_newer_entry() {
    let (backend, [key]) = (MemoryBackend::new(), keys_on(other_shard()));
    let ([(behind, _), _], (other, _)) =
        (two_hosts_without(root_shard(), &backend).await, strict(&backend));
    other.invalidate_all().await.unwrap();
    other.set(&key, 1_u64, &lasting()).await.unwrap();
    Origin::holding(2).call_with(&behind, &key, lasting()).await;
    assert_eq!(other.get(&key).await.unwrap(), Some(1_u64));
}

#[tokio::test(start_paused = true)]
async fn a_write_that_lacks_a_stamp_removes_the_old_value_and_leaves_its_shard_in_use() {
    // On this thread, no replay can run before the last line.
    dogpile::__private::simulate(0);
    let (backend, [key, neighbour]) = (MemoryBackend::new(), keys_on(other_shard()));
    let [(a, _), (b, _)] = two_hosts_without(root_shard(), &backend).await;
    a.set_many([(&key, 1), (&neighbour, 1)], &lasting()).await.unwrap();
    a.set(&key, 2, &lasting().tag(tag_on(root_shard()))).await.unwrap_err();
    assert_eq!(
        (b.get::<u8>(&key).await.unwrap(), a.get(&neighbour).await.unwrap()),
        (None, Some(1))
    );
}

#[tokio::test]
async fn a_value_made_from_the_lost_shards_is_loaded_once_in_each_process_and_not_stored() {
    let (backend, [lost], [page]) =
        (MemoryBackend::new(), keys_on(other_shard()), keys_on(root_shard()));
    let ([(host, link), _], origin) =
        (two_hosts_without(other_shard(), &backend).await, Origin::holding(1));
    Origin::holding(1).call_with(&host, &lost, lasting()).await;
    let load = async || origin.load().await + host.get::<u64>(&lost).await.unwrap().unwrap_or(0);
    for _ in 0..5 {
        assert_eq!(host.get_or_create(&page, &lasting(), load).await, 2);
    }
    assert_eq!((origin.loads(), strict(&backend).0.contains(&page).await.unwrap()), (1, false));
    link.mend();
    recovered(&host).await;
    assert_eq!(host.get_or_create(&page, &lasting(), load).await, 1);
}

#[tokio::test]
async fn a_nested_value_under_an_assumed_stamp_is_stored_only_in_what_bears_that_too() {
    let (backend, tag) = (MemoryBackend::new(), tag_on(root_shard()));
    let ((host, link), [plain, tagged, of_plain, of_tagged]) =
        (strict(&backend), keys_on(other_shard()));
    host.set(&plain, 1, &lasting()).await.unwrap();
    host.set(&tagged, 1, &lasting().tag(&tag)).await.unwrap();
    link.lose(root_shard());
    let (elsewhere, witness) =
        (region(Config::new().backend(backend.clone()).prefix("other")), strict(&backend).0);
    for (region, outer, inner) in
        [(&host, &of_plain, &plain), (&host, &of_tagged, &tagged), (&elsewhere, &of_plain, &plain)]
    {
        let load = async || host.get::<u8>(inner).await.unwrap();
        assert_eq!(region.get_or_create(outer, &lasting(), load).await, Some(1));
    }
    assert!(witness.contains(&of_plain).await.unwrap());
    assert!(!witness.contains(&of_tagged).await.unwrap());
    assert!(!elsewhere.contains(&of_plain).await.unwrap());
}

#[cache_on_arguments(ttl = 3600, local, region = region, skip(region, origin))]
async fn own(region: &Region, origin: &Origin, id: u8) -> u64 {
    origin.load().await + u64::from(id)
}

#[tokio::test]
async fn local_values_are_loaded_once_whichever_shard_is_lost() {
    for dead in 0..3 {
        let ((host, link), origin) = (strict(&MemoryBackend::new()), Origin::default());
        own(&host, &origin, 0).await;
        link.lose(dead);
        for id in (0..10).cycle().take(30) {
            own(&host, &origin, id).await;
        }
        assert_eq!(origin.loads(), 10);
    }
}

#[tokio::test]
async fn permits_on_another_shard_still_hold_across_hosts() {
    let dead = (Sharded::shard_of("dogpile:{test:(direct)1#}:0") + 1) % 3;
    let ([(a, _), (b, _)], origin) =
        (two_hosts_without(dead, &MemoryBackend::new()).await, Origin::default());
    let (keys, pause) = (keys_on::<2>(dead), origin.pause());
    let calls =
        Calls::spawn(2, |n| origin.call_with([&a, &b][n], &keys[n], lasting().max_loads(1)));
    eventually("one queues", async || a.stats().queued + b.stats().queued == 1).await;
    assert!(origin.loads() <= 1);
    drop(pause);
    calls.results().await;
}

#[tokio::test]
async fn a_write_on_a_live_shard_ends_a_copy_though_the_hosts_assume_different_stamps() {
    let (backend, [key]) = (MemoryBackend::new(), keys_on(other_shard()));
    let (writer, reader) = (strict(&backend), strict(&backend));
    writer.0.set("first", 0, &lasting()).await.unwrap();
    reader.0.invalidate_all().await.unwrap();
    Origin::holding(1).call_with(&reader.0, &key, lasting()).await;
    writer.1.lose(root_shard());
    reader.1.lose(root_shard());
    writer.0.set(&key, 2_u64, &lasting()).await.unwrap();
    assert_ne!(reader.0.get(&key).await.unwrap(), Some(1_u64));
}

#[tokio::test]
async fn a_key_that_was_invalidated_before_the_outage_is_loaded_once() {
    let (backend, [key]) = (MemoryBackend::new(), keys_on(other_shard()));
    let (hosts, origin) = ([(); 3].map(|()| strict(&backend)), Origin::holding(2));
    hosts[0].0.set(&key, 1_u64, &lasting()).await.unwrap();
    hosts[0].0.invalidate_all().await.unwrap();
    tokio::time::sleep(ms(200)).await;
    for host in &hosts {
        host.0.set("first", 0, &lasting()).await.unwrap();
        lose(host, root_shard()).await;
    }
    for (host, _) in &hosts {
        origin.call_with(host, &key, lasting()).await;
    }
    assert_eq!(origin.loads(), 1);
}

#[tokio::test]
async fn a_write_on_a_live_shard_ends_a_kept_error() {
    let ([(a, _), (b, _)], [key]) =
        (two_hosts_without(root_shard(), &MemoryBackend::new()).await, keys_on(other_shard()));
    let (a, options) = (a.clone_error(u8::clone), lasting().error_ttl(HOUR));
    for answer in [Err(1), Ok(2_u8)] {
        assert_eq!(a.try_get_or_create(&key, &options, async || answer).await, Err(1));
    }
    b.invalidate(&key).await.unwrap();
    assert_eq!(a.try_get_or_create(&key, &options, async || Ok(2_u8)).await, Ok(2));
}

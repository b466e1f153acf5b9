//! Nested regions, tags and function groups.

use dogpile::backend::{Change, Cursor, Token};
use dogpile::{
    Config, ErrorKind, Format, MemoryBackend, MemoryConfig, Options, Region, cache_on_arguments,
};
use futures_util::TryStreamExt;

use crate::support::*;

async fn holds(regions: &[&Region]) -> Vec<bool> {
    let reads = regions.iter().map(async |region| region.get::<u8>("k").await.unwrap().is_some());
    futures_util::future::join_all(reads).await
}

async fn fill(regions: &[&Region], options: &Options) {
    for region in regions {
        region.set("k", 1_u8, options).await.unwrap();
    }
}

#[cache_on_arguments(skip(origin), tags = [format!("user:{id}"), id, "users"])]
async fn tagged(origin: &Origin, id: u64) -> u64 {
    origin.load().await
}

#[cache_on_arguments(skip(origin))]
async fn generic<T>(origin: &Origin) -> u64 {
    origin.load().await
}

const AWKWARD: [&str; 16] = [
    "", " ", "a", "a:b", "a/b", "a#b", "{a}", "}", "}:stamp", "*", "[a]?", "\\", "a\nb", "%61",
    "é", "\0",
];

on_shared_backends! {
    async fn a_region_is_invalidated_with_all_below_and_nothing_beside(fleet: Fleet) {
        let root = fleet.host();
        let all = [&root, &root.child("a"), &root.child("a.b"), &root.child("ab"), &root.child("c.a")];
        fill(&all, &lasting()).await;
        assert_eq!(holds(&[&root.child("a").child("b")]).await, [true]);
        root.child("a").invalidate_all().await.unwrap();
        assert_eq!(holds(&all).await, [true, false, false, true, true]);
        root.invalidate_all().await.unwrap();
        assert_eq!(holds(&all).await, [false; 5]);
    }

    async fn a_tag_reaches_its_region_and_those_below(fleet: Fleet) {
        let root = fleet.host();
        let all = [&root, &root.child("a"), &root.child("a.b"), &root.child("c")];
        fill(&all, &lasting().tags(["x", "y"])).await;
        root.invalidate_tag("z").await.unwrap();
        assert_eq!(holds(&all).await, [true; 4]);
        root.child("a").invalidate_tag("y").await.unwrap();
        assert_eq!(holds(&all).await, [true, false, false, true]);
    }

    async fn tags_and_function_groups_pick_out_their_entries(fleet: Fleet) {
        let (host, origin) = (fleet.host(), Origin::holding(1));
        let all = async || [tagged(&origin, 7).await, tagged(&origin, 8).await, generic::<u8>(&origin).await, generic::<i8>(&origin).await];
        host.scope(async {
            assert_eq!(all().await, [1; 4]);
            origin.set(2);
            dogpile::global().invalidate_tag("user:7").await.unwrap();
            assert_eq!(all().await, [2, 1, 1, 1]);
            generic::invalidate_all().await.unwrap();
            assert_eq!(all().await, [2, 1, 2, 2]);
            host.invalidate_tag(8).await.unwrap();
            assert_eq!(all().await, [2; 4]);
        }).await;
    }

    async fn an_evicted_stamp_never_revives_an_entry(fleet: Fleet) {
        let (host, backend) = (fleet.strict_host(), fleet.backend());
        host.set("old", 1_u8, &lasting().tag("t")).await.unwrap();
        host.invalidate_tag("t").await.unwrap();
        host.set("new", 1_u8, &lasting().tag("t")).await.unwrap();
        let (keys, _) = backend.scan("dogpile:{test#", Cursor::default()).await.unwrap();
        assert_eq!(keys.len(), 1);
        backend.apply(&[Change::Remove(keys[0].clone())], Token::random()).await.unwrap();
        host.set("newest", 1_u8, &lasting().tag("t")).await.unwrap();
        assert_eq!(host.get_many::<u8>(["old", "new", "newest"]).await.unwrap(), [None, None, Some(1)]);
    }

    async fn any_text_stays_text(fleet: Fleet) {
        let root = fleet.strict_host();
        let long = "x".repeat(5000);
        let names: Vec<_> = AWKWARD.into_iter().chain([&long[..], &long[1..]]).collect();
        for (r, name) in names.iter().enumerate() {
            let pairs = names.iter().enumerate().map(|(k, key)| (key, (r, k)));
            root.child(name).set_many(pairs, &lasting().tag(name)).await.unwrap();
        }
        for (r, name) in names.iter().enumerate() {
            let child = root.child(name);
            let expected: Vec<_> = (0..names.len()).map(|k| Some((r, k))).collect();
            assert_eq!(child.get_many(&names).await.unwrap(), expected, "{name:?}");
            let keys: Vec<_> = child.keys().try_collect().await.unwrap();
            assert!(keys.len() == names.len() && AWKWARD.iter().all(|key| keys.contains(&key.to_string())));
            if r % 2 == 0 { child.invalidate_all().await } else { root.invalidate_tag(name).await }.unwrap();
            assert_eq!(child.count().await.unwrap(), 0);
        }
    }

    async fn prefixes_and_root_names_keep_regions_apart(fleet: Fleet) {
        let names = [("p", "a.b"), ("p", "a"), ("p:{a", "b"), ("", ""), ("{}", "a")];
        let roots = names.map(|(prefix, name)| {
            let root = Region::new(name);
            root.configure(Config::new().prefix(prefix).backend(fleet.backend())).unwrap();
            root
        });
        for (n, region) in roots.iter().chain([&roots[1].child("b")]).enumerate() {
            assert_eq!(region.get_or_create("k", &lasting(), || async { n }).await, n);
        }
    }

    async fn events_flush_a_region(fleet: Fleet) {
        let root = fleet.host();
        let (events, mut receiver) = tokio::sync::mpsc::unbounded_channel();
        let task = root.child("a").invalidate_on(futures_util::stream::poll_fn(move |cx| receiver.poll_recv(cx)));
        for _ in 0..2 {
            fill(&[&root, &root.child("a")], &lasting()).await;
            events.send("changed").unwrap();
            eventually("the flush", async || holds(&[&root, &root.child("a")]).await == [true, false]).await;
        }
        drop(events);
        task.await.unwrap();
    }
}

#[tokio::test]
async fn a_child_has_its_own_defaults_and_format() {
    let (root, clock) = on_manual_clock(
        Config::new()
            .max_value_bytes(40)
            .defaults(Options::new().ttl(secs(100)).jitter(0.0).stale(ms(0))),
    );
    let child =
        root.child("a").with_defaults(Options::new().ttl(secs(10))).with_format(Format::Json);
    let all = [&root, &child, &child.child("b")];
    fill(&all, &Options::new()).await;
    // As JSON, it is over the bound.
    assert_eq!(
        child.set("n", [0.1_f64; 3].map(|x| x / 3.0), &lasting()).await.unwrap_err().kind(),
        ErrorKind::Codec
    );
    root.set("n", [0.1_f64; 3].map(|x| x / 3.0), &lasting()).await.unwrap();
    assert_eq!(holds(&[&root.child("a")]).await, [true], "either format reads both");
    clock.advance(secs(10));
    assert_eq!(holds(&all).await, [true, false, false]);
}

#[tokio::test]
async fn stamps_outlive_their_entries_and_then_go() {
    let clock = dogpile::ManualClock::new();
    let backend = MemoryBackend::with_config(
        MemoryConfig::new().clock(clock.clone()).cleanup_interval(ms(5)),
    );
    let root = region(Config::new().clock(clock.clone()).backend(backend.clone()));
    let options = |ttl| Options::new().ttl(secs(ttl)).jitter(0.0).stale(ms(0)).tag("t");
    for (key, ttl) in [("long", 1000), ("short", 1)] {
        Origin::holding(1).call_with(&root.child("a"), key, options(ttl)).await;
    }
    clock.advance(secs(999));
    assert_eq!(root.child("a").get("long").await.unwrap(), Some(1_u64));
    clock.advance(secs(2));
    eventually("the clean-up frees everything", async || backend.is_empty()).await;
}

#[tokio::test]
async fn too_many_groups_cost_only_the_caching() {
    let (region, origin) = (Region::new("test"), Origin::holding(1));
    let options = lasting().tags(0..5000);
    assert_eq!(origin.call_with(&region, "k", options.clone()).await, 1);
    assert_eq!(region.stats().key_errors, 1);
    assert_eq!(region.set("k", 1, &options).await.unwrap_err().kind(), ErrorKind::Key);
}

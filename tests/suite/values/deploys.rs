//! Two releases of one program on one backend.

use std::time::Duration;

use dogpile::{Config, ManualClock, MemoryBackend, MemoryConfig, Region, cache_on_arguments};

use super::data;
use crate::support::*;

/// One release, whose `User` has these fields.
macro_rules! release {
    ($module:ident $fields:tt $value:tt $(, $($option:tt)+)?) => {
        mod $module {
            super::data! { pub(super) struct User $fields }

            pub(super) fn value() -> User {
                User $value
            }

            #[dogpile::cache_on_arguments(namespace = "user", region = host, key = (), $($($option)+)?)]
            pub(super) async fn user(host: &dogpile::Region) -> Vec<User> {
                vec![value()]
            }
        }
    };
}

release!(old { id: u32, age: u8 } { id: 1, age: 2 });
release!(reordered { age: u8, id: u32 } { id: 1, age: 2 });
release!(added { id: u32, age: u8, #[serde(default)] banned: bool } { id: 1, age: 2, banned: true });
release!(optional { id: u32, age: u8, email: Option<u8> } { id: 1, age: 2, email: Some(3) });
release!(
    omitted { id: u32, age: u8, #[serde(skip_serializing_if = "Option::is_none")] email: Option<u8> }
    { id: 1, age: 2, email: Some(3) }
);
release!(skipped { id: u32, age: u8, #[serde(skip)] key: u8 } { id: 1, age: 2, key: 3 });
release!(removed { id: u32 } { id: 5 });
release!(renamed { id: u32, #[serde(alias = "age")] years: u8 } { id: 1, years: 5 });
release!(as_text { id: String, age: u8 } { id: "5".into(), age: 2 });
release!(as_float { id: f64, age: u8 } { id: 5.5, age: 2 });
release!(widened { id: u64, age: u8 } { id: 5, age: 2 });
data! { struct Cents(u32); struct Dollars(u32); }
release!(in_cents { price: super::Cents } { price: super::Cents(1200) });
release!(in_dollars { price: super::Dollars } { price: super::Dollars(12) });
release!(tagged { id: String } { id: "5".into() }, tags = ["new"]);
release!(tagged_before { id: u8 } { id: 5 }, tags = ["old"]);

fn loads(hosts: [&Region; 2]) -> u64 {
    hosts.iter().map(|host| host.stats().loads).sum()
}

on_shared_backends! {
    async fn an_entry_with_other_fields_is_neither_used_nor_evicted(fleet: Fleet) {
        macro_rules! check {
            ($($new:ident)*) => {$(
                for old_goes_first in [true, false] {
                    let (a, b) = (fleet.strict_host(), fleet.strict_host());
                    a.invalidate_all().await.unwrap();
                    for turn in 0..6 {
                        if (turn % 2 == 0) == old_goes_first {
                            assert_eq!(old::user(&a).await, [old::value()]);
                        } else {
                            assert_eq!($new::user(&b).await, [$new::value()]);
                        }
                    }
                    assert_eq!(loads([&a, &b]), 2, stringify!($new));
                }
            )*};
        }
        check!(added optional omitted skipped removed renamed as_text as_float widened);
    }

    async fn a_host_that_cannot_keep_its_value_replaces_the_entry(fleet: Fleet) {
        for (config, expected) in [(Config::new().local_max_entries(0), 1), (Config::new().local_max_bytes(10), 2)] {
            let (a, b) = (fleet.strict_host(), fleet.host_with(config));
            old::user::refresh(&a).await;
            for _ in 0..10 {
                assert_eq!(added::user(&b).await, [added::value()]);
            }
            assert_eq!(b.stats().loads, expected);
        }
    }

    async fn nor_is_one_with_another_newtype(fleet: Fleet) {
        in_cents::user(&fleet.host()).await;
        assert_eq!(in_dollars::user(&fleet.host()).await, [in_dollars::value()]);
    }

    async fn the_order_of_fields_does_not_matter(fleet: Fleet) {
        let (a, b) = (fleet.host(), fleet.host());
        old::user(&a).await;
        assert_eq!((reordered::user(&b).await, loads([&a, &b])), (vec![reordered::value()], 1));
    }

    async fn each_release_s_invalidations_reach_the_other(fleet: Fleet) {
        let (a, b) = (fleet.strict_host(), fleet.strict_host());
        for round in 1..=4 {
            let _ = (old::user(&a).await, as_text::user(&b).await);
            assert_eq!(loads([&a, &b]), 2 * round);
            let by_old = round % 2 == 0;
            if by_old { old::user::invalidate(&a).await } else { as_text::user::invalidate(&b).await }.unwrap();
        }
    }

    async fn so_do_those_of_a_tag_that_only_one_has(fleet: Fleet) {
        let (a, b) = (fleet.strict_host(), fleet.strict_host());
        for tag in ["new", "old"] {
            let before = loads([&a, &b]);
            for _ in 0..5 {
                let _ = (tagged_before::user(&a).await, tagged::user(&b).await);
            }
            assert_eq!(loads([&a, &b]) - before, 3);
            a.invalidate_tag(tag).await.unwrap();
            assert!(tagged_before::user::peek(&a).await.is_none() && tagged::user::peek(&b).await.is_none());
        }
    }

    async fn a_direct_get_takes_what_decodes_and_a_read_through_call_does_not(fleet: Fleet) {
        let (a, b) = (fleet.host(), fleet.host());
        a.set("k", old::value(), &lasting()).await.unwrap();
        for _ in 0..2 {
            let defaulted = b.get::<added::User>("k").await.unwrap().unwrap();
            assert_ne!(defaulted, added::value());
        }
        assert_eq!(b.get_or_create("k", &lasting(), || async { added::value() }).await, added::value());
        assert_eq!(fleet.host().get("k").await.unwrap(), Some(old::value()));

        a.set("n", 1_i32, &lasting()).await.unwrap();
        assert_eq!(b.get_or_create("n", &lasting(), || async { 2_u64 }).await, 1);
    }
}

#[cache_on_arguments(namespace = "rate", ttl = 3600, jitter = 0, region = host, key = ())]
async fn long(host: &Region) -> u8 {
    1
}

/// Whether `$options` take an entry from `long` that is this many seconds old for fresh, for stale
/// (which `peek` returns) or for gone.
macro_rules! ages {
    ($ages:expr $(, $($option:tt)+)?) => {{
        #[cache_on_arguments(namespace = "rate", region = host, key = (), $($($option)+)?)]
        async fn short(host: &Region) -> u8 {
            2
        }
        let mut states = Vec::new();
        for age in $ages {
            let clock = ManualClock::new();
            let backend = MemoryBackend::with_config(MemoryConfig::new().clock(clock.clone()));
            let [a, b] = [(); 2].map(|()| region(Config::new().backend(backend.clone()).clock(clock.clone())));
            long(&a).await;
            short(&b).await;
            clock.advance(secs(age));
            states.push(match (short::peek(&b).await, short(&b).await) {
                (Some(_), 1) => "fresh",
                (Some(_), _) => "stale",
                (None, _) => "gone",
            });
        }
        states
    }};
}

#[tokio::test]
async fn a_lowered_ttl_applies_to_stored_entries() {
    let all = ["fresh", "stale", "stale", "gone"];
    assert_eq!(ages!([19, 20, 39, 40], ttl = 10), all);
    assert_eq!(ages!([10, 11, 13, 14], ttl = "10s", jitter = 0.1, stale = 3), all);
    assert_eq!(ages!([119, 120, 239, 240]), all);
}

#[tokio::test]
async fn unless_it_may_differ_from_entry_to_entry() {
    assert_eq!(ages!([3000], ttl = secs(10)), ["fresh"]);
    assert_eq!(ages!([3000], ttl = 10, ttl_from = |_| None::<Duration>), ["fresh"]);
    assert_eq!(ages!([3000], ttl = 10, jitter_fn = |ttl| ttl), ["fresh"]);
}

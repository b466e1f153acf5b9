//! Calls on many keys.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use dogpile::{ErrorKind, Region};
use tokio::spawn;

use crate::support::*;

type Asked = Arc<Mutex<Vec<Vec<String>>>>;

/// Loads each key as its number, and records what the loader was asked for.
fn batch(
    host: &Region,
    keys: Vec<u64>,
    origin: &Origin,
    asked: &Asked,
) -> impl Future<Output = HashMap<String, u64>> + use<> {
    let (host, origin, asked) = (host.clone(), origin.clone(), asked.clone());
    async move {
        let load = |keys: Vec<String>| {
            asked.lock().unwrap().push(keys.clone());
            let origin = origin.clone();
            async move {
                origin.load().await;
                keys.into_iter().map(|key| (key.clone(), key.parse().unwrap())).collect::<Vec<_>>()
            }
        };
        let keys: Vec<_> = keys.iter().map(u64::to_string).collect();
        host.get_or_create_many(keys, &lasting(), load).await
    }
}

fn numbers(keys: impl IntoIterator<Item = u64>) -> HashMap<String, u64> {
    keys.into_iter().map(|key| (key.to_string(), key)).collect()
}

on_shared_backends! {
    async fn set_many_get_many_and_invalidate_many(fleet: Fleet) {
        let (a, b) = (fleet.host(), fleet.strict_host());
        a.set_many([("x", 1), ("y", 2), ("z", 3)], &lasting()).await.unwrap();
        a.invalidate_many(["y", "never set"]).await.unwrap();
        assert_eq!(b.get_many(["z", "y", "x", "z"]).await.unwrap(), [Some(3), None, Some(1), Some(3)]);
        assert!(b.get_many::<u8>([""; 0]).await.unwrap().is_empty());
    }

    async fn set_many_stores_all_or_nothing(fleet: Fleet) {
        let host = fleet.host();
        let refused = host.set_many([("good", Some(Some(1))), ("bad", Some(None))], &lasting()).await;
        assert_eq!((refused.unwrap_err().kind(), host.count().await.unwrap()), (ErrorKind::Codec, 0));
    }

    async fn the_loader_gets_just_the_keys_that_were_won(fleet: Fleet) {
        let (a, b, origin, asked) = (fleet.host(), fleet.host(), Origin::default(), Asked::default());
        a.set_many([("1", 1_u64), ("2", 200)], &lasting()).await.unwrap();
        a.expire("2").await.unwrap();
        let pause = origin.pause();
        let first = spawn(batch(&a, vec![2, 3], &origin, &asked));
        origin.began(1).await;
        let second = spawn(batch(&b, vec![5, 1, 2, 3, 4, 5], &origin, &asked));
        origin.began(2).await;
        drop(pause);
        assert_eq!(first.await.unwrap(), numbers([2, 3]));
        let mut expected = numbers(1..=5);
        expected.insert("2".into(), 200);
        assert_eq!(second.await.unwrap(), expected);
        assert_eq!(*asked.lock().unwrap(), [["2", "3"], ["5", "4"]]);
    }

    async fn overlapping_batches_load_each_key_once(fleet: Fleet) {
        let (hosts, origin, asked) = ([fleet.host(), fleet.strict_host()], Origin::default(), Asked::default());
        let keys = |n| if n < 4 { Vec::from_iter(0..300) } else { Vec::from_iter((100..400).rev()) };
        let results = Calls::spawn(8, |n| batch(&hosts[n % 2], keys(n), &origin, &asked)).results().await;
        assert_eq!(results, Vec::from_iter((0..8).map(|n| numbers(keys(n)))));
        let mut loaded: Vec<u64> = asked.lock().unwrap().concat().iter().map(|key| key.parse().unwrap()).collect();
        loaded.sort_unstable();
        assert_eq!(loaded, Vec::from_iter(0..400));
        assert!(origin.loads() <= 8);
    }

    async fn a_batch_takes_over_the_keys_of_an_aborted_one(fleet: Fleet) {
        let (a, b, origin, asked) = (fleet.host(), fleet.host(), Origin::default(), Asked::default());
        let pause = origin.pause();
        let first = spawn(batch(&a, vec![1, 2], &origin, &asked));
        origin.began(1).await;
        let second = spawn(batch(&b, vec![1, 2, 3], &origin, &asked));
        origin.began(2).await;
        first.abort();
        assert!(first.await.is_err());
        drop(pause);
        assert_eq!(second.await.unwrap(), numbers(1..=3));
    }

    async fn keys_that_the_loader_leaves_out_are_gone(fleet: Fleet) {
        let host = fleet.host();
        host.set("deleted", 1, &lasting()).await.unwrap();
        host.expire("deleted").await.unwrap();
        let found = host.get_or_create_many(["deleted", "kept"], &lasting(), |_| async { [("kept", 2), ("unasked", 3)] }).await;
        assert_eq!(found, HashMap::from([("kept", 2)]));
        assert_eq!(host.get_many(["deleted", "kept", "unasked"]).await.unwrap(), [None, Some(2), None]);
    }

    async fn that_a_key_is_absent_is_shared_with_its_flight(fleet: Fleet) {
        let (host, origin) = (fleet.host(), Origin::default());
        let pause = origin.pause();
        let batches = Calls::spawn(50, |_| {
            let (host, origin) = (host.clone(), origin.clone());
            async move { host.get_or_create_many(["k"], &lasting(), |_| async { origin.load().await; None::<(&str, u8)> }).await.len() }
        });
        waiting(&host, 49).await;
        drop(pause);
        assert_eq!((batches.results().await, origin.loads()), (vec![0; 50], 1));
    }

    async fn a_failed_batch_serves_stale_only_if_all_its_keys_have_it(fleet: Fleet) {
        let (host, options) = (fleet.host(), lasting());
        host.set("stale", 1, &options).await.unwrap();
        host.expire("stale").await.unwrap();
        let fail = |_| async { Err::<Vec<(&str, i32)>, _>("down") };
        assert_eq!(host.try_get_or_create_many(["stale"], &options, fail).await, Ok(HashMap::from([("stale", 1)])));
        assert_eq!(host.try_get_or_create_many(["stale", "missing"], &options, fail).await, Err("down"));
        assert_eq!(Origin::holding(2).call_with(&host, "missing", options).await, 2);
    }
}

#[tokio::test]
async fn a_batch_can_be_spawned_with_keys_that_are_not_sync_and_values_with_lifetimes() {
    async fn lengths<K>(host: Region, keys: Vec<K>) -> usize
    where
        K: AsRef<str> + Clone + Eq + std::hash::Hash + Send + 'static,
    {
        let load =
            |keys: Vec<K>| async { keys.into_iter().map(|key| (key, Cow::Borrowed("value"))) };
        let batch = async move { host.get_or_create_many(keys, &lasting(), load).await.len() };
        spawn(batch).await.unwrap()
    }

    let host = Region::new("test");
    let borrowed = spawn(async move {
        let load = |keys: Vec<&'static str>| async {
            keys.into_iter().map(|key| (key, Cow::Borrowed(key)))
        };
        host.get_or_create_many(["a"], &lasting(), load).await;
        host.get_many::<Cow<'static, str>>(["a"]).await.unwrap()
    });
    assert_eq!(borrowed.await.unwrap(), [Some("a".into())]);
    assert_eq!(lengths(Region::new("test"), vec!["a", "b"]).await, 2);
}

#[tokio::test]
async fn ids_need_not_be_text() {
    let (host, key) = (Fleet::memory().host(), |id: &u32| format!("user:{id}"));
    host.set("user:2", "set".to_owned(), &lasting()).await.unwrap();
    let load = |ids: Vec<u32>| async move {
        assert_eq!(ids, [1, 3]);
        Ok::<_, ()>([(1, "loaded".to_owned())])
    };
    let names = host.try_get_or_create_many_by([1, 2, 3, 1], key, &lasting(), load).await;
    assert_eq!(names, Ok([(1, "loaded".to_owned()), (2, "set".to_owned())].into()));
    assert_eq!(host.get("user:1").await.unwrap(), Some("loaded".to_owned()));
}

//! Free functions as people write them.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use dogpile::cache_on_arguments;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::support::*;

/// A number that no earlier call has had, so equal results mean a hit.
pub(super) fn unique() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, SeqCst)
}

#[tokio::test]
async fn borrowed_destructured_and_unnamed_arguments_are_keyed_on_what_came_in() {
    struct NotSerialize;
    struct Path<T>(T);

    #[cache_on_arguments]
    async fn borrowed(a: &str, b: &[u32]) -> (String, usize, u64) {
        (a.into(), b.len(), unique())
    }

    #[cache_on_arguments]
    async fn changed(mut x: i32, (a, mut b): (u8, u8), &c: &u8) -> (i32, u64) {
        b += c;
        x += i32::from(a + b);
        (x, unique())
    }

    #[cache_on_arguments(skip(state), ttl = secs(id), should_cache = |_| id > 0)]
    async fn extractors(
        Path(state): Path<NotSerialize>,
        Path((id, _)): Path<(u64, NotSerialize)>,
    ) -> (u64, u64) {
        let NotSerialize = state;
        (id, unique())
    }

    #[cache_on_arguments]
    async fn unnamed(
        _: u8,
        _: NotSerialize,
        _unused: u8,
        r#type: impl Serialize,
        #[cfg(any())] absent: u8,
    ) -> u64 {
        drop(r#type);
        unique()
    }

    isolated(async {
        assert_eq!(borrowed("a", &[1]).await, borrowed(&String::from("a"), &Vec::from([1])).await);
        assert_ne!(borrowed("a", &[1]).await, borrowed("a", &[2]).await);
        assert_eq!(changed(1, (2, 3), &4).await, changed(1, (2, 3), &4).await);
        assert_ne!(changed(1, (2, 3), &4).await, changed(1, (3, 2), &4).await);
        let extract = |id| extractors(Path(NotSerialize), Path((id, NotSerialize)));
        assert_eq!(extract(60).await, extract(60).await);
        assert_ne!(extract(60).await, extract(61).await);
        let first = unnamed(1, NotSerialize, 1, 1_u8).await;
        assert_eq!(first, unnamed(1, NotSerialize, 1, 1_u8).await);
        assert_ne!(first, unnamed(2, NotSerialize, 1, 1_u8).await);
        assert_ne!(first, unnamed(1, NotSerialize, 1, 2_u8).await);
        assert_ne!(first, unnamed(1, NotSerialize, 1, 1_u16).await);
    })
    .await;
}

#[tokio::test]
async fn early_returns_and_question_marks_behave_as_without_the_attribute() {
    type Fallible = Result<u64, Box<dyn std::error::Error>>;

    macro_rules! parser {
        ($name:ident $(, $option:ident = $value:expr)?) => {
            #[cache_on_arguments(skip(calls), should_cache = |_| *calls < 100 $(, $option = $value)?)]
            async fn $name(calls: &mut u32, text: &str) -> Fallible {
                *calls += 1;
                if text.is_empty() {
                    return Err(Box::new(std::fmt::Error));
                }
                Ok(text.parse()?)
            }
        };
    }
    parser!(with_companions);
    parser!(in_place, companions = false);

    // Spawned, to show that an error that is not `Send` leaves the future `Send`.
    let test = isolated(async {
        let mut calls = 0;
        for (text, expected) in
            [("", None), ("x", None), ("x", None), ("7", Some(7)), ("7", Some(7))]
        {
            assert_eq!(with_companions(&mut calls, text).await.ok(), expected);
            assert_eq!(in_place(&mut calls, text).await.ok(), expected);
        }
        calls
    });
    assert_eq!(tokio::spawn(test).await.unwrap(), 8);
}

#[tokio::test]
async fn type_and_const_parameters_have_separate_entries() {
    #[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
    struct User;
    #[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
    struct Org;

    #[cache_on_arguments]
    async fn load<T, const N: usize>(id: u64) -> Result<(T, u64), String>
    where
        T: Default + Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
    {
        Ok((T::default(), id + unique()))
    }

    #[cache_on_arguments(skip(error))]
    #[expect(deprecated)]
    async fn fail<E: Clone + Send + Sync>(error: &E) -> Result<u8, &E> {
        Err(error)
    }

    isolated(async {
        load::save_to_cache::<User, 1>(Default::default(), 1).await.unwrap();
        assert_eq!(load::<User, 1>(1).await, Ok((User, 0)));
        assert_ne!(load::<Org, 1>(1).await, Ok((Org, 0)));
        assert_ne!(load::<User, 2>(1).await, Ok((User, 0)));
        assert_eq!(fail(&"borrowed").await, Err(&"borrowed"));
    })
    .await;
}

#[tokio::test]
async fn functions_of_one_name_have_separate_entries() {
    macro_rules! f {
        ($value:literal) => {
            #[dogpile::cache_on_arguments]
            pub(super) async fn f() -> u8 {
                $value
            }
        };
    }
    mod one {
        f!(1);
    }
    mod two {
        f!(2);
    }
    isolated(async {
        let three = {
            f!(3);
            f().await
        };
        let four = {
            f!(4);
            (f().await, f::peek().await)
        };
        assert_eq!((one::f().await, two::f().await, three, four), (1, 2, 3, (4, Some(4))));

        macro_rules! from_one_call {
            ($($value:literal),*) => { [$({ f!($value); f().await }),*] };
        }
        assert_eq!(from_one_call!(5, 6), [5, 6]);
    })
    .await;
}

#[tokio::test]
async fn a_result_is_told_by_its_type_and_not_its_name() {
    type Outcome = anyhow::Result<String>;

    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Result<T>(T);

    #[cache_on_arguments(skip(succeed))]
    async fn aliased(succeed: bool) -> Outcome {
        if succeed { Ok("ok".into()) } else { anyhow::bail!("no") }
    }

    #[cache_on_arguments]
    async fn lookalike() -> Result<u64> {
        Result(unique())
    }

    isolated(async {
        assert_eq!(
            [
                aliased(false).await.is_ok(),
                aliased(true).await.is_ok(),
                aliased(false).await.is_ok()
            ],
            [false, true, true]
        );
        aliased::save_to_cache("saved".into(), false).await.unwrap();
        assert_eq!(aliased(false).await.unwrap(), "saved");
        assert_eq!(lookalike().await, lookalike().await);
        lookalike::save_to_cache(Result(u64::MAX)).await.unwrap();
        assert_eq!(lookalike().await, Result(u64::MAX));
    })
    .await;
}

#[tokio::test]
async fn it_works_beside_instrument_in_either_order() {
    #[tracing::instrument]
    #[cache_on_arguments]
    async fn outside(n: u8) -> u64 {
        unique() + u64::from(n)
    }

    #[cache_on_arguments]
    #[tracing::instrument]
    async fn inside(n: u8) -> u64 {
        unique() + u64::from(n)
    }

    #[cache_on_arguments]
    #[tracing::instrument]
    fn boxed((a, b): (u8, u8)) -> std::pin::Pin<Box<dyn Future<Output = u8> + Send>> {
        Box::pin(async move { a + b })
    }

    #[cache_on_arguments(skip(not_sync))]
    #[tracing::instrument]
    async fn unshared((n, not_sync): (u8, RefCell<u8>)) -> u8 {
        n + not_sync.into_inner()
    }

    let both = isolated(async { (boxed((1, 2)).await, unshared((3, 4.into())).await) });
    assert_eq!(tokio::spawn(both).await.unwrap(), (3, 7));
    isolated(async {
        assert_eq!(Some(outside(1).await), outside::peek(1).await);
        assert_eq!(Some(inside(1).await), inside::peek(1).await);
    })
    .await;
}

#[tokio::test]
async fn a_body_need_not_be_send() {
    #[cache_on_arguments(skip(calls))]
    async fn local(calls: Rc<RefCell<u8>>) -> u8 {
        tokio::task::yield_now().await;
        calls.replace_with(|calls| *calls + 1)
    }

    let calls = Rc::new(RefCell::new(0));
    let both = isolated(futures_util::future::join(local(calls.clone()), local(calls.clone())));
    let set = tokio::task::LocalSet::new();
    assert_eq!((set.run_until(set.spawn_local(both)).await.unwrap(), calls.take()), ((0, 0), 1));
}

#[tokio::test]
async fn recursion_is_cached_and_a_call_to_itself_does_not_deadlock() {
    #[cache_on_arguments(skip(origin))]
    async fn fib(origin: &Origin, n: u64) -> u64 {
        origin.load().await;
        if n < 2 {
            n
        } else {
            Box::pin(fib(origin, n - 1)).await + Box::pin(fib(origin, n - 2)).await
        }
    }

    #[cache_on_arguments(skip(depth), wait = HOUR)]
    async fn same_key(depth: u8) -> u8 {
        if depth == 0 { 0 } else { Box::pin(same_key(depth - 1)).await + 1 }
    }

    let test = isolated(async {
        let origin = Origin::default();
        assert_eq!((fib(&origin, 20).await, origin.loads()), (6765, 21));
        assert_eq!((same_key(3).await, same_key(0).await), (3, 3));
        same_key::invalidate(0).await.unwrap();
        assert_eq!(same_key::refresh(2).await, 2);
    });
    promptly(tokio::spawn(test)).await.unwrap();
}

#[tokio::test]
async fn arguments_are_dropped_in_the_usual_order() {
    static DROPPED: Mutex<String> = Mutex::new(String::new());

    #[derive(Serialize)]
    struct Noisy(char);

    impl Drop for Noisy {
        fn drop(&mut self) {
            DROPPED.lock().unwrap().push(self.0);
        }
    }

    macro_rules! order {
        ($(#[$attribute:meta])?) => {{
            $(#[$attribute])?
            async fn f(_a: Noisy, _: Noisy, (_c, _): (Noisy, Noisy), _e: Noisy) {
                let _local = Noisy('l');
            }
            let mut orders = Vec::new();
            for _ in 0..2 {
                f(Noisy('a'), Noisy('b'), (Noisy('c'), Noisy('d')), Noisy('e')).await;
                orders.push(std::mem::take(&mut *DROPPED.lock().unwrap()));
            }
            orders
        }};
    }

    isolated(async {
        assert_eq!(order!(), ["lecdba"; 2]);
        assert_eq!(order!(#[cache_on_arguments]), ["lecdba", "ecdba"]);
        assert_eq!(order!(#[cache_on_arguments(companions = false)]), ["lecdba", "ecdba"]);
    })
    .await;
}

#[tokio::test]
async fn names_may_be_raw_or_the_same_as_the_macros_own() {
    mod renamed {
        pub(crate) use dogpile as cache;
    }

    mod r#match {}

    #[renamed::cache::cache_on_arguments(crate = renamed::cache, companions = MatchCache, skip(r#fn))]
    async fn r#match(r#fn: u8, value: u8, key: u8, call: u8, job: u8, region: u8, shape: u8) -> u8 {
        r#fn + value + key + call + job + region + shape
    }

    isolated(async {
        MatchCache::save_to_cache(9, 0, 1, 1, 1, 1, 1, 1).await.unwrap();
        assert_eq!(
            (r#match(1, 1, 1, 1, 1, 1, 1).await, match_without_cache(1, 1, 1, 1, 1, 1, 1).await),
            (9, 7)
        );
    })
    .await;
}

#[tokio::test]
async fn a_function_may_have_many_arguments_and_lifetimes_in_impl_trait() {
    trait Executor<'c> {}

    impl<'c> Executor<'c> for &'c u8 {}

    #[cache_on_arguments(ttl = "10y")]
    #[expect(clippy::too_many_arguments)]
    async fn many(a: u8, b: u8, c: u8, d: u8, e: u8, f: u8, g: u8, h: u8, i: &mut u8) -> u8 {
        a + b + c + d + e + f + g + h + *i
    }

    #[cache_on_arguments(key = name[1..])]
    async fn query(
        _db: impl Executor<'_>,
        more: impl IntoIterator<Item = &u8>,
        length: impl Fn(&str) -> usize,
        name: &str,
    ) -> usize {
        length(name) + more.into_iter().count()
    }

    isolated(async {
        assert_eq!(many(1, 1, 1, 1, 1, 1, 1, 1, &mut 1).await, 9);
        assert_eq!(many::peek(1, 1, 1, 1, 1, 1, 1, 1, &mut 1).await, Some(9));
        assert_eq!(many::peek(1, 1, 1, 1, 1, 1, 1, 1, &mut 2).await, None);
        assert_eq!(query(&0, &[1], str::len, "ab").await, 3);
        assert_eq!(query::peek(&0, &[], str::len, "cb").await, Some(3));
    })
    .await;
}

#[tokio::test]
async fn a_companion_does_nothing_until_it_is_polled_and_is_send_without_its_body() {
    tokio::task_local!(static TENANT: u8);

    #[cache_on_arguments(key = TENANT.get())]
    async fn tenant() -> Result<u8, Rc<()>> {
        let tenant = Rc::new(TENANT.get());
        tokio::task::yield_now().await;
        Ok(*tenant)
    }

    let host = dogpile::Region::new("test");
    let save = host.scope(TENANT.scope(1, tenant::save_to_cache(7)));
    let (invalidate, all) = (TENANT.scope(1, tenant::invalidate()), tenant::invalidate_all());
    tokio::spawn(save).await.unwrap().unwrap();
    assert_eq!(host.scope(TENANT.scope(1, tenant())).await, Ok(7));
    tokio::spawn(host.scope(invalidate)).await.unwrap().unwrap();
    assert_eq!(host.scope(TENANT.scope(1, tenant())).await, Ok(1));
    tokio::spawn(host.scope(all)).await.unwrap().unwrap();
    assert_eq!(host.scope(TENANT.scope(1, tenant::peek())).await, None);
}

//! Methods, associated functions and trait impls.

use std::marker::PhantomData;
use std::sync::Arc;

use dogpile::{Region, cache_on_arguments};
use serde::Serialize;

use super::shapes::unique;
use crate::support::*;

#[derive(Clone, Serialize)]
struct Repo {
    tenant: u64,
}

type Found<T> = Result<T, String>;

impl Repo {
    #[cache_on_arguments]
    async fn get(&self, id: u64) -> Found<(u64, u64)> {
        Ok((self.tenant + id, unique()))
    }

    #[cache_on_arguments(skip(self))]
    async fn bump(&mut self) -> u64 {
        self.tenant += 1;
        self.tenant
    }

    #[cache_on_arguments(key = (self.tenant, name))]
    async fn shared(self: Arc<Self>, name: String) -> Result<String, ()> {
        Ok(format!("{name} {}", unique()))
    }

    #[cache_on_arguments(should_cache = |next| *next > self.tenant)]
    async fn consume(mut self) -> u64 {
        self.tenant += 1 + unique();
        self.tenant
    }
}

#[tokio::test]
async fn every_kind_of_receiver_works_and_self_is_in_the_key() {
    isolated(async {
        let (mut one, two) = (Repo { tenant: 1 }, Repo { tenant: 2 });
        assert_eq!(one.get(7).await, one.get(7).await);
        assert_eq!((one.get(7).await.unwrap().0, two.get(7).await.unwrap().0), (8, 9));
        assert_eq!([one.bump().await, one.bump().await, one.tenant], [2; 3]);
        assert_eq!(two.clone().consume().await, two.clone().consume().await);
        let shared = Arc::new(two);
        shared.clone().shared_save_to_cache("saved".into(), "a".into()).await.unwrap();
        assert_eq!(shared.shared("a".into()).await.unwrap(), "saved");
    })
    .await;
}

#[tokio::test]
async fn a_methods_companions_are_its_siblings() {
    isolated(async {
        let repo = Repo { tenant: 1 };
        assert_eq!(repo.get_peek(7).await, None);
        repo.get_save_to_cache((0, 0), 7).await.unwrap();
        assert_eq!(repo.get_without_cache(7).await.unwrap().0, 8);
        assert_eq!(repo.get(7).await, Ok((0, 0)));
        assert_eq!(repo.get_refresh(7).await, repo.get(7).await);
        repo.get_expire(7).await.unwrap();
        assert_ne!(repo.get_peek(7).await, Some(repo.get(7).await));
        repo.get_invalidate(7).await.unwrap();
        assert_eq!(repo.get_peek(7).await, None);
        repo.get(7).await.unwrap();
        repo.get_invalidate_all().await.unwrap();
        assert_eq!(repo.get_peek(7).await, None);
    })
    .await;
}

#[tokio::test]
async fn a_region_may_be_a_field() {
    struct Service {
        cache: Region,
    }

    impl Service {
        #[cache_on_arguments(region = self.cache, skip(self))]
        async fn next(&mut self) -> u64 {
            unique()
        }
    }

    let [mut a, mut b] = ["a", "b"].map(|name| Service { cache: Region::new(name) });
    assert_eq!(a.next().await, a.next().await);
    assert_ne!(a.next().await, b.next().await);
}

struct Table<T>(PhantomData<T>);

impl<T> Table<T> {
    #[cache_on_arguments(in_impl)]
    async fn active() -> u64 {
        unique()
    }

    #[cache_on_arguments(in_impl, namespace = "pinned")]
    async fn pinned() -> u64 {
        unique()
    }

    #[cache_on_arguments(in_impl)]
    async fn title() -> String {
        String::new()
    }
}

mod elsewhere {
    impl<T> super::Table<T> {
        #[dogpile::cache_on_arguments(in_impl)]
        #[allow(dead_code)]
        pub(super) async fn moved() {}
    }
}

#[tokio::test]
async fn the_impl_type_is_in_the_key() {
    isolated(async {
        assert_eq!(Table::<u8>::active().await, Table::<u8>::active().await);
        assert_ne!(Table::<u8>::active().await, Table::<i8>::active().await);
        Table::<u8>::title_save_to_cache("inferred".into()).await.unwrap();
        assert_eq!([Table::<u8>::title().await, Table::<i8>::title().await], ["inferred", ""]);
        assert_ne!(Table::<u8>::pinned().await, Table::<i8>::pinned().await);
        assert_eq!(
            Table::<u8>::active_cache_key().unwrap(),
            "dogpile:{test:suite::attribute::methods::Table<u8>::active()}"
        );
        assert_eq!(
            Table::<&str>::moved_cache_key().unwrap(),
            "dogpile:{test:suite::attribute::methods::Table<&str>::moved()}"
        );
        assert_eq!(Table::<u8>::pinned_cache_key().unwrap(), "dogpile:{test:pinned<u8>()}");
    })
    .await;
}

trait Native<U> {
    async fn get(&self, id: u8) -> u64;

    #[cache_on_arguments(companions = false, namespace = "provided")]
    async fn provided() -> u64 {
        unique()
    }
}

impl<U> Native<U> for Repo {
    #[cache_on_arguments(companions = false)]
    async fn get(&self, mut id: u8) -> u64 {
        id += 1;
        self.tenant + u64::from(id) + 1000 * unique()
    }
}

impl Native<u8> for () {
    #[cache_on_arguments(companions = false, background)]
    async fn get(&self, id: u8) -> u64 {
        assert_eq!(format!("{:?}{id}{self:?}", { self }), "()1()");
        unique()
    }
}

#[tokio::test]
async fn trait_impls_and_provided_methods_are_told_apart() {
    isolated(async {
        let repo = Repo { tenant: 1 };
        assert_eq!(Native::<u8>::get(&repo, 1).await, Native::<u8>::get(&repo, 1).await);
        assert_ne!(Native::<u8>::get(&repo, 1).await, Native::<i8>::get(&repo, 1).await);
        assert_eq!(().get(1).await, ().get(1).await);
        assert_eq!(<()>::provided().await, <()>::provided().await);
        assert_ne!(<()>::provided().await, <Repo as Native<u8>>::provided().await);
    })
    .await;
}

#[async_trait::async_trait]
trait Boxed {
    async fn get(&self, origin: &Origin, pair: (u8, u8)) -> anyhow::Result<u64>;
    async fn traced(&self, name: &str) -> u64;
}

#[async_trait::async_trait]
impl Boxed for Repo {
    #[cache_on_arguments(skip(origin), should_cache = |value| *value >= self.tenant)]
    async fn get(&self, origin: &Origin, (a, b): (u8, u8)) -> anyhow::Result<u64> {
        Ok(origin.load().await + self.tenant + u64::from(a + b))
    }

    #[tracing::instrument(skip(self))]
    #[cache_on_arguments(background)]
    async fn traced(&self, name: &str) -> u64 {
        self.tenant + name.len() as u64 + unique()
    }
}

#[tokio::test]
async fn it_works_under_async_trait() {
    isolated(async {
        let (repo, origin): (Box<dyn Boxed>, _) =
            (Box::new(Repo { tenant: 1 }), Origin::holding(10));
        for (pair, expected) in [((1, 2), 14), ((1, 2), 14), ((2, 2), 15)] {
            assert_eq!(repo.get(&origin, pair).await.unwrap(), expected);
        }
        assert_eq!(origin.loads(), 2);
        assert_eq!(repo.traced("a").await, repo.traced("a").await);
    })
    .await;
}

#[async_trait::async_trait]
trait Provided: Sync {
    async fn tenant(&self) -> u64;

    #[cache_on_arguments(skip(self), companions = true)]
    async fn with_companions(&self, name: &str) -> u64 {
        name.len() as u64 + unique()
    }

    #[cache_on_arguments(key = (id, self.tenant().await), tags = [self.tenant().await])]
    async fn awaits_its_key(&self, id: u8) -> u64 {
        u64::from(id) + unique()
    }
}

#[async_trait::async_trait]
impl Provided for Repo {
    async fn tenant(&self) -> u64 {
        self.tenant
    }
}

#[tokio::test]
async fn a_boxed_default_method_may_have_companions_and_await_in_its_options() {
    isolated(async {
        let (one, two) = (Repo { tenant: 1 }, Repo { tenant: 2 });
        assert_eq!(Some(one.with_companions("a").await), two.with_companions_peek("a").await);
        assert_eq!(one.awaits_its_key(1).await, one.awaits_its_key(1).await);
        assert_ne!(one.awaits_its_key(1).await, two.awaits_its_key(1).await);
    })
    .await;
}

impl Repo {
    #[cache_on_arguments(ttl_from = move |_| secs(self.tenant * name.into_bytes().len() as u64))]
    async fn _named(&mut self, name: String) -> u8 {
        0
    }
}

#[tokio::test]
async fn ttl_from_may_take_the_arguments_that_it_names() {
    let ((host, clock), mut repo) = (on_manual_clock(dogpile::Config::new()), Repo { tenant: 2 });
    host.scope(repo._named_save_to_cache(7, "abc".into())).await.unwrap();
    for (time, expected) in [(5, 7), (1, 0)] {
        clock.advance(secs(time));
        assert_eq!(host.scope(repo._named("abc".into())).await, expected);
    }
}

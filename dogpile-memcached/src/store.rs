//! The servers as one `Store`.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use dogpile_core::__private::operator::Description;
use dogpile_core::__private::{PerProcess, PerRuntime};
use dogpile_core::backend::{Bytes, Cursor, Key, Record, Store, async_trait};
use dogpile_core::{Error, ErrorKind};
use futures_util::future::{join_all, try_join_all};

use crate::batcher::Batcher;
use crate::clock::Clock;
use crate::config::Checked;
use crate::inquiry::Survey;
use crate::names::{Listed, Name, Names, key_in};
use crate::page::Page;
use crate::pool::Pool;
use crate::requests::{Get, Remove, Swap, Version};
use crate::server::Server;
use crate::{error, inquiry};

/// More than an item takes for its header and its name.
const ITEM_OVERHEAD: usize = 400;

pub(crate) struct Servers {
    names: Arc<Names>,
    client: PerProcess<Client>,
}

struct Client {
    config: Checked,
    clock: Arc<Clock>,
    servers: Vec<Arc<Server>>,
    pools: Arc<PerRuntime<Vec<Pools>>>,
}

/// One runtime's connections to one server.
struct Pools {
    reads: Arc<Batcher>,
    /// Only the housekeeper's are used, since that is where changes are made.
    writes: Pool,
}

impl Client {
    fn new(config: Checked) -> Arc<Self> {
        let clock = Arc::new(Clock::new());
        let server = |(number, address): (usize, &String)| {
            Server::new(number, address, config.timeout, &clock)
        };
        let servers = Vec::from_iter(config.servers.iter().enumerate().map(server));
        let (all, size) = (servers.clone(), config.pool_size);
        let pools = move |runtime| {
            let own = |server| Pools {
                reads: Batcher::new(server, &runtime),
                writes: Pool::new(server, &runtime, size),
            };
            Vec::from_iter(all.iter().map(own))
        };
        let close = |pools: &Vec<Pools>| {
            pools.iter().flat_map(|it| [&it.reads.pool, &it.writes]).for_each(Pool::close)
        };
        Arc::new(Self { config, clock, servers, pools: PerRuntime::new(pools, close) })
    }
}

fn no_thread() -> Error {
    Error::new(ErrorKind::Unavailable, "no thread could be started for memcached")
}

impl Servers {
    pub(crate) fn new(config: Checked) -> Self {
        Self {
            names: Names::new(&config.servers).into(),
            client: PerProcess::new(Client::new(config)),
        }
    }

    fn client(&self) -> &Client {
        self.client.get(|parents| Client::new(parents.config.clone()))
    }

    fn server(&self, key: &Key) -> usize {
        self.names.server(key).unwrap_or(0)
    }

    fn housekeeper_pools(&self) -> Result<Arc<Vec<Pools>>, Error> {
        self.client().pools.shared().ok_or_else(no_thread)
    }

    pub(crate) fn count(&self) -> usize {
        self.client().servers.len()
    }

    async fn surveys(&self) -> Result<Vec<Result<Survey, Error>>, Error> {
        let pools = self.housekeeper_pools()?;
        let surveys =
            pools.iter().map(|it| it.writes.runtime.spawn(it.writes.server.clone().survey()));
        let surveys = join_all(surveys).await.into_iter();
        Ok(surveys.map(|it| it.unwrap_or_else(|_| Err(error::runtime_ended()))).collect())
    }

    pub(crate) async fn describe(&self) -> Description {
        let surveys = self.surveys().await.unwrap_or_default();
        let versions = BTreeSet::from_iter(surveys.iter().flatten().map(|it| &*it.version));
        let servers = match self.count() {
            1 => "one server".into(),
            count => format!("{count} servers"),
        };
        let advice =
            surveys.iter().zip(&self.client().config.servers).filter_map(|(it, address)| {
                let why = "or a write that finds no room removes what the key held";
                (!it.as_ref().ok()?.evicts).then(|| format!("Start {address} without `-M`, {why}."))
            });
        Description {
            server: format!("memcached {}, {servers}", Vec::from_iter(versions).join(" and ")),
            advice: advice.collect(),
            ..Description::default()
        }
    }

    /// Fails if no server answers, or one cannot keep the promises.
    pub(crate) async fn check(&self) -> Result<(), Error> {
        let errors = Vec::from_iter(self.surveys().await?.into_iter().filter_map(Result::err));
        let is_fatal =
            |error: &&Error| error.kind() == ErrorKind::Config || errors.len() == self.count();
        if let Some(error) = errors.iter().find(is_fatal) {
            return Err(error.clone());
        }
        for error in errors {
            tracing::warn!(target: "dogpile", %error, "the keys that need one of the servers are not shared until it answers");
        }
        Ok(())
    }

    async fn read(
        &self,
        own: &Pools,
        keys: impl Iterator<Item = &Key>,
    ) -> Result<Vec<Option<Bytes>>, Error> {
        let (names, items) = own.reads.read(keys.map(|key| self.names.of(key)).collect()).await?;
        let unwrap = |(item, name): (Option<Bytes>, &Name)| Some(name.unwrap(item?));
        Ok(items.into_iter().zip(&names).map(unwrap).collect())
    }

    async fn read_from_several(
        &self,
        pools: &[Pools],
        keys: &[&Key],
    ) -> Result<Vec<Option<Bytes>>, Error> {
        let mut places =
            Vec::from_iter(keys.iter().enumerate().map(|(at, key)| (self.server(key), at)));
        places.sort_unstable();
        let parts = Vec::from_iter(places.chunk_by(|a, b| a.0 == b.0).map(|part| {
            let own = Vec::from_iter(part.iter().map(|(_, at)| keys[*at]));
            self.read(&pools[part[0].0], own.into_iter())
        }));
        let mut all = vec![None; keys.len()];
        for (item, (_, at)) in try_join_all(parts).await?.into_iter().flatten().zip(&places) {
            all[*at] = item;
        }
        Ok(all)
    }
}

#[async_trait]
impl Store for Servers {
    type Version = Version;

    fn now(&self) -> Duration {
        self.client().clock.now()
    }

    async fn get(&self, key: &Key) -> Result<Option<(Bytes, Version)>, Error> {
        let (name, pool) =
            (self.names.of(key), &self.housekeeper_pools()?[self.server(key)].writes);
        match pool.send(&Get(&name.text)).await? {
            Some((_, Version { cas: 0, .. })) => Err(inquiry::no_cas(&pool.server.address)),
            found => Ok(found.map(|(item, version)| (name.unwrap(item), version))),
        }
    }

    async fn swap(
        &self,
        key: &Key,
        expected: Option<&Version>,
        new: Option<Record>,
    ) -> Result<bool, Error> {
        let name = self.names.of(key);
        let new = new.map(|record| (name.wrap(record.bytes), record.keep));
        let swap = Swap { name: &name.text, expected: expected.copied(), new };
        self.housekeeper_pools()?[self.server(key)].writes.send(&swap).await
    }

    async fn get_many(&self, keys: &[&Key]) -> Result<Vec<Option<Bytes>>, Error> {
        let Some((first, rest)) = keys.split_first() else { return Ok(Vec::new()) };
        let (pools, server) =
            (self.client().pools.current().ok_or_else(no_thread)?, self.server(first));
        if rest.iter().all(|key| self.server(key) == server) {
            self.read(&pools[server], keys.iter().copied()).await
        } else {
            Box::pin(self.read_from_several(&pools, keys)).await
        }
    }

    async fn remove(&self, key: &Key) -> Result<(), Error> {
        self.housekeeper_pools()?[self.server(key)]
            .writes
            .send(&Remove(&self.names.of(key).text))
            .await
    }

    /// A cursor's part is a server, and its position the start of a page.
    async fn scan(&self, prefix: &str, from: Cursor) -> Result<(Vec<Key>, Option<Cursor>), Error> {
        let pools = self.housekeeper_pools()?;
        let Some(Pools { writes: pool, reads }) = pools.get(from.part) else {
            return Ok((Vec::new(), None));
        };
        let (server, names, wanted) = (pool.server.clone(), self.names.clone(), prefix.to_owned());
        let listing = pool.runtime.spawn(async move {
            let mut page = Page::starting_at(from.position);
            let note = |name: &str| match names.parse(name) {
                Some(Listed::Key(key)) if !key.as_str().starts_with(&wanted) => {}
                Some(_) => page.offer(name),
                None => {}
            };
            inquiry::list(&server.address, server.timeout, note).await.map(|()| page)
        });
        let (listed, end) = listing.await.map_err(|_| error::runtime_ended())??.finish();
        let mut keys = Vec::new();
        for name in listed {
            if let Some(Listed::Key(key)) = self.names.parse(&name) {
                keys.push(key);
            } else {
                let (_, items) = reads.read(vec![Name::listed(&name)]).await?;
                let long = items.iter().flatten().filter_map(|item| key_in(item));
                keys.extend(long.filter(|key| key.starts_with(prefix)).map(Key::from));
            }
        }
        let next_server = Cursor { part: from.part + 1, position: 0 };
        let next = end.map(|position| Cursor { position, ..from });
        Ok((keys, next.or((next_server.part < pools.len()).then_some(next_server))))
    }

    /// An item over the limit would remove the one in its place, whatever its CAS id.
    fn largest_record(&self, key: &Key) -> usize {
        let item_size = self.client().servers[self.server(key)].item_size();
        item_size.saturating_sub(ITEM_OVERHEAD + key.as_str().len())
    }

    fn concurrency(&self) -> usize {
        self.client().config.pool_size
    }

    fn shard(&self, key: &Key) -> Option<u64> {
        self.names.server(key).map(|server| server as u64)
    }

    async fn close(&self) {
        self.client().pools.clear();
    }
}

impl std::fmt::Debug for Servers {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries(&self.client().config.servers).finish()
    }
}

#[cfg(test)]
mod tests {
    use dogpile_harness::Memcached;

    use super::*;

    #[tokio::test]
    async fn a_long_listing_comes_in_pages() {
        let server = Memcached::start();
        let items = Vec::from_iter((0..70_000).map(|n| format!("ms /p{n} 0 q\r\n")));
        server.run(&items.join("\r\n"));
        let store = Servers::new(Checked::new(server.url().into()).unwrap());
        let (first, next) = store.scan("p", Cursor::default()).await.unwrap();
        let (second, end) = store.scan("p", next.unwrap()).await.unwrap();
        assert_eq!((BTreeSet::from_iter([first, second].concat()).len(), end), (70_000, None));
    }

    #[tokio::test]
    async fn a_version_from_before_a_restart_does_not_count_although_its_id_has_come_again() {
        let (mut server, key) = (Memcached::start(), Key::from("k"));
        let store = Servers::new(Checked::new(server.url().into()).unwrap());
        server.run("ms /k 3\r\nold");
        let (_, old) = store.get(&key).await.unwrap().unwrap();
        server.restart();
        server.run("ms /k 3\r\nnew");
        let (_, new) = store.get(&key).await.unwrap().unwrap();
        assert_eq!(old.cas, new.cas);
        assert!(!store.swap(&key, Some(&old), None).await.unwrap());
        assert!(store.swap(&key, Some(&new), None).await.unwrap());
    }
}

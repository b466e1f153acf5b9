//! A `Store`, so that the adapter's gets and swaps of different hosts come between one another.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use dogpile::backend::*;
use dogpile::{Error, MemoryBackend};
use rand::RngExt;

use super::Sabotage;
use crate::world::World;

#[derive(Clone)]
pub(super) struct Cells {
    world: Arc<World>,
    /// Only for its clock.
    clock: MemoryBackend,
    rows: Arc<Mutex<BTreeMap<Key, (Bytes, Token)>>>,
}

impl Cells {
    pub(super) fn new(world: &Arc<World>, clock: &MemoryBackend) -> Self {
        Self { world: world.clone(), clock: clock.clone(), rows: Arc::default() }
    }

    pub(super) fn evict(&self, key: &Key) {
        self.rows.lock().unwrap().remove(key);
    }

    /// No time passes, since the link has the delays and the faults.
    async fn let_others_go(&self) {
        let turns = self.world.state().rng.random_range(0..3);
        for _ in 0..turns {
            tokio::task::yield_now().await;
        }
    }
}

#[async_trait]
impl Store for Cells {
    type Version = Token;

    fn now(&self) -> Duration {
        self.clock.now()
    }

    async fn get(&self, key: &Key) -> Result<Option<(Bytes, Token)>, Error> {
        self.let_others_go().await;
        Ok(self.rows.lock().unwrap().get(key).cloned())
    }

    async fn swap(
        &self,
        key: &Key,
        expected: Option<&Token>,
        new: Option<Record>,
    ) -> Result<bool, Error> {
        self.let_others_go().await;
        let mut rows = self.rows.lock().unwrap();
        let compares = self.world.settings.sabotage != Sabotage::NoCompare;
        if compares && rows.get(key).map(|row| &row.1) != expected {
            return Ok(false);
        }
        match new {
            Some(record) => rows.insert(key.clone(), (record.bytes, Token::random())),
            None => rows.remove(key),
        };
        Ok(true)
    }

    async fn scan(&self, prefix: &str, _: Cursor) -> Result<(Vec<Key>, Option<Cursor>), Error> {
        let rows = self.rows.lock().unwrap();
        Ok((rows.keys().filter(|key| key.as_str().starts_with(prefix)).cloned().collect(), None))
    }
}

//! On a store whose swaps can be late, and whose clock can be off.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, SystemTime};

use dogpile::backend::{Bytes, Key, Record, Store, StoreBackend, Token, async_trait};
use dogpile::{Error, ErrorKind};
use futures_util::future::join_all;

use super::*;

type Swap = (Key, Option<Token>, Option<Record>);

#[derive(Default)]
struct State {
    rows: HashMap<Key, (Bytes, Token)>,
    swaps: u32,
    syncs: u32,
    /// The swap with this number times out, and is kept to arrive later.
    late: (u32, Option<Swap>),
    is_hung: bool,
}

impl State {
    fn swap(&mut self, (key, expected, new): Swap) -> bool {
        let is_expected = self.rows.get(&key).map(|row| row.1) == expected;
        match new {
            Some(new) if is_expected => _ = self.rows.insert(key, (new.bytes, Token::random())),
            None if is_expected => _ = self.rows.remove(&key),
            _ => {}
        }
        is_expected
    }
}

#[derive(Clone, Default)]
struct Table {
    state: Arc<Mutex<State>>,
    ahead: Duration,
    gets: Origin,
    /// Those of keys with `slow` in them.
    slow_gets: Origin,
}

fn timeout() -> Error {
    Error::new(ErrorKind::Timeout, "no answer")
}

impl Table {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    fn host(&self, ahead: Duration) -> Region {
        host(StoreBackend::new(Self { ahead, ..self.clone() }))
    }

    fn delay_swap(&self, in_turn: u32) {
        let mut state = self.state();
        state.late = (state.swaps + in_turn, None);
    }

    fn deliver(&self) {
        let mut state = self.state();
        let late = state.late.1.take().unwrap();
        state.swap(late);
    }
}

#[async_trait]
impl Store for Table {
    type Version = Token;

    fn now(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap() + self.ahead
    }

    async fn get(&self, key: &Key) -> Result<Option<(Bytes, Token)>, Error> {
        if self.state().is_hung {
            tokio::time::sleep(secs(1)).await;
            return Err(timeout());
        }
        if key.as_str().contains("slow") { &self.slow_gets } else { &self.gets }.load().await;
        let row = self.state().rows.get(key).cloned();
        tokio::task::yield_now().await;
        Ok(row)
    }

    async fn swap(
        &self,
        key: &Key,
        expected: Option<&Token>,
        new: Option<Record>,
    ) -> Result<bool, Error> {
        let (mut state, swap) = (self.state(), (key.clone(), expected.copied(), new));
        state.swaps += 1;
        if state.swaps == state.late.0 {
            state.late.1 = Some(swap);
            return Err(timeout());
        }
        Ok(state.swap(swap))
    }

    fn concurrency(&self) -> usize {
        2
    }

    async fn sync(&self, _: &[&Key]) -> Result<(), Error> {
        self.state().syncs += 1;
        Ok(())
    }
}

#[cfg(feature = "conformance")]
#[tokio::test]
async fn it_sends_notices_within_its_process() {
    dogpile::backend::conformance::run_notices(StoreBackend::new(Table::default())).await;
}

#[tokio::test]
async fn a_write_that_arrives_late_does_not_undo_an_invalidation() {
    for in_turn in [1, 2] {
        let table = Table::default();
        let [writer, other] = [(); 2].map(|()| table.host(ms(0)));
        writer.set("makes the stamp", 0, &lasting().jitter(0.0)).await.unwrap();
        table.delay_swap(in_turn);
        writer.set("k", 1, &lasting().jitter(0.0)).await.unwrap_err();
        other.invalidate("k").await.unwrap();
        eventually("its replay is done", async || writer.contains("k").await.is_ok()).await;
        table.deliver();
        assert_eq!(load(&other, "k", 2).await, 2, "swap {in_turn}");
    }
}

#[tokio::test]
async fn a_change_fences_a_load_out_although_its_lease_looks_long_gone() {
    let table = Table::default();
    let (loader, ahead) = (table.host(ms(0)), table.host(100 * HOUR));
    loader.get_or_create("k", &lasting(), || async { ahead.expire("k").await.is_ok() }).await;
    assert_eq!((loader.stats().refused_commits, loader.contains("k").await.unwrap()), (1, false));
}

#[tokio::test]
async fn a_lease_from_the_future_holds_nobody_off_unless_the_clocks_are_close() {
    for (ahead, waits) in [(HOUR, 0), (secs(1), 1)] {
        let (table, origin) = (Table::default(), Origin::default());
        let (pause, behind) = (origin.pause(), table.host(ms(0)));
        let [first, second] = [table.host(ahead), behind.clone()].map(|host| origin.call(&host));
        let first = tokio::spawn(first);
        origin.began(1).await;
        let second = tokio::spawn(second);
        eventually("it loads or waits", async || origin.loads() + behind.stats().waits == 2).await;
        assert_eq!(behind.stats().waits, waits);
        drop(pause);
        Calls(vec![first, second]).results().await;
    }
}

#[tokio::test]
async fn a_process_takes_turns_and_never_repeats_an_increment() {
    let table = Table::default();
    let host = table.host(ms(0));
    let add = || host.incr("n", 1, HOUR);
    add().await.unwrap();
    let before = table.state().swaps;
    join_all((0..20).map(|_| add())).await;
    assert_eq!(table.state().swaps - before, 20);
    table.delay_swap(1);
    add().await.unwrap_err();
    table.deliver();
    assert_eq!(host.get("n").await.unwrap(), Some(22));
}

#[tokio::test]
async fn a_line_for_one_key_waits_out_one_timeout() {
    let table = Table::default();
    let host = table.host(ms(0));
    table.state().is_hung = true;
    let results = promptly(join_all((0..100).map(|_| host.invalidate("k")))).await;
    assert!(results.iter().all(Result::is_err));
}

#[tokio::test]
async fn changes_are_synced_and_loads_are_not() {
    let table = Table::default();
    let (host, syncs) = (table.host(ms(0)), || std::mem::take(&mut table.state().syncs));
    load(&host, "k", 1).await;
    assert_eq!(syncs(), 0);
    host.invalidate("k").await.unwrap();
    assert_eq!(syncs(), 2, "the key, and the stamp of its dependents");
    host.add("k", 1, &lasting()).await.unwrap();
    assert_eq!(syncs(), 2);
    assert!(host.count().await.unwrap_err().to_string().contains("cannot list"));
}

#[tokio::test]
async fn a_batch_of_writes_that_is_cancelled_does_not_undo_a_later_invalidation() {
    let table = Table::default();
    let (host, options) = (table.host(ms(0)), lasting().jitter(0.0));
    host.set("makes the stamp", 0, &options).await.unwrap();
    let (before, gets, pause) = (table.state().syncs, table.gets.loads(), table.gets.pause());
    tokio::select! {
        _ = host.set_many((0..200).map(|n| (n.to_string(), 1)), &options) => panic!("it is held up"),
        () = async {
            // The first is the read of its stamp.
            pause.let_through(gets + 1);
            table.gets.began(gets + 2).await;
        } => {}
    }
    let other = Table { gets: Origin::default(), ..table.clone() }.host(ms(0));
    other.invalidate("199").await.unwrap();
    drop(pause);
    eventually("the batch ends", async || table.state().syncs >= before + 4).await;
    assert_eq!(load(&host, "199", 2).await, 2);
}

#[tokio::test]
async fn a_crowd_of_loads_asks_for_a_missing_stamp_only_a_few_times() {
    let table = Table::default();
    let (backend, stamp) = (StoreBackend::new(table.clone()), [Key::from("p:{r}:stamp")]);
    let pause = table.gets.pause();
    let crowd = join_all((0..200).map(|_| backend.stamps(&stamp, HOUR)));
    let let_in = async {
        table.gets.began(200).await;
        pause.let_through(200);
        table.gets.began(201).await;
        tokio::time::sleep(ms(100)).await;
        drop(pause);
    };
    let (stamps, ()) = tokio::join!(crowd, let_in);
    assert!(stamps.iter().all(|it| it.as_ref().unwrap() == stamps[0].as_ref().unwrap()));
    assert!(table.gets.loads() < 300, "{}", table.gets.loads());
}

#[tokio::test]
async fn a_load_commits_while_a_burst_of_writes_waits() {
    let table = Table::default();
    let (host, origin) = (table.host(ms(0)), Origin::default());
    let pause = origin.pause();
    let call = tokio::spawn(origin.call(&host));
    origin.began(1).await;
    let _held = table.slow_gets.pause();
    let invalidate = async |host: Region, n| host.invalidate(format!("slow{n}")).await;
    let _burst = Calls::spawn(100, |n| invalidate(host.clone(), n));
    table.slow_gets.began(2).await;
    drop(pause);
    promptly(call).await.unwrap();
    assert_eq!((table.slow_gets.loads(), host.contains("k").await.unwrap()), (2, true));
}

#[tokio::test]
async fn renewals_do_not_pile_up_behind_a_slow_one() {
    let (table, origin) = (Table::default(), Origin::default());
    let _loading = origin.pause();
    tokio::spawn(origin.call_with(&table.host(ms(0)), "slow", lasting().lock(ms(30))));
    origin.began(1).await;
    let (_held, before) = (table.slow_gets.pause(), table.gets.loads());
    tokio::time::sleep(ms(500)).await;
    // Each renewal also reads the stamp.
    assert!(table.gets.loads() - before < 10, "{}", table.gets.loads() - before);
}

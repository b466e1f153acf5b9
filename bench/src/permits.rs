//! How well `max_loads` uses its permits while a queue waits, and how evenly processes share them.

use std::sync::Mutex;
use std::time::{Duration, SystemTime};

use dogpile::cache_on_arguments;
use dogpile_harness::{Proxy, Redis};
use futures_util::future::try_join_all;

use serde::{Deserialize, Serialize};

use crate::child::{Child, Task};
use crate::rounds::Figure;

const LOAD_TIME: Duration = Duration::from_millis(100);
const LOADS_PER_PERMIT: usize = 30;
const ROUNDS: usize = 5;

/// When each began and ended.
type Loads = Vec<[SystemTime; 2]>;

static LOADS: Mutex<Loads> = Mutex::new(Vec::new());

#[derive(Serialize, Deserialize)]
pub(crate) struct Calls {
    limit: usize,
    first_key: usize,
    keys: usize,
}

#[cache_on_arguments(ttl = 3600, max_loads = limit)]
async fn limited(_key: usize, limit: usize) {
    let began = SystemTime::now();
    tokio::time::sleep(LOAD_TIME).await;
    LOADS.lock().unwrap().push([began, SystemTime::now()]);
}

pub(crate) async fn call(Calls { limit, first_key, keys }: Calls) -> Loads {
    try_join_all((0..keys).map(|n| tokio::spawn(limited(first_key + n, limit)))).await.unwrap();
    std::mem::take(&mut LOADS.lock().unwrap())
}

/// The most at once, the percentage of permits in use, and the smallest share over the fair one.
/// All count from the first load until some process has begun its last, while all have a queue.
fn measure(redis: &Redis, children: &mut [Child], limit: usize, same_keys: bool) -> [f64; 3] {
    redis.run("FLUSHALL");
    let (all_keys, hosts, base) = (
        limit.max(children.len()) * LOADS_PER_PERMIT,
        children.len(),
        rand::random::<u32>() as usize,
    );
    for (at, child) in children.iter_mut().enumerate() {
        let (first, keys) =
            if same_keys { (0, all_keys) } else { (at * all_keys, all_keys / hosts) };
        child.send(&Task::Limited(Calls { limit, first_key: base + first, keys }));
    }
    let by_host = Vec::from_iter(children.iter().map(Child::receive::<Loads>));
    let all = by_host.concat();
    let last_start = |loads: &Loads| loads.iter().map(|[began, _]| *began).max();
    let from = all.iter().map(|[began, _]| *began).min().unwrap();
    let to = if same_keys { last_start(&all) } else { by_host.iter().filter_map(last_start).min() }
        .unwrap();
    let seconds = |from, to: SystemTime| to.duration_since(from).unwrap_or_default().as_secs_f64();
    let busy = |loads: &Loads| {
        loads.iter().map(|[began, ended]| seconds(*began, to.min(*ended))).sum::<f64>()
    };
    let running = |at| all.iter().filter(|[began, ended]| *began <= at && at < *ended).count();
    [
        all.iter().map(|[began, _]| running(*began)).max().unwrap() as f64,
        100.0 * busy(&all) / (seconds(from, to) * limit as f64),
        by_host.iter().map(busy).fold(f64::MAX, f64::min) / (busy(&all) / hosts as f64),
    ]
}

#[derive(Clone, Copy, PartialEq)]
enum Link {
    Near,
    Far,
    Deaf,
}

pub(crate) fn run() {
    println!(
        "| Processes | `max_loads` | Keys | Redis | Most at once | In use, % | Smallest share |"
    );
    println!("|--:|--:|---|---|--:|--:|--:|");

    for (hosts, limit, same_keys, kind) in [
        (1, 8, false, Link::Near),
        (4, 2, false, Link::Near),
        (4, 50, false, Link::Near),
        (4, 8, true, Link::Near),
        (4, 8, false, Link::Deaf),
        (4, 8, false, Link::Far),
        (4, 8, true, Link::Far),
    ] {
        let redis = Redis::start();
        let proxy = Proxy::to(&redis);
        proxy.delay(Duration::from_millis(4));
        if kind == Link::Deaf {
            redis.run("ACL SETUSER default resetchannels");
        }
        let url = if kind == Link::Far { proxy.url() } else { redis.url() };
        let mut children = Vec::from_iter((0..hosts).map(|_| Child::on(&url)));
        let rounds = [(); ROUNDS].map(|()| measure(&redis, &mut children, limit, same_keys));
        let [most, used, share] =
            [0, 1, 2].map(|column| Figure::of(rounds.map(|round| round[column])));
        let kind = match kind {
            Link::Near => "loopback",
            Link::Far => "4 ms added",
            Link::Deaf => "no pub/sub",
        };
        let keys = if same_keys { "the same" } else { "their own" };
        println!("| {hosts} | {limit} | {keys} | {kind} | {most:.0} | {used:.0} | {share:.2} |");
    }
}

use dogpile_harness::Redis;
use serde_json::{Value, json};

use crate::support::*;

fn rows(top: &Value) -> Vec<Value> {
    let row = |it: &Value| {
        ["region", "function", "entries", "fresh", "stale", "dead"].map(|name| it[name].clone())
    };
    top["rows"].as_array().unwrap().iter().map(|it| json!(row(it))).collect()
}

on_every_backend! {
    async fn it_counts_by_region_function_and_state(url: &str) {
        let (host, users) = (host(url).await, host_with(url, "default2", "dogpile").await);
        for id in 0..6 {
            price(&host, id).await;
        }
        price::expire(&host, 0).await.unwrap();
        host.expire_tag("item:1").await.unwrap();
        host.invalidate_tag("item:2").await.unwrap();
        host.child("eu").set("large", vec![0_u8; 5000], &lasting()).await.unwrap();
        users.set("k", 1, &lasting()).await.unwrap();
        host_with(url, "default", "other").await.set("k", 1, &lasting()).await.unwrap();

        let all = [
            json!(["default.eu", "(direct)", 1, 1, 0, 0]),
            json!(["default", "shop::price", 6, 3, 2, 1]),
            json!(["default2", "(direct)", 1, 1, 0, 0]),
        ];
        let top = json(url, &["top"]);
        assert_eq!((rows(&top), &top["total"]["entries"]), (all.to_vec(), &json!(8)));
        let size = host.child("eu").inspect("large").await.unwrap().entry.unwrap().size;
        assert_eq!(top["rows"][0]["bytes"], size);
        assert_eq!(rows(&json(url, &["top", "--region", "default"])), all[..2]);
        assert_eq!(rows(&json(url, &["top", "--region", "default.eu"])), all[..1]);
        assert_eq!(rows(&json(url, &["top", "--region", "default.e"])), all[..0]);
        assert_eq!(json(url, &["top", "--prefix", "other"])["total"]["entries"], 1);
        let table = text(url, &["top"]);
        let row = Vec::from_iter(table.lines().nth(2).unwrap().split_whitespace());
        assert!(matches!(row[..], ["default", "shop::price", "6", _, "3", "2", "1"]), "{table}");
    }
}

#[tokio::test]
async fn its_reads_make_a_nearly_full_redis_evict_nothing() {
    let redis = Redis::with("maxmemory-policy allkeys-lru");
    let host = host(&redis.url()).await;
    for n in 0..150 {
        host.set(n.to_string(), "x".repeat(200_000), &lasting()).await.unwrap();
    }
    let used: usize = redis.info("used_memory").parse().unwrap();
    redis.run(&format!("CONFIG SET maxmemory {}", used + 3_000_000));
    assert_eq!(json(&redis.url(), &["top"])["total"]["fresh"], 150);
    assert_eq!(redis.info("evicted_keys"), "0");
}

/// Adds entries with long keys, each in a child region of its own.
async fn fill(redis: &Redis, numbers: std::ops::Range<usize>) {
    host(&redis.url()).await.child("0").set("k", 1, &lasting()).await.unwrap();
    let copy = "local entry, stamp = redis.call('GET', KEYS[1]), redis.call('GET', KEYS[2])
        for n = ARGV[1] + 1, ARGV[2] do
            redis.call('SET', 'dogpile:{default.' .. n .. '/' .. string.rep('k', 150) .. '}', entry)
            redis.call('SET', 'dogpile:{default.' .. n .. '}:stamp', stamp)
        end";
    for start in numbers.clone().step_by(10_000) {
        let [from, to] = [start, numbers.end.min(start + 10_000)].map(|it| it.to_string());
        let (entry, stamp) = ("dogpile:{default.0/k}", "dogpile:{default.0}:stamp");
        redis.run_bytes(&["EVAL", copy, "2", entry, stamp, &from, &to].map(str::as_bytes));
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn its_memory_does_not_grow_with_the_keys_or_the_regions() {
    let most = std::env::var("DOGPILE_KEYS").map_or(40_000, |it| it.parse().unwrap());
    let (redis, mut peaks) = (Redis::start(), Vec::new());
    for numbers in [0..5000, 5000..most] {
        fill(&redis, numbers.clone()).await;
        let (output, began) = (tempfile::NamedTempFile::new().unwrap(), std::time::Instant::now());
        let mut top = command(&redis.url(), &["top", "--json"]);
        let (mut top, mut peak) = (top.stdout(output.reopen().unwrap()).spawn().unwrap(), None);
        while top.try_wait().unwrap().is_none() {
            let status = std::fs::read_to_string(format!("/proc/{}/status", top.id())).unwrap();
            let mut words = status.split_whitespace().skip_while(|word| *word != "VmHWM:");
            peak = words.nth(1).map(|kib| kib.parse::<u64>().unwrap()).or(peak);
            tokio::time::sleep(std::time::Duration::from_millis(2)).await;
        }
        let top: Value = serde_json::from_reader(std::io::BufReader::new(output)).unwrap();
        assert_eq!(top["total"]["fresh"], numbers.end + 1);
        assert_eq!(top["rows"][0]["region"], "default.*");
        println!("{} entries: {} KiB, {:.1?}", numbers.end, peak.unwrap(), began.elapsed());
        peaks.extend(peak);
    }
    assert!(peaks[1] < peaks[0] + 3000, "{peaks:?} KiB");
}

#[cfg(unix)]
#[tokio::test]
async fn a_terminal_gets_a_progress_bar_that_is_rubbed_out() {
    use std::io::Read;

    use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};

    let redis = Redis::start();
    fill(&redis, 0..3000).await;
    let proxy = dogpile_harness::Proxy::to(&redis);
    // So that the scan outlasts the pause between two drawings.
    proxy.delay(std::time::Duration::from_millis(10));
    let screen = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap();
    grantpt(&screen).and_then(|()| unlockpt(&screen)).unwrap();
    let name = ptsname(&screen, Vec::new()).unwrap().into_string().unwrap();
    let terminal = std::fs::File::options().write(true).open(name).unwrap();
    let reading = std::thread::spawn(|| {
        let mut drawn = Vec::new();
        // It ends with an error once the terminal is closed.
        let _ = std::fs::File::from(screen).read_to_end(&mut drawn);
        String::from_utf8(drawn).unwrap()
    });
    let output = command(&proxy.url(), &["top"]).stderr(terminal).output().unwrap();
    let drawn = reading.join().unwrap();
    assert!(output.stdout.starts_with(b"region") && drawn.ends_with("   \r"), "{drawn:?}");
    let bars = Vec::from_iter(drawn.split('\r').filter(|it| it.contains('%')));
    let lengths = Vec::from_iter(bars.iter().map(|bar| bar.matches('#').count()));
    assert!(lengths.is_sorted() && lengths[0] == 0 && lengths.last() > Some(&0), "{drawn:?}");
}

//! `max_loads` and `track_dependencies`, with real processes.

use std::process::Command;
use std::time::Duration;

use dogpile_harness::{Process, Redis, wait_until};

fn start(redis: &Redis) -> Process {
    Process::spawn(Command::new(env!("CARGO_BIN_EXE_limited-loads")).arg(redis.url()))
}

fn ask(host: &mut Process, line: &str) -> String {
    host.send(line);
    host.expect("answer:").trim().to_owned()
}

fn loads(hosts: &mut [Process]) -> u64 {
    hosts
        .iter_mut()
        .map(|host| ask(host, "status").split(' ').next().unwrap().parse::<u64>().unwrap())
        .sum()
}

#[test]
fn permits_are_renewed_and_pass_on_when_their_holder_is_killed() {
    let redis = Redis::start();
    let (mut holder, mut others) = (start(&redis), [(); 3].map(|()| start(&redis)));
    holder.send("hang");
    wait_until("it has all permits", || ask(&mut holder, "status").starts_with("3 "));
    for host in &mut others {
        host.send("hang");
        wait_until("its callers queue", || ask(host, "status") == "0 10");
    }
    std::thread::sleep(Duration::from_secs(2));
    assert_eq!(loads(&mut others), 0);
    drop(holder);
    wait_until("the others take over", || loads(&mut others) >= 3);
    // Time for a fourth to show itself.
    std::thread::sleep(Duration::from_millis(500));
    assert_eq!(loads(&mut others), 3);
}

#[test]
fn a_process_that_never_saw_the_page_invalidates_it() {
    let redis = Redis::start();
    let [mut a, mut b, mut c] = [(); 3].map(|()| start(&redis));
    assert_eq!([ask(&mut a, "Ada"), ask(&mut b, "Bob")], ["Ada"; 2]);
    assert_eq!([ask(&mut c, "invalidate"), ask(&mut c, "Cy")], ["Ok(())", "Cy"]);
    wait_until("all have the new page", || [ask(&mut a, "Di"), ask(&mut b, "Di")] == ["Cy"; 2]);
}

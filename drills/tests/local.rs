//! `local` values, with real processes.

use std::process::Command;

use dogpile_harness::{Process, Redis, wait_until};

fn ask(hosts: &mut [Process; 3], value: &str) -> [String; 3] {
    hosts.iter_mut().for_each(|host| host.send(value));
    hosts.each_ref().map(|host| host.expect("answer:").trim().to_owned())
}

#[test]
fn each_process_loads_once_and_one_invalidation_reaches_all() {
    let (redis, program) = (Redis::start(), env!("CARGO_BIN_EXE_local-values"));
    let mut hosts = [(); 3].map(|()| Process::spawn(Command::new(program).arg(redis.url())));
    wait_until("all listen", || redis.subscribers() == 3);
    for value in ["old", "other"] {
        assert_eq!(ask(&mut hosts, value), ["old after 2 loads"; 3]);
    }
    hosts[0].send("invalidate");
    let is_new = |answer: &String| answer.starts_with("new after");
    wait_until("all have new values", || ask(&mut hosts, "new").iter().all(is_new));
}

use dogpile_harness::{Redis, Signal, free_port};

use crate::support::*;

#[test]
fn a_wrong_url_gets_one_line_with_the_cause() {
    let (redis, port) = (Redis::with("requirepass right"), free_port());
    for (url, cause) in [
        ("", "REDIS_URL"),
        ("localhost:6379", "must start with"),
        ("http://localhost", "scheme `http`"),
        ("file:cache", "file:///"),
        (&format!("redis://127.0.0.1:{port}"), "cannot reach"),
        (&format!("memcache://127.0.0.1:{port}"), &port.to_string()),
        (&format!("redis://:wrong@{}", redis.address()), "refused the credentials"),
    ] {
        for arguments in [&["check"][..], &["top"], &["show", "k"], &["expire", "--all"]] {
            fails(url, arguments, cause);
        }
    }
    redis.signal(Signal::Stop);
    fails(&redis.url(), &["top", "--timeout", "100ms"], "timed out");
}

#[test]
fn the_timeout_covers_connecting() {
    let redis = Redis::start();
    redis.signal(Signal::Stop);
    let mut top = command(&redis.url(), &["top", "--timeout", "1m"]);
    let top = top.stdout(std::process::Stdio::piped()).spawn().unwrap();
    // Longer than the library's own `connect_timeout`.
    std::thread::sleep(std::time::Duration::from_millis(2500));
    redis.signal(Signal::Continue);
    assert!(top.wait_with_output().unwrap().status.success());
}

#[test]
fn the_option_comes_before_the_environment() {
    text("http://wrong", &["top", "--url", &Server::redis().0]);
}

#[test]
fn a_wrong_key_gets_one_line_with_the_cause() {
    let redis = Redis::start();
    let url = &redis.url();
    redis.run("SET dogpile:{default/foreign} hello");
    fails(url, &["show", "foreign"], "no entry of dogpile's");
    fails(url, &["show", "k\nl"], "in region `default` with prefix `dogpile` has no entry");
    for command in [&["show"][..], &["invalidate", "--key"]] {
        let with = |more: &[&'static str]| [command, more].concat();
        fails(url, &with(&["dogpile:{default:f(7"]), "is no entry's");
        fails(url, &with(&["dogpile:{default}:stamp"]), "is no entry's");
        fails(url, &with(&["dogpile:{users/k}", "--region", "other"]), "outside --region");
        fails(url, &with(&["dogpile:{a.b/k}", "--region", "a.c"]), "outside --region");
        fails(url, &with(&["dogpile:{default/k}", "--prefix", "shop"]), "not that of --prefix");
        for as_in_code in [r#"app::f("a",7)"#, "dogpile:{default:f('a', 7)}"] {
            fails(url, &with(&[as_in_code]), "single quotes and no spaces");
        }
        for cut_or_padded in ["shop:{default:f(7)", "shop:{default/k} ", "shop:{default/k}:lock"] {
            fails(url, &with(&[cut_or_padded]), "a whole key is like");
        }
    }
}

#[test]
fn a_label_that_names_no_group_is_a_failure_and_an_unused_name_is_not() {
    let server = Server::redis();
    let url = &server.0;
    fails(url, &["invalidate", "--function", "(direct)"], "have no function");
    fails(url, &["invalidate", "--function", "f@v2"], "ends before");
    text(url, &["invalidate", "--key", "f('a \"b\"',7)"]);
    fails(url, &["expire", "--all", "--region", "users.*"], "no pattern");
    assert!(text(url, &["invalidate", "--tag", "user:ada@example.com"]).contains("ada@example"));
}

#[tokio::test]
async fn a_dead_shard_is_named() {
    let mut cluster = dogpile_harness::Cluster::with(2, "");
    let url = &cluster.url();
    let host = host(url).await;
    host.set_many((0..200).map(|n| (n.to_string(), n)), &lasting()).await.unwrap();
    let has_the_stamp =
        |it: &&mut Redis| !it.run("KEYS dogpile:{default}:stamp").texts().is_empty();
    let node = cluster.nodes.iter_mut().find(has_the_stamp).unwrap();
    node.kill();
    fails(url, &["top"], &node.address());
    let check = run(url, &["check"]);
    assert!(check.code == Some(1) && check.err.contains("a host that starts now"), "{check:#?}");
}

#[test]
fn a_change_needs_exactly_one_target() {
    let server = Server::redis();
    let url = &server.0;
    for arguments in [&["invalidate"][..], &["expire", "--all", "--tag", "t"]] {
        assert_eq!(run(url, arguments).code, Some(2));
    }
}

#[test]
fn no_password_is_printed_wherever_the_url_is_put() {
    let (redis, port) = (Redis::with("requirepass hunter2"), free_port());
    let (right, open) = (format!("redis://:hunter2@{}", redis.address()), Redis::start());
    for url in [
        right.clone(),
        format!("redis://{}?password=hunter2", redis.address()),
        format!("redis://nobody:hunter2@{}", redis.address()),
        format!("redis://:hunter2@{}", open.address()),
        format!("redis://:a/hunter2@127.0.0.1:{port}"),
        format!("memcache://me:hunter2@127.0.0.1:{port}"),
        format!("me:hunter2@127.0.0.1:{port}"),
        format!("redis://127.0.0.1:{port}?password:hunter2"),
        format!("redis+unix://{}&password=hunter2", redis.socket().display()),
        "file://me:hunter2@/cache".into(),
    ] {
        let [option, mistyped] = ["--json", "--ulr"].map(|it| format!("{it}={url}"));
        let whole = if url.contains("://") { url.clone() } else { format!("redis://{url}") };
        let runs = [&["check"][..], &["--help"], &["top", "-h"], &[]].map(|it| run(&url, it));
        let misplaced = [
            &[&url, "check"][..],
            &["check", &url],
            &["check", &option],
            &["check", &mistyped],
            &["check", "--timeout", &url],
            &["show", "k", "host:6379,password=hunter2"],
            &["show", &whole],
            &["invalidate", "--tag", &whole],
            &["top", "--prefix", &whole],
            &["expire", "--all", "--region", &whole],
        ];
        for run in runs.into_iter().chain(misplaced.map(|it| run(&right, it))) {
            assert!(!format!("{run:?}").contains("hunter2"), "{url}: {run:#?}");
        }
    }
}

#[tokio::test]
async fn control_characters_are_escaped_and_json_stays_the_same() {
    const NASTY: &str = "\x1b[2J\x07\r\n\x7f\u{9b}\u{202e}";
    let redis = Redis::start();
    let (url, host) = (&redis.url(), host(&redis.url()).await);
    host.child(NASTY).set(NASTY, [(NASTY.to_owned(), 1)], &lasting()).await.unwrap();
    let foreign = format!("dogpile:{{default:{NASTY}()}}");
    redis.run_bytes(&[b"SET", foreign.as_bytes(), b"?"]);
    let show = ["show", NASTY, "--region", &format!("default.{NASTY}")];
    assert_eq!(json(url, &show)["value"][0][0], NASTY);
    for arguments in
        [&show[..], &["top"], &["show", &foreign], &["expire", "--tag", NASTY], &[NASTY]]
    {
        for arguments in [arguments.to_vec(), [arguments, &["--json"]].concat()] {
            let Run { out, err, .. } = run(url, &arguments);
            let said = (out + &err).replace('\n', "");
            assert!(
                said.contains("\\u") && !said.contains(|c: char| c.is_control() || c == '\u{202e}'),
                "{said:?}"
            );
        }
    }
}

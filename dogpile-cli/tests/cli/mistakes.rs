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
        fails(url, &with(&["dogpile:{users/k}", "--region", "other"]), "another prefix or root");
    }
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
        "file://me:hunter2@/cache".into(),
    ] {
        let [option, mistyped] = ["--json", "--ulr"].map(|it| format!("{it}={url}"));
        let runs = [&["check"][..], &["--help"], &["top", "-h"], &[]].map(|it| run(&url, it));
        let misplaced = [
            &[&url, "check"][..],
            &["check", &url],
            &["check", &option],
            &["check", &mistyped],
            &["check", "--timeout", &url],
            &["show", &url],
            &["invalidate", "--tag", &url],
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

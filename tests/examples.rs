//! Runs every example as a user would, and counts what that builds.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use dogpile_harness::{Process, Redis, Sentinels, Signal, wait_until};

fn example(name: &str) -> Command {
    static BUILT: LazyLock<PathBuf> = LazyLock::new(|| {
        let profile = if cfg!(debug_assertions) { "test" } else { "release" };
        // The packages and features of `scripts/test`, which has built them already.
        let build = "build --quiet --examples --workspace --exclude dogpile-bench --all-features";
        let mut cargo = Command::new(env!("CARGO"));
        // Some build scripts watch these, and would run again for the values that a test is given.
        for (name, _) in std::env::vars().filter(|(name, _)| {
            name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")
        }) {
            cargo.env_remove(name);
        }
        assert!(
            cargo.args(build.split(' ')).args(["--profile", profile]).status().unwrap().success()
        );
        std::env::current_exe().unwrap().ancestors().nth(2).unwrap().join("examples")
    });
    let mut command = Command::new(BUILT.join(name));
    command.env_remove("REDIS_URL");
    command
}

fn output(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// The crates that a package needs, with the features that all the selected packages give them.
fn crates(package: &str, arguments: &str) -> BTreeSet<String> {
    let tree = format!("tree --locked --no-dedupe --charset ascii {arguments}");
    let trees = output(Command::new(env!("CARGO")).args(tree.split_whitespace()));
    let own = trees.split("\n\n").find(|tree| tree.starts_with(&format!("{package} v"))).unwrap();
    let (mut crates, mut unbuilt_below) = (BTreeSet::new(), None);
    for line in own.lines() {
        let name = line.trim_start_matches([' ', '|', '`', '-']);
        let indent = line.len() - name.len();
        unbuilt_below = unbuilt_below.filter(|below| indent > *below);
        if name == "[dev-dependencies]" && indent > 0 {
            // Those of a dependency that is selected too.
            unbuilt_below.get_or_insert(indent);
        } else if unbuilt_below.is_none() && !name.starts_with('[') {
            crates.insert(name.to_owned());
        }
    }
    crates
}

#[test]
fn a_first_run_builds_few_crates() {
    let crates = crates("dogpile-examples", "");
    let has = |name: &str| crates.iter().any(|it| it.starts_with(&format!("{name} v")));
    assert!(crates.len() <= 130 && has("fred") && !has("ring") && !has("sqlx"), "{crates:#?}");
}

#[test]
fn a_users_build_has_only_the_second_versions_that_fred_brings() {
    let crates = crates("dogpile", "--package dogpile --edges no-dev");
    let names = Vec::from_iter(crates.iter().filter_map(|it| it.split(' ').next()));
    let twice = names.windows(2).filter(|pair| pair[0] == pair[1]).map(|pair| pair[0]);
    assert_eq!(Vec::from_iter(twice), ["socket2", "syn"]);
}

#[test]
fn quickstart_loads_once_and_on_redis_once_for_two_runs() {
    assert!(output(&mut example("quickstart")).ends_with("loads: 1\n"));
    let redis = Redis::start();
    for loads in ["loads: 1\n", "loads: 0\n"] {
        assert!(output(example("quickstart").env("REDIS_URL", redis.url())).ends_with(loads));
    }
}

#[test]
fn a_command_works_on_its_first_run_only() {
    let folder = tempfile::tempdir().unwrap();
    for works in [true, false] {
        let output =
            example("command").arg("6").env("XDG_CACHE_HOME", folder.path()).output().unwrap();
        assert_eq!(
            (&output.stdout[..], output.stderr.starts_with(b"working")),
            (&b"[1, 2, 3, 6]\n"[..], works)
        );
    }
}

#[test]
fn companions() {
    let output = output(&mut example("companions"));
    let results: Vec<_> =
        output.lines().filter_map(|line| Some(line.split_once(": ")?.1)).collect();
    let key = "dogpile:{default:companions::price('tea')}";
    assert_eq!(results, [key, "None", "1", "2", "1", "100", "3", "Some(3)", "None", "None"]);
}

#[test]
fn stampede_in_memory_and_across_processes() {
    let redis = Redis::start();
    for (processes, arguments) in
        [(1.0, &[][..]), (4.0, &["--redis", &redis.url(), "--processes", "4"])]
    {
        let output = output(example("stampede").args(arguments));
        let row = |name| -> Vec<f64> {
            let figures = output.lines().find_map(|line| line.strip_prefix(name)).expect(name);
            figures.split_whitespace().map(|figure| figure.parse().unwrap()).collect()
        };
        for figures in [row("cold key"), row("expired key")] {
            assert!(figures[0] > 10.0 && figures[3] == 1.0, "{output}");
        }
        let (cold, down) = (row("cold start"), row("origin down"));
        assert!(cold[1] > 100.0 && cold[4] == 2000.0 && cold[5] <= 50.0, "{output}");
        assert!(down[0] == 500.0 && down[4] == processes, "{output}");
    }
}

#[test]
fn sentinel_goes_on_with_its_fallback() {
    let (mut group, fallback) = (Sentinels::start(), Redis::start());
    let example = Process::spawn(example("sentinel").args([group.url(), fallback.url()]));
    example.expect("breaker Closed");
    group.replica.kill();
    group.primary.kill();
    example.expect("breaker Open");
    wait_until("the fallback has the entry", || fallback.run("KEYS *EUR*").texts().len() == 1);
}

fn http(address: &str, request: &str, body: &str) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    let headers = format!(
        "connection: close\r\ncontent-type: application/json\r\ncontent-length: {}",
        body.len()
    );
    write!(stream, "{request} HTTP/1.1\r\nhost: localhost\r\n{headers}\r\n\r\n{body}").unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    response
}

#[test]
fn an_update_through_one_instance_of_the_service_is_seen_through_the_other() {
    let redis = Redis::start();
    let path = redis.socket().with_file_name("settings.toml");
    let settings = include_str!("../examples/service/settings.toml")
        .replace(":3000", ":0")
        .replace("target/shop.db", &path.with_file_name("shop.db").display().to_string())
        .replace("redis://127.0.0.1:6379", &redis.url())
        .replace("250ms", "10s");
    std::fs::write(&path, settings).unwrap();
    let [(_first, a), (mut second, b)] = [(); 2].map(|()| {
        let process = Process::spawn(example("service").arg(&path));
        let address = process.expect("listening on");
        (process, address)
    });

    assert!(http(&b, "GET /products/1", "").starts_with("HTTP/1.1 404"));
    for cents in [350, 400] {
        let product = format!(r#"{{"name":"tea","cents":{cents}}}"#);
        assert!(http(&a, "PUT /products/1", &product).starts_with("HTTP/1.1 204"));
        assert!(http(&a, "GET /products/1", "").ends_with(&product));
        wait_until("the other has the product", || {
            http(&b, "GET /products/1", "").ends_with(&product)
        });
        wait_until("the other lists it", || http(&b, "GET /products", "").contains(&product));
    }
    // Only the 404 was loaded there; both versions of the product came from the first instance.
    let loads =
        r#"dogpile_loads_total{region="default",function="service::shop::Shop::product"} 1"#;
    assert!(http(&b, "GET /metrics", "").lines().any(|line| line == loads));

    second.signal(Signal::Terminate);
    second.expect("closed");
    wait_until("it ends by itself", || second.ended() == Some(true));
}

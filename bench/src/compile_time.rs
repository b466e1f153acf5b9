//! What the attribute costs to compile, in programs that are generated here.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::rounds::Figure;

const ROUNDS: usize = 5;

/// A program's name, and what stands above each of its functions.
const CONTENDERS: [(&str, &str); 5] = [
    ("with_dogpile", "#[dogpile::cache_on_arguments(ttl = 60)]"),
    ("with_local", "#[dogpile::cache_on_arguments(ttl = 60, local)]"),
    ("with_concurrent", "#[cached::concurrent_cached(ttl_secs = 60, max_size = 100_000)]"),
    ("with_cached", "#[cached::cached(ttl_secs = 60, max_size = 100_000)]"),
    ("bare", ""),
];

/// Each function is called, or a build would leave it out.
fn program(attribute: &str, functions: usize, types: usize) -> String {
    let derive = "#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]";
    let values = (0..types).map(|n| format!("{derive} struct V{n} {{ id: u64, name: String }}\n"));
    let function = |n| {
        let value = format!("V{}", n % types);
        format!(
            "{attribute} async fn f{n}(id: u64, name: String) -> Result<{value}, String> {{
                tokio::task::yield_now().await;
                Ok({value} {{ id: id + {n}, name }})
            }}\n"
        )
    };
    let calls =
        (0..functions).map(|n| format!("runtime.block_on(f{n}(1, String::new())).unwrap();\n"));
    let main =
        "fn main() { let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();";
    let items = values.chain((0..functions).map(function));
    items.chain([main.into()]).chain(calls).chain(["}".into()]).collect()
}

/// The processor time of the children that have ended, in seconds.
fn time_of_children() -> f64 {
    let stat = fs::read_to_string("/proc/self/stat").unwrap();
    let ticks = stat.rsplit(')').next().unwrap().split_whitespace().skip(13).take(2);
    ticks.map(|ticks| ticks.parse::<f64>().unwrap() / 100.0).sum()
}

fn compile(folder: &Path, command: &str, name: &str, source: &str) -> f64 {
    fs::write(folder.join(format!("src/bin/{name}.rs")), source).unwrap();
    let before = time_of_children();
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args([command, "--quiet", "--bin", name]).current_dir(folder);
    cargo.env("CARGO_INCREMENTAL", "0").env_remove("CARGO_PROFILE_DEV_DEBUG");
    assert!(cargo.env("CARGO_TARGET_DIR", "target").status().unwrap().success());
    time_of_children() - before
}

pub(crate) fn run() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let folder = root.join("target/compile-time");
    fs::create_dir_all(folder.join("src/bin")).unwrap();
    fs::copy(root.join("Cargo.lock"), folder.join("Cargo.lock")).unwrap();
    let manifest = r#"
        package = { name = "compile-time", edition = "2024" }
        [workspace]
        [dependencies]
        cached = { version = "4.1", features = ["async"] }
        dogpile = { path = "../..", default-features = false }
        serde = { version = "1", features = ["derive"] }
        tokio = { version = "1", features = ["rt"] }
    "#;
    fs::write(folder.join("Cargo.toml"), manifest).unwrap();

    println!(
        "| Seconds | dogpile | with `local` | `#[concurrent_cached]` | `#[cached]` | No cache | Over `#[concurrent_cached]` | Over `#[cached]` |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|--:|");
    for (command, functions, types) in [("check", 200, 1), ("build", 200, 1), ("build", 20, 20)] {
        // Compiles the dependencies.
        compile(&folder, command, "bare", &program("", 1, 1));
        let time = |(name, attribute)| {
            compile(&folder, command, name, &program(attribute, functions, types))
        };
        let rounds = [(); ROUNDS].map(|()| CONTENDERS.map(time));
        let seconds =
            (0..CONTENDERS.len()).map(|at| Figure::of(rounds.map(|it| it[at])).to_string());
        let ratios =
            [2, 3].map(|peer| format!("{:.2}", Figure::of(rounds.map(|it| it[0] / it[peer]))));
        let cells = Vec::from_iter(seconds.chain(ratios)).join(" | ");
        println!("| `cargo {command}`, functions: {functions}, value types: {types} | {cells} |");
    }
}

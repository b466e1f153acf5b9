//! Each module uses only those in the layers below its own, so none can be in a circle.

use std::path::{Path, PathBuf};

/// From the bottom up, as in `docs/architecture.md`.
const CORE: &[&[&str]] = &[
    &["erased", "error", "runtime"],
    &["key", "telemetry"],
    &["codec", "options"],
    &["clock"],
    &["changes", "expiry"],
    &["entry"],
    &["backend"],
    &["config", "host", "memory"],
    &["failover", "lease", "local", "singleflight"],
    &["permits"],
    &["engine"],
    &["flow"],
    &["region"],
    &["function", "operator"],
];

const MEMCACHED: &[&[&str]] = &[
    &["clock", "config", "error", "names", "page"],
    &["inquiry"],
    &["server"],
    &["requests"],
    &["pool"],
    &["batcher"],
    &["store"],
    &["backend"],
];

const FILE: &[&[&str]] = &[
    &["system", "workers"],
    &["item", "ledger"],
    &["folder"],
    &["reads", "sweep"],
    &["store"],
    &["backend"],
];

const REDIS: &[&[&str]] = &[
    &["address", "clock"],
    &["error"],
    &["command", "config"],
    &["connection", "topology"],
    &["deployment"],
    &["pool"],
    &["discovery"],
    &["notices", "router"],
    &["announce", "batcher", "scan", "staging"],
    &["reads"],
    &["replicas", "scripts"],
    &["describe", "survey"],
    &["session"],
    &["backend"],
];

fn sources(folder: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let all = paths.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] });
    all.filter(|path| path.extension().is_some_and(|it| it == "rs")).collect()
}

/// The first name of each path that starts with `root`, outside comments and unit tests.
fn names_after(root: &str, source: &str) -> Vec<String> {
    let code = source.split("#[cfg(test)]\nmod ").next().unwrap_or_default();
    let code: String = code.lines().filter_map(|line| line.split("//").next()).collect();
    // That is in a macro for other crates.
    let code = code.replace("$crate", "");
    let name =
        |path: &str| path.trim().chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect();
    let names = code.split(root).skip(1).flat_map(|rest| match rest.strip_prefix('{') {
        Some(list) => list.split(';').next().unwrap_or_default().split(',').map(name).collect(),
        None => vec![name(rest)],
    });
    names.filter(|name: &String| !name.is_empty()).collect()
}

fn breaches(package: &str, layers: &[&[&str]]) -> Vec<String> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join(package).join("src");
    let layer = |module: &str| layers.iter().position(|layer| layer.contains(&module));
    let mut found = Vec::new();
    for file in sources(&root).iter().filter(|file| !file.ends_with("lib.rs")) {
        let (path, source) =
            (file.strip_prefix(&root).unwrap(), std::fs::read_to_string(file).unwrap());
        let module = path.iter().next().unwrap().to_str().unwrap().trim_end_matches(".rs");
        let own = layer(module).unwrap_or_else(|| panic!("`{module}` is in no layer"));
        let mut used = names_after("crate::", &source);
        if path.iter().count() == 1 || path == Path::new(module).join("mod.rs") {
            used.extend(
                names_after("super::", &source).into_iter().filter(|it| layer(it).is_some()),
            );
        }
        // A name that is no module is one that `lib.rs` exports, which would hide where it is from.
        used.retain(|other| other != module && layer(other).is_none_or(|other| other >= own));
        found.extend(used.iter().map(|other| format!("{} uses {other}", path.display())));
    }
    found
}

#[test]
fn no_module_uses_one_beside_or_above_it() {
    for (package, layers, imports) in [
        ("dogpile-core", CORE, 20),
        ("dogpile-redis", REDIS, 20),
        ("dogpile-memcached", MEMCACHED, 10),
        ("dogpile-file", FILE, 10),
    ] {
        assert_eq!(breaches(package, layers), [""; 0], "{package}");
        let upside_down = Vec::from_iter(layers.iter().copied().rev());
        assert!(breaches(package, &upside_down).len() > imports, "the check must see the imports");
    }
}

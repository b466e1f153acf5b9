//! dogpile beside its peers. Prints the tables of `docs/performance.md`.
//!
//! `cargo run --release -p dogpile-bench` runs every section; name some to run only those.

mod chart;
mod child;
mod compile_time;
mod hit_rate;
mod in_process;
mod memory;
mod misses;
mod on_redis;
mod origin;
mod permits;
mod rounds;
mod scale;
mod stampede;
mod stores;
mod tasks;
mod trips;
mod values;

use std::process::ExitCode;

const SECTIONS: [(&str, fn()); 14] = [
    ("in-process", in_process::run),
    ("misses", misses::in_process),
    ("redis", on_redis::run),
    ("redis-misses", misses::on_redis),
    ("stores", stores::run),
    ("values", values::run),
    ("trips", trips::run),
    ("stampede", stampede::run),
    ("permits", permits::run),
    ("scale", scale::run),
    ("hit-rate", hit_rate::run),
    ("memory", memory::run),
    ("compile-time", compile_time::run),
    ("chart", chart::run),
];

fn main() -> ExitCode {
    let wanted: Vec<_> = std::env::args().skip(1).collect();
    if wanted == ["child"] {
        child::serve();
        return ExitCode::SUCCESS;
    }
    let names = SECTIONS.map(|(name, _)| name);
    if cfg!(debug_assertions) || wanted.iter().any(|name| !names.contains(&name.as_str())) {
        eprintln!("usage: cargo run --release -p dogpile-bench [{}]...", names.join("|"));
        return ExitCode::FAILURE;
    }
    for (name, run) in SECTIONS {
        if wanted.is_empty() || wanted.iter().any(|wanted| wanted == name) {
            println!("\n## {name}\n");
            run();
        }
    }
    ExitCode::SUCCESS
}

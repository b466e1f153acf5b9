//! Everything that one process can test. `drills/` has the tests with several.

mod attribute;
mod batches;
mod dependencies;
mod direct;
mod entryless;
mod errors;
mod expiring;
mod flights;
mod groups;
mod history;
mod inspect;
mod invalidation;
mod local;
mod local_tier;
mod max_loads;
mod nesting;
mod quiet_loads;
#[cfg(feature = "redis")]
mod redis;
mod refresh;
mod settings;
mod shards;
mod stores;
mod support;
mod unpolled;
mod values;

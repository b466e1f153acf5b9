//! The file backend of the `dogpile` cache. Depend on `dogpile`, with its `file` feature.

mod backend;
mod folder;
mod item;
mod ledger;
mod reads;
mod store;
mod sweep;
mod system;
mod workers;

pub use backend::{FileBackend, FileConfig, has_no_cache};

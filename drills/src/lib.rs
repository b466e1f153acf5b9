//! Tests of dogpile with several OS processes, and under faults.
//!
//! `cargo run --release -p dogpile-drills` runs the long form of every drill, and prints a table.

mod drill;
mod faults;
mod host;
mod protocol;
mod stage;
pub mod worker;

pub use drill::{Outcome, Pace, run};
pub use faults::Fault;
pub use host::{Host, Hosts};
pub use protocol::{Burst, Order, Report, Status};
pub use stage::{Kind, Stage};

//! The engine of the `dogpile` cache. Depend on `dogpile`, which re-exports what is meant for use.
//!
//! The read-through flow is `flow::advance`; start reading there.

pub mod backend;
mod changes;
mod clock;
mod codec;
mod config;
mod engine;
mod entry;
mod erased;
mod error;
mod expiry;
mod failover;
mod flow;
mod function;
mod host;
mod key;
mod lease;
mod local;
mod memory;
mod operator;
mod options;
mod permits;
mod region;
mod runtime;
mod singleflight;
mod telemetry;

pub use clock::ManualClock;
pub use codec::{Codec, Encoding, Format, Json, MessagePack};
pub use config::Config;
pub use error::{BoxError, Error, ErrorKind, LoadFailed};
pub use flow::{EntryInfo, Inspection, depends_on};
pub use memory::{MemoryBackend, MemoryConfig};
pub use options::Options;
pub use region::{Region, SharingErrors, global};
pub use telemetry::{BreakerState, Stats};

/// For generated code and the other dogpile crates, which are pinned to this exact version.
#[doc(hidden)]
pub mod __private {
    /// For the `dogpile` command.
    pub mod operator {
        pub use crate::operator::*;
    }
    pub use crate::backend::store::{is_being_loaded, store_of};
    pub use crate::backend::with_stamps;
    pub use crate::flow::{
        DescribesErrors, Fallible, Infallible, Judged, Kind, Loaded, Run, SharesErrors, Task,
        Verdict,
    };
    pub use crate::function::*;
    pub use crate::key::{Arguments, is_stamp, new_stamp};
    pub use crate::runtime::handle as housekeeper;
    #[cfg(feature = "net")]
    pub use crate::runtime::{Budget, PerRuntime};
    pub use crate::runtime::{PerProcess, block_on, random, simulate, sleep};
}

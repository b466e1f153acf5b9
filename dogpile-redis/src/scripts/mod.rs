//! The arguments and replies of the Lua scripts. Each script says what its own are.

use std::fmt::{Display, Write};
use std::time::Duration;

use bytes::BytesMut;
use dogpile_core::Error;
use dogpile_core::backend::Key;
use fred::types::Value;

use crate::announce;
use crate::command::{Command, Script, millis, text};
use crate::router::Router;

macro_rules! script {
    ($name:literal) => {{
        use std::sync::LazyLock;

        use crate::command::Script;

        static SCRIPT: LazyLock<Script> = LazyLock::new(|| {
            let source = concat!(
                include_str!("../lua/prelude.lua"),
                include_str!(concat!("../lua/", $name, ".lua")),
                include_str!("../lua/postlude.lua")
            );
            Script { source, sha: sha1_smol::Sha1::from(source).hexdigest() }
        });
        &*SCRIPT
    }};
}

mod leases;
mod stamps;
mod writes;

pub(crate) use leases::{Releasing, is_leased};
pub(crate) use stamps::{Stamping, WithStamps};
pub(crate) use writes::{apply, discard, increment};

/// Outside the braces, so that it is in the entry's Cluster slot.
fn lock_key(key: &Key) -> Value {
    text(format_args!("{key}:lock"))
}

/// A script's keys and arguments. All keys must be in one slot.
#[derive(Default)]
struct Call {
    slot: u16,
    keys: Vec<Value>,
    arguments: Vec<Value>,
    deadline: bool,
    /// Its texts share this.
    buffer: BytesMut,
}

impl Call {
    /// With room for so many claims or commits, as they usually are.
    fn with_room_for(count: usize) -> Self {
        let (keys, arguments) =
            (Vec::with_capacity(2 * count + 4), Vec::with_capacity(2 * count + 8));
        Self {
            keys,
            arguments,
            buffer: BytesMut::with_capacity(256 * (count + 1)),
            ..Self::default()
        }
    }

    /// The text, followed by the bytes.
    fn pack(&mut self, text: impl Display, bytes: &[u8]) -> Value {
        let _ = write!(self.buffer, "{text}");
        self.buffer.extend_from_slice(bytes);
        Value::Bytes(self.buffer.split().freeze())
    }

    fn key(&mut self, key: &Key, ending: &str) {
        self.buffer.extend_from_slice(key.as_str().as_bytes());
        self.buffer.extend_from_slice(ending.as_bytes());
        self.keys.push(Value::Bytes(self.buffer.split().freeze()));
    }

    /// Adds the entry's key and its lock record's.
    fn entry(&mut self, router: &Router, key: &Key) {
        self.slot = router.deployment().slot(key);
        self.key(key, "");
        self.key(key, ":lock");
    }

    /// The same, and the channel for its notice.
    fn announced_entry(&mut self, router: &Router, key: &Key) {
        self.entry(router, key);
        let channel = self.pack(announce::channel_for_script(router, key), b"");
        self.arguments.push(channel);
    }

    async fn send(self, router: &Router, script: &'static Script) -> Result<Value, Error> {
        let Self { slot, keys, arguments, deadline, .. } = self;
        let reply =
            router.send(slot, &Command::Script { script, keys, arguments, deadline }).await?;
        Ok(announce::take_from(router, reply).await)
    }
}

/// All together, or with shards one by one.
fn per_slot<T>(items: &[T], is_single: bool) -> std::slice::Chunks<'_, T> {
    items.chunks(if is_single { usize::MAX } else { 1 })
}

/// Leaves the mark under these keys, or removes them if it is empty.
pub(crate) fn probe(keys: &[Key], mark: &str, keep: Duration) -> Command {
    let lock = keys.iter().take(1).map(lock_key);
    let keys =
        keys.iter().take(1).map(text).chain(lock).chain(keys.iter().skip(1).map(text)).collect();
    Command::Script {
        script: script!("probe"),
        keys,
        arguments: vec![text(mark), millis(keep)],
        deadline: false,
    }
}

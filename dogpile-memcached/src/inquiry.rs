//! The two things that async-memcached cannot ask, each on a connection of its own.
//!
//! It has no `stats settings`, which gives the item size. And it lists keys only by walking the
//! eviction queues, which misses items that move meanwhile.

use std::collections::HashMap;
use std::time::Duration;

use dogpile_core::{Error, ErrorKind};
use percent_encoding::percent_decode_str;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout};

use crate::error;

const LONGEST_LINE: u64 = 4096;
/// A server lists for one client at a time, and not while it frees expired items.
const BUSY_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_BUSY: Duration = Duration::from_secs(30);

struct Inquiry<'a> {
    stream: BufReader<TcpStream>,
    address: &'a str,
    /// For each step.
    time: Duration,
}

async fn step<T>(
    address: &str,
    time: Duration,
    work: impl Future<Output = std::io::Result<T>>,
) -> Result<T, Error> {
    let result = timeout(time, work).await.map_err(|_| error::timeout(address))?;
    result.map_err(|cause| error::at(address, ErrorKind::Unavailable, cause))
}

impl<'a> Inquiry<'a> {
    async fn open(address: &'a str, time: Duration) -> Result<Self, Error> {
        let stream = BufReader::new(step(address, time, TcpStream::connect(address)).await?);
        Ok(Self { stream, address, time })
    }

    /// Passes on what follows `start` in each line of the reply. `Err` inside for any other line.
    async fn ask(
        &mut self,
        command: &str,
        start: &str,
        mut each: impl FnMut(&str),
    ) -> Result<Result<(), String>, Error> {
        let (Self { stream, address, time }, mut bytes) = (self, Vec::new());
        step(address, *time, stream.write_all(format!("{command}\r\n").as_bytes())).await?;
        loop {
            bytes.clear();
            let mut line = (&mut *stream).take(LONGEST_LINE);
            if step(address, *time, line.read_until(b'\n', &mut bytes)).await? == 0 {
                return Err(error::at(address, ErrorKind::Unavailable, "it closed the connection"));
            }
            let line = String::from_utf8_lossy(bytes.trim_ascii());
            match line.strip_prefix(start) {
                Some(rest) => each(rest),
                None if line == "END" => return Ok(Ok(())),
                None => return Ok(Err(line.chars().take(80).collect())),
            }
        }
    }

    fn refusal(&self, command: &str, line: &str) -> Error {
        error::at(
            self.address,
            ErrorKind::Rejected,
            format_args!("it answers `{command}` with {line:?}"),
        )
    }

    async fn stats(&mut self, command: &str) -> Result<HashMap<String, String>, Error> {
        let mut stats = HashMap::new();
        let note = |line: &str| {
            stats.extend(line.split_once(' ').map(|(name, it)| (name.into(), it.into())))
        };
        self.ask(command, "STAT ", note).await?.map_err(|line| self.refusal(command, &line))?;
        Ok(stats)
    }
}

/// What a server says of itself.
pub(crate) struct Survey {
    pub(crate) seconds: Option<u32>,
    pub(crate) item_size: usize,
    pub(crate) version: String,
    pub(crate) evicts: bool,
}

/// Fails if the server cannot keep the promises.
pub(crate) async fn survey(address: &str, time: Duration) -> Result<Survey, Error> {
    let mut inquiry = Inquiry::open(address, time).await?;
    let (settings, stats) = (inquiry.stats("stats settings").await?, inquiry.stats("stats").await?);
    if settings.get("cas_enabled").is_some_and(|it| it == "no") {
        return Err(no_cas(address));
    }
    let version =
        stats.get("version").map(|it| it.split('.').map_while(|part| part.parse::<u32>().ok()));
    if version.is_some_and(|version| version.lt([1, 6, 10])) {
        return Err(error::at(address, ErrorKind::Config, "it must be version 1.6.10 or later"));
    }
    Ok(Survey {
        seconds: stats.get("time").and_then(|it| it.parse().ok()),
        item_size: settings.get("item_size_max").and_then(|it| it.parse().ok()).unwrap_or(1 << 20),
        version: stats.get("version").cloned().unwrap_or_default(),
        evicts: settings.get("evictions").is_none_or(|it| it != "off"),
    })
}

pub(crate) fn no_cas(address: &str) -> Error {
    error::at(address, ErrorKind::Config, "it has no CAS; start it without `-C`")
}

/// Passes on the name of each item.
pub(crate) async fn list(
    address: &str,
    time: Duration,
    mut each: impl FnMut(&str),
) -> Result<(), Error> {
    const COMMAND: &str = "lru_crawler metadump hash";
    // It is silent while it walks a stretch of its table that has no items.
    let (mut inquiry, began) = (Inquiry::open(address, 10 * time).await?, Instant::now());
    let mut item = |line: &str| {
        each(&percent_decode_str(line.split(' ').next().unwrap_or_default()).decode_utf8_lossy());
    };
    loop {
        match inquiry.ask(COMMAND, "key=", &mut item).await? {
            Err(line) if line.starts_with("BUSY") && began.elapsed() < LONGEST_BUSY => {
                sleep(BUSY_PAUSE).await
            }
            result => return result.map_err(|line| inquiry.refusal(COMMAND, &line)),
        }
    }
}

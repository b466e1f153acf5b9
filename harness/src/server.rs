use std::collections::BTreeMap;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;

use tempfile::TempDir;

use crate::{Process, Reply, Signal, resp, wait_until};

/// A loopback port that is free, and that this process has not handed out before.
///
/// It is below the range of outgoing connections, so it stays free while its server is down. So is
/// the port 10,000 above it, which a cluster node takes too.
pub fn free_port() -> u16 {
    static GIVEN: Mutex<Vec<u16>> = Mutex::new(Vec::new());
    let mut given = GIVEN.lock().unwrap();
    let mut candidates = std::iter::repeat_with(|| rand::random_range(10_000..20_000));
    let port = candidates
        .find(|port| !given.contains(port) && TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .unwrap();
    given.push(port);
    port
}

/// A `redis-server` process. Set `REDIS_SERVER` to test another binary, such as Valkey's.
pub struct Redis {
    process: Process,
    port: u16,
    password: Option<String>,
    sentinel: bool,
    dir: TempDir,
}

impl Redis {
    /// A server with the default settings and no persistence.
    pub fn start() -> Self {
        Self::with("")
    }

    /// A server with these lines added to its configuration. `{port}` stands for its port.
    pub fn with(settings: &str) -> Self {
        let sentinel = settings.contains("sentinel monitor");
        let password = settings
            .lines()
            .find_map(|line| Some(line.trim().strip_prefix("requirepass ")?.to_owned()));
        for _ in 0..5 {
            let (dir, port) = (TempDir::new().unwrap(), free_port());
            let settings = settings.replace("{port}", &port.to_string());
            let storage = if sentinel { "" } else { "save \"\"\nrepl-diskless-sync-delay 0" };
            let socket = dir.path().join("socket").display().to_string();
            let config = format!(
                "bind 127.0.0.1\nport {port}\nunixsocket {socket}\nlogfile log\n{storage}\n{settings}\n"
            );
            std::fs::write(dir.path().join("redis.conf"), config).unwrap();
            let mut redis = Self {
                process: launch(dir.path(), sentinel),
                port,
                password: password.clone(),
                sentinel,
                dir,
            };
            // Another test's process may have taken the port first.
            if redis.came_up() {
                return redis;
            }
            eprintln!(
                "{}",
                std::fs::read_to_string(redis.dir.path().join("log")).unwrap_or_default()
            );
        }
        panic!("redis-server does not start with:\n{settings}")
    }

    fn came_up(&mut self) -> bool {
        wait_until("Redis answers", || {
            self.process.ended().is_some() || self.try_bytes(&[b"PING"]).is_ok()
        });
        self.process.ended().is_none()
    }

    /// Its TCP port.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// `127.0.0.1:port`
    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    /// Its URL, without credentials.
    pub fn url(&self) -> String {
        format!("redis://{}", self.address())
    }

    /// Its Unix socket.
    pub fn socket(&self) -> PathBuf {
        self.dir.path().join("socket")
    }

    fn try_bytes(&self, words: &[&[u8]]) -> std::io::Result<Reply> {
        use std::io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
        let ask = || resp::ask(&self.socket(), self.password.as_deref(), words);
        match ask() {
            // Sentinel kills a server's clients when it changes that server's role.
            Err(error) if matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof) => {
                ask()
            }
            reply => reply,
        }
    }

    /// Runs a command whose words are separated by spaces.
    #[track_caller]
    pub fn run(&self, command: &str) -> Reply {
        self.run_bytes(&command.split_whitespace().map(str::as_bytes).collect::<Vec<_>>())
    }

    /// Runs a command.
    #[track_caller]
    pub fn run_bytes(&self, words: &[&[u8]]) -> Reply {
        self.try_bytes(words)
            .unwrap_or_else(|error| panic!("{}: {error}", String::from_utf8_lossy(words[0])))
    }

    /// A field of `INFO`.
    pub fn info(&self, field: &str) -> String {
        let info = self.run("INFO").text();
        info.lines()
            .find_map(|line| line.strip_prefix(field)?.strip_prefix(':'))
            .unwrap_or_default()
            .to_owned()
    }

    /// How often each command has run since `CONFIG RESETSTAT`, inside scripts too. Health checks
    /// and the harness's own commands are left out.
    pub fn command_counts(&self) -> BTreeMap<String, u64> {
        let count = |line: &str| {
            let (name, rest) = line.strip_prefix("cmdstat_")?.split_once(":calls=")?;
            let ignored = ["ping", "time", "info", "config", "client", "auth", "pubsub"]
                .iter()
                .any(|it| name.starts_with(it));
            Some((name.to_owned(), rest.split(',').next()?.parse().ok()?)).filter(|_| !ignored)
        };
        self.run("INFO commandstats").text().lines().filter_map(count).collect()
    }

    /// How many connections are subscribed to a channel.
    pub fn subscribers(&self) -> usize {
        self.run("CLIENT LIST TYPE pubsub").text().lines().count()
    }

    /// Sends it a signal.
    pub fn signal(&self, signal: Signal) {
        self.process.signal(signal);
    }

    /// `kill -9`
    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// Kills it if it runs, and starts it again on its port, empty.
    pub fn restart(&mut self) {
        self.kill();
        let _ = std::fs::remove_file(self.dir.path().join("dump.rdb"));
        self.process = launch(self.dir.path(), self.sentinel);
        assert!(self.came_up(), "redis-server does not start again");
    }

    /// A replica of this server that has caught up, with these lines added to its configuration.
    pub fn replica(&self, settings: &str) -> Self {
        let auth = self
            .password
            .as_ref()
            .map(|password| format!("masterauth {password}"))
            .unwrap_or_default();
        let replica = Self::with(&format!("replicaof 127.0.0.1 {}\n{auth}\n{settings}", self.port));
        wait_until("the replica is in sync", || replica.info("master_link_status") == "up");
        replica
    }
}

fn launch(dir: &Path, sentinel: bool) -> Process {
    let mut command =
        Command::new(std::env::var_os("REDIS_SERVER").unwrap_or_else(|| "redis-server".into()));
    Process::spawn(
        command.current_dir(dir).arg(dir.join("redis.conf")).args(sentinel.then_some("--sentinel")),
    )
}

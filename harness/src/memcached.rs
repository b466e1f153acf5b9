use std::io::{self, BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::Command;

use crate::{PATIENCE, Process, Signal, free_port, wait_until};

/// A `memcached` process.
pub struct Memcached {
    process: Process,
    port: u16,
    options: String,
}

fn launch(port: u16, options: &str) -> Process {
    let mut command = Command::new("memcached");
    // It heeds the user only if root starts it, and then needs one.
    command.args([
        "-l",
        "127.0.0.1",
        "-U",
        "0",
        "-t",
        "2",
        "-u",
        "nobody",
        "-p",
        &port.to_string(),
    ]);
    Process::spawn(command.args(options.split_whitespace()))
}

impl Memcached {
    /// A server with the default settings.
    pub fn start() -> Self {
        Self::with("")
    }

    /// A server with these options.
    pub fn with(options: &str) -> Self {
        for port in (0..5).map(|_| free_port()) {
            let mut server = Self { process: launch(port, options), port, options: options.into() };
            // Another test's process may have taken the port first.
            if server.came_up() {
                return server;
            }
        }
        panic!("memcached does not start with `{options}`")
    }

    fn came_up(&mut self) -> bool {
        let own = format!("STAT pid {}", self.process.id());
        wait_until("memcached answers", || {
            self.process.ended().is_some()
                || self.try_run("stats").is_ok_and(|it| it.contains(&own))
        });
        self.process.ended().is_none()
    }

    /// `127.0.0.1:port`
    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    /// Its URL.
    pub fn url(&self) -> String {
        Self::url_of([self])
    }

    /// The URL of several.
    pub fn url_of<'a>(servers: impl IntoIterator<Item = &'a Self>) -> String {
        let addresses = Vec::from_iter(servers.into_iter().map(Self::address));
        format!("memcache://{}", addresses.join("&node=").replacen('&', "?", 1))
    }

    fn try_run(&self, commands: &str) -> io::Result<Vec<String>> {
        let mut stream = TcpStream::connect(self.address())?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.write_all(format!("{commands}\r\nquit\r\n").as_bytes())?;
        let lines = BufReader::new(stream).split(b'\n');
        lines.map(|line| Ok(String::from_utf8_lossy(line?.trim_ascii()).into())).collect()
    }

    /// The lines of the replies to these commands.
    #[track_caller]
    pub fn run(&self, commands: &str) -> Vec<String> {
        self.try_run(commands).unwrap()
    }

    /// A count from `stats`.
    pub fn stat(&self, name: &str) -> u64 {
        let start = format!("STAT {name} ");
        self.run("stats")
            .iter()
            .find_map(|line| line.strip_prefix(&start)?.parse().ok())
            .expect(name)
    }

    /// Sends it a signal.
    pub fn signal(&self, signal: Signal) {
        self.process.signal(signal);
    }

    /// `kill -9`
    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// Kills it if it runs, and starts it again on its port.
    pub fn restart(&mut self) {
        self.kill();
        self.process = launch(self.port, &self.options);
        assert!(self.came_up(), "memcached does not start again");
    }
}

//! Imitations of hosted Redis: a proxy that applies a service's documented rules.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, BufReader, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread::spawn;

use crate::{Redis, Reply, resp};

const SCRIPTS: &[&str] = &["EVAL", "EVALSHA"];

/// What a [`Gateway`] behaves like.
#[derive(Clone, Copy)]
pub struct Service {
    /// Keys that start with this are spread over two shards, by the hash of the whole key. It then
    /// splits `MGET`, and sends a script to its first key's shard and pub/sub to the first shard.
    pub spreads: Option<&'static str>,
    /// The commands whose keys must be in one slot.
    pub one_slot_only: &'static [&'static str],
    /// Its error if they are not.
    pub crossing_error: &'static str,
    /// The commands that it does not pass on.
    pub unknown: &'static [&'static str],
    /// Its error for those. `None`: it hangs up.
    pub unknown_error: Option<&'static str>,
    /// Its own answer to `INFO`.
    pub info: Option<&'static str>,
    /// Clients can publish, and scripts cannot.
    pub mutes_scripts: bool,
}

impl Service {
    /// One server with no rules.
    pub const PLAIN: Self = Self {
        spreads: None,
        one_slot_only: &[],
        crossing_error: "CROSSSLOT Keys in request don't hash to the same slot",
        unknown: &[],
        unknown_error: Some("ERR unknown command"),
        info: None,
        mutes_scripts: false,
    };
    /// Redis Enterprise with one endpoint.
    pub const ENTERPRISE: Self =
        Self { one_slot_only: SCRIPTS, unknown: &["CLUSTER"], ..Self::PLAIN };
    /// Envoy, but with pub/sub.
    pub const ENVOY: Self =
        Self { spreads: Some(""), unknown: &["CLIENT", "CLUSTER", "INFO", "SCAN"], ..Self::PLAIN };
    /// twemproxy.
    pub const TWEMPROXY: Self =
        Self { unknown: &["CLIENT", "INFO", "TIME"], unknown_error: None, ..Self::PLAIN };
}

struct Shared {
    service: Service,
    clients: Vec<TcpStream>,
    has_ended: bool,
}

/// One endpoint in front of servers of its own.
pub struct Gateway {
    /// Those servers. The second has only keys that are spread.
    pub shards: Vec<Redis>,
    port: u16,
    shared: Arc<Mutex<Shared>>,
}

impl Gateway {
    /// Starts it, and its servers.
    pub fn start(service: Service) -> Self {
        let settings = if service.mutes_scripts { "rename-command PUBLISH ANNOUNCE" } else { "" };
        let shards = vec![Redis::with(settings), Redis::with(settings)];
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (port, addresses) = (
            listener.local_addr().unwrap().port(),
            Vec::from_iter(shards.iter().map(Redis::address)),
        );
        let shared =
            Arc::new(Mutex::new(Shared { service, clients: Vec::new(), has_ended: false }));
        let gateway = Self { shards, port, shared: shared.clone() };
        spawn(move || {
            for client in
                listener.incoming().flatten().take_while(|_| !shared.lock().unwrap().has_ended)
            {
                shared.lock().unwrap().clients.push(client.try_clone().unwrap());
                let (shared, addresses) = (shared.clone(), addresses.clone());
                spawn(move || {
                    serve(&client, &addresses, &shared).or_else(|_| client.shutdown(Shutdown::Both))
                });
            }
        });
        gateway
    }

    /// Its port.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Its URL.
    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// Goes on by other rules, with the same servers and connections.
    pub fn turn_into(&self, service: Service) {
        self.shared.lock().unwrap().service = service;
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        let mut shared = self.shared.lock().unwrap();
        shared.has_ended = true;
        shared.clients.iter().for_each(|client| drop(client.shutdown(Shutdown::Both)));
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

type Shard = BufReader<TcpStream>;

fn serve(mut client: &TcpStream, addresses: &[String], shared: &Mutex<Shared>) -> io::Result<()> {
    let connect = |address| TcpStream::connect(address).map(BufReader::new);
    let mut shards = addresses.iter().map(connect).collect::<io::Result<Vec<_>>>()?;
    let mut requests = BufReader::new(client);
    client.set_nodelay(true)?;
    loop {
        let Reply::List(items) = resp::read(&mut requests)? else {
            return Err(io::ErrorKind::InvalidData.into());
        };
        let words = Vec::from_iter(items.iter().map(|item| match item {
            Reply::Bytes(word) => &word[..],
            _ => &[],
        }));
        let service = shared.lock().unwrap().service;
        if words[0] == b"SUBSCRIBE" && !service.unknown.contains(&"SUBSCRIBE") {
            let (mut shard, mut back) = (shards.swap_remove(0).into_inner(), client.try_clone()?);
            let mut messages = shard.try_clone()?;
            shard.write_all(&resp::encode(&words))?;
            spawn(move || io::copy(&mut messages, &mut back));
            return io::copy(&mut requests, &mut shard).and(shard.shutdown(Shutdown::Both));
        }
        client.write_all(&answer(service, &words, &mut shards)?)?;
    }
}

fn answer(service: Service, words: &[&[u8]], shards: &mut [Shard]) -> io::Result<Vec<u8>> {
    let name = &*String::from_utf8_lossy(words[0]).to_uppercase();
    let keys = match name {
        "MGET" => &words[1..],
        "EVAL" | "EVALSHA" => &words[3..][..String::from_utf8_lossy(words[2]).parse().unwrap()],
        _ => &[],
    };
    let tag = |key: &[u8]| key.split(|byte| b"{}".contains(byte)).nth(1).map(<[u8]>::to_vec);
    let crosses_slots = keys.iter().any(|key| tag(key) != tag(keys[0]));
    let mut ask = |key: Option<&&[u8]>, words: &[&[u8]]| {
        let mut hasher = DefaultHasher::new();
        key.hash(&mut hasher);
        let is_spread =
            key.zip(service.spreads).is_some_and(|(key, it)| key.starts_with(it.as_bytes()));
        let shard = &mut shards[if is_spread { hasher.finish() as usize % 2 } else { 0 }];
        shard.get_mut().write_all(&resp::encode(words))?;
        resp::read_raw(shard)
    };
    if let ("INFO", Some(info)) = (name, service.info) {
        return Ok(format!("${}\r\n{info}\r\n", info.len()).into());
    }
    match name {
        _ if service.unknown.contains(&name) => {
            Ok(format!("-{}\r\n", service.unknown_error.ok_or(io::ErrorKind::Unsupported)?).into())
        }
        _ if crosses_slots && service.one_slot_only.contains(&name) => {
            Ok(format!("-{}\r\n", service.crossing_error).into())
        }
        "MGET" if service.spreads.is_some() => {
            let head = format!("*{}\r\n", keys.len()).into_bytes();
            keys.iter()
                .try_fold(head, |all, key| Ok([all, ask(Some(key), &[b"GET", key])?].concat()))
        }
        "PUBLISH" if service.mutes_scripts => ask(None, &[b"ANNOUNCE", words[1], words[2]]),
        _ => ask(keys.first(), words),
    }
}

//! Imitations of hosted Redis: a proxy that applies a service's documented rules.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, BufReader, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread::spawn;

use crate::{Redis, Reply, resp};

/// What a [`Gateway`] behaves like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    /// One server with no rules.
    Plain,
    /// Redis Enterprise: `MGET` may cross slots, scripts may not, and there is no `CLUSTER`.
    Enterprise,
    /// The same, but `MGET` may not either.
    StrictEnterprise,
    /// Two shards, by the hash of the whole key. It splits `MGET`, sends a script to its first key's
    /// shard and pub/sub to the first shard, and knows few other commands.
    Envoy,
    /// Clients can publish, and scripts cannot.
    MuteScripts,
    /// It hangs up at a command that it does not know.
    Twemproxy,
}

struct Shared {
    service: Service,
    clients: Vec<TcpStream>,
    has_ended: bool,
}

/// One endpoint in front of servers of its own.
pub struct Gateway {
    /// Those servers.
    pub shards: Vec<Redis>,
    port: u16,
    shared: Arc<Mutex<Shared>>,
}

impl Gateway {
    /// Starts it, and its servers.
    pub fn start(service: Service) -> Self {
        let shards = match service {
            Service::Envoy => vec![Redis::start(), Redis::start()],
            Service::MuteScripts => vec![Redis::with("rename-command PUBLISH ANNOUNCE")],
            _ => vec![Redis::start()],
        };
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
        if words[0] == b"SUBSCRIBE" {
            let (mut shard, mut back) = (shards.swap_remove(0).into_inner(), client.try_clone()?);
            let mut messages = shard.try_clone()?;
            shard.write_all(&resp::encode(&words))?;
            spawn(move || io::copy(&mut messages, &mut back));
            return io::copy(&mut requests, &mut shard).and(shard.shutdown(Shutdown::Both));
        }
        let service = shared.lock().unwrap().service;
        client.write_all(&answer(service, &words, &mut shards)?)?;
    }
}

fn answer(service: Service, words: &[&[u8]], shards: &mut [Shard]) -> io::Result<Vec<u8>> {
    use Service::{Enterprise, Envoy, MuteScripts, StrictEnterprise, Twemproxy};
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
        let shard = &mut shards[key.map_or(0, |_| hasher.finish() as usize % shards.len())];
        shard.get_mut().write_all(&resp::encode(words))?;
        resp::read_raw(shard)
    };
    match (service, name) {
        (Enterprise, "EVAL" | "EVALSHA") | (StrictEnterprise, _) if crosses_slots => {
            Ok(b"-CROSSSLOT Keys in request don't hash to the same slot\r\n".into())
        }
        (Enterprise | StrictEnterprise, "CLUSTER") => Ok(b"-ERR command is not allowed\r\n".into()),
        (Envoy, "CLIENT" | "CLUSTER" | "INFO" | "SCAN") => Ok(b"-ERR unknown command\r\n".into()),
        (Envoy, "MGET") => {
            keys.iter().try_fold(format!("*{}\r\n", keys.len()).into_bytes(), |all, key| {
                Ok([all, ask(Some(key), &[b"GET", key])?].concat())
            })
        }
        (MuteScripts, "PUBLISH") => ask(None, &[b"ANNOUNCE", words[1], words[2]]),
        (Twemproxy, "CLIENT" | "INFO" | "TIME") => Err(io::ErrorKind::Unsupported.into()),
        _ => ask(keys.first(), words),
    }
}

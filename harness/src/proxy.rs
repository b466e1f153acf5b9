//! A TCP proxy that can delay, hold, cut and black-hole connections. It runs on threads of its own.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::mpsc::channel;
use std::sync::{Arc, Condvar, Mutex};
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

use crate::Redis;

/// Which bytes a [`Proxy`] is to hold back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Traffic {
    /// From client to server, on connections that have not subscribed.
    Requests,
    /// From server to client, on those.
    Replies,
    /// From server to client, on subscribed connections.
    Notices,
}

#[derive(Default)]
struct Connection {
    sockets: Vec<TcpStream>,
    subscribed: bool,
    black_hole: bool,
}

#[derive(Default)]
struct State {
    connections: Vec<Connection>,
    held: Vec<Traffic>,
    /// Chunks that are being held back.
    holding: usize,
    delay: Duration,
    ended: bool,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

/// Stands between a client and one server.
pub struct Proxy {
    port: u16,
    shared: Arc<Shared>,
}

impl Proxy {
    /// Starts one in front of `redis`.
    pub fn to(redis: &Redis) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self { port: listener.local_addr().unwrap().port(), shared: Arc::default() };
        let (shared, target) = (proxy.shared.clone(), redis.address());
        spawn(move || {
            for client in listener.incoming().flatten() {
                let mut state = shared.state.lock().unwrap();
                if state.ended {
                    return;
                }
                let Ok(server) = TcpStream::connect(&target) else { continue };
                for (from, to, outbound) in [(&client, &server, true), (&server, &client, false)] {
                    to.set_nodelay(true).unwrap();
                    pump(
                        shared.clone(),
                        state.connections.len(),
                        from.try_clone().unwrap(),
                        to.try_clone().unwrap(),
                        outbound,
                    );
                }
                state
                    .connections
                    .push(Connection { sockets: vec![client, server], ..Connection::default() });
            }
        });
        proxy
    }

    /// Its port.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Its URL.
    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.shared.state.lock().unwrap());
        self.shared.changed.notify_all();
    }

    /// Makes every round trip this much longer, without limiting throughput.
    pub fn delay(&self, delay: Duration) {
        self.change(|state| state.delay = delay);
    }

    /// Holds this traffic back until [`resume`](Self::resume).
    pub fn hold(&self, traffic: Traffic) {
        self.change(|state| state.held.push(traffic));
    }

    /// Whether any bytes are being held back.
    pub fn is_holding(&self) -> bool {
        self.shared.state.lock().unwrap().holding > 0
    }

    /// Delivers what was held, and holds nothing more.
    pub fn resume(&self) {
        self.change(|state| state.held.clear());
    }

    /// Closes the present connections.
    pub fn cut(&self) {
        self.change(|state| state.connections.iter_mut().for_each(Connection::close));
    }

    /// Closes those that have subscribed.
    pub fn cut_subscriptions(&self) {
        self.change(|state| {
            state.connections.iter_mut().filter(|it| it.subscribed).for_each(Connection::close)
        });
    }

    /// Keeps the present connections open, but drops their bytes from now on. New ones work.
    pub fn black_hole(&self) {
        self.change(|state| state.connections.iter_mut().for_each(|it| it.black_hole = true));
    }
}

impl Connection {
    fn close(&mut self) {
        self.sockets.drain(..).for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.change(|state| state.ended = true);
        self.cut();
        self.resume();
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

/// One thread reads and another writes, so that a delay on one chunk does not add to the next's.
fn pump(shared: Arc<Shared>, id: usize, mut from: TcpStream, mut to: TcpStream, outbound: bool) {
    let (send, chunks) = channel();
    spawn(move || {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(len @ 1..) = from.read(&mut buffer) {
            let _ = send.send((Instant::now(), buffer[..len].to_vec()));
        }
    });
    spawn(move || {
        for (arrived, chunk) in chunks {
            let mut state = shared.state.lock().unwrap();
            let connection = &mut state.connections[id];
            connection.subscribed |= outbound && chunk.windows(9).any(|word| word == b"SUBSCRIBE");
            let traffic = match (connection.subscribed, outbound) {
                (false, true) => Some(Traffic::Requests),
                (false, false) => Some(Traffic::Replies),
                (true, false) => Some(Traffic::Notices),
                (true, true) => None,
            };
            state.holding += 1;
            state = shared
                .changed
                .wait_while(state, |state| traffic.is_some_and(|it| state.held.contains(&it)))
                .unwrap();
            state.holding -= 1;
            let (lost, delay) = (state.connections[id].black_hole, state.delay / 2);
            drop(state);
            sleep(delay.saturating_sub(arrived.elapsed()));
            if !lost && to.write_all(&chunk).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Write);
    });
}

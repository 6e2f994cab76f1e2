//! A loopback TCP link that can be paused, slowed and cut.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::thread;
use std::time::Duration;

use super::Port;

/// Forwards connections to a port. "Downstream" is from that port to whoever connected: a primary's stream.
pub struct Proxy {
    port: Port,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    paused: bool,
    cut: bool,
    closed: bool,
    bytes_per_second: Option<u64>,
    /// What happens once `forwarded` has reached the number.
    trap: Option<(u64, Fault)>,
    forwarded: u64,
    accepted: usize,
    /// Raised by each cut, so that bytes held by a pause die with their connection.
    generation: u64,
    /// Both sockets of each open connection, by its number.
    sockets: HashMap<usize, [TcpStream; 2]>,
}

#[derive(Clone, Copy)]
enum Fault {
    Pause,
    Cut,
}

impl State {
    fn cut(&mut self) {
        self.cut = true;
        self.generation += 1;
        for socket in self.sockets.drain().flat_map(|(_, sockets)| sockets) {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}

impl Proxy {
    pub fn to(target: u16) -> Proxy {
        let port = Port::reserve();
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port.number())).expect("bind the proxy");
        let shared = Arc::new(Shared::default());
        let acceptor = shared.clone();
        thread::spawn(move || acceptor.accept(&listener, target));
        Proxy { port, shared }
    }

    pub fn port(&self) -> u16 {
        self.port.number()
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.shared.lock());
        self.shared.changed.notify_all();
    }

    /// Holds all bytes, both ways, and keeps connections open.
    pub fn pause(&self) {
        self.change(|state| state.paused = true);
    }

    /// Closes every connection, and each new one at once, until [`Proxy::resume`].
    pub fn cut(&self) {
        self.change(State::cut);
    }

    /// Ends a pause or a cut, and calls off one that is yet to come.
    pub fn resume(&self) {
        self.change(|state| (state.paused, state.cut, state.trap) = (false, false, None));
    }

    /// Cuts after exactly this many more bytes downstream.
    pub fn cut_after(&self, bytes: u64) {
        self.change(|state| state.trap = Some((state.forwarded + bytes, Fault::Cut)));
    }

    /// Pauses after exactly this many more bytes downstream.
    pub fn pause_after(&self, bytes: u64) {
        self.change(|state| state.trap = Some((state.forwarded + bytes, Fault::Pause)));
    }

    /// Limits each connection's speed downstream; `None` lifts the limit.
    pub fn throttle(&self, bytes_per_second: Option<u64>) {
        self.change(|state| state.bytes_per_second = bytes_per_second);
    }

    pub fn is_cut(&self) -> bool {
        self.shared.lock().cut
    }

    pub fn is_paused(&self) -> bool {
        self.shared.lock().paused
    }

    /// Bytes passed downstream so far.
    pub fn forwarded(&self) -> u64 {
        self.shared.lock().forwarded
    }

    /// Connections passed on so far.
    pub fn connections(&self) -> usize {
        self.shared.lock().accepted
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.change(|state| {
            state.cut();
            state.closed = true;
        });
        // Wakes the accepting thread.
        let _ = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port()));
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no proxy thread panics")
    }

    fn accept(self: Arc<Self>, listener: &TcpListener, target: u16) {
        for near in listener.incoming().flatten() {
            let mut state = self.lock();
            if state.closed {
                return;
            }
            if state.cut {
                continue;
            }
            let Ok(far) = TcpStream::connect((Ipv4Addr::LOCALHOST, target)) else { continue };
            state.accepted += 1;
            let copy = |socket: &TcpStream| socket.try_clone().expect("clone a socket");
            let connection = state.accepted;
            state.sockets.insert(connection, [copy(&near), copy(&far)]);
            for (from, to, downstream) in [(&near, &far, false), (&far, &near, true)] {
                let _ = to.set_nodelay(true);
                let (shared, generation, from, to) = (self.clone(), state.generation, copy(from), copy(to));
                thread::spawn(move || {
                    shared.pump(&from, &to, downstream, generation);
                    let _ = to.shutdown(Shutdown::Both);
                    shared.lock().sockets.remove(&connection);
                });
            }
        }
    }

    /// Copies one direction of a connection until it ends.
    fn pump(&self, mut from: &TcpStream, mut to: &TcpStream, downstream: bool, generation: u64) -> Option<()> {
        let mut buffer = vec![0; 16 * 1024];
        loop {
            let length = from.read(&mut buffer).unwrap_or(0);
            let mut rest = &buffer[..length];
            loop {
                let waiting = |state: &mut State| state.paused && state.generation == generation;
                let mut state = self.changed.wait_while(self.lock(), waiting).ok()?;
                if state.generation != generation || length == 0 {
                    return None;
                }
                let (mut allowed, mut delay, mut sprung) = (rest.len() as u64, Duration::ZERO, None);
                if downstream {
                    if let Some(rate) = state.bytes_per_second {
                        allowed = allowed.min(rate.div_ceil(20));
                        delay = Duration::from_secs_f64(allowed as f64 / rate as f64);
                    }
                    if let Some((at, fault)) = state.trap.filter(|(at, _)| *at <= state.forwarded + allowed) {
                        (allowed, sprung, state.trap) = (at - state.forwarded, Some(fault), None);
                    }
                    state.forwarded += allowed;
                }
                drop(state);
                to.write_all(rest.split_off(..allowed as usize)?).ok()?;
                match sprung {
                    Some(Fault::Pause) => self.lock().paused = true,
                    Some(Fault::Cut) => self.lock().cut(),
                    None => thread::sleep(delay),
                }
                if rest.is_empty() {
                    break;
                }
            }
        }
    }
}

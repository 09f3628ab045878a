//! One socket and its connections.
//!
//! A connection's lock is taken before the endpoint's, never after.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::future::poll_fn;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Instant;

use bytes::BytesMut;
use parking_lot::Mutex;
use quinn_proto::{
    ClientConfig, ConnectError, ConnectionError, ConnectionEvent, ConnectionHandle, DatagramEvent,
    EcnCodepoint, EndpointConfig, EndpointEvent, Incoming, ServerConfig, Transmit, VarInt,
};
use quinn_udp::RecvMeta;

use super::connection::{Connection, Link};
use super::pump;
use super::socket::Socket;

/// When it is dropped, the socket stays for as long as the connections need it.
pub(super) struct Endpoint(Arc<Hub>);

/// What an endpoint, its connections and its task share.
pub(super) struct Hub {
    pub socket: Socket,
    state: Mutex<State>,
}

struct State {
    quic: quinn_proto::Endpoint,
    links: HashMap<ConnectionHandle, Arc<Link>>,
    /// When each connection wants a look.
    alarms: BTreeSet<(Instant, ConnectionHandle)>,
    /// Those that want one as soon as the tasks that can run have run.
    hurried: VecDeque<ConnectionHandle>,
    callers: VecDeque<Incoming>,
    is_closed: bool,
    pump: Option<Waker>,
    acceptor: Option<Waker>,
}

/// What the endpoint's task does after a turn.
pub(super) enum Agenda {
    GoOn,
    Rest(Option<Instant>),
    End,
}

impl Endpoint {
    pub fn new(socket: Socket, config: EndpointConfig, server: Option<ServerConfig>) -> Self {
        let may_probe = !socket.may_fragment();
        let state = State {
            quic: quinn_proto::Endpoint::new(Arc::new(config), server.map(Arc::new), may_probe, None),
            links: HashMap::new(),
            alarms: BTreeSet::new(),
            hurried: VecDeque::new(),
            callers: VecDeque::new(),
            is_closed: false,
            pump: None,
            acceptor: None,
        };
        let hub = Arc::new(Hub { socket, state: Mutex::new(state) });
        tokio::spawn(pump::run(hub.clone()));
        Self(hub)
    }

    pub fn address(&self) -> std::io::Result<SocketAddr> {
        self.0.socket.address()
    }

    /// Starts a handshake.
    pub fn connect(
        &self,
        config: ClientConfig,
        address: SocketAddr,
        name: &str,
    ) -> Result<Connection, ConnectError> {
        let mut state = self.0.state.lock();
        let made = state.quic.connect(Instant::now(), config, address, name)?;
        Ok(self.adopt(&mut state, made))
    }

    /// The next caller, or `None` once the endpoint is closed. Only one task may wait here.
    pub async fn next_caller(&self) -> Option<Incoming> {
        poll_fn(|context| {
            let mut state = self.0.state.lock();
            if state.callers.is_empty() && !state.is_closed {
                state.acceptor = Some(context.waker().clone());
                return Poll::Pending;
            }
            Poll::Ready(state.callers.pop_front())
        })
        .await
    }

    /// Answers a caller's handshake.
    pub fn admit(&self, caller: Incoming, config: ServerConfig) -> Result<Connection, ConnectionError> {
        let (mut state, mut packet) = (self.0.state.lock(), Vec::new());
        match state.quic.accept(caller, Instant::now(), &mut packet, Some(Arc::new(config))) {
            Ok(made) => Ok(self.adopt(&mut state, made)),
            Err(refusal) => {
                refusal.response.inspect(|response| self.0.respond(response, &packet));
                Err(refusal.cause)
            }
        }
    }

    pub fn refuse(&self, caller: Incoming) {
        self.0.refuse(&mut self.0.state.lock(), caller);
    }

    /// Closes every connection, and takes no more.
    pub fn close(&self, code: VarInt, reason: &'static str) {
        self.0.turn_callers_away();
        let links = Vec::from_iter(self.0.state.lock().links.values().cloned());
        links.iter().for_each(|link| link.close(code, reason));
    }

    fn adopt(
        &self,
        state: &mut State,
        (handle, quic): (ConnectionHandle, quinn_proto::Connection),
    ) -> Connection {
        let link = Arc::new(Link::new(self.0.clone(), handle, quic));
        state.links.insert(handle, link.clone());
        state.hurry(handle);
        Connection::new(link)
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        self.0.turn_callers_away();
    }
}

impl State {
    fn hurry(&mut self, handle: ConnectionHandle) {
        self.hurried.push_back(handle);
        self.wake_pump();
    }

    fn wake_pump(&mut self) {
        self.pump.take().into_iter().for_each(Waker::wake);
    }
}

impl Hub {
    pub fn advance_alarm(&self, handle: ConnectionHandle, from: Option<Instant>, to: Instant) {
        let mut state = self.state.lock();
        if state.alarms.first().is_none_or(|(first, _)| to < *first) {
            state.wake_pump();
        }
        from.inspect(|from| _ = state.alarms.remove(&(*from, handle)));
        state.alarms.insert((to, handle));
    }

    pub fn hurry(&self, handle: ConnectionHandle) {
        self.state.lock().hurry(handle);
    }

    /// Passes on what a connection has to tell the endpoint, and returns the answer.
    pub fn hear(&self, handle: ConnectionHandle, event: EndpointEvent) -> Option<ConnectionEvent> {
        let mut state = self.state.lock();
        if event.is_drained() {
            state.links.remove(&handle);
            state.wake_pump();
        }
        state.quic.handle_event(handle, event)
    }

    /// The connection that a packet is for. The endpoint deals with any other packet itself.
    pub fn route(
        &self,
        now: Instant,
        about: RecvMeta,
        packet: BytesMut,
    ) -> Option<(Arc<Link>, ConnectionEvent)> {
        let (mut state, mut response) = (self.state.lock(), Vec::new());
        let mark = about.ecn.and_then(|mark| EcnCodepoint::from_bits(mark as u8));
        match state.quic.handle(now, about.addr, about.dst_ip, mark, packet, &mut response)? {
            DatagramEvent::ConnectionEvent(handle, event) => {
                return Some((state.links.get(&handle)?.clone(), event));
            }
            DatagramEvent::NewConnection(caller) if state.is_closed => self.refuse(&mut state, caller),
            DatagramEvent::NewConnection(caller) => {
                state.callers.push_back(caller);
                state.acceptor.take().into_iter().for_each(Waker::wake);
            }
            DatagramEvent::Response(transmit) => self.respond(&transmit, &response),
        }
        None
    }

    /// Adds the connections that want a look now.
    pub fn take_due(&self, due: &mut Vec<Arc<Link>>) {
        let (state, now) = (&mut *self.state.lock(), Instant::now());
        // The task is running, and looks again before it rests.
        state.pump = None;
        while let Some(&(time, handle)) = state.alarms.first()
            && time <= now
        {
            state.alarms.pop_first();
            state.hurried.push_back(handle);
        }
        due.extend(state.hurried.drain(..).filter_map(|handle| state.links.get(&handle).cloned()));
    }

    /// The waker hears of anything that comes up after this.
    pub fn agenda(&self, waker: &Waker) -> Agenda {
        let mut state = self.state.lock();
        if state.is_closed && state.links.is_empty() {
            return Agenda::End;
        }
        if !state.hurried.is_empty() {
            return Agenda::GoOn;
        }
        state.pump = Some(waker.clone());
        Agenda::Rest(state.alarms.first().map(|(time, _)| *time))
    }

    /// For when the endpoint's task has gone, and nothing more can arrive.
    pub fn abandon(&self) {
        self.turn_callers_away();
        let links = std::mem::take(&mut self.state.lock().links);
        links.values().for_each(|link| link.close(super::STOPPING, "stopping"));
    }

    fn turn_callers_away(&self) {
        let mut state = self.state.lock();
        state.is_closed = true;
        while let Some(caller) = state.callers.pop_front() {
            self.refuse(&mut state, caller);
        }
        let waiters = [state.acceptor.take(), state.pump.take()];
        drop(state);
        waiters.into_iter().flatten().for_each(Waker::wake);
    }

    fn refuse(&self, state: &mut State, caller: Incoming) {
        let mut packet = Vec::new();
        self.respond(&state.quic.refuse(caller, &mut packet), &packet);
    }

    fn respond(&self, transmit: &Transmit, packet: &[u8]) {
        // A peer that gets no answer asks again.
        let _had_room = self.socket.send(transmit, packet);
    }
}

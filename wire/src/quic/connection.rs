//! A connection, which has no task: whoever has something to send sends it.

use std::collections::HashMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use bytes::Bytes;
use parking_lot::Mutex;
use quinn_proto::{
    ConnectionError, ConnectionEvent, ConnectionHandle, Dir, Event, ReadError, StreamEvent, StreamId, VarInt,
    WriteError,
};
use rustls::pki_types::CertificateDer;

use super::endpoint::Hub;
use super::outlet::Outlet;
use super::stream::{Stream, StreamError};
use super::{ABANDONED, STOPPING};
use crate::{Identity, Serial, credentials};

/// The connection closes when the last of these is dropped.
#[derive(Clone)]
pub(super) struct Connection(Arc<Owner>);

struct Owner(Arc<Link>);

/// What the endpoint keeps of a connection, until the peer can no longer send to it.
pub(super) struct Link {
    hub: Arc<Hub>,
    handle: ConnectionHandle,
    state: Mutex<State>,
}

struct State {
    quic: quinn_proto::Connection,
    outlet: Outlet,
    phase: Phase,
    /// The streams in use, each with the task that waits to read or write it.
    streams: HashMap<StreamId, Option<Waker>>,
    newest_stream: Option<StreamId>,
    /// Tasks that wait for the handshake or for a stream.
    waiters: Vec<Waker>,
    /// Woken once the lock is free.
    woken: Vec<Waker>,
    has_news: bool,
}

enum Phase {
    Greeting,
    Open,
    Ended(ConnectionError),
}

impl Connection {
    pub fn new(link: Arc<Link>) -> Self {
        Self(Arc::new(Owner(link)))
    }

    pub fn link(&self) -> &Link {
        &self.0.0
    }

    pub async fn finish_handshake(self) -> Result<Self, ConnectionError> {
        self.wait_for(|state| matches!(state.phase, Phase::Open).then_some(())).await?;
        Ok(self)
    }

    pub async fn open_stream(&self) -> Result<Stream, ConnectionError> {
        self.take_stream(|quic| quic.streams().open(Dir::Bi)).await
    }

    pub async fn accept_stream(&self) -> Result<Stream, ConnectionError> {
        self.take_stream(|quic| quic.streams().accept(Dir::Bi)).await
    }

    /// The role and the certificate of the other end.
    pub fn holder(&self) -> Option<(Identity, Serial)> {
        let chain = self.link().state.lock().quic.crypto_session().peer_identity()?;
        credentials::holder_of(chain.downcast::<Vec<CertificateDer<'static>>>().ok()?.first()?)
    }

    pub fn set_windows(&self, bytes: u32) {
        let link = self.link();
        link.with(|state| {
            state.quic.set_receive_window(bytes.into());
            state.quic.set_send_window(bytes.into());
            link.flush(state);
        });
    }

    pub fn close_reason(&self) -> Option<ConnectionError> {
        self.link().state.lock().check_alive().err()
    }

    pub fn close(&self, code: VarInt, reason: &str) {
        self.link().close(code, reason);
    }

    async fn take_stream(
        &self,
        take: impl Fn(&mut quinn_proto::Connection) -> Option<StreamId>,
    ) -> Result<Stream, ConnectionError> {
        let taking = |state: &mut State| {
            let id = take(&mut state.quic)?;
            state.streams.insert(id, None);
            state.newest_stream = Some(id);
            Some(id)
        };
        Ok(Stream::new(self.clone(), self.wait_for(taking).await?))
    }

    async fn wait_for<T>(&self, find: impl Fn(&mut State) -> Option<T>) -> Result<T, ConnectionError> {
        poll_fn(|context| {
            let mut state = self.link().state.lock();
            state.check_alive()?;
            let found = find(&mut state);
            if found.is_none() && !state.waiters.last().is_some_and(|last| last.will_wake(context.waker())) {
                state.waiters.push(context.waker().clone());
            }
            found.map_or(Poll::Pending, |found| Poll::Ready(Ok(found)))
        })
        .await
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.0.close(STOPPING, "");
    }
}

impl Link {
    pub fn new(hub: Arc<Hub>, handle: ConnectionHandle, quic: quinn_proto::Connection) -> Self {
        let state = State {
            quic,
            outlet: Outlet::new(handle),
            phase: Phase::Greeting,
            streams: HashMap::new(),
            newest_stream: None,
            waiters: Vec::new(),
            woken: Vec::new(),
            has_news: false,
        };
        Self { hub, handle, state: Mutex::new(state) }
    }

    /// Takes a packet. True for the first since [`Self::digest`], which must follow.
    pub fn take_in(&self, packet: ConnectionEvent) -> bool {
        let mut state = self.state.lock();
        state.quic.handle_event(packet);
        // A reset that follows would take the place of the peer's reason.
        if state.quic.is_closed() {
            self.dispatch(&mut state);
        }
        !std::mem::replace(&mut state.has_news, true)
    }

    /// Acts on the packets that were taken in.
    pub fn digest(&self) {
        self.with(|state| {
            state.has_news = false;
            // A lone message is mostly followed by one in the other direction.
            let is_lone_message = self.dispatch(state) == 1 && matches!(state.phase, Phase::Open);
            if !(is_lone_message && state.outlet.await_ride(&self.hub, Instant::now())) {
                self.flush(state);
            }
        });
    }

    /// Acts on an alarm.
    pub fn ring(&self) {
        self.with(|state| {
            let now = Instant::now();
            state.outlet.note_look(now);
            state.quic.handle_timeout(now);
            self.flush(state);
        });
    }

    pub fn close(&self, code: VarInt, reason: &str) {
        self.with(|state| {
            if state.check_alive().is_ok() {
                state.quic.close(Instant::now(), code, Bytes::copy_from_slice(reason.as_bytes()));
                state.end(ConnectionError::LocallyClosed);
                self.flush(state);
            }
        });
    }

    /// Writes all of `chunks`, which it empties as it goes, and ends the stream.
    pub fn poll_send(
        &self,
        context: &Context,
        id: StreamId,
        chunks: &mut [Bytes],
    ) -> Poll<Result<(), StreamError>> {
        self.with(|state| {
            state.check_alive()?;
            let (mut stream, mut bytes) = (state.quic.send_stream(id), 0);
            let outcome = loop {
                if chunks.iter().all(Bytes::is_empty) {
                    break Poll::Ready(stream.finish().map_err(|_| StreamError::Unfinished));
                }
                match stream.write_chunks(chunks) {
                    Ok(written) => bytes += written.bytes,
                    // A full window hides that the stream was stopped, and then nothing would wake its writer.
                    Err(WriteError::Blocked) if stream.stopped() == Ok(None) => break Poll::Pending,
                    Err(_) => break Poll::Ready(Err(StreamError::Unfinished)),
                }
            };
            if outcome.is_pending() {
                state.streams.insert(id, Some(context.waker().clone()));
            }
            let is_small = state.outlet.note_written(id, bytes);
            if is_small && state.is_in_a_crowd(id) {
                state.outlet.hurry(&self.hub);
            } else {
                self.flush(state);
            }
            outcome
        })
    }

    /// Reads up to `most` bytes into the empty `chunks`. True if it met the stream's end.
    pub fn poll_receive(
        &self,
        context: &Context,
        id: StreamId,
        mut most: usize,
        chunks: &mut Vec<Bytes>,
    ) -> Poll<Result<bool, StreamError>> {
        self.with(|state| {
            let mut stream = state.quic.recv_stream(id);
            let mut reader = stream.read(true).map_err(|_| StreamError::Unfinished)?;
            let outcome = loop {
                match reader.next(most) {
                    Ok(Some(chunk)) => {
                        most -= chunk.bytes.len();
                        chunks.push(chunk.bytes);
                        if most == 0 {
                            break Poll::Ready(Ok(false));
                        }
                    }
                    Ok(None) => break Poll::Ready(Ok(true)),
                    Err(ReadError::Blocked) if chunks.is_empty() => break Poll::Pending,
                    Err(ReadError::Blocked) => break Poll::Ready(Ok(false)),
                    Err(ReadError::Reset(_)) => break Poll::Ready(Err(StreamError::Unfinished)),
                }
            };
            // The sender of a message that has only begun may be waiting for an acknowledgement.
            if reader.finalize().should_transmit() || outcome.is_pending() && state.outlet.is_owing() {
                self.flush(state);
            }
            if outcome.is_pending() {
                state.check_alive()?;
                state.streams.insert(id, Some(context.waker().clone()));
            }
            outcome
        })
    }

    /// Gives a stream up, and tells the peer of each direction that was not brought to its end.
    pub fn release(&self, id: StreamId, is_sent: bool) {
        let waker = self.with(|state| {
            let is_stopped = state.quic.recv_stream(id).stop(ABANDONED).is_ok();
            let is_reset = !is_sent && state.reset(id);
            if is_stopped || is_reset {
                state.outlet.hurry(&self.hub);
            }
            state.streams.remove(&id)
        });
        drop(waker);
    }

    fn with<T>(&self, act: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let outcome = act(&mut state);
        let woken = std::mem::take(&mut state.woken);
        drop(state);
        woken.into_iter().for_each(Waker::wake);
        outcome
    }

    fn flush(&self, state: &mut State) {
        self.dispatch(state);
        state.outlet.flush(&self.hub, &mut state.quic);
        // Sending can end a connection.
        if state.quic.is_closed() {
            self.dispatch(state);
        }
    }

    /// Passes on what has happened. Returns for how many streams something came.
    fn dispatch(&self, state: &mut State) -> usize {
        while let Some(event) = state.quic.poll_endpoint_events() {
            if let Some(answer) = self.hub.hear(self.handle, event) {
                state.quic.handle_event(answer);
            }
        }
        let mut arrivals = 0;
        while let Some(event) = state.quic.poll() {
            let is_arrival =
                matches!(event, Event::Stream(StreamEvent::Opened { .. } | StreamEvent::Readable { .. }));
            arrivals += usize::from(is_arrival);
            state.act_on(event);
        }
        arrivals
    }
}

impl State {
    fn act_on(&mut self, event: Event) {
        match event {
            Event::Connected if matches!(self.phase, Phase::Greeting) => {
                self.phase = Phase::Open;
                self.woken.append(&mut self.waiters);
            }
            Event::ConnectionLost { reason } => self.end(reason),
            Event::Stream(StreamEvent::Opened { .. } | StreamEvent::Available { .. }) => {
                self.woken.append(&mut self.waiters);
            }
            Event::Stream(StreamEvent::Readable { id } | StreamEvent::Writable { id }) => self.wake(id),
            Event::Stream(StreamEvent::Finished { id }) => self.outlet.note_ended(id),
            // One that is yet to be accepted learns it when it writes.
            Event::Stream(StreamEvent::Stopped { id, .. }) if Some(id) <= self.newest_stream => {
                // Until then, the stream would count against the limit on open ones.
                self.reset(id);
                self.wake(id);
            }
            _ => {}
        }
    }

    /// Whether more messages are likely to follow at once. A lone request may still have long polls beside it.
    fn is_in_a_crowd(&self, id: StreamId) -> bool {
        let neighbours = id.index().checked_sub(1).into_iter().chain([id.index() + 1]);
        neighbours
            .map(|index| StreamId::new(id.initiator(), Dir::Bi, index))
            .any(|id| self.streams.contains_key(&id))
    }

    fn reset(&mut self, id: StreamId) -> bool {
        self.outlet.note_ended(id);
        self.quic.send_stream(id).reset(ABANDONED).is_ok()
    }

    fn wake(&mut self, id: StreamId) {
        self.woken.extend(self.streams.get_mut(&id).and_then(Option::take));
    }

    fn end(&mut self, reason: ConnectionError) {
        if self.check_alive().is_ok() {
            self.phase = Phase::Ended(reason);
        }
        self.woken.extend(self.waiters.drain(..).chain(self.streams.values_mut().filter_map(Option::take)));
    }

    fn check_alive(&self) -> Result<(), ConnectionError> {
        match &self.phase {
            Phase::Ended(reason) => Err(reason.clone()),
            _ => Ok(()),
        }
    }
}

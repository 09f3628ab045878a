//! When a connection's packets leave, and when it next needs a look.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use quinn_proto::{ConnectionHandle, StreamId, Transmit};

use super::endpoint::Hub;

/// No more is sent at one go, so that acknowledgements and other connections get their turn.
const BURST_BYTES: usize = 1 << 20;
/// A message up to this size may wait for others, to share their packet.
const SMALL_BYTES: usize = 16 << 10;
/// How long an acknowledgement may wait for a message to ride on. The peer allows for 25 ms.
const RIDE_WAIT: Duration = Duration::from_millis(10);
const FULL_SOCKET_WAIT: Duration = Duration::from_millis(1);

thread_local! {
    static PACKETS: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

pub(super) struct Outlet {
    handle: ConnectionHandle,
    is_hurried: bool,
    /// The alarm that the endpoint holds for this connection.
    alarm: Option<Instant>,
    /// Packets that the socket had no room for.
    held: Option<(Transmit, Vec<u8>)>,
    /// The bytes written since the last flush, and the stream of the last of them.
    written: Option<(usize, StreamId)>,
    /// A stream whose bytes may be waiting for the congestion window.
    backlog: Option<StreamId>,
    /// Whether packets came since the last flush.
    is_owing: bool,
}

impl Outlet {
    pub fn new(handle: ConnectionHandle) -> Self {
        Self {
            handle,
            is_hurried: false,
            alarm: None,
            held: None,
            written: None,
            backlog: None,
            is_owing: false,
        }
    }

    /// Whether all that was written so far is small enough to wait for more.
    pub fn note_written(&mut self, stream: StreamId, bytes: usize) -> bool {
        let total = bytes + self.written.map_or(0, |(earlier, _)| earlier);
        self.written = Some((total, stream));
        total <= SMALL_BYTES
    }

    /// Streams are sent in turn, so nothing is left of those before this one either.
    pub fn note_ended(&mut self, stream: StreamId) {
        self.backlog.take_if(|last| *last == stream);
    }

    /// Asks for a flush once the tasks that can run have run.
    pub fn hurry(&mut self, hub: &Hub) {
        if !std::mem::replace(&mut self.is_hurried, true) {
            hub.hurry(self.handle);
        }
    }

    pub fn note_look(&mut self, now: Instant) {
        self.is_hurried = false;
        self.alarm.take_if(|alarm| *alarm <= now);
    }

    pub fn is_owing(&self) -> bool {
        self.is_owing
    }

    /// Lets what is owed for a packet leave with the next message. False if it should go now.
    pub fn await_ride(&mut self, hub: &Hub, now: Instant) -> bool {
        let may_wait = !self.is_owing && self.backlog.is_none() && self.written.is_none();
        if may_wait {
            self.is_owing = true;
            self.set_alarm(hub, now + RIDE_WAIT);
        }
        may_wait
    }

    /// Timers move on with every packet, so an alarm is left to ring early rather than moved.
    fn set_alarm(&mut self, hub: &Hub, time: Instant) {
        if self.alarm.is_none_or(|alarm| time < alarm) {
            hub.advance_alarm(self.handle, self.alarm.replace(time), time);
        }
    }

    pub fn flush(&mut self, hub: &Hub, quic: &mut quinn_proto::Connection) {
        let sent = PACKETS.with_borrow_mut(|packets| self.send_burst(hub, quic, packets));
        if let Some((bytes, stream)) = self.written.take()
            && (sent < bytes || bytes > SMALL_BYTES || self.backlog.is_some())
        {
            self.backlog = Some(stream);
        }
        self.is_owing = false;
        if let Some(time) = quic.poll_timeout() {
            self.set_alarm(hub, time);
        }
    }

    /// Returns the bytes sent, and sees to another look if some are left.
    fn send_burst(&mut self, hub: &Hub, quic: &mut quinn_proto::Connection, packets: &mut Vec<u8>) -> usize {
        self.held.take_if(|(transmit, packets)| hub.socket.send(transmit, packets));
        let mut sent = 0;
        while self.held.is_none() {
            if sent >= BURST_BYTES {
                self.hurry(hub);
                return sent;
            }
            packets.clear();
            let count = hub.socket.packets_per_send(quic.current_mtu());
            let Some(transmit) = quic.poll_transmit(Instant::now(), count, packets) else { return sent };
            sent += transmit.size;
            if !hub.socket.send(&transmit, packets) {
                self.held = Some((transmit, std::mem::take(packets)));
            }
        }
        self.set_alarm(hub, Instant::now() + FULL_SOCKET_WAIT);
        sent
    }
}

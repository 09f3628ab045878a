//! A UDP socket that any thread sends on at once, and one task receives from.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::{self, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::task::{Context, Poll, ready};

use bytes::BytesMut;
use quinn_proto::Transmit;
use quinn_udp::{EcnCodepoint, RecvMeta, UdpSocketState};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// The largest packet, and so also the most that the kernel ever joins into one receive.
pub(super) const RECEIVE_BYTES: u16 = 65_527;
/// What one call may hand to the kernel to be cut into packets.
const SEND_BYTES: usize = 65_000;
const RECEIVES_AT_ONCE: usize = 4;
const MAX_LENT: usize = 32;

thread_local! {
    /// Shared by all sockets, so that a thousand connections need no more than one.
    static BUFFERS: RefCell<[BytesMut; RECEIVES_AT_ONCE]> = RefCell::new(std::array::from_fn(|_| buffer()));
    /// The empty ends of buffers whose packets are in use, oldest first.
    static LENT: RefCell<VecDeque<BytesMut>> = const { RefCell::new(VecDeque::new()) };
}

fn buffer() -> BytesMut {
    BytesMut::zeroed(RECEIVE_BYTES.into())
}

/// Takes the first `length` bytes of a whole buffer, and puts another in its place. One that is free again needs no zeroing.
fn lend(filled: &mut BytesMut, length: usize) -> BytesMut {
    let (packets, whole) = (filled.split_to(length), usize::from(RECEIVE_BYTES));
    filled.clear();
    LENT.with_borrow_mut(|lent| {
        let mut next = lent.pop_front_if(|end| end.try_reclaim(whole));
        if let Some(free) = &mut next {
            // SAFETY: the allocation is of `whole` bytes, which `buffer` initialized, and all are now this handle's.
            unsafe { free.set_len(whole) };
        }
        lent.drain(..lent.len().saturating_sub(MAX_LENT - 1));
        lent.push_back(std::mem::replace(filled, next.unwrap_or_else(buffer)));
    });
    packets
}

pub(super) struct Socket {
    io: AsyncFd<UdpSocket>,
    offloads: UdpSocketState,
}

impl Socket {
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        let offloads = UdpSocketState::new((&socket).into())?;
        // Asking for writability too would wake the receiving task after every send.
        // SAFETY: the socket owns its descriptor, and is never replaced or closed inside the `AsyncFd`.
        let io = unsafe { AsyncFd::register_with_interest(socket, Interest::READABLE) }?;
        Ok(Self { io, offloads })
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.io.get_ref().local_addr()
    }

    pub fn may_fragment(&self) -> bool {
        self.offloads.may_fragment()
    }

    pub fn packets_per_send(&self, packet_bytes: u16) -> usize {
        (SEND_BYTES / usize::from(packet_bytes)).min(self.offloads.max_gso_segments()).max(1)
    }

    /// False if the socket has no room. Any other failure is logged, and is to QUIC a lost packet.
    #[must_use]
    pub fn send(&self, transmit: &Transmit, packets: &[u8]) -> bool {
        let transmit = quinn_udp::Transmit {
            destination: transmit.destination,
            ecn: transmit.ecn.and_then(|mark| EcnCodepoint::from_bits(mark as u8)),
            contents: &packets[..transmit.size],
            segment_size: transmit.segment_size,
            src_ip: transmit.src_ip,
        };
        self.offloads.send(self.io.get_ref().into(), &transmit).is_ok()
    }

    /// Adds some of the packets that wait to `packets`. Pending if there are none.
    pub fn poll_receive(
        &self,
        context: &mut Context,
        packets: &mut Vec<(RecvMeta, BytesMut)>,
    ) -> Poll<io::Result<()>> {
        loop {
            let mut readiness = ready!(self.io.poll_read_ready(context))?;
            let received = BUFFERS.with_borrow_mut(|buffers| self.receive(buffers, packets));
            // Room left over shows that the queue was empty, which spares a call to learn it.
            if !matches!(received, Ok(RECEIVES_AT_ONCE)) {
                readiness.clear_ready();
            }
            match received {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                received => return Poll::Ready(received.map(drop)),
            }
        }
    }

    fn receive(
        &self,
        buffers: &mut [BytesMut; RECEIVES_AT_ONCE],
        packets: &mut Vec<(RecvMeta, BytesMut)>,
    ) -> io::Result<usize> {
        let mut abouts = [RecvMeta::default(); RECEIVES_AT_ONCE];
        let mut slices = buffers.each_mut().map(|buffer| IoSliceMut::new(buffer));
        let count = self.offloads.recv(self.io.get_ref().into(), &mut slices, &mut abouts)?;
        for (about, filled) in abouts.into_iter().zip(buffers).take(count) {
            // A few bytes are copied, lest they keep a whole buffer alive.
            let mut joined = match about.len {
                length if length < filled.len() / 2 => BytesMut::from(&filled[..length]),
                length => lend(filled, length),
            };
            while about.stride > 0 && joined.len() > about.stride {
                packets.push((about, joined.split_to(about.stride)));
            }
            packets.push((about, joined));
        }
        Ok(count)
    }
}

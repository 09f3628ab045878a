//! An endpoint's one task, which takes in packets and keeps the connections' timers.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use bytes::BytesMut;
use quinn_udp::RecvMeta;

use super::connection::Link;
use super::endpoint::{Agenda, Hub};

/// After so many receives, other tasks get their turn.
const RECEIVES_IN_A_TURN: usize = 4;

struct Pump {
    hub: Arc<Hub>,
    packets: Vec<(RecvMeta, BytesMut)>,
    /// The connections that have packets or an alarm to act on.
    reached: Vec<Arc<Link>>,
}

pub(super) fn run(hub: Arc<Hub>) -> impl Future<Output = ()> {
    let mut pump = Pump { hub, packets: Vec::new(), reached: Vec::new() };
    let mut sleep = Box::pin(tokio::time::sleep_until(Instant::now().into()));
    poll_fn(move |context| {
        // Packets come first, so that after a pause they are not taken for lost.
        let is_drained = pump.receive(context);
        pump.hub.take_due(&mut pump.reached);
        pump.reached.drain(..).for_each(|link| link.ring());
        let is_due = match pump.hub.agenda(context.waker()) {
            Agenda::End => return Poll::Ready(()),
            Agenda::GoOn => true,
            Agenda::Rest(None) => false,
            Agenda::Rest(Some(time)) => {
                if sleep.deadline().into_std() != time {
                    sleep.as_mut().reset(time.into());
                }
                time <= Instant::now() || sleep.as_mut().poll(context).is_ready()
            }
        };
        if is_due || !is_drained {
            context.waker().wake_by_ref();
        }
        Poll::Pending
    })
}

impl Pump {
    /// Whether it took in all that had come.
    fn receive(&mut self, context: &mut Context) -> bool {
        let is_drained = (0..RECEIVES_IN_A_TURN).any(|_| {
            match self.hub.socket.poll_receive(context, &mut self.packets) {
                Poll::Pending => return true,
                Poll::Ready(Ok(())) => self.deliver(),
                Poll::Ready(Err(error)) => tracing::warn!("Cannot receive from the network: {error}."),
            }
            false
        });
        self.reached.drain(..).for_each(|link| link.digest());
        is_drained
    }

    fn deliver(&mut self) {
        let now = Instant::now();
        for (about, packet) in self.packets.drain(..) {
            if let Some((link, event)) = self.hub.route(now, about, packet)
                && link.take_in(event)
            {
                self.reached.push(link);
            }
        }
    }
}

impl Drop for Pump {
    fn drop(&mut self) {
        self.hub.abandon();
    }
}

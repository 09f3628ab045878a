//! The copies of writes that cannot be taken at once. When many come together, the rest had better stay in the kernel.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

const LIMIT_BYTES: usize = 24 << 20;
/// No other request is read during a wait, so it goes on only while writes end this often.
const PATIENCE: Duration = Duration::from_millis(100);

pub struct Parking {
    /// The bytes that are parked, and when there was last room or some left.
    state: Mutex<(usize, Instant)>,
    left: Condvar,
}

pub struct Parked {
    pub bytes: Vec<u8>,
    parking: Arc<Parking>,
}

impl Parking {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { state: Mutex::new((0, Instant::now())), left: Condvar::new() })
    }

    /// May block the thread.
    pub fn park(self: &Arc<Self>, bytes: &[u8]) -> Parked {
        let mut state = self.state.lock();
        while let (LIMIT_BYTES.., moved) = *state
            && !self.left.wait_until(&mut state, moved + PATIENCE).timed_out()
        {}
        if state.0 < LIMIT_BYTES {
            state.1 = Instant::now();
        }
        state.0 += bytes.len();
        drop(state);
        Parked { bytes: bytes.into(), parking: self.clone() }
    }
}

impl Drop for Parked {
    fn drop(&mut self) {
        let state = &mut *self.parking.state.lock();
        *state = (state.0 - self.bytes.len(), Instant::now());
        self.parking.left.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_waits_for_room_only_while_others_have_lately_ended() {
        let (parking, began) = (Parking::new(), Instant::now());
        let parked = [parking.park(&vec![0; LIMIT_BYTES]), parking.park(&[1])];
        assert!(began.elapsed() >= PATIENCE);
        assert_eq!(parking.state.lock().0, LIMIT_BYTES + 1);
        drop(parked);
        assert_eq!(parking.state.lock().0, 0);
    }
}

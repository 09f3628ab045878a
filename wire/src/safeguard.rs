//! Safeguards that the simulation switches off, one at a time, to prove that its checks can fail.
//!
//! Without the `simulation` feature there is no switch, and each is always on.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Safeguard {
    TimestampCheck,
    KeptVersions,
    CommitBarrier,
    Guard,
    Votes,
}

#[cfg(feature = "simulation")]
thread_local! {
    pub static SWITCHED_OFF: std::cell::Cell<Option<Safeguard>> = const { std::cell::Cell::new(None) };
}

impl Safeguard {
    #[inline]
    pub fn is_on(self) -> bool {
        #[cfg(feature = "simulation")]
        return SWITCHED_OFF.get() != Some(self);
        #[cfg(not(feature = "simulation"))]
        true
    }
}

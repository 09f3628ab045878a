//! What is demanded of every decoder.

use std::cell::Cell;
use std::sync::Once;

use crate::allocation;

/// A list may reserve an element for each byte that is left, and the largest elements are near this size.
const BYTES_PER_INPUT_BYTE: usize = 256;

thread_local! {
    static LAST_PANIC: Cell<Option<String>> = const { Cell::new(None) };
}

pub struct Decoder {
    pub(crate) name: &'static str,
    /// Says whether the product accepted the whole input.
    pub(crate) decode: fn(&[u8]) -> bool,
    /// Inputs that the product accepts.
    pub samples: fn() -> Vec<Vec<u8>>,
    /// The memory that it may take however short the input is.
    pub(crate) fixed_bytes: usize,
}

impl Decoder {
    /// Also the name of its fuzz target.
    pub fn name(&self) -> String {
        self.name.to_ascii_lowercase()
    }

    /// Says whether `input` was accepted. Panics if the decoder does, or if it takes too much memory.
    pub fn check(&self, input: &[u8]) -> bool {
        watch_for_panics();
        let (is_accepted, peak_bytes) = allocation::peak_of(|| (self.decode)(input));
        assert_eq!(LAST_PANIC.take(), None, "a task panicked");
        let allowed_bytes = self.fixed_bytes + BYTES_PER_INPUT_BYTE * input.len();
        assert!(peak_bytes <= allowed_bytes, "{} bytes of input took {peak_bytes} of memory", input.len());
        is_accepted
    }
}

/// Tokio catches the panics of its tasks, which would otherwise pass for errors.
fn watch_for_panics() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            LAST_PANIC.set(Some(panic.to_string()));
            report(panic);
        }));
    });
    LAST_PANIC.set(None);
}

//! Counts the memory that each thread holds, so that tests can run side by side.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

/// Past this an allocation fails, which aborts the process before it can exhaust the machine.
const MOST_BYTES: isize = 1 << 30;

thread_local! {
    /// Signed, because a thread may free what another allocated.
    static HELD_BYTES: Cell<isize> = const { Cell::new(0) };
    static PEAK_BYTES: Cell<isize> = const { Cell::new(0) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every block comes from `System` and returns to it with the same layout. The counters have
// no destructors and constant initializers, so using them neither allocates nor unwinds.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let held_bytes = HELD_BYTES.get().saturating_add_unsigned(layout.size());
        if held_bytes > MOST_BYTES {
            return std::ptr::null_mut();
        }
        HELD_BYTES.set(held_bytes);
        PEAK_BYTES.set(PEAK_BYTES.get().max(held_bytes));
        // SAFETY: the caller makes the promises that `System` asks for.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        HELD_BYTES.set(HELD_BYTES.get().saturating_sub_unsigned(layout.size()));
        // SAFETY: `alloc` took this block from `System` with this layout.
        unsafe { System.dealloc(block, layout) }
    }
}

/// Also returns the most bytes that `work` held at once.
pub fn peak_of<T>(work: impl FnOnce() -> T) -> (T, usize) {
    let before = HELD_BYTES.get();
    PEAK_BYTES.set(before);
    let result = work();
    (result, PEAK_BYTES.get().abs_diff(before))
}

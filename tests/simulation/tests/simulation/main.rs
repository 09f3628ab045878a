//! One program for all these tests, since each program compiles the whole product anew.

mod clocks;
mod delayed_writes;
mod every_step;
mod forgotten_changes;
mod masking;
mod missed_writes;
mod mounts;
mod seeds;
mod sites;
mod transactions;
mod unanswered_batches;
mod unanswered_locks;

/// As in the product.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

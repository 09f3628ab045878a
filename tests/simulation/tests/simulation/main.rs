//! One program for all these tests, since each program compiles the whole product anew.

mod blind_writes;
mod busy_writers;
mod clocks;
mod copies;
mod delayed_writes;
mod every_step;
mod forgotten_changes;
mod logged_writes;
mod lost_ends;
mod masking;
mod missed_writes;
mod mounts;
mod restored_sizes;
mod seeds;
mod sites;
mod stand_ins;
mod transactions;
mod unanswered_batches;
mod unanswered_locks;
mod upkeep;

use std::sync::Arc;

use stripefs_files::Filesystem;
use stripefs_simulation::{Host, World};

/// As in the product.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The file core at work, without a kernel.
async fn mount(world: &World, host: Host) -> Arc<Filesystem> {
    let files = Filesystem::new(world.client(host).await, world.network.tasks(host));
    let running = files.clone();
    world.network.spawn(host, async move { running.run().await });
    files
}

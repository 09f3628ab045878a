//! The `stripefs` command.

mod address;
mod cli;
mod columns;
mod commands;
mod etcd_health;
mod finding;
mod local;
mod open_files;
mod remote;
mod serve;
mod units;
mod wording;

use std::process::ExitCode;

use clap::Parser;

/// Buffers of a stripe unit come and go all the time, and glibc would map and unmap each.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A mistake in the command line that only shows once its parts are put together.
#[derive(Debug)]
pub struct Usage(pub String);

impl std::fmt::Display for Usage {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl std::error::Error for Usage {}

/// Makes text safe for a terminal, on one line.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|each| if each.is_control() { each.escape_default().to_string() } else { each.to_string() })
        .collect()
}

fn main() -> ExitCode {
    // With one task gone the rest would wait for ever. The cluster is built to survive a crash.
    let report_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report_panic(panic);
        std::process::abort();
    }));

    let arguments = cli::Arguments::parse_from(cli::words(std::env::args_os().collect()));
    if let Err(error) = open_files::raise_limit() {
        eprintln!("stripefs: cannot raise the limit on open files: {error}");
    }
    let workers = std::thread::available_parallelism().map_or(1, |cores| (cores.get() / 2).clamp(1, 8));
    // On few cores, handing work between threads costs more than it gains.
    let mut runtime = if workers == 1 {
        tokio::runtime::Builder::new_current_thread()
    } else {
        tokio::runtime::Builder::new_multi_thread()
    };
    let outcome = runtime
        .worker_threads(workers)
        .max_blocking_threads(16)
        .enable_all()
        .build()
        .map_err(anyhow::Error::from)
        .and_then(|runtime| {
            let outcome = runtime.block_on(commands::run(arguments));
            runtime.shutdown_background();
            outcome
        });
    outcome.unwrap_or_else(|error| {
        eprintln!("stripefs: {}", printable(&format!("{error:#}")));
        ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
    })
}

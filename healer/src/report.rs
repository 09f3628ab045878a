//! Logging how a job went.

use stripefs_driver::{Error, Result};

/// Each of the healer's jobs is tried again, so a failure needs only to be told. `job` is a verb.
pub(crate) fn report(job: &str, result: Result<()>) {
    match result {
        Ok(()) => {}
        Err(Error::Unavailable) => tracing::debug!("The healer waits for nodes to {job}."),
        Err(error) => tracing::warn!("The healer cannot {job}, and will try again: {error}."),
    }
}

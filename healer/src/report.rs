//! Logging how a job went.

use stripefs_driver::{Error, Result};

/// Each of the healer's jobs is tried again, so a failure needs only to be told.
pub(crate) fn report(job: &str, result: Result<()>) {
    match result {
        Ok(()) => {}
        Err(Error::Unavailable) => tracing::debug!(job, "waiting for nodes"),
        Err(error) => tracing::warn!(job, %error, "will try again"),
    }
}

//! The bound on stored counts.

use stripefs_kv::StorageError;

use crate::Result;

/// No count gets this far by itself, and from here none can overflow.
pub const MAX_COUNT: u64 = 1 << 63;

pub fn check_counts(counts: impl IntoIterator<Item = u64>) -> Result<()> {
    if counts.into_iter().any(|count| count > MAX_COUNT) {
        return Err(StorageError::Damaged("a stored count is impossibly high".into()).into());
    }
    Ok(())
}

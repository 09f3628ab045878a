//! Safeguards that the simulation switches off, one at a time, to prove that its checks can fail.
//!
//! Without the `simulation` feature there is no switch, and each is always on.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Safeguard {
    TimestampCheck,
    KeptVersions,
    /// A logged write frees no version that a check may cover.
    Pins,
    /// What single parity leaves out of a slow node is kept on two others.
    Spares,
    CommitBarrier,
    Guard,
    Votes,
    /// A session that ends early holds others up until its client knows.
    UnawareClients,
    /// The kernel is told of a size that another mount has changed.
    FollowedSize,
    /// A short read into the kernel's pages waits until the kernel has the smaller size.
    CheckedEnd,
    /// Zeros that the kernel writes back while its size is being raised do not cover the new bytes.
    DoubtedZeros,
    /// The kernel's truncation after a failed write is ignored.
    KeptEnd,
    AppendOrder,
    /// A folder that another mount has moved can be renamed.
    StandIns,
    /// The names that the kernel has been lent in a folder are checked after a recall.
    LentNames,
    /// A file that lost writes does not replace another.
    WholeRename,
    /// A removed folder's attributes change only in memory.
    RemovedFolders,
    /// A loss is remembered after its inode has gone.
    KeptLosses,
    /// The service checks that it remembers what it acknowledged.
    RememberedChanges,
    /// Descriptors fail once their locks are lost.
    FencedHandles,
    /// An expired session's open files are kept.
    KeptFiles,
    /// A file whose creation went unanswered can be used, if the service has made it.
    LatePlacement,
    /// A node compares itself with the mark that its peers remember.
    Marks,
    /// The same for the metadata.
    MetadataMarks,
    /// The same for a site.
    SiteMarks,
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

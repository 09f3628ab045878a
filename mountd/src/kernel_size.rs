//! What is known of the size that the kernel has for a file. It may have discarded any answer of ours.

#[derive(Clone, Copy, Debug)]
pub struct KernelSize {
    pub least: u64,
    pub most: u64,
}

impl KernelSize {
    pub fn exactly(size: u64) -> Self {
        Self { least: size, most: size }
    }

    /// The kernel has been told of this size, and may take it.
    pub fn offer(&mut self, size: u64) {
        (self.least, self.most) = (self.least.min(size), self.most.max(size));
    }

    /// The kernel will raise its size to this, as it does after a write.
    pub fn raise(&mut self, size: u64) {
        (self.least, self.most) = (self.least.max(size), self.most.max(size));
    }

    pub fn may_reach(&mut self, size: u64) {
        self.most = self.most.max(size);
    }
}

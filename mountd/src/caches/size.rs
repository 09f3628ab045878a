//! What is known of the size that the kernel has for a file. It may have discarded any answer of ours.

#[derive(Clone, Copy, Debug)]
pub struct KernelSize {
    /// The least that it was when any write that is now on its way began.
    pub floor: u64,
    pub least: u64,
    /// What it is unless an answer was discarded.
    pub likely: u64,
    pub most: u64,
}

impl KernelSize {
    pub fn exactly(size: u64) -> Self {
        Self { floor: size, least: size, likely: size, most: size }
    }

    /// The kernel has been told of this size, and may take it.
    pub fn offer(&mut self, size: u64) {
        self.lower(size);
        (self.likely, self.most) = (size, self.most.max(size));
    }

    /// A notice has raised it to this.
    pub fn raise(&mut self, size: u64) {
        (self.least, self.likely, self.most) =
            (self.least.max(size), self.likely.max(size), self.most.max(size));
    }

    /// The kernel will raise it to this before its next append.
    pub fn extend(&mut self, size: u64) {
        self.raise(size);
        self.floor = self.floor.max(size);
    }

    /// The same, but until then a `stat` may show more than the kernel has.
    pub fn extend_later(&mut self, size: u64) {
        let least = self.least;
        self.extend(size);
        self.least = least;
    }

    /// The kernel may lower it to this, as it does after a short read.
    pub fn lower(&mut self, size: u64) {
        (self.floor, self.least, self.likely) =
            (self.floor.min(size), self.least.min(size), self.likely.min(size));
    }
}

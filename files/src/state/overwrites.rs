//! What a writer must tell the other sites, if there are any.

use std::ops::Range;

use stripefs_wire::block::Rows;
use stripefs_wire::sites::Spans;

/// Past these, the narrowest gaps between spans are taken for changed too.
const MAX_NOTED_SPANS: usize = 8192;
const MAX_REPORTED_SPANS: usize = 1024;

/// The blocks that the other sites must fetch again, each with the first and last change to them.
#[derive(Default)]
pub struct Overwrites(Vec<(u64, u64, Rows)>);

impl Overwrites {
    pub fn note(&mut self, change: u64, bytes: Range<u64>) {
        self.0.extend((!bytes.is_empty()).then(|| (change, change, Spans::around(bytes))));
        if let Some((first, ..)) = self.0.first().copied().filter(|_| self.0.len() > MAX_NOTED_SPANS) {
            self.0 = self.through(u64::MAX).iter().map(|span| (first, change, span)).collect();
        }
    }

    pub fn through(&self, change: u64) -> Spans {
        let spans = self.0.iter().filter(|(first, ..)| *first <= change).map(|(.., span)| *span);
        spans.collect::<Spans>().coarsened(MAX_REPORTED_SPANS)
    }

    pub fn forget_through(&mut self, change: u64) {
        self.0.retain(|(_, last, _)| *last > change);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_overwrite_is_reported_once_durable_however_many_follow_it() {
        let mut overwrites = Overwrites::default();
        (1..20_000).for_each(|change| overwrites.note(change, change << 14..(change << 14) + 1));
        assert!(overwrites.through(0).is_empty());
        assert!(overwrites.through(5).overlaps(Spans::around(5 << 14..6 << 14)));
        overwrites.forget_through(5);
        assert!(overwrites.through(9000).overlaps(Spans::around(9000 << 14..9001 << 14)));
        overwrites.forget_through(20_000);
        assert!(overwrites.is_empty());
    }
}

//! What the blocks of an object without a label say about its layout.

use stripefs_wire::ObjectId;
use stripefs_wire::block::{BLOCK_BYTES, MAX_POSITIONS, Rows, checksums};
use stripefs_wire::label::Sample;

use super::{Extent, Held, Result, Segments};

/// Of each extent's first block, and of the last block of all. Blocks that have rotted are left out.
pub fn take_samples(segments: &Segments, object: ObjectId, extents: &[Extent]) -> Result<Vec<Sample>> {
    let firsts = extents.iter().map(|extent| extent.clip(Rows::new(0, extent.rows.start + 1)));
    let last = extents.iter().max_by_key(|extent| extent.rows.end);
    let last = last.map(|extent| extent.clip(Rows::new(extent.rows.end - 1, extent.rows.end)));
    let mut samples = Vec::new();
    for Extent { rows, held, .. } in firsts.chain(last) {
        let Held::Blocks { address, stamps, checksums: stored } = held else { continue };
        let mut block = [0; BLOCK_BYTES];
        segments.read(address, &mut block)?;
        let fits =
            |position: &usize| checksums(object, *position, rows.start, &block).eq(stored.iter().copied());
        let position = (0..MAX_POSITIONS).find(fits);
        samples.extend(position.map(|position| Sample {
            row: rows.start,
            position: position as u8,
            stamps: stamps.len() as u8,
        }));
    }
    Ok(samples)
}

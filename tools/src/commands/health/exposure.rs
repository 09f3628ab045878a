//! What the files that exist could still lose.

use stripefs_meta::{Margin, Margins};
use stripefs_wire::NodeId;
use stripefs_wire::meta::Overview;

pub struct Exposure {
    /// For the weakest file, or without files for the first that the root would get. `None` if that is unreadable.
    pub can_lose: Option<Margin>,
    /// For want of nodes.
    pub unreadable_files: u64,
}

impl Exposure {
    /// The nodes that `is_lost` names count as gone already.
    pub fn of(overview: &Overview, is_lost: impl Fn(NodeId) -> bool) -> Self {
        let (mut margins, files) =
            (Margins::new(&overview.map, &overview.racks, is_lost), &overview.census.files);
        let mut all = Vec::from_iter(files.iter().map(|(placement, _)| margins.of_file(*placement, 0)));
        let unreadable = files.iter().zip(&all).filter(|(_, margin)| margin.is_none());
        let unreadable_files = unreadable.map(|((_, count), _)| *count).fold(0, u64::saturating_add);
        all.extend(files.is_empty().then(|| margins.of_layout(overview.root_layout)));
        let damage = &overview.upkeep.damage;
        // Damage may or may not lie in the stripes that also lack nodes.
        all.extend(damage.files.iter().map(|file| match file.damage.is_beyond_repair {
            true => Some(Margin::default()),
            false => margins.of_file(file.placement, file.damage.depth).or(Some(Margin::default())),
        }));
        all.extend(damage.last.map(|_| Some(Margin::default())));
        Self { can_lose: Margin::weakest(all), unreadable_files }
    }
}

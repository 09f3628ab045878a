//! What the files that exist could still lose.

use stripefs_meta::{Margin, Margins};
use stripefs_wire::NodeId;
use stripefs_wire::meta::Overview;

pub struct Exposure {
    /// For the weakest file, or without files for the first that the root would get. `None` if that is unreadable.
    pub can_lose: Option<Margin>,
    /// Those that are beyond repair, or that a node has yet to catch up on, are not among them.
    pub unreadable_files: u64,
}

impl Exposure {
    /// The nodes that `is_lost` names count as gone already.
    pub fn of(overview: &Overview, is_lost: impl Fn(NodeId) -> bool) -> Self {
        let (mut margins, files) =
            (Margins::new(&overview.map, &overview.racks, is_lost), &overview.census.files);
        let mut all = Vec::from_iter(files.iter().map(|(placement, _)| margins.of_file(*placement, None)));
        let unreadable = files.iter().zip(&all).filter(|(_, margin)| margin.is_none());
        let mut unreadable_files = unreadable.map(|((_, count), _)| *count).fold(0, u64::saturating_add);
        all.extend(files.is_empty().then(|| margins.of_layout(overview.root_layout)));
        let damage = &overview.upkeep.damage;
        for file in &damage.files {
            let margin = match file.damage.is_beyond_repair {
                true => Some(Margin::default()),
                false => margins.of_file(file.placement, Some(file.damage)),
            };
            let is_uncounted = margin.is_none() && margins.of_file(file.placement, None).is_some();
            unreadable_files = unreadable_files.saturating_add(is_uncounted.into());
            all.push(margin);
        }
        all.extend(damage.last.map(|_| Some(Margin::default())));
        Self { can_lose: Margin::weakest(all), unreadable_files }
    }
}

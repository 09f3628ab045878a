//! Telling the operator what the loss of one machine would do.

use stripefs_layout::Layout;
use stripefs_meta::{Hosts, hosts_to_spare};
use stripefs_wire::map::ClusterMap;

/// What stands between files of `layout` and the loss of any one machine, if anything does.
pub fn warning(map: &ClusterMap, layout: Layout) -> Option<String> {
    let hosts = Hosts::of(map);
    let survives_now = hosts_to_spare(map, layout, |_| false) > 0;
    let better = hosts.default_layout(layout.unit_bytes()).filter(|other| hosts.suffice_for(*other));
    let remedy = match better {
        Some(better) => format!("{better} would"),
        None => "all nodes are on one host".into(),
    };
    match (survives_now, hosts.suffice_for(layout)) {
        (true, true) => None,
        (false, true) => {
            Some(format!("{layout} will not survive the loss of a machine until the data has moved"))
        }
        // Mirrors whose copies happen to be apart. Moves keep only a host's share of a group.
        (true, false) => {
            Some(format!("{layout} may not survive the loss of a machine once data has moved; {remedy}"))
        }
        (false, false) => Some(format!("{layout} would not survive the loss of a machine; {remedy}")),
    }
}

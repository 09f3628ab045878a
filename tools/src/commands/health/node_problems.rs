//! The problems of nodes. Those that several have are told once.

use stripefs_wire::health::{Obstacle, Problem};

use super::{NodeReport, Report, Trouble};
use crate::units::show_size;
use crate::wording::{list, nodes_are};

const NEARLY_FULL_PERCENT: u64 = 90;
/// Less than a few stripes fit.
const FULL_BYTES: u64 = 1 << 20;
const MORE_ROOM: &str = "Delete files, raise `capacity`, or add a node with `stripefs node add`.";
const NOTHING: &str = "Nothing. `stripefs wait` waits until that is done.";

/// `what` follows "Node N is". `{node}` in the advice stands for the number.
fn down(node: &NodeReport, trouble: &Trouble, is_local: bool) -> Problem {
    let host = node.host.as_deref().unwrap_or_default();
    let (cause, advice): (String, String) = match trouble {
        Trouble::FolderGone => ("the folder is gone".into(), "Put it back, or run `stripefs node replace {node}`.".into()),
        Trouble::Silent(_) if is_local && node.pid.is_none() => (
            "not running".into(),
            "Run `stripefs node start {node}`, or if the disk is lost `stripefs node replace {node}`.".into(),
        ),
        Trouble::Silent(cause) => (
            cause.trim_start_matches(&format!("node {}: ", node.id)).into(),
            match is_local {
                true => "Run `stripefs node stop {node}` and `stripefs node start {node}`.".into(),
                false => format!(
                    "Bring back {host}, its network, or `stripefs nasd {{node}}` on it. If the disk is lost, run \
                     `stripefs node replace {{node}}`."
                ),
            },
        ),
        Trouble::Failed(cause) => (
            cause.clone(),
            "Mend the cause and restart the node, or run `stripefs node replace {node}`.".into(),
        ),
        Trouble::Shelving => ("the store is an old copy, and is about to be rebuilt".into(), NOTHING.into()),
        Trouble::OldCopy => (
            "the store is an old copy, and the others cannot rebuild it".into(),
            "Bring the others up, or put the right disk back. If that is gone, see `stripefs node trust {node}`.".into(),
        ),
        Trouble::AwaitedOldCopy => (
            "the store is an old copy, and other nodes wait for the right one".into(),
            "Put the right disk back. If that is gone, run `stripefs node replace {node} --force`, which gives up any writes \
             that only it had.".into(),
        ),
        Trouble::Replaced => (
            "replaced, and still running on the old store".into(),
            "Stop `stripefs nasd {node}`, empty nodes/{node} in its cluster folder, and start it again.".into(),
        ),
        Trouble::OtherStore => (
            "the store is not the one that was last in use".into(),
            "Put the right disk back, or run `stripefs node replace {node}`.".into(),
        ),
        Trouble::Awaits(others) => (
            "waiting to learn of missed writes".into(),
            format!("Bring back more of these nodes, which alone know of them: {}.", list(others)),
        ),
    };
    match trouble {
        Trouble::Silent(_) if node.maintenance_seconds.is_some() => {
            Problem::warning("down for maintenance.", "Nothing, until the maintenance ends.")
        }
        _ if node.slots == Some(0) => Problem::warning(
            format!("down, with no data that is needed: {cause}."),
            format!("{advice} `stripefs node drain {{node}}` removes it for good."),
        ),
        _ => Problem::warning(format!("down: {cause}."), advice),
    }
}

fn behind_or_slow(node: &NodeReport, report: &Report) -> Option<Problem> {
    let mut damaged = report.overview.iter().flat_map(|overview| &overview.upkeep.damage.files);
    let has_lost_files = damaged.any(|file| file.damage.is_beyond_repair);
    let left_out = if node.bypassed { ", and left out of writes" } else { "" };
    let advice = if node.faults.is_empty() {
        "Replace the disk if it stays so."
    } else {
        "Run `stripefs fault clear {node}`."
    };
    Some(match (&node.obstacle, node.state, node.slowness) {
        // The files have a problem of their own.
        (Some(Obstacle::BeyondRepair), ..) if has_lost_files => return None,
        (Some(Obstacle::NodesDown(others)), ..) if node.lacks_rows_of(|other| report.is_down(other)) => {
            Problem::critical(
                "behind, in files that cannot be read while others are down.",
                format!("Bring back these nodes: {}.", list(others)),
            )
        }
        (Some(obstacle @ Obstacle::NoRoom(_)), ..) => {
            Problem::warning(format!("stuck in repair: {obstacle}."), MORE_ROOM)
        }
        (_, "slow", Some(times)) => {
            Problem::warning(format!("{times} times slower than the other disks{left_out}."), advice)
        }
        (_, "slow", None) => {
            Problem::warning(format!("slow to answer{left_out}."), "Look at the machine's load and network.")
        }
        (_, "rebuilding", _) if node.missing_bytes > 0 => {
            Problem::warning(format!("catching up, with {} to copy.", show_size(node.missing_bytes)), NOTHING)
        }
        (_, "rebuilding", _) => Problem::warning("catching up.", NOTHING),
        _ => return None,
    })
}

fn fullness(node: &NodeReport) -> Option<Problem> {
    match node.used_bytes.saturating_mul(100).checked_div(node.capacity_bytes)? {
        ..NEARLY_FULL_PERCENT => None,
        _ if node.capacity_bytes.saturating_sub(node.used_bytes) < FULL_BYTES => {
            Some(Problem::critical("full, so writes fail.", MORE_ROOM))
        }
        _ => Some(Problem::warning(format!("more than {NEARLY_FULL_PERCENT}% full."), MORE_ROOM)),
    }
}

pub fn find(report: &Report) -> Vec<Problem> {
    let mut shared = Vec::<(Problem, Vec<u32>)>::new();
    for node in report.nodes.iter().filter(|node| !node.is_retired()) {
        let found = match &node.trouble {
            Some(trouble) => [Some(down(node, trouble, report.is_local)), None],
            None => [behind_or_slow(node, report), fullness(node)],
        };
        for problem in found.into_iter().flatten() {
            match shared.iter_mut().find(|(other, _)| *other == problem) {
                Some((_, nodes)) => nodes.push(node.id),
                None => shared.push((problem, vec![node.id])),
            }
        }
    }
    let name_nodes = |(Problem { severity, what, advice }, nodes): (Problem, Vec<u32>)| {
        let number = if let [only] = nodes[..] { only.to_string() } else { "N".into() };
        let what = format!("{} {what}", nodes_are(nodes.into_iter()));
        Problem { severity, what, advice: advice.replace("{node}", &number) }
    };
    shared.into_iter().map(name_nodes).collect()
}

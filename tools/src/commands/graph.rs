//! `stripefs graph`.

use anyhow::Result;
use stripefs_layout::{DEFAULT_UNIT_BYTES, Layout, LayoutError};

use crate::Usage;

pub fn run(text: &str, operation: &str, nodes: Option<usize>) -> Result<()> {
    let layout = match Layout::parse(text, nodes.unwrap_or(6), DEFAULT_UNIT_BYTES) {
        Err(LayoutError::TooFewNodes { needed, .. }) if nodes.is_none() => {
            Layout::parse(text, needed, DEFAULT_UNIT_BYTES)
        }
        parsed => parsed,
    };
    let layout = layout.map_err(|error| Usage(error.to_string()))?;
    let (graphs, wanted) = (layout.example_graphs(), operation.to_ascii_lowercase().replace('_', "-"));
    // Plain `write` means the write of a whole stripe, which is listed first.
    let is_wanted = |name: &str| name == wanted || wanted == "write" && name.ends_with("-write");
    let Some(graph) = graphs.iter().find(|graph| is_wanted(graph.name)) else {
        let names: Vec<&str> = graphs.iter().map(|graph| graph.name).collect();
        return Err(Usage(format!(
            "{layout} has no operation {operation:?}; use one of {}",
            names.join(", ")
        ))
        .into());
    };
    print!("{}", graph.to_dot(&layout));
    Ok(())
}

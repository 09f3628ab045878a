//! The record of `cluster.toml` as stripefs last wrote it. It tells which edits cannot be honoured,
//! and stands in for settings that cannot be read.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use stripefs_layout::Layout;
use toml::Table;

use super::folder::{read_settings, replace_file};
use super::{Cluster, Config, Folder};
use crate::units::spell_size;

const HEADING: &str = "# What stripefs last wrote to cluster.toml. Edit that file, not this one.\n";
const FIXED: [&str; 4] = ["id", "local", "layout", "stripe_unit"];
/// Without these nothing can be reached. The other settings have defaults, or do not matter to a look.
const ADDRESSES: [&str; 2] = ["meta_addresses", "node_addresses"];
/// More than typos make. Each costs a reading of the whole file.
const MAX_BAD_LINES: usize = 100;

fn path(folder: &Folder) -> PathBuf {
    folder.0.join("recorded.toml")
}

/// A folder that an earlier release wrote has none until its settings are next written.
fn read(folder: &Folder) -> Result<Option<Config>> {
    read_settings(&path(folder), Config::parse)
}

pub fn write(folder: &Folder, config: &Config) -> Result<()> {
    if read(folder).is_ok_and(|recorded| recorded.as_ref() == Some(config)) {
        return Ok(());
    }
    replace_file(&path(folder), format!("{HEADING}{}", config.text().parse::<Table>()?).as_bytes(), 0o666)
}

/// Refuses a change to what the cluster was made with.
pub fn check_fixed(folder: &Folder, config: &Config) -> Result<()> {
    let Some(recorded) = read(folder).context("its record is damaged, and may be deleted")? else {
        return Ok(());
    };
    let store_agrees = || {
        let cluster = Cluster { folder: folder.clone(), config: config.clone() };
        config.meta.is_none() && super::check_meta_store(&cluster).is_ok()
    };
    let is_same_layout = config.layout == recorded.layout
        || config.root_layout().is_ok_and(|layout| layout.to_string() == recorded.layout);
    let use_layout_set = ", and use `stripefs layout set`";
    let (key, value, instead) = if config.id() != recorded.id() {
        if store_agrees() {
            // The settings and the store were both put here, so the record is of another cluster.
            return Ok(());
        }
        ("id", recorded.id().0.to_string(), "")
    } else if config.local != recorded.local {
        ("local", recorded.local.to_string(), "")
    } else if !is_same_layout {
        ("layout", format!("{:?}", recorded.layout), use_layout_set)
    } else if config.stripe_unit != recorded.stripe_unit {
        ("stripe_unit", format!("{:?}", spell_size(recorded.stripe_unit)), use_layout_set)
    } else {
        return Ok(());
    };
    bail!("{key} cannot be changed once the cluster is made; put back `{key} = {value}`{instead}")
}

/// What is left of `text` without the lines that are not TOML.
fn readable_part(text: &str) -> Table {
    let mut lines = Vec::from_iter(text.trim_start_matches('\u{feff}').lines());
    for _ in 0..MAX_BAD_LINES {
        let text = lines.join("\n");
        let start = match text.parse::<Table>() {
            Ok(table) => return table,
            Err(error) => error.span().map_or(0, |span| span.start),
        };
        let line = text.bytes().take(start).filter(|byte| *byte == b'\n').count();
        lines.remove(line.min(lines.len() - 1));
    }
    Table::new()
}

/// The sound settings of `text`, with the recorded ones in place of the rest.
fn salvaged(text: &str, recorded: Option<Config>) -> Option<Config> {
    let (is_recorded, readable) = (recorded.is_some(), readable_part(text));
    let blank = || {
        Config::local(1, Layout::parse("raid0", 1, 4096).ok()?, 1)
            .ok()
            .map(|blank| blank.for_another_machine())
    };
    let mut table: Table = recorded.or_else(blank)?.text().parse().ok()?;
    let mut addresses_read = 0;
    for (key, value) in readable.into_iter().filter(|(key, _)| !is_recorded || !FIXED.contains(&&**key)) {
        let (mut changed, is_address) = (table.clone(), ADDRESSES.contains(&&*key));
        changed.insert(key, value);
        if Config::parse(&changed.to_string()).is_ok() {
            (table, addresses_read) = (changed, addresses_read + usize::from(is_address));
        }
    }
    Config::parse(&table.to_string()).ok().filter(|_| is_recorded || addresses_read == ADDRESSES.len())
}

/// Settings that will do for looking at the cluster, although its `cluster.toml` is refused. They must not be stored.
/// Whatever keeps a file from being read here is what it was refused for.
pub fn salvage(folder: &Folder) -> Option<Config> {
    salvaged(&String::from_utf8_lossy(&fs::read(folder.config_file()).ok()?), read(folder).ok().flatten())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn good_edits_are_salvaged_beside_bad_ones_and_addresses_are_never_guessed() {
        let recorded = Config::local(6, Layout::parse("raid6", 6, 4096).unwrap(), 20_000).unwrap();
        let text = recorded.text().replace(":20000", ":19999");
        let edited = Config::parse(&text).unwrap();
        for (old, new) in
            [("cache =", "cash ="), ("\"64M\"", "\"64M"), ("\"64M\"", "64M"), ("= 1\n#", "=\n#")]
        {
            assert!(Config::parse(&text.replace(old, new)).is_err());
            assert_eq!(salvaged(&text.replace(old, new), None).as_ref(), Some(&edited), "{new}");
        }
        let lost = text.replace("node_addresses", "node_adresses").replace("local = true", "local = false");
        assert_eq!(salvaged(&lost, Some(recorded)), Some(edited));
        assert_eq!((salvaged(&lost, None), salvaged("[\n\0\n\"", None)), (None, None));
    }
}

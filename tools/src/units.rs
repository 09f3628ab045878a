//! Sizes, durations and disk models, as people type and read them.

use std::time::Duration;

use stripefs_nasd::DiskProfile;
use stripefs_wire::map::SmallWrites;
use stripefs_wire::masking::Masking;
use stripefs_wire::sites::{Durability, Grain};

use crate::address::{SITE_PORT, parse_address};

const PREFIXES: [&str; 6] = ["", "K", "M", "G", "T", "P"];

/// Every suffix is a power of 1024.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let uppercase = text.trim().to_ascii_uppercase();
    let (number, suffix) = uppercase.split_at(
        uppercase.find(|each: char| !each.is_ascii_digit() && each != '.').unwrap_or(uppercase.len()),
    );
    let suffix = suffix.trim_start();
    let prefix = suffix
        .strip_suffix("IB")
        .filter(|prefix| !prefix.is_empty())
        .or(suffix.strip_suffix('B'))
        .unwrap_or(suffix);
    let bytes = PREFIXES
        .iter()
        .position(|known| *known == prefix)
        .zip(number.parse::<f64>().ok())
        .map(|(power, number)| number * 1024_f64.powi(power as i32));
    bytes
        .filter(|bytes| *bytes < i64::MAX as f64)
        .map(|bytes| bytes as u64)
        .ok_or(format!("{text:?} is not a size like 64M, 64MiB or 2G"))
}

pub fn show_size(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() as usize / 10).min(PREFIXES.len() - 1);
    let number = format!("{:.1}", bytes as f64 / 1024_f64.powi(power as i32));
    format!("{} {}{}B", number.trim_end_matches(".0"), PREFIXES[power], if power == 0 { "" } else { "i" })
}

/// Exactly, as [`parse_size`] reads it.
pub fn spell_size(bytes: u64) -> String {
    let power = (bytes.trailing_zeros() as usize / 10).min(if bytes == 0 { 0 } else { PREFIXES.len() - 1 });
    format!("{}{}", bytes >> (10 * power), PREFIXES[power])
}

pub fn parse_capacity(text: &str) -> Result<u64, String> {
    Some(parse_size(text)?).filter(|bytes| *bytes >= 4 << 20).ok_or("a node needs at least 4M".into())
}

pub fn parse_rebuild_delay(text: &str) -> Result<Option<Duration>, String> {
    if text.trim().eq_ignore_ascii_case("never") {
        Ok(None)
    } else {
        parse_duration(text).map(Some).map_err(|error| error + ", or never")
    }
}

pub fn parse_duration(text: &str) -> Result<Duration, String> {
    const LONGEST: Duration = Duration::from_secs(10 * 365 * 86_400);
    let parsed = humantime::parse_duration(&text.trim().to_ascii_lowercase())
        .ok()
        .filter(|duration| *duration <= LONGEST);
    parsed.ok_or(format!("{text:?} is not a duration like 8ms, 2s or 5m"))
}

pub fn parse_bandwidth(text: &str) -> Result<u64, String> {
    match parse_size(text.trim().trim_end_matches("/s"))? {
        0 => Err("the bandwidth must be above zero".into()),
        bytes_per_second => Ok(bytes_per_second),
    }
}

/// A preset, settings, or a preset and then settings that change it.
pub fn parse_disk(text: &str) -> Result<DiskProfile, String> {
    let mut profile = DiskProfile::NONE;
    for part in text.to_ascii_lowercase().split(',').map(str::trim) {
        match part.split_once('=').map_or((part, ""), |(name, value)| (name.trim(), value)) {
            ("none", "") => profile = DiskProfile::NONE,
            ("hdd", "") => profile = DiskProfile::HDD,
            ("ssd", "") => profile = DiskProfile::SSD,
            ("bandwidth", value) => profile.bytes_per_second = parse_bandwidth(value)?,
            ("seek", value) => profile.seek = parse_duration(value)?,
            ("rotation", value) => profile.rotation = parse_duration(value)?,
            _ => {
                return Err(format!(
                    "unknown disk {part:?}; use none, hdd, ssd, or bandwidth=40M,seek=8ms,rotation=8ms"
                ));
            }
        }
    }
    Ok(profile)
}

pub fn parse_masking(text: &str) -> Result<Masking, String> {
    match &*text.trim().to_ascii_lowercase() {
        "off" => Ok(Masking::Off),
        "cache" => Ok(Masking::Cache),
        "full" => Ok(Masking::Full),
        "paper" => Ok(Masking::Paper),
        _ => Err(format!("unknown masking {text:?}; use off, cache or full")),
    }
}

pub fn parse_small_writes(text: &str) -> Result<SmallWrites, String> {
    let spell = |way| if way == SmallWrites::Logged { "logged" } else { "in-place" };
    parse_either(text, "way for small writes", [SmallWrites::Logged, SmallWrites::InPlace], spell)
}

fn parse_either<T: Copy>(
    text: &str,
    what: &str,
    choices: [T; 2],
    spell: fn(T) -> &'static str,
) -> Result<T, String> {
    let [one, other] = choices.map(spell);
    choices
        .into_iter()
        .find(|choice| spell(*choice).eq_ignore_ascii_case(text.trim()))
        .ok_or(format!("unknown {what} {text:?}; use {one} or {other}"))
}

pub fn parse_control(text: &str) -> Result<Grain, String> {
    parse_either(text, "control", [Grain::Deep, Grain::Fine], spell_control)
}

pub fn spell_control(grain: Grain) -> &'static str {
    if grain == Grain::Deep { "deep" } else { "fine" }
}

pub fn parse_durability(text: &str) -> Result<Durability, String> {
    parse_either(text, "durability", [Durability::Primary, Durability::Majority], spell_durability)
}

pub fn spell_durability(mode: Durability) -> &'static str {
    if mode == Durability::Primary { "primary" } else { "majority" }
}

/// Beyond the limit, a site would be taken for absent while its answers are on their way.
pub fn parse_round_trip(text: &str) -> Result<Duration, String> {
    Some(parse_duration(text)?)
        .filter(|time| *time <= Duration::from_secs(1))
        .ok_or("the round trip may take at most 1s".into())
}

/// One address, or several with commas between.
pub fn parse_site_address(text: &str) -> Result<String, String> {
    Ok(text
        .split(',')
        .map(|one| parse_address(one, Some(SITE_PORT)))
        .collect::<Result<Vec<_>, _>>()?
        .join(","))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_in_every_spelling() {
        for text in ["64M", "64MiB", "64m", "64 mb", "67108864", "0.0625G"] {
            assert_eq!(parse_size(text), Ok(64 << 20), "{text}");
        }
        for text in ["", "M", "-1M", "64Q", "1iB", "99999999P", "1.2.3K", "6é"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
        assert_eq!([0, 1023, 1536, 64 << 20].map(show_size), ["0 B", "1023 B", "1.5 KiB", "64 MiB"]);
    }

    #[test]
    fn disks_read_as_presets_or_settings() {
        let expected =
            DiskProfile { bytes_per_second: 40 << 20, seek: Duration::ZERO, rotation: Duration::ZERO };
        assert_eq!(parse_disk("bandwidth=40M,seek=0ms"), Ok(expected));
        assert_eq!(
            parse_disk("HDD, seek=30ms"),
            Ok(DiskProfile { seek: Duration::from_millis(30), ..DiskProfile::HDD })
        );
        assert!(parse_disk("bandwidth=0").is_err() && parse_disk("tape").is_err());
    }
}

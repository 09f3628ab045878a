//! Numbers, lists and times in sentences.

use std::time::Duration;

/// For a noun whose plural takes an s.
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

pub fn list(items: impl IntoIterator<Item: ToString>) -> String {
    match Vec::from_iter(items.into_iter().map(|item| item.to_string())).split_last() {
        Some((last, others @ [_, ..])) => format!("{} and {last}", others.join(", ")),
        only => only.map(|(last, _)| last.clone()).unwrap_or_default(),
    }
}

/// The start of a sentence.
pub fn nodes_are(nodes: impl ExactSizeIterator<Item = u32>) -> String {
    if nodes.len() == 1 { format!("Node {} is", list(nodes)) } else { format!("Nodes {} are", list(nodes)) }
}

/// In the largest unit of which there are at least two.
pub fn show_time(time: Duration) -> String {
    let units = [(86_400, "day"), (3600, "hour"), (60, "minute")];
    let (seconds, unit) =
        units.into_iter().find(|(seconds, _)| time.as_secs() >= 2 * seconds).unwrap_or((1, "second"));
    count(time.as_secs() / seconds, unit)
}

pub fn sentence(text: &str) -> String {
    let (first, rest) = text.split_at(text.chars().next().map_or(0, char::len_utf8));
    format!("{}{}.", first.to_uppercase(), rest.trim_end_matches('.'))
}

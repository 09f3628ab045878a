//! Fitting text to a terminal.

/// What reports are laid out for.
pub const COLUMNS: usize = 80;

/// A command in backquotes is one word if it fits, so that it can be copied.
fn words(text: &str, room: usize) -> Vec<String> {
    let (all, mut is_quoted) = (Vec::from_iter(text.split_whitespace()), false);
    let is_in_command = |word: &&str, _: &&str| {
        is_quoted ^= word.matches('`').count() % 2 == 1;
        is_quoted
    };
    let join = |words: &[&str]| match words.join(" ") {
        command if command.chars().count() <= room => vec![command],
        _ => words.iter().map(|word| word.to_string()).collect(),
    };
    all.chunk_by(is_in_command).flat_map(join).collect()
}

/// Prints the texts, each from a new line, in a column to the right of `head`.
pub fn print_beside(head: &str, texts: &[&str]) {
    let mut lines = Vec::from_iter(texts.iter().flat_map(|text| wrap(&crate::printable(text), head.len())));
    if let Some(first) = lines.first_mut() {
        first.replace_range(..head.len(), head);
    }
    lines.iter().for_each(|line| println!("{line}"));
}

/// Breaks `text` between words into lines that fit after `indent` spaces, and puts those in front.
pub fn wrap(text: &str, indent: usize) -> Vec<String> {
    let (room, mut lines) = (COLUMNS.saturating_sub(indent).max(1), Vec::<String>::new());
    for word in words(text, room) {
        for piece in Vec::from_iter(word.chars()).chunks(room) {
            match lines.last_mut().filter(|line| line.chars().count() + 1 + piece.len() <= COLUMNS) {
                Some(line) => line.extend([' '].iter().chain(piece)),
                None => lines.push(" ".repeat(indent) + &String::from_iter(piece)),
            }
        }
    }
    lines
}

#[cfg(test)]
mod tests {
    #[test]
    fn lines_break_between_words_unless_a_word_is_too_long() {
        let lines = super::wrap("éé b c dddddd", 76);
        assert_eq!(Vec::from_iter(lines.iter().map(|line| &line[76..])), ["éé b", "c", "dddd", "dd"]);
        let lines = super::wrap("a `b c`. `d e f g`", 74);
        assert_eq!(Vec::from_iter(lines.iter().map(|line| &line[74..])), ["a", "`b c`.", "`d e f", "g`"]);
    }
}

//! Fitting text to a terminal.

/// What reports are laid out for.
pub const COLUMNS: usize = 80;

/// Breaks `text` between words into lines that fit after `indent` spaces, and puts those in front.
pub fn wrap(text: &str, indent: usize) -> Vec<String> {
    let (room, mut lines) = (COLUMNS.saturating_sub(indent).max(1), Vec::<String>::new());
    for word in text.split_whitespace() {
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
    }
}

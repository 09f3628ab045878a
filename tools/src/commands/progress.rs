//! A progress bar on standard error. Without a terminal it prints a line for each tenth.

use std::io::IsTerminal;

use crate::units::show_size;

const WIDTH: u64 = 30;

pub struct ProgressBar {
    title: String,
    shown_step: Option<u64>,
    is_terminal: bool,
}

impl ProgressBar {
    pub fn new(title: String) -> Self {
        Self { title, shown_step: None, is_terminal: std::io::stderr().is_terminal() }
    }

    pub fn show(&mut self, done_bytes: u64, total_bytes: u64) {
        let part_of = |whole: u64| {
            (u128::from(done_bytes) * u128::from(whole))
                .checked_div(total_bytes.into())
                .map_or(whole, |part| part as u64)
        };
        let step = Some(part_of(if self.is_terminal { 1000 } else { 10 }));
        if std::mem::replace(&mut self.shown_step, step) != step {
            let bar: String = (0..WIDTH).map(|cell| if cell < part_of(WIDTH) { '#' } else { '-' }).collect();
            let line = format!(
                "{} [{bar}] {:>3}%  {} of {}",
                self.title,
                part_of(100),
                show_size(done_bytes),
                show_size(total_bytes)
            );
            if self.is_terminal { eprint!("\r{line}\x1b[K") } else { eprintln!("{line}") }
        }
    }
}

impl Drop for ProgressBar {
    fn drop(&mut self) {
        if self.is_terminal && self.shown_step.is_some() {
            eprintln!();
        }
    }
}

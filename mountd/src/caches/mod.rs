//! What the kernel remembers, and keeping that in step with other mounts.

pub mod appends;
pub mod following;
pub mod known;
pub mod loans;
pub mod open;
pub mod pages;
mod seams;
pub mod size;

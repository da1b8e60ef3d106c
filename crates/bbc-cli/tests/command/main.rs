//! The `bbc` command, run as a user runs it, on small generated data.

mod bad_input;
mod changes;
mod eval;
mod folder;
mod mine;
#[cfg(unix)]
mod processes;
mod search;

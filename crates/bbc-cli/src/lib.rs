//! The `bbc` command as a function, so that other programs can install it under their own launcher.
//!
//! ```
//! let exit_code = bbc_cli::run(["bbc", "--version"].map(Into::into));
//! assert_eq!(exit_code, 0);
//! ```
//!
//! To search from a program, use the `bbc` crate.

#![deny(unsafe_code)]

mod commands;
mod ids;
mod input;
mod interrupt;
mod lock;
mod output;
mod queries;
mod subset;
mod terminal;
mod text;

use std::ffi::OsString;
use std::io;

use clap::Parser;

/// Runs the command. The first of `args` is the program's name, as in [`std::env::args_os`].
///
/// Returns the exit code: 0 for success, 1 for a failure and 2 for a wrong command line. A command
/// that writes a file takes over SIGINT, SIGTERM and SIGHUP for good, unless they are ignored: they end the process, once temporary
/// files are removed.
pub fn run(args: impl IntoIterator<Item = OsString>) -> u8 {
    let command = match commands::CommandLine::try_parse_from(args) {
        Ok(command) => command,
        Err(usage) => {
            let _ = usage.print();
            return if usage.use_stderr() { 2 } else { 0 };
        }
    };
    match command.run() {
        Ok(()) => 0,
        Err(error) if is_closed_pipe(&error) => 0,
        Err(error) => {
            terminal::note(format!("error: {error:#}").replace(['\n', '\r'], " "));
            1
        }
    }
}

fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let cause = match error.downcast_ref() {
        Some(bbc::Error::Source(source)) => source.downcast_ref().and_then(bbc_io::Error::io_error),
        _ => error.downcast_ref().or_else(|| error.downcast_ref().and_then(bbc_io::Error::io_error)),
    };
    cause.is_some_and(|cause| cause.kind() == io::ErrorKind::BrokenPipe)
}

//! The `bbc` command.

use std::process::ExitCode;

fn main() -> ExitCode {
    ExitCode::from(bbc_cli::run(std::env::args_os()))
}

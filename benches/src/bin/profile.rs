//! Prints the time of each stage of a query, and its L1 cache misses.

use clap::Parser;

fn main() -> std::process::ExitCode {
    bbc_benches::exit(bbc_benches::profile::Options::parse().run())
}

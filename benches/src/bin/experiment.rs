//! Reruns the paper's experiments.

use clap::Parser;

fn main() -> std::process::ExitCode {
    bbc_benches::exit(bbc_benches::experiments::Options::parse().run())
}

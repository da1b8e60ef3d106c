//! The command line, with one module for each kind of command.

mod build;
mod change;
mod dedup;
mod demo;
mod eval;
mod eval_report;
mod info;
mod mine;
#[cfg(test)]
mod released;
mod search;

use std::num::NonZeroUsize;

use anyhow::Result;
use clap::{Parser, Subcommand};

/// Nearest-neighbour search for k from 5,000 to 100,000 among millions of vectors
#[derive(Parser)]
#[command(name = "bbc", bin_name = "bbc", version, after_help = "Start with: bbc demo")]
pub(crate) struct CommandLine {
    #[command(subcommand)]
    command: Command,

    /// Threads to use; results do not depend on it [default: the cores that the process may use]
    #[arg(long, global = true, value_name = "N", value_parser = positive, display_order = 100)]
    threads: Option<usize>,
}

#[derive(Subcommand)]
enum Command {
    /// Build, search and compare, on generated data
    Demo(demo::Demo),
    /// Build an index from vector files, without holding them in memory
    Build(build::Build),
    /// Find the k nearest rows of each query, or those within a bound
    Search(search::Search),
    /// Find the best distinct rows for all seeds together: a data set like them
    Mine(mine::Mine),
    /// Find the rows that repeat another, and the rows that they repeat
    Dedup(dedup::Dedup),
    /// Measure recall and time against the true neighbours
    Eval(eval::Eval),
    /// Tune searches to queries like these
    Calibrate(change::Calibrate),
    /// Add vectors to an index
    Add(change::Add),
    /// Remove rows from an index
    Remove(change::Remove),
    /// Re-cluster an index after many changes
    Compact(change::Compact),
    /// Describe an index, or show what would be read from a vector file
    Info(info::Info),
}

impl CommandLine {
    pub(crate) fn run(self) -> Result<()> {
        // A bad BBC_SIMD fails here, where no file gets the blame.
        bbc::simd_backend()?;
        let threads = self.threads;
        match self.command {
            Command::Demo(demo) => demo.run(threads),
            Command::Build(build) => build.run(threads),
            Command::Search(search) => search.run(threads),
            Command::Mine(mine) => mine.run(threads),
            Command::Dedup(dedup) => dedup.run(threads),
            Command::Eval(eval) => eval.run(threads),
            Command::Calibrate(calibrate) => calibrate.run(threads),
            Command::Add(add) => add.run(threads),
            Command::Remove(remove) => remove.run(threads),
            Command::Compact(compact) => compact.run(threads),
            Command::Info(info) => info.run(),
        }
    }
}

fn positive(text: &str) -> Result<usize, &'static str> {
    text.parse().map(NonZeroUsize::get).map_err(|_| "it must be a whole number above 0")
}

/// How much a search says about each row.
#[derive(clap::Args, Clone, Copy)]
#[group(multiple = false)]
struct Detail {
    /// Return sooner, with scores from finer codes in place of exact ones
    #[arg(long)]
    approximate: bool,

    /// Return only ids, in no promised order: the fastest
    #[arg(long)]
    ids_only: bool,
}

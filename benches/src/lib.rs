//! The paper's experiments and their baselines. `docs/paper.md` says how to run them.

#![forbid(unsafe_code)]

mod cache;
pub mod collectors;
mod data;
pub mod experiments;
mod hnsw;
mod lab;
mod measure;
mod names;
pub mod profile;
mod report;
mod setting;
mod tune;

use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;
use memmap2::MmapMut;

use crate::collectors::Recording;
use crate::data::DataOptions;
use crate::lab::Lab;
use crate::setting::Pipeline;

/// Zeroed memory on huge pages where the system has them, like that of a loaded index.
pub fn huge_pages(bytes: usize) -> std::io::Result<MmapMut> {
    let memory = MmapMut::map_anon(bytes)?;
    #[cfg(target_os = "linux")]
    let _ = memory.advise(memmap2::Advice::HugePage);
    Ok(memory)
}

/// For each k, the estimates that a few queries scan for recall 0.95, in a data folder or in generated data.
pub fn record_estimates(folder: Option<&Path>, ks: &[usize]) -> Result<Vec<Vec<Recording>>> {
    let lab = Lab::open(DataOptions::of_folder(folder).load()?)?;
    ks.iter().map(|&k| lab.recordings(lab.tuned(Pipeline::Greedy, k)?.search_param)).collect()
}

/// Ends a program, with one line if it failed.
pub fn exit(outcome: Result<()>) -> ExitCode {
    outcome.map_or_else(
        |error| {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

/// The Rust page is tested here, since a published crate cannot reach it.
#[cfg(doctest)]
#[doc = include_str!("../../docs/rust.md")]
struct RustPage;

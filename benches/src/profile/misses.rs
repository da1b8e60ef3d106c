//! Counts L1 data misses by running this program again under `perf` or cachegrind.
//!
//! Cachegrind runs the AVX2 kernels on one query and does not model prefetching, so its counts compare only with each
//! other.

use std::ffi::OsString;
use std::fs;
use std::hint::black_box;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use bbc::Index;
use serde::{Deserialize, Serialize};

use crate::cache;
use crate::collectors::{Kind, Recording};
use crate::setting::Setting;

const PERF_EVENT: &str = "L1-dcache-load-misses:u";

#[derive(Serialize, Deserialize)]
pub(super) enum Work {
    Search { index: PathBuf, setting: Setting, queries: Vec<f32> },
    Collect { kind: Kind, buckets: usize, k: usize, recordings: Vec<Recording> },
}

/// Does the work in a file as often as the file says.
pub(super) fn replay(path: &Path) -> Result<()> {
    match cache::load::<(Work, usize)>(path)? {
        (Work::Search { index, setting, queries }, passes) => {
            // Mapped, since the misses of loading would drown those of the queries.
            let index = Index::open(index)?;
            for query in (0..passes).flat_map(|_| queries.chunks(index.dim())) {
                black_box(setting.search(&index, query)?);
            }
        }
        (Work::Collect { kind, buckets, k, recordings }, passes) => {
            let (mut collector, mut best) = (kind.collector(buckets), Vec::new());
            for lists in (0..passes).flat_map(|_| &recordings) {
                collector.collect(lists, k, black_box(&mut best));
            }
        }
    }
    Ok(())
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Counter {
    Perf,
    Cachegrind,
}

impl Counter {
    /// The first that works here. Virtual machines often give `perf` no counters.
    pub(super) fn find() -> Option<Self> {
        [Self::Perf, Self::Cachegrind].into_iter().find(|counter| counter.count(&["--help".into()]).is_ok())
    }

    pub(super) fn description(self) -> &'static str {
        match self {
            Self::Perf => "loads only, counted by perf",
            Self::Cachegrind => "simulated by cachegrind, which has no prefetching and no AVX-512",
        }
    }

    /// The misses of doing `work` a second time, which leaves out the program's start and its allocations.
    pub(super) fn misses(self, work: &Work) -> Result<f64> {
        let folder = tempfile::tempdir()?;
        let path = folder.path().join("work");
        let count = |passes: usize| {
            cache::save(&path, &(work, passes))?;
            self.count(&["--replay".into(), path.clone().into()])
        };
        Ok(count(2)? - count(1)?)
    }

    fn count(self, args: &[OsString]) -> Result<f64> {
        let report = tempfile::NamedTempFile::new()?;
        let mut command = Command::new(if self == Self::Perf { "perf" } else { "valgrind" });
        if self == Self::Perf {
            command.args(["stat", "-x,", "-e", PERF_EVENT, "-o"]).arg(report.path()).arg("--");
        } else {
            let mut out_file = OsString::from("--cachegrind-out-file=");
            out_file.push(report.path());
            // Left to itself, the engine picks the best backend that valgrind's CPU offers.
            command
                .args(["--quiet", "--tool=cachegrind", "--cache-sim=yes"])
                .arg(out_file)
                .env_remove("BBC_SIMD");
        }
        let output = command.arg(std::env::current_exe()?).args(args).output()?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "counting failed: {}", complaint.lines().last().unwrap_or_default());
        self.parse(&fs::read_to_string(report.path())?).context("the counter gave no count")
    }

    fn parse(self, report: &str) -> Option<f64> {
        if self == Self::Perf {
            // A CPU with two kinds of cores has a line for each.
            let lines = report.lines().filter(|line| line.contains("L1-dcache-load-misses"));
            return lines.filter_map(|line| line.split(',').next()?.parse::<f64>().ok()).reduce(|a, b| a + b);
        }
        let fields = |name| Some(report.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace());
        let counts = fields("events:")?.zip(fields("summary:")?);
        let misses = counts.filter(|(event, _)| ["D1mr", "D1mw"].contains(event));
        misses.filter_map(|(_, count)| count.parse::<f64>().ok()).reduce(|a, b| a + b)
    }
}

#[cfg(test)]
mod tests {
    use super::Counter::{Cachegrind, Perf};

    #[test]
    fn reports_give_their_misses_or_nothing() {
        assert_eq!(Perf.parse("# started\n\n1234,,L1-dcache-load-misses:u,9,100.00,,\n"), Some(1234.0));
        assert_eq!(Perf.parse("<not supported>,,L1-dcache-load-misses:u,0,100.00,,\n"), None);
        assert_eq!(
            Cachegrind.parse("events: Ir Dr D1mr Dw D1mw \n3 1 1\nsummary: 900 80 7 60 5\n"),
            Some(12.0)
        );
        assert_eq!(Cachegrind.parse("events: Ir\nsummary: 900\n"), None);
    }
}

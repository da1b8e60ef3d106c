//! `bbc eval`: its options, and the settings that they stand for.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bbc::internal::AnyIndex;
use bbc::{Method, OpenOptions, Quantizer, SearchOptions};
use bbc_eval::internal::evaluate::{Subject, Trial, evaluate};
use bbc_eval::internal::plot;
use sysinfo::System;

use super::eval_report::{self, Row, Setting};
use super::{Detail, positive};
use crate::input::QueryFile;
use crate::output;
use crate::terminal::{bar, note, print, watch};
use crate::text::grouped;

const DEFAULT_TARGET: &[f64] = &[0.95];
/// A plot needs more than one point.
const DEFAULT_PLOT_TARGETS: &[f64] = &[0.8, 0.9, 0.95, 0.99];
const PLOT_COLUMNS: usize = 3;

#[derive(clap::Args)]
pub(super) struct Eval {
    /// The index file
    index: PathBuf,

    /// The numbers of neighbours to try
    #[arg(short, required = true, num_args = 1.., value_parser = positive)]
    k: Vec<usize>,

    /// The recall targets to try [default: 0.95; with --plot, 0.8 0.9 0.95 0.99]
    #[arg(long, value_name = "R", num_args = 1.., conflicts_with = "nprobe")]
    recall: Vec<f64>,

    /// The fixed numbers of lists to try, in place of recall targets
    #[arg(long, value_name = "N", num_args = 1.., value_parser = positive)]
    nprobe: Vec<usize>,

    #[command(flatten)]
    detail: Detail,

    /// The pipelines to try: auto, or with --nprobe greedy, minimal, early, heap, flat
    #[arg(long, value_name = "M", num_args = 1.., default_value = "auto")]
    method: Vec<Method>,

    /// The numbers of rows to re-rank, for the methods early and heap on a PQ index
    #[arg(long, value_name = "N", num_args = 1.., value_parser = positive)]
    candidates: Vec<usize>,

    /// Use only the first N queries
    #[arg(long = "queries", value_name = "N", value_parser = positive)]
    query_limit: Option<usize>,

    /// Map the index even if it fits in memory
    #[arg(long)]
    mmap: bool,

    /// Draw recall against time, and asked against delivered recall
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,

    /// Print the rows as a JSON list
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    queries: QueryFile,
}

impl Eval {
    pub(super) fn run(self, threads: Option<usize>) -> Result<()> {
        let mapped = AnyIndex::open(&self.index, &OpenOptions::new())?;
        let source = self.queries.open(&mapped)?;
        if let Some(plot) = &self.plot {
            let is_svg = plot.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("svg"));
            ensure!(is_svg, "{}: a plot's name must end in .svg", plot.display());
            output::check(plot, source.paths().chain([self.index.as_path()]))?;
        }
        ensure!(!mapped.is_empty(), "{}: the index has no rows to find", self.index.display());
        let settings = self.settings(&mapped)?;
        let queries = source.load(&mapped, self.query_limit)?;
        let queries = queries.each();
        let index = if self.mmap { mapped } else { load_if_it_fits(mapped, &self.index)? };

        let mut trials: Vec<Trial> = settings.iter().map(|setting| self.trial(setting)).collect();
        let max_k = settings.iter().map(|setting| setting.k).fold(1, usize::max);
        let bar = bar("measuring", queries.len() * trials.len());
        let subject: &dyn Subject = match &index {
            AnyIndex::Rows(index) => &**index,
            AnyIndex::Documents(index) => &**index,
        };
        evaluate(subject, &queries, max_k, threads, &mut trials, &|searches| bar.inc(searches as u64))?;
        drop(bar);

        let rows: Vec<Row> =
            settings.into_iter().zip(&trials).map(|(setting, trial)| Row::new(setting, trial)).collect();
        // Neither a closed pipe nor a full disk may cost the other half of a long measurement.
        let plotted = self.plot.as_deref().map_or(Ok(()), |path| write_plot(&rows, path));
        let text =
            if self.json { serde_json::to_string_pretty(&rows)? + "\n" } else { eval_report::table(&rows) };
        plotted.and(print(&text))
    }

    /// Every combination of the options, each once.
    fn settings(&self, index: &AnyIndex) -> Result<Vec<Setting>> {
        let is_pq = index.rows().is_ok_and(|index| index.quantizer() == Quantizer::Pq);
        let takes_candidates = |method| is_pq && matches!(method, Method::Early | Method::Heap);
        ensure!(
            self.candidates.is_empty() || self.method.iter().any(|&method| takes_candidates(method)),
            "--candidates is only for the methods early and heap on a PQ index"
        );
        let search_params = self.search_params();
        let mut settings = Vec::new();
        for k in self.k.iter().map(|&k| k.min(index.len())) {
            for &method in &self.method {
                for candidates in if takes_candidates(method) { self.candidates_for(k)? } else { vec![None] }
                {
                    for &(recall_target, nprobe) in &search_params {
                        let setting = Setting { k, method, recall_target, nprobe, candidates };
                        if !settings.contains(&setting) {
                            settings.push(setting);
                        }
                    }
                }
            }
        }
        Ok(settings)
    }

    /// How far each search goes: to a recall target, or through a number of lists.
    fn search_params(&self) -> Vec<(Option<f64>, Option<usize>)> {
        if !self.nprobe.is_empty() {
            return self.nprobe.iter().map(|&nprobe| (None, Some(nprobe))).collect();
        }
        let defaults = if self.plot.is_some() { DEFAULT_PLOT_TARGETS } else { DEFAULT_TARGET };
        let targets = if self.recall.is_empty() { defaults } else { &self.recall };
        targets.iter().map(|&target| (Some(target), None)).collect()
    }

    /// One list of candidate counts serves several k, so each k takes those that can hold it.
    fn candidates_for(&self, k: usize) -> Result<Vec<Option<usize>>> {
        if self.candidates.is_empty() {
            return Ok(vec![None]);
        }
        let counts: Vec<_> = self.candidates.iter().copied().filter(|&count| count >= k).map(Some).collect();
        ensure!(!counts.is_empty(), "--candidates needs a number of at least k = {}", grouped(k));
        Ok(counts)
    }

    fn trial(&self, setting: &Setting) -> Trial {
        let mut options = SearchOptions::top(setting.k)
            .method(setting.method)
            .nprobe(setting.nprobe)
            .candidates(setting.candidates)
            .exact(!self.detail.approximate);
        if let Some(target) = setting.recall_target {
            options = options.recall(target);
        }
        Trial::new(options, self.detail.ids_only)
    }
}

/// A loaded index is faster and steadier to time. It may take half of the free memory.
fn load_if_it_fits(mapped: AnyIndex, path: &Path) -> Result<AnyIndex> {
    let bytes = std::fs::metadata(path)?.len();
    if free_memory().is_some_and(|free| bytes <= free / 2) {
        match watch(|progress| AnyIndex::open(path, &OpenOptions::new().mmap(false).progress(progress))) {
            Err(bbc::Error::OutOfMemory { .. }) => {}
            loaded => return Ok(loaded?),
        }
    }
    note("The index is too large to load, so it is mapped: times may include reading the disk");
    Ok(mapped)
}

fn free_memory() -> Option<u64> {
    let mut system = System::new().ok()?;
    system.refresh_memory();
    let container = system.cgroup_limits().map(|limits| limits.total_memory.saturating_sub(limits.rss));
    Some(system.available_memory().min(container.unwrap_or(u64::MAX)))
}

fn write_plot(rows: &[Row], path: &Path) -> Result<()> {
    let svg = plot::svg(&eval_report::panels(rows), PLOT_COLUMNS);
    svg.and_then(|svg| output::write(path, svg.as_bytes())).with_context(|| path.display().to_string())
}

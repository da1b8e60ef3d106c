//! `bbc search`.

use std::io;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use bbc::internal::{AnyIndex, check_bound};
use bbc::{Method, OpenOptions, RangeOptions, SearchOptions, Stats};
use bbc_io::{ResultColumns, ResultWriter};
use indicatif::ProgressBar;

use super::{Detail, positive};
use crate::ids::{self, Filters, check_one_pipe};
use crate::input::QueryFile;
use crate::queries::{Batch, Queries};
use crate::terminal::{bar, cancellable, note};
use crate::{interrupt, output};

/// The neighbours that one batch of queries returns, at 12 bytes each.
const BATCH_NEIGHBORS: usize = 1 << 24;
/// The queries of a batch whose results have no limit.
const BATCH_RANGES: usize = 256;

#[derive(clap::Args)]
pub(super) struct Search {
    /// The index file
    index: PathBuf,

    /// The number of neighbours of each query; with --within, the most
    #[arg(short, required_unless_present = "within")]
    k: Option<usize>,

    /// Find the rows that score this or better: the largest squared distance, or the smallest product or cosine
    #[arg(long, value_name = "BOUND", allow_negative_numbers = true)]
    #[arg(conflicts_with_all = ["nprobe", "approximate", "method", "candidates", "exclude"])]
    within: Option<f32>,

    /// The result file: .npy, .ivecs, .npz, .parquet, .arrow, .csv or .tsv [default: TSV on standard output]
    #[arg(short, long, value_name = "OUT")]
    output: Option<PathBuf>,

    /// The mean share of the true top k to find; 1 is exact search
    #[arg(long, value_name = "R", default_value_t = 0.95, conflicts_with = "nprobe")]
    recall: f64,

    /// A fixed number of lists to search, in place of the recall target
    #[arg(long, value_name = "N", value_parser = positive)]
    nprobe: Option<usize>,

    #[command(flatten)]
    detail: Detail,

    /// The pipeline: auto, or with --nprobe greedy, minimal, early, heap or flat
    #[arg(long, value_name = "M", default_value_t)]
    method: Method,

    /// The number of rows to re-rank, for the methods early and heap on a PQ index
    #[arg(long, value_name = "N", value_parser = positive)]
    candidates: Option<usize>,

    #[command(flatten)]
    filters: Filters,

    /// Ids that each query leaves out: a table of query and id, such as an earlier result
    #[arg(long, value_name = "FILE")]
    exclude: Option<PathBuf>,

    /// In CSV and TSV, put no apostrophe before text that a spreadsheet would run
    #[arg(long)]
    raw_text: bool,

    #[command(flatten)]
    queries: QueryFile,
}

enum Wanted {
    Top(SearchOptions),
    Range(RangeOptions),
}

/// What the queries have estimated their recall to be.
#[derive(Default)]
struct Estimates {
    count: usize,
    sum: f64,
    lowest: Option<f32>,
}

impl Estimates {
    fn add(&mut self, stats: &[Stats]) {
        for recall in stats.iter().filter_map(Stats::recall) {
            (self.count, self.sum) = (self.count + 1, self.sum + f64::from(recall));
            self.lowest = Some(self.lowest.map_or(recall, |lowest| lowest.min(recall)));
        }
    }

    fn report(&self) {
        if let Some(lowest) = self.lowest {
            note(format_args!(
                "Estimated recall: mean {:.3}, lowest {lowest:.3}",
                self.sum / self.count as f64
            ));
        }
    }
}

impl Search {
    pub(super) fn run(self, threads: Option<usize>) -> Result<()> {
        let index = AnyIndex::open(&self.index, &OpenOptions::new())?;
        let id_files = || self.filters.paths().chain(self.exclude.as_deref());
        check_one_pipe(id_files().chain([self.queries.path()]))?;
        let queries = self.queries.open(&index)?;
        if let Some(path) = &self.output {
            output::check(path, queries.paths().chain(id_files()).chain([&*self.index]))?;
        }
        let read = |path| self.filters.column.rows_by_query(&index, path, queries.count());
        let excluded = self.exclude.as_deref().map(read).transpose()?;
        let options = self.options(&index, excluded.as_deref(), threads)?;
        // A bad query fails the command before the first result is out.
        queries.check(&index, u64::MAX, |_| Ok(()))?;

        let columns = match (index.has_text_ids(), self.detail.ids_only) {
            (false, true) => ResultColumns::Ids,
            (false, false) => ResultColumns::IdsAndScores,
            (true, true) => ResultColumns::TextIds,
            (true, false) => ResultColumns::TextIdsAndScores,
        };
        let create = if self.raw_text { ResultWriter::create_raw } else { ResultWriter::create };
        let search = |writer| self.search_all(&index, (&queries, excluded.as_deref()), options, writer);
        match &self.output {
            Some(path) => interrupt::defer(|| search(create(path, columns)?)),
            None => search(ResultWriter::tsv(io::stdout().lock(), columns)),
        }
    }

    fn options(
        &self,
        index: &AnyIndex,
        excluded: Option<&[Vec<i64>]>,
        threads: Option<usize>,
    ) -> Result<Wanted> {
        let (allow, deny) = self.filters.read(index, Vec::new())?;
        if let Some(bound) = self.within {
            check_bound(index.rows()?.metric(), bound)?;
            let extension = self.output.as_ref().and_then(|path| path.extension()).unwrap_or_default();
            ensure!(
                !["npy", "npz"].iter().any(|name| extension.eq_ignore_ascii_case(name)),
                "results within a bound differ in length; use .parquet, .arrow, .csv, .tsv or .ivecs"
            );
            let options = RangeOptions::within(bound).limit(self.k).recall(self.recall).threads(threads);
            return Ok(Wanted::Range(
                deny.iter().fold(allow.iter().fold(options, RangeOptions::allow), RangeOptions::deny),
            ));
        }
        let top = |k| {
            deny.iter()
                .fold(allow.iter().fold(SearchOptions::top(k), SearchOptions::allow), SearchOptions::deny)
        };
        // Every batch must give results of one length.
        let k = self.k.unwrap_or_default();
        let k = excluded.map_or(Ok(k), |all| index.result_width(&top(k).exclude(&all.iter().collect())))?;
        let options = top(k).recall(self.recall).nprobe(self.nprobe).exact(!self.detail.approximate);
        Ok(Wanted::Top(options.method(self.method).candidates(self.candidates).threads(threads)))
    }

    fn search_all(
        &self,
        index: &AnyIndex,
        (queries, mut excluded): (&Queries<'_>, Option<&[Vec<i64>]>),
        wanted: Wanted,
        mut writer: ResultWriter<'_>,
    ) -> Result<()> {
        // Results on standard output may reach the screen, even through a pipe, and a bar would break them up.
        let total = queries.count() as usize;
        let bar = if self.output.is_some() { bar("searching", total) } else { ProgressBar::hidden() };
        let batch_queries = match self.k {
            Some(k) => (BATCH_NEIGHBORS / k.min(index.len()).max(1)).max(1),
            None => BATCH_RANGES,
        };
        let mut estimates = Estimates::default();
        cancellable(|progress| {
            queries.for_each_batch(index, (u64::MAX, batch_queries), |_, batch| {
                match (&wanted, batch) {
                    (Wanted::Top(options), _) => {
                        let own = excluded.as_mut().and_then(|rest| rest.split_off(..batch.len()));
                        let options = options.clone().progress(progress);
                        let options =
                            own.into_iter().fold(options, |all, own| all.exclude(&own.iter().collect()));
                        self.search_batch(index, batch, &options, &mut writer, &mut estimates)?;
                    }
                    (Wanted::Range(options), Batch::Rows(rows, queries)) => {
                        for found in rows.search_range_batch(queries, &options.clone().progress(progress))? {
                            estimates.add(found.stats());
                            write_query(
                                index,
                                found.ids(),
                                Some(found.scores()).filter(|_| !self.detail.ids_only),
                                &mut writer,
                            )?;
                        }
                    }
                    (Wanted::Range(_), Batch::Documents(..)) => unreachable!("the options have been refused"),
                }
                bar.inc(batch.len() as u64);
                Ok(())
            })
        })?;
        let guarded_cells = writer.guarded_cells();
        writer.finish()?;
        drop(bar);
        output::report_apostrophes(guarded_cells);
        estimates.report();
        Ok(())
    }

    fn search_batch(
        &self,
        index: &AnyIndex,
        batch: Batch<'_>,
        options: &SearchOptions,
        writer: &mut ResultWriter<'_>,
        estimates: &mut Estimates,
    ) -> bbc::Result<()> {
        let mut parts = |found: bbc::Neighbors| {
            estimates.add(found.stats());
            let (scores, ids) = found.into_parts();
            (Some(scores).filter(|_| !self.detail.ids_only), ids)
        };
        let (scores, ids) = match batch {
            Batch::Rows(index, queries) if self.detail.ids_only => {
                let found = index.search_ids_batch(queries, options)?;
                estimates.add(found.stats());
                (None, found.into_ids())
            }
            Batch::Rows(index, queries) => parts(index.search_batch(queries, options)?),
            Batch::Documents(index, queries) => parts(index.search_batch(queries, options)?),
        };
        let k = ids.len() / batch.len();
        (0..batch.len()).map(|query| query * k..(query + 1) * k).try_for_each(|row| {
            write_query(index, &ids[row.clone()], scores.as_ref().map(|scores| &scores[row]), writer)
        })
    }
}

fn write_query(
    index: &AnyIndex,
    ids: &[i64],
    scores: Option<&[f32]>,
    writer: &mut ResultWriter<'_>,
) -> bbc::Result<()> {
    interrupt::check()?;
    match index.has_text_ids() {
        true => Ok(writer.write_text_query(&ids::texts(index, ids), scores)?),
        false => Ok(writer.write_query(ids, scores)?),
    }
}

//! `bbc search`.

use std::io;
use std::path::PathBuf;

use anyhow::Result;
use bbc::internal::result_width;
use bbc::{FileSource, Index, Method, SearchOptions, Stats, Vectors};
use bbc_io::{ResultColumns, ResultWriter};
use indicatif::ProgressBar;

use super::{Detail, positive};
use crate::ids::{self, Filters};
use crate::input::{self, QueryFile, check_queries};
use crate::terminal::{bar, cancellable, note};
use crate::{interrupt, output};

/// The neighbours that one batch of queries returns, at 12 bytes each.
const BATCH_NEIGHBORS: usize = 1 << 24;

#[derive(clap::Args)]
pub(super) struct Search {
    /// The index file
    index: PathBuf,

    /// The number of neighbours of each query
    #[arg(short)]
    k: usize,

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
        let index = Index::open(&self.index)?;
        let id_files = || self.filters.paths().chain(self.exclude.as_deref());
        self.queries.check_one_pipe(id_files())?;
        let queries = self.queries.open()?;
        if let Some(path) = &self.output {
            output::check(path, input::paths(&queries).chain(id_files()).chain([&*self.index]))?;
        }
        let read = |path| self.filters.column.rows_by_query(&index, path, queries.files().rows());
        let excluded = self.exclude.as_deref().map(read).transpose()?;
        let options = self.options(&index, excluded.as_deref())?.threads(threads);
        // A bad query fails the command before the first result is out.
        check_queries(&queries, &index, u64::MAX, |_| ())?;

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

    fn options(&self, index: &Index, excluded: Option<&[Vec<i64>]>) -> Result<SearchOptions> {
        let (allow, deny) = self.filters.read(index)?;
        let top = |k| {
            deny.iter()
                .fold(allow.iter().fold(SearchOptions::top(k), SearchOptions::allow), SearchOptions::deny)
        };
        // Every batch must give results of one length.
        let k = excluded
            .map_or(Ok(self.k), |all| result_width(index, &top(self.k).exclude(&all.iter().collect())))?;
        Ok(top(k)
            .recall(self.recall)
            .nprobe(self.nprobe)
            .exact(!self.detail.approximate)
            .method(self.method)
            .candidates(self.candidates))
    }

    fn search_all(
        &self,
        index: &Index,
        (queries, mut excluded): (&FileSource, Option<&[Vec<i64>]>),
        options: SearchOptions,
        mut writer: ResultWriter<'_>,
    ) -> Result<()> {
        // Results on standard output may reach the screen, even through a pipe, and a bar would break them up.
        let total = queries.files().rows() as usize;
        let bar = if self.output.is_some() { bar("searching", total) } else { ProgressBar::hidden() };
        let batch_queries = (BATCH_NEIGHBORS / self.k.min(index.len()).max(1)).max(1);
        let mut estimates = Estimates::default();
        cancellable(|progress| {
            let options = options.progress(progress);
            queries.for_first_rows(u64::MAX, |_, chunk| {
                for batch in chunk.values().chunks(batch_queries.saturating_mul(chunk.dim())) {
                    let batch = Vectors::new(batch, chunk.dim())?;
                    let own = excluded.as_mut().and_then(|rest| rest.split_off(..batch.len()));
                    let options =
                        own.into_iter().fold(options.clone(), |all, own| all.exclude(&own.iter().collect()));
                    self.search_batch(index, batch, &options, &mut writer, &mut estimates)?;
                    bar.inc(batch.len() as u64);
                }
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
        index: &Index,
        batch: Vectors<'_>,
        options: &SearchOptions,
        writer: &mut ResultWriter<'_>,
        estimates: &mut Estimates,
    ) -> bbc::Result<()> {
        let (scores, ids) = if self.detail.ids_only {
            let found = index.search_ids_batch(batch, options)?;
            estimates.add(found.stats());
            (None, found.into_ids())
        } else {
            let found = index.search_batch(batch, options)?;
            estimates.add(found.stats());
            let (scores, ids) = found.into_parts();
            (Some(scores), ids)
        };
        let k = ids.len() / batch.len();
        for query in 0..batch.len() {
            interrupt::check()?;
            let row = query * k..(query + 1) * k;
            let scores = scores.as_ref().map(|scores| &scores[row.clone()]);
            match index.has_text_ids() {
                true => writer.write_text_query(&ids::texts(index, &ids[row]), scores)?,
                false => writer.write_query(&ids[row], scores)?,
            }
        }
        Ok(())
    }
}

//! `bbc search`.

use std::io;
use std::path::PathBuf;

use anyhow::Result;
use bbc::{FileSource, Index, Method, SearchOptions, Stats, Vectors};
use bbc_io::{ResultColumns, ResultWriter};
use indicatif::ProgressBar;

use super::{Detail, positive};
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

    /// The result file: .npy, .ivecs, .npz, .parquet, .csv or .tsv [default: TSV on standard output]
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

    /// Return only rows whose ids are in this file
    #[arg(long, value_name = "FILE")]
    allow: Option<PathBuf>,

    /// Return no row whose id is in this file
    #[arg(long, value_name = "FILE")]
    deny: Option<PathBuf>,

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
        let queries = self.queries.open()?;
        if let Some(path) = &self.output {
            let others = [&self.index].into_iter().chain(&self.allow).chain(&self.deny);
            output::check(path, input::paths(&queries).chain(others.map(PathBuf::as_path)))?;
        }
        let options = self.options(&index)?.threads(threads);
        // A bad query fails the command before the first result is out.
        check_queries(&queries, &index, u64::MAX, |_| ())?;

        let columns = if self.detail.ids_only { ResultColumns::Ids } else { ResultColumns::IdsAndScores };
        let search = |writer| self.search_all(&index, &queries, options, writer);
        match &self.output {
            Some(path) => interrupt::defer(|| search(ResultWriter::create(path, columns)?)),
            None => search(ResultWriter::tsv(io::stdout().lock(), columns)),
        }
    }

    fn options(&self, index: &Index) -> Result<SearchOptions> {
        let mut options = SearchOptions::top(self.k)
            .recall(self.recall)
            .nprobe(self.nprobe)
            .exact(!self.detail.approximate)
            .method(self.method)
            .candidates(self.candidates);
        if let Some(path) = &self.allow {
            options = options.allow(&index.select(&bbc_io::read_ids(path)?));
        }
        if let Some(path) = &self.deny {
            options = options.deny(&index.select(&bbc_io::read_ids(path)?));
        }
        Ok(options)
    }

    fn search_all(
        &self,
        index: &Index,
        queries: &FileSource,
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
                    self.search_batch(index, batch, &options, &mut writer, &mut estimates)?;
                    bar.inc(batch.len() as u64);
                }
                Ok(())
            })
        })?;
        // A closed pipe is recognised only inside the error of a source.
        writer.finish().map_err(bbc::Error::from)?;
        drop(bar);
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
            writer.write_query(&ids[row], scores)?;
        }
        Ok(())
    }
}

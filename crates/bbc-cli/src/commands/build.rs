//! `bbc build`.

use std::path::PathBuf;
use std::time::Instant;

use anyhow::Result;
use bbc::internal::{AnyIndex, building_under};
use bbc::{BuildOptions, DocumentIndex, Index, Metric, Quantizer, Store};
use indicatif::DecimalBytes;

use super::positive;
use crate::input::{self, RowFiles};
use crate::lock;
use crate::terminal::{note, watch};
use crate::text::entries;
use crate::{interrupt, output};

#[derive(clap::Args)]
pub(super) struct Build {
    /// The index file to write
    #[arg(short, long, value_name = "INDEX")]
    output: PathBuf,

    /// Index documents of many vectors: each is a row with a list of vectors, or all rows with one id
    #[arg(long)]
    documents: bool,

    /// l2, ip or cosine [default: ip for documents; the one that an ann-benchmarks file names; else l2]
    #[arg(long, value_name = "M")]
    metric: Option<Metric>,

    /// The codes that a search scans: rabitq or pq
    #[arg(long, value_name = "Q", default_value_t)]
    quantizer: Quantizer,

    /// How the full vectors are kept: f32, f16 or none; for documents f32, f16 or 4bit
    #[arg(long, value_name = "S", default_value_t)]
    store: Store,

    /// The number of lists [default: follows the number of rows]
    #[arg(long, value_name = "N", value_parser = positive)]
    nlist: Option<usize>,

    /// The same rows and seed give the same file
    #[arg(long, value_name = "N", default_value_t)]
    seed: u64,

    #[command(flatten)]
    rows: RowFiles,
}

impl Build {
    pub(super) fn run(self, threads: Option<usize>) -> Result<()> {
        let source = self.rows.open(&self.output, false, self.documents)?;
        output::check(&self.output, input::paths(&source).chain(self.rows.ids_path()))?;
        let metric = self.metric.or(source.metric_hint().filter(|_| !self.documents));
        let options = metric
            .into_iter()
            .fold(BuildOptions::new(), BuildOptions::metric)
            .quantizer(self.quantizer)
            .store(self.store)
            .nlist(self.nlist)
            .seed(self.seed)
            .threads(threads);

        let options = building_under(&lock::acquire(&self.output)?, options);
        let start = Instant::now();
        let build = |progress: &_| match self.documents {
            true => DocumentIndex::build_file(&source.documents(), &self.output, &options.progress(progress))
                .map(AnyIndex::from),
            false => {
                Index::build_file(&source, &self.output, &options.progress(progress)).map(AnyIndex::from)
            }
        };
        let index = interrupt::defer(|| watch(build)).map_err(|error| self.rows.blame(&source, error))?;
        note(format_args!(
            "Built {} in {:.1} s: {}, dimension {}, metric {}, {}",
            self.output.display(),
            start.elapsed().as_secs_f64(),
            entries(&index, index.len()),
            index.dim(),
            index.metric(),
            DecimalBytes(std::fs::metadata(&self.output)?.len()),
        ));
        Ok(())
    }
}

//! `bbc build`.

use std::path::PathBuf;
use std::time::Instant;

use anyhow::Result;
use bbc::internal::building_under;
use bbc::{BuildOptions, Index, Metric, Quantizer, Store};
use indicatif::DecimalBytes;

use super::positive;
use crate::input::{self, RowFiles};
use crate::lock;
use crate::terminal::{note, watch};
use crate::text::rows;
use crate::{interrupt, output};

#[derive(clap::Args)]
pub(super) struct Build {
    /// The index file to write
    #[arg(short, long, value_name = "INDEX")]
    output: PathBuf,

    /// l2, ip or cosine [default: the one that an ann-benchmarks file names, else l2]
    #[arg(long, value_name = "M")]
    metric: Option<Metric>,

    /// The codes that a search scans: rabitq or pq
    #[arg(long, value_name = "Q", default_value_t)]
    quantizer: Quantizer,

    /// How the full vectors are kept: f32, f16 or none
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
        let source = self.rows.open(false)?;
        output::check(&self.output, input::paths(&source).chain(self.rows.ids_path()))?;
        let options = BuildOptions::new()
            .metric(self.metric.or(source.metric_hint()).unwrap_or_default())
            .quantizer(self.quantizer)
            .store(self.store)
            .nlist(self.nlist)
            .seed(self.seed)
            .threads(threads);

        let options = building_under(&lock::acquire(&self.output)?, options);
        let start = Instant::now();
        let build = |progress: &_| Index::build_file(&source, &self.output, &options.progress(progress));
        let index = interrupt::defer(|| watch(build)).map_err(|error| self.rows.blame(&source, error))?;
        note(format_args!(
            "Built {} in {:.1} s: {}, dimension {}, metric {}, {}",
            self.output.display(),
            start.elapsed().as_secs_f64(),
            rows(index.len()),
            index.dim(),
            index.metric(),
            DecimalBytes(index.file_size()),
        ));
        Ok(())
    }
}

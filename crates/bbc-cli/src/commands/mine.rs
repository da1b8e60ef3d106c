//! `bbc mine`.

use std::io;
use std::path::PathBuf;

use anyhow::Result;
use bbc::{Index, MineBy, MineOptions, Mined, Vectors};
use bbc_io::internal::{Destination, Ids, TableWriter};

use crate::ids::{self, Filters};
use crate::input::{self, QueryFile};
use crate::subset::Subset;
use crate::terminal::{note, watch};
use crate::text::{grouped, rows};
use crate::{interrupt, output};

#[derive(clap::Args)]
#[command(mut_arg("queries", |seeds| seeds.value_name("SEEDS")))]
pub(super) struct Mine {
    /// The index file
    index: PathBuf,

    /// The number of distinct rows
    #[arg(short)]
    n: usize,

    /// rank gives every seed its share; with score, dense regions win
    #[arg(long, value_name = "ORDER", default_value_t)]
    by: MineBy,

    /// The share of the true set to find; 1 is exact search
    #[arg(long, value_name = "R", default_value_t = 0.95)]
    recall: f64,

    /// The Parquet or Arrow files that the index was built from; the mined rows are copied with all their columns
    #[arg(long, value_name = "CORPUS", num_args = 1..)]
    rows_from: Vec<PathBuf>,

    /// The result file: .parquet, .arrow, .csv, .tsv, .npz or .npy [default: TSV on standard output]
    #[arg(short, long, value_name = "OUT")]
    output: Option<PathBuf>,

    /// In CSV and TSV, put no apostrophe before text that a spreadsheet would run
    #[arg(long)]
    raw_text: bool,

    #[command(flatten)]
    filters: Filters,

    #[command(flatten)]
    seeds: QueryFile,
}

impl Mine {
    pub(super) fn run(self, threads: Option<usize>) -> Result<()> {
        let index = Index::open(&self.index)?;
        self.seeds.check_one_pipe(self.filters.paths())?;
        let source = self.seeds.open()?;
        let seeds = self.seeds.read(&source, &index, None)?;
        let seeds = Vectors::new(&seeds, index.dim())?;
        let id_column = self.filters.column.id_column.as_deref();
        let subset = (!self.rows_from.is_empty())
            .then(|| Subset::new(&index, &self.rows_from, id_column))
            .transpose()?;
        if let Some(path) = &self.output {
            let others = self.filters.paths().chain(subset.iter().flat_map(Subset::paths));
            output::check(path, input::paths(&source).chain(others).chain([&*self.index]))?;
        }
        let (allow, deny) = self.filters.read(&index)?;
        let options = MineOptions::top(self.n).by(self.by).recall(self.recall).threads(threads);
        let options = deny.iter().fold(allow.iter().fold(options, MineOptions::allow), MineOptions::deny);

        // The writer comes first, so that a wrong format is refused before the work.
        let mine = |destination| -> Result<()> {
            let mut writer = match &subset {
                Some(subset) => subset.writer(destination)?,
                None => TableWriter::for_mined(destination, index.has_text_ids())?,
            };
            let mined = watch(|progress| index.mine(seeds, &options.progress(progress)))?;
            match &subset {
                Some(subset) => subset.copy(&mined, &mut writer)?,
                None => write_ids(&index, &mined, &mut writer)?,
            }
            let guarded_cells = writer.guarded_cells();
            interrupt::check()?;
            writer.finish()?;
            output::report_apostrophes(guarded_cells);
            note(format_args!("Mined {} for {} seed(s)", rows(mined.ids().len()), grouped(seeds.len())));
            Ok(())
        };
        match &self.output {
            Some(path) => interrupt::defer(|| mine(Destination::File(path, self.raw_text))),
            None => mine(Destination::Stream(Box::new(io::stdout().lock()))),
        }
    }
}

fn write_ids(index: &Index, mined: &Mined, writer: &mut TableWriter<'_>) -> bbc_io::Result<()> {
    let ids = match index.has_text_ids() {
        true => Ids::Texts(ids::texts(index, mined.ids()).into_iter().map(str::to_owned).collect()),
        false => Ids::Integers(mined.ids().to_vec()),
    };
    writer.write_mined(ids, mined.scores(), mined.seeds())
}

//! `bbc mine`.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use bbc::internal::AnyIndex;
use bbc::{Index, MineBy, MineOptions, Vectors};
use bbc_io::internal::TableWriter;

use crate::ids::{self, Filters, check_one_pipe};
use crate::input::open_queries;
use crate::output::TableOutput;
use crate::subset::Subset;
use crate::terminal::{note, watch};
use crate::text::{grouped, rows};

#[derive(clap::Args)]
pub(super) struct Mine {
    /// The index file
    index: PathBuf,

    /// A vector file or folder, or - for standard input
    #[arg(required_unless_present = "seed_ids")]
    seeds: Option<PathBuf>,

    /// Take the rows with these ids as the seeds; they are not mined themselves
    #[arg(long, value_name = "FILE", conflicts_with = "seeds")]
    seed_ids: Option<PathBuf>,

    /// Vectors to keep away from: a row counts only for seeds that it is nearer to than to all of these
    #[arg(long, value_name = "FILE")]
    avoid: Option<PathBuf>,

    /// Keep away from the rows with these ids
    #[arg(long, value_name = "FILE", conflicts_with = "avoid")]
    avoid_ids: Option<PathBuf>,

    /// Pass over a row whose score with a better one is this or better
    #[arg(long, value_name = "BOUND", allow_negative_numbers = true)]
    distinct: Option<f32>,

    /// The column or array that holds the vectors, if a file has several
    #[arg(long, value_name = "NAME")]
    column: Option<String>,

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

    #[command(flatten)]
    output: TableOutput,

    #[command(flatten)]
    filters: Filters,
}

/// Seeds or negatives.
#[derive(Default)]
struct Examples {
    values: Vec<f32>,
    /// The rows of the index that they are.
    rows: Vec<i64>,
    paths: Vec<PathBuf>,
}

impl Mine {
    pub(super) fn run(self, threads: Option<usize>) -> Result<()> {
        let index = AnyIndex::from(Index::open(&self.index)?);
        let named = [&self.seeds, &self.seed_ids, &self.avoid, &self.avoid_ids].into_iter().flatten();
        check_one_pipe(named.map(PathBuf::as_path).chain(self.filters.paths()))?;
        let seeds = self.read(&index, self.seeds.as_deref(), self.seed_ids.as_deref())?;
        ensure!(!seeds.values.is_empty(), "{}: there are no queries or seeds", seeds.paths[0].display());
        let negatives = self.read(&index, self.avoid.as_deref(), self.avoid_ids.as_deref())?;
        let id_column = self.filters.column.id_column.as_deref();
        let subset = (!self.rows_from.is_empty())
            .then(|| Subset::new(&index, &self.rows_from, id_column))
            .transpose()?;
        let (allow, deny) = self.filters.read(&index, [seeds.rows, negatives.rows].concat())?;
        let options = MineOptions::top(self.n).by(self.by).recall(self.recall).threads(threads);
        let options = options.avoid(Vectors::new(&negatives.values, index.dim())?).distinct(self.distinct);
        let options = deny.iter().fold(allow.iter().fold(options, MineOptions::allow), MineOptions::deny);

        let inputs = seeds.paths.iter().chain(&negatives.paths).chain([&self.index]).map(PathBuf::as_path);
        let inputs = inputs.chain(self.filters.paths()).chain(subset.iter().flat_map(Subset::paths));
        let seeds = Vectors::new(&seeds.values, index.dim())?;
        let count = self.output.write(inputs, |destination| {
            let mut writer = match &subset {
                Some(subset) => subset.writer(destination)?,
                None => TableWriter::for_mined(destination, index.has_text_ids())?,
            };
            let mined = watch(|progress| index.rows()?.mine(seeds, &options.progress(progress)))?;
            match &subset {
                Some(subset) => subset.copy(&mined, &mut writer)?,
                None => writer.write_mined(ids::own(&index, mined.ids()), mined.scores(), mined.seeds())?,
            }
            Ok((writer, mined.ids().len()))
        })?;
        note(format_args!("Mined {} for {} seed(s)", rows(count), grouped(seeds.len())));
        Ok(())
    }

    /// From a file of `vectors`, or of `ids`.
    fn read(&self, index: &AnyIndex, vectors: Option<&Path>, ids: Option<&Path>) -> Result<Examples> {
        if let Some(path) = ids {
            let (rows, values) = self.filters.column.rows_with_vectors(index, path)?;
            return Ok(Examples { values, rows, paths: vec![path.to_owned()] });
        }
        let Some(path) = vectors else { return Ok(Examples::default()) };
        let source = open_queries(path, self.column.as_deref(), index)?;
        let values = if source.count() == 0 { Vec::new() } else { source.load(index, None)?.values };
        Ok(Examples { values, rows: Vec::new(), paths: source.paths().map(Path::to_owned).collect() })
    }
}

//! The rows and queries to measure on: a data folder, or generated vectors.

use std::fs;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use bbc::{BuildOptions, FileSource, Index, Vectors};
use bbc_eval::internal::generate::Generator;
use bbc_io::{ReadOptions, VectorFiles};

use crate::cache::Cache;

/// Rows and dimensions.
const GENERATED: (usize, usize) = (1_000_000, 128);
const QUICK: (usize, usize) = (50_000, 64);
/// Enough for the smallest k to be a fifth of the rows.
pub(crate) const MIN_ROWS: usize = 500;

#[derive(Clone, Debug, Default, clap::Args)]
pub(crate) struct DataOptions {
    /// A folder with base.* and query.*, searched by L2 [default: generated vectors]
    #[arg(long, value_name = "FOLDER")]
    data: Option<PathBuf>,
    /// Use at most 50,000 rows, and time each query once: a check that everything runs
    #[arg(long)]
    quick: bool,
    /// The queries to tune and measure on; slow methods get a quarter [default: 24, or 8 with --quick]
    #[arg(long, value_name = "N")]
    queries: Option<NonZeroUsize>,
}

enum Base {
    Files(FileSource),
    Memory(Vec<f32>),
}

pub(crate) struct Data {
    pub(crate) name: String,
    pub(crate) dim: usize,
    pub(crate) rows: usize,
    pub(crate) queries: Vec<f32>,
    pub(crate) quick: bool,
    pub(crate) cache: Cache,
    base: Base,
}

impl DataOptions {
    pub(crate) fn of_folder(folder: Option<&Path>) -> Self {
        Self { data: folder.map(Path::to_owned), ..Self::default() }
    }

    pub(crate) fn load(&self) -> Result<Data> {
        let queries = self.queries.map_or(if self.quick { 8 } else { 24 }, NonZeroUsize::get);
        match &self.data {
            Some(folder) if self.quick => Data::read(folder, queries, true)?.prefix(QUICK.0),
            Some(folder) => Data::read(folder, queries, false),
            None => Data::generate(queries, self.quick),
        }
    }
}

impl Data {
    fn generate(queries: usize, quick: bool) -> Result<Self> {
        let (rows, dim) = if quick { QUICK } else { GENERATED };
        let mut generator = Generator::new(dim, 0);
        let base = Base::Memory(generator.take(rows)?);
        let queries = generator.take(queries).context("too many queries")?;
        Ok(Self { name: "generated".to_owned(), dim, rows, queries, quick, cache: Cache::temporary()?, base })
    }

    fn read(folder: &Path, queries: usize, quick: bool) -> Result<Self> {
        let (base, query_files) = (open(folder, "base")?, open(folder, "query")?);
        let (dim, rows, place) = (base.dim(), usize::try_from(base.rows())?, folder.display());
        let query_dim = query_files.dim();
        ensure!(query_dim == dim, "{place}: the queries have {query_dim} dimensions, the rows {dim}");
        ensure!(rows >= MIN_ROWS, "{place}: {rows} rows are too few; {MIN_ROWS} are needed");
        ensure!(query_files.rows() > 0, "{place}: there are no queries");
        let stamp = |path: &PathBuf| fs::metadata(path).and_then(|file| Ok((file.len(), file.modified()?)));
        let stamps = base.paths().iter().map(stamp).collect::<Result<Vec<_>, _>>()?;
        Ok(Self {
            name: fs::canonicalize(folder)?.file_name().unwrap_or_default().to_string_lossy().into_owned(),
            dim,
            rows,
            queries: first_rows(&query_files, queries)?,
            quick,
            cache: Cache::new(folder.join("cache"), stamps)?,
            base: Base::Files(FileSource::new(base)),
        })
    }

    /// The first `rows` rows at most, as a data set in memory.
    pub(crate) fn prefix(&self, rows: usize) -> Result<Self> {
        let (rows, dim, quick) = (rows.min(self.rows), self.dim, self.quick);
        let base = Base::Memory(self.values(rows)?);
        let (name, queries, cache) = (self.name.clone(), self.queries.clone(), self.cache.clone());
        Ok(Self { name, dim, rows, queries, quick, cache, base })
    }

    pub(crate) fn values(&self, rows: usize) -> Result<Vec<f32>> {
        match &self.base {
            Base::Files(source) => first_rows(source.files(), rows),
            Base::Memory(values) => Ok(values[..rows * self.dim].to_vec()),
        }
    }

    pub(crate) fn build_index(&self, path: &Path, options: &BuildOptions) -> Result<()> {
        match &self.base {
            Base::Files(source) => {
                Index::build_file(source, path, options).map_err(|error| source.restate(error))?
            }
            Base::Memory(values) => Index::build_file(&Vectors::new(values, self.dim)?, path, options)?,
        };
        Ok(())
    }

    pub(crate) fn query_count(&self) -> usize {
        self.queries.len() / self.dim
    }

    /// How many of the first queries serve where all would take too long.
    pub(crate) fn few_queries(&self) -> usize {
        self.query_count().div_ceil(4)
    }

    pub(crate) fn query(&self, number: usize) -> &[f32] {
        &self.queries[number * self.dim..][..self.dim]
    }
}

/// Opens `STEM.npy`, or else the one file of that stem.
fn open(folder: &Path, stem: &str) -> Result<VectorFiles> {
    let entries = fs::read_dir(folder).with_context(|| format!("cannot read {}", folder.display()))?;
    let mut paths: Vec<PathBuf> = entries.map(|entry| Ok(entry?.path())).collect::<Result<_>>()?;
    paths.retain(|path| path.file_stem().is_some_and(|name| name == stem));
    let is_npy = |path: &&PathBuf| path.extension().is_some_and(|extension| extension == "npy");
    let path = match (paths.iter().find(is_npy), &paths[..]) {
        (Some(path), _) | (None, [path]) => path,
        (None, []) => bail!("{} has no {stem}.npy, nor a {stem} file of another format", folder.display()),
        (None, _) => bail!("{} has several {stem} files: keep one", folder.display()),
    };
    Ok(VectorFiles::open([path], &ReadOptions::new())?)
}

fn first_rows(files: &VectorFiles, rows: usize) -> Result<Vec<f32>> {
    let wanted = rows.saturating_mul(files.dim());
    let (mut chunks, mut values) = (files.chunks(), Vec::new());
    while values.len() < wanted
        && let Some(chunk) = chunks.next_chunk()?
    {
        values.extend_from_slice(chunk.values());
    }
    values.truncate(wanted);
    Ok(values)
}

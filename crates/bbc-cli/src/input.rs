//! The arguments that name vectors and queries, and reading them.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bbc::{FileSource, Index, SearchOptions, VectorSource, Vectors};
use bbc_io::internal::{IdList, IdOptions, Ids};
use bbc_io::{ReadOptions, Role, VectorFiles};

use crate::terminal::note;

/// Rows for an index.
#[derive(clap::Args)]
pub(crate) struct RowFiles {
    /// Vector files or folders, read as one set in natural order (part-2 before part-10)
    #[arg(required = true)]
    vectors: Vec<PathBuf>,

    /// The column or array that holds the vectors, if a file has several
    #[arg(long, value_name = "NAME")]
    column: Option<String>,

    /// The column or array that holds an id for each row, an integer or text
    #[arg(long, value_name = "NAME", conflicts_with = "ids")]
    id_column: Option<String>,

    /// A file with an id for each row
    #[arg(long, value_name = "FILE")]
    ids: Option<PathBuf>,
}

impl RowFiles {
    /// For an index with `text_ids`, ids are text even if they look like integers.
    pub(crate) fn open(&self, text_ids: bool) -> Result<FileSource> {
        let options =
            self.id_column.iter().fold(ReadOptions::new().text_ids(text_ids), ReadOptions::id_column);
        let source = open(&self.vectors, self.column.as_deref(), options)?;
        let Some(path) = &self.ids else { return Ok(source) };
        let list = match text_ids {
            true => IdList::read(path, IdOptions { text: true, ..IdOptions::default() })?,
            false => IdList::read_either(path)?,
        };
        list.notes.iter().for_each(note);
        let source = match list.ids {
            Ids::Integers(ids) => source.with_ids(ids),
            Ids::Texts(ids) => source.with_text_ids(ids),
        };
        source.with_context(|| path.display().to_string())
    }

    pub(crate) fn ids_path(&self) -> Option<&Path> {
        self.ids.as_deref()
    }

    /// Names the file that an error of the engine is about.
    pub(crate) fn blame(&self, source: &FileSource, error: bbc::Error) -> anyhow::Error {
        if !matches!(error, bbc::Error::DuplicateId { .. } | bbc::Error::DuplicateTextId { .. }) {
            return source.restate(error).into();
        }
        let holder = match (&self.ids, &self.vectors[..]) {
            (Some(path), _) | (None, [path]) => path.display().to_string(),
            _ => format!("{} and the other vector files", self.vectors[0].display()),
        };
        anyhow::Error::from(error).context(holder)
    }
}

/// Queries for an index.
#[derive(clap::Args)]
pub(crate) struct QueryFile {
    /// A vector file or folder, or - for standard input
    queries: PathBuf,

    /// The column or array that holds the queries, if the file has several
    #[arg(long, value_name = "NAME")]
    column: Option<String>,
}

impl QueryFile {
    /// Refuses `others` that would read standard input again, and find it empty.
    pub(crate) fn check_one_pipe<'a>(&'a self, others: impl Iterator<Item = &'a Path>) -> Result<()> {
        let paths = others.chain([self.queries.as_path()]);
        let readers =
            paths.filter(|path| ["-", "/dev/stdin", "/dev/fd/0"].map(Path::new).contains(path)).count();
        ensure!(readers < 2, "only one file can come from standard input");
        Ok(())
    }

    pub(crate) fn open(&self) -> Result<FileSource> {
        open(
            std::slice::from_ref(&self.queries),
            self.column.as_deref(),
            ReadOptions::new().role(Role::Queries),
        )
    }

    /// The values of the first `limit` queries of `source`: at least one, and all fit for `index`.
    pub(crate) fn read(&self, source: &FileSource, index: &Index, limit: Option<usize>) -> Result<Vec<f32>> {
        let mut values = Vec::new();
        let limit = source.files().rows().min(limit.map_or(u64::MAX, |limit| limit as u64));
        ensure!(limit > 0, "{}: there are no queries or seeds", self.queries.display());
        let reserved = values.try_reserve_exact((limit as usize).saturating_mul(source.dim()));
        reserved.with_context(|| self.queries.display().to_string())?;
        check_queries(source, index, limit, |queries| values.extend_from_slice(queries.values()))?;
        Ok(values)
    }
}

/// Has the engine check the first `limit` queries, by a search for no rows, and passes them to `keep`.
pub(crate) fn check_queries(
    source: &FileSource,
    index: &Index,
    limit: u64,
    mut keep: impl FnMut(Vectors<'_>),
) -> bbc::Result<()> {
    source.for_first_rows(limit, |first_row, queries| {
        let searched = index.search_ids_batch(queries, &SearchOptions::top(0).threads(1));
        searched.map(|_| keep(queries)).map_err(|error| source.restate_from(first_row, error))
    })
}

pub(crate) fn paths(source: &FileSource) -> impl Iterator<Item = &Path> {
    source.files().paths().iter().map(PathBuf::as_path)
}

fn open(paths: &[PathBuf], column: Option<&str>, options: ReadOptions) -> Result<FileSource> {
    let files = VectorFiles::open(paths, &column.into_iter().fold(options, ReadOptions::column))?;
    files.notes().iter().for_each(note);
    Ok(FileSource::new(files))
}

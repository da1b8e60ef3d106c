//! The arguments that name vectors and queries, and reading them.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use bbc::FileSource;
use bbc::internal::AnyIndex;
use bbc_io::internal::{IdList, IdOptions, Ids};
use bbc_io::{ReadOptions, Role, VectorFiles};
use bbc_storage::internal::folder_of;

use crate::ids::check_one_pipe;
use crate::queries::Queries;
use crate::terminal::{note, while_waiting};

/// Rows for an index.
#[derive(clap::Args)]
pub(crate) struct RowFiles {
    /// Vector files or folders, read as one set in natural order (part-2 before part-10), or - for standard input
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
    /// A pipe is copied beside the `index`. For one with `text_ids`, ids are text even if they look like integers.
    pub(crate) fn open(&self, index: &Path, text_ids: bool, documents: bool) -> Result<FileSource> {
        check_one_pipe(self.vectors.iter().chain(&self.ids).map(PathBuf::as_path))?;
        let options =
            ReadOptions::new().text_ids(text_ids).documents(documents).pipe_folder(folder_of(index)?);
        let options = self.id_column.iter().fold(options, ReadOptions::id_column);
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

    pub(crate) fn has_ids(&self) -> bool {
        self.ids.is_some() || self.id_column.is_some()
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
    pub(crate) fn path(&self) -> &Path {
        &self.queries
    }

    pub(crate) fn open<'a>(&'a self, index: &AnyIndex) -> Result<Queries<'a>> {
        open_queries(&self.queries, self.column.as_deref(), index)
    }
}

pub(crate) fn open_queries<'a>(
    path: &'a Path,
    column: Option<&str>,
    index: &AnyIndex,
) -> Result<Queries<'a>> {
    let options = ReadOptions::new().role(Role::Queries).documents(index.documents().is_some());
    Ok(Queries::new(path, open(&[path.to_owned()], column, options)?, index))
}

pub(crate) fn paths(source: &FileSource) -> impl Iterator<Item = &Path> {
    source.files().paths().iter().map(PathBuf::as_path)
}

fn open(paths: &[PathBuf], column: Option<&str>, options: ReadOptions) -> Result<FileSource> {
    let files = while_waiting("reading", || {
        VectorFiles::open(paths, &column.into_iter().fold(options, ReadOptions::column))
    })?;
    files.notes().iter().for_each(note);
    Ok(FileSource::new(files))
}

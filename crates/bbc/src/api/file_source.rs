//! Vector files as the source of a build.

use std::path::{Path, PathBuf};

use bbc_io::{Chunk, MetricHint, ReadOptions, VectorFiles};

use super::choices::Metric;
use super::documents::{DocumentSource, Documents};
use super::error::{Error, Result};
use super::vectors::{VectorSource, Vectors, check_id_count};

/// Vector files that an index can be built from, without holding them in memory. Needs the feature `files`.
///
/// ```
/// use bbc::{BuildOptions, FileSource, Index};
///
/// # fn main() -> Result<(), bbc::Error> {
/// # let folder = tempfile::tempdir()?;
/// # let (rows, output) = (folder.path().join("rows.csv"), folder.path().join("rows.bbc"));
/// std::fs::write(&rows, "0.5,1.5\n2.5,3.5\n")?;
/// let source = FileSource::open([&rows])?.with_ids(vec![70, 80])?;
/// let index = Index::build_file(&source, &output, &BuildOptions::new())?;
/// assert_eq!(index.get(&[80])?, [2.5, 3.5]);
/// # Ok(())
/// # }
/// ```
///
/// A failure to read the files comes back as [`Error::Source`], holding a [`bbc_io::Error`].
#[derive(Debug)]
pub struct FileSource {
    files: VectorFiles,
    ids: Option<Vec<i64>>,
    text_ids: Option<Vec<String>>,
}

impl FileSource {
    /// Opens files or folders as one set of rows, in any format that `bbc-io` reads.
    ///
    /// # Errors
    /// If a file cannot be read, or it is not clear which of its columns holds the vectors.
    pub fn open<P: AsRef<Path>>(paths: impl IntoIterator<Item = P>) -> Result<Self> {
        Ok(Self::new(VectorFiles::open(paths, &ReadOptions::new())?))
    }

    /// The rows of `files`, with the ids of their id column if they have one. This is the way to
    /// choose columns, through [`ReadOptions`].
    pub fn new(files: VectorFiles) -> Self {
        Self { files, ids: None, text_ids: None }
    }

    /// Gives each row an id from outside the files.
    ///
    /// # Errors
    /// If there is not exactly one id for each row, or the files have an id column.
    pub fn with_ids(self, ids: Vec<i64>) -> Result<Self> {
        self.check_ids(ids.len()).map(|()| Self { ids: Some(ids), text_ids: None, ..self })
    }

    /// [`with_ids`](Self::with_ids) for text ids.
    ///
    /// # Errors
    /// As [`with_ids`](Self::with_ids).
    pub fn with_text_ids(self, ids: Vec<String>) -> Result<Self> {
        self.check_ids(ids.len()).map(|()| Self { ids: None, text_ids: Some(ids), ..self })
    }

    fn check_ids(&self, count: usize) -> Result<()> {
        if self.files.has_ids() || self.files.has_text_ids() {
            return Err(Error::invalid("give either ids or an id column, not both"));
        }
        check_id_count(count, self.files.rows())
    }

    /// The files, which know their number of rows and what the reader guessed.
    pub fn files(&self) -> &VectorFiles {
        &self.files
    }

    /// The metric that the files name, as ann-benchmarks files do.
    pub fn metric_hint(&self) -> Option<Metric> {
        match self.files.metric_hint()? {
            MetricHint::L2 => Some(Metric::L2),
            MetricHint::InnerProduct => Some(Metric::InnerProduct),
            MetricHint::Cosine => Some(Metric::Cosine),
            _ => None,
        }
    }

    /// Turns a build's complaint about these vectors into an [`Error::InvalidArgument`] that names
    /// the file, and a bad row by its number in that file. Other errors pass unchanged.
    pub fn restate(&self, error: Error) -> Error {
        self.restate_from(0, error)
    }

    /// For an error whose rows count from `first_row` of the set. Outside the compatibility promise.
    #[doc(hidden)]
    pub fn restate_from(&self, first_row: u64, mut error: Error) -> Error {
        let path = match &mut error {
            Error::BadValue { row, .. } => self.files.locate(first_row + *row).map(|(path, file_row)| {
                *row = file_row;
                path
            }),
            Error::DimensionMismatch { .. } | Error::UnsupportedDimension { .. } => {
                self.files.paths().first().map(PathBuf::as_path)
            }
            _ => None,
        };
        match path {
            Some(path) => Error::InvalidArgument(format!("{}: {error}", path.display())),
            None => error,
        }
    }

    /// Passes the first `limit` rows to `visit` in chunks, each with the number of its first row.
    /// Outside the compatibility promise.
    #[doc(hidden)]
    pub fn for_first_rows(
        &self,
        limit: u64,
        mut visit: impl FnMut(u64, Vectors<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut chunks = self.files.chunks();
        let mut left = limit;
        while left > 0
            && let Some(chunk) = chunks.next_chunk()?
        {
            let rows = left.min(chunk.rows() as u64) as usize;
            let (ids, texts) = self.ids_of(&chunk, rows);
            let vectors = Vectors::new(&chunk.values()[..rows * self.dim()], self.dim())?;
            let vectors = ids.map_or(Ok(vectors), |ids| vectors.with_ids(ids))?;
            visit(chunk.first_row(), texts.as_ref().map_or(Ok(vectors), |ids| vectors.with_text_ids(ids))?)?;
            left -= rows as u64;
        }
        Ok(())
    }

    /// The files as the source of a [`DocumentIndex`](crate::DocumentIndex). A document is a row with a list of vectors, which
    /// needs [`ReadOptions::documents`], or all the rows that have one id.
    pub fn documents(&self) -> impl DocumentSource + Sync + '_ {
        FileDocuments(self)
    }

    /// Those of a chunk's first so many rows.
    fn ids_of<'a>(&'a self, chunk: &Chunk<'a>, rows: usize) -> (Option<&'a [i64]>, Option<Vec<&'a str>>) {
        let first = chunk.first_row() as usize;
        let ids = self.ids.as_ref().map(|ids| &ids[first..]).or(chunk.ids());
        let texts = self.text_ids.as_ref().map(|ids| &ids[first..]).or(chunk.text_ids());
        (ids.map(|ids| &ids[..rows]), texts.map(|ids| ids[..rows].iter().map(String::as_str).collect()))
    }
}

struct FileDocuments<'a>(&'a FileSource);

impl DocumentSource for FileDocuments<'_> {
    fn dim(&self) -> usize {
        self.0.files.dim()
    }

    fn for_each_chunk(&self, visit: &mut dyn FnMut(Documents<'_>) -> Result<()>) -> Result<()> {
        let mut chunks = self.0.files.chunks();
        while let Some(chunk) = chunks.next_chunk()? {
            let ((ids, texts), ones) = (self.0.ids_of(&chunk, chunk.rows()), vec![1; chunk.rows()]);
            let documents = Documents::new(chunk.values(), self.dim(), chunk.lengths().unwrap_or(&ones))?;
            let documents = ids.map_or(Ok(documents), |ids| documents.with_ids(ids))?;
            visit(texts.as_ref().map_or(Ok(documents), |ids| documents.with_text_ids(ids))?)?;
        }
        Ok(())
    }

    fn has_parts(&self) -> bool {
        !self.0.files.has_whole_documents()
    }
}

impl VectorSource for FileSource {
    fn dim(&self) -> usize {
        self.files.dim()
    }

    fn for_each_chunk(&self, visit: &mut dyn FnMut(Vectors<'_>) -> Result<()>) -> Result<()> {
        self.for_first_rows(u64::MAX, |_, vectors| visit(vectors))
    }
}

impl From<bbc_io::Error> for Error {
    fn from(error: bbc_io::Error) -> Self {
        Self::Source(Box::new(error))
    }
}

//! Result files.

#[cfg(feature = "hdf5")]
mod ann_benchmarks;
mod arrays;
mod parquet;
mod staged;
mod text;

use std::fmt;
use std::io::Write;
use std::path::Path;

#[cfg(feature = "hdf5")]
pub use self::ann_benchmarks::AnnBenchmark;
use self::staged::StagedFile;
use crate::{Error, Result};

/// What a result holds for each neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ResultColumns {
    /// Only its id.
    Ids,
    /// Its id and its score. `.npy` and `.ivecs` keep only the id.
    IdsAndScores,
}

/// One output format. `scores` is empty in a result without them.
trait Sink {
    fn write(&mut self, query: u64, ids: &[i64], scores: &[f32]) -> Result<()>;
    fn finish(self: Box<Self>) -> Result<()>;
}

/// Writes search results, one query at a time.
///
/// A file appears under its name only when [`finish`](Self::finish) succeeds. Dropping the writer before that
/// leaves nothing behind, and an older file of that name untouched.
pub struct ResultWriter<'a> {
    /// Gone after a failed write, so that a result with a hole cannot be finished.
    sink: Option<Box<dyn Sink + 'a>>,
    file: Option<StagedFile>,
    columns: ResultColumns,
    queries: u64,
}

impl<'a> ResultWriter<'a> {
    /// Starts a file in the format that its extension names.
    ///
    /// | Extension | Contents |
    /// | --- | --- |
    /// | `.npy`, `.ivecs` | The ids, a row for each query |
    /// | `.npz` | The matrices `ids` and `scores` |
    /// | `.parquet`, `.csv`, `.tsv` | The columns `query`, `rank`, `id` and `score`, counted from 0 |
    pub fn create(path: impl AsRef<Path>, columns: ResultColumns) -> Result<Self> {
        let path = path.as_ref();
        let (sink, file) = Self::start(path, columns).map_err(|error| error.in_file(path))?;
        Ok(Self { sink: Some(sink), file: Some(file), columns, queries: 0 })
    }

    fn start(path: &Path, columns: ResultColumns) -> Result<(Box<dyn Sink>, StagedFile)> {
        let extension = path.extension().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
        let start: fn(&StagedFile, ResultColumns) -> Result<Box<dyn Sink>> = match extension.as_str() {
            "npy" => |file, _| Ok(Box::new(arrays::Npy::new(file.handle()?)?)),
            "npz" => |file, columns| Ok(Box::new(arrays::Npz::new(file, columns)?)),
            "ivecs" => |file, _| Ok(Box::new(arrays::Ivecs::new(file.handle()?))),
            "parquet" => |file, columns| Ok(Box::new(parquet::Parquet::new(file.handle()?, columns)?)),
            "csv" => |file, columns| Ok(Box::new(text::Delimited::new(file.handle()?, b',', columns))),
            "tsv" => |file, columns| Ok(Box::new(text::Delimited::new(file.handle()?, b'\t', columns))),
            _ => {
                return Err(Error::usage(
                    "unknown output format; use .npy, .npz, .ivecs, .parquet, .csv or .tsv",
                ));
            }
        };
        let file = StagedFile::new(path)?;
        Ok((start(&file, columns)?, file))
    }

    /// Starts TSV on any stream, such as standard output. The stream needs no buffer of its own.
    pub fn tsv(stream: impl Write + 'a, columns: ResultColumns) -> Self {
        let sink = Box::new(text::Delimited::new(stream, b'\t', columns));
        Self { sink: Some(sink), file: None, columns, queries: 0 }
    }

    /// Appends the next query's neighbours, with `scores` exactly if the columns include them.
    ///
    /// `.npy` and `.npz` need the same number of neighbours for every query, and `.ivecs` needs ids that fit
    /// 32 bits. After an error, every later call fails too.
    pub fn write_query(&mut self, ids: &[i64], scores: Option<&[f32]>) -> Result<()> {
        let written = self.take_sink().and_then(|mut sink| {
            if scores.map(<[f32]>::len) != (self.columns == ResultColumns::IdsAndScores).then_some(ids.len())
            {
                return Err(Error::usage("the scores do not match the ids, or the columns of the result"));
            }
            sink.write(self.queries, ids, scores.unwrap_or_default())?;
            Ok(sink)
        });
        self.sink = Some(written.map_err(|error| self.name_file(error))?);
        self.queries += 1;
        Ok(())
    }

    /// Completes the output, and gives a file its name.
    pub fn finish(mut self) -> Result<()> {
        self.take_sink().and_then(|sink| sink.finish()).map_err(|error| self.name_file(error))?;
        self.file.map_or(Ok(()), StagedFile::commit)
    }

    fn take_sink(&mut self) -> Result<Box<dyn Sink + 'a>> {
        self.sink.take().ok_or_else(|| Error::usage("an earlier write failed"))
    }

    fn name_file(&self, error: Error) -> Error {
        match &self.file {
            Some(file) => error.in_file(file.destination()),
            None => error,
        }
    }
}

impl fmt::Debug for ResultWriter<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = self.file.as_ref().map(StagedFile::destination);
        out.debug_struct("ResultWriter")
            .field("path", &path)
            .field("queries", &self.queries)
            .finish_non_exhaustive()
    }
}

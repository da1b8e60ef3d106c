//! Result files. Whatever is written becomes Arrow columns first, and each format takes those.

#[cfg(feature = "hdf5")]
mod ann_benchmarks;
mod arrays;
mod columnar;
mod results;
mod text;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow_array::{ArrayRef, Float32Array, Int64Array, LargeStringArray, RecordBatch};
use arrow_schema::{Field, Schema, SchemaRef};
use bbc_storage::internal::Replacement;

#[cfg(feature = "hdf5")]
pub use self::ann_benchmarks::AnnBenchmark;
use self::arrays::{Arrays, Shape};
pub use self::results::{ResultColumns, ResultWriter};
use crate::ids::Ids;
use crate::{Error, Result};

/// One output format.
trait Sink {
    fn write(&mut self, batch: RecordBatch) -> Result<()>;
    fn finish(self: Box<Self>) -> Result<()>;

    /// The cells that were given an apostrophe.
    fn guarded_cells(&self) -> u64 {
        0
    }
}

/// Where a table goes.
pub enum Destination<'a> {
    /// A file in the format that its extension names. The flag keeps apostrophes out of CSV and TSV.
    File(&'a Path, bool),
    /// TSV with exact text.
    Stream(Box<dyn Write + 'a>),
}

/// Writes a table whole or not at all.
pub struct TableWriter<'a> {
    /// Gone after a failed write, so that a table with a hole cannot be finished.
    sink: Option<Box<dyn Sink + 'a>>,
    file: Option<(PathBuf, Replacement)>,
    schema: SchemaRef,
}

impl<'a> TableWriter<'a> {
    /// Only a table with a `shape` can go to the formats that hold arrays.
    pub(crate) fn new(destination: Destination<'a>, schema: SchemaRef, shape: Option<Shape>) -> Result<Self> {
        match destination {
            Destination::File(path, raw_text) => Self::create(path, raw_text, schema, shape),
            Destination::Stream(stream) => {
                text::check_types(&schema)?;
                Ok(Self::tsv(stream, schema))
            }
        }
    }

    fn tsv(stream: impl Write + 'a, schema: SchemaRef) -> Self {
        Self { sink: Some(Box::new(text::Delimited::new(stream, b'\t', &schema, false))), file: None, schema }
    }

    fn create(path: &Path, raw_text: bool, schema: SchemaRef, shape: Option<Shape>) -> Result<Self> {
        let start = || -> Result<_> {
            let replacement = Replacement::new(path)?;
            let file = replacement.file().try_clone()?;
            let extension = path.extension().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
            let sink: Box<dyn Sink> = match (extension.as_str(), shape) {
                ("npy" | "npz" | "ivecs", Some(shape)) => {
                    Box::new(Arrays::new(file, (path, &extension), &schema, shape)?)
                }
                ("parquet", _) => columnar::parquet(file, &schema)?,
                ("arrow" | "feather", _) => columnar::ipc(file, &schema)?,
                ("csv" | "tsv", _) => {
                    text::check_types(&schema)?;
                    Box::new(text::Delimited::new(
                        file,
                        if extension == "csv" { b',' } else { b'\t' },
                        &schema,
                        !raw_text,
                    ))
                }
                _ => {
                    let arrays = if shape.is_some() { ".npy, .npz, .ivecs, " } else { "" };
                    return Err(Error::usage(format!(
                        "unknown output format; use {arrays}.parquet, .arrow, .csv or .tsv"
                    )));
                }
            };
            Ok((sink, replacement))
        };
        let (sink, replacement) = start().map_err(|error| error.in_file(path))?;
        Ok(Self { sink: Some(sink), file: Some((path.to_owned(), replacement)), schema })
    }

    /// Starts a table of `id`, `score` and `seed`.
    pub fn for_mined(destination: Destination<'a>, text_ids: bool) -> Result<Self> {
        Self::new(destination, schema_of(&["id", "score", "seed"], text_ids), Some(Shape::Flat))
    }

    /// Appends rows to such a table.
    pub fn write_mined(&mut self, ids: Ids, scores: &[f32], seeds: &[usize]) -> Result<()> {
        let seeds = Int64Array::from_iter_values(seeds.iter().map(|&seed| seed as i64));
        self.write(vec![array_of(ids), Arc::new(Float32Array::from(scores.to_vec())), Arc::new(seeds)])
    }

    /// Starts a table of `id`, `original` and `score`.
    pub fn for_duplicates(destination: Destination<'a>, text_ids: bool) -> Result<Self> {
        Self::new(destination, schema_of(&["id", "original", "score"], text_ids), Some(Shape::Flat))
    }

    /// Appends rows to such a table.
    pub fn write_duplicates(&mut self, ids: Ids, originals: Ids, scores: &[f32]) -> Result<()> {
        self.write(vec![array_of(ids), array_of(originals), Arc::new(Float32Array::from(scores.to_vec()))])
    }

    pub(crate) fn write(&mut self, columns: Vec<ArrayRef>) -> Result<()> {
        let written = self.take_sink().and_then(|mut sink| {
            let misfit = |_| {
                Error::usage(
                    "the scores do not match the ids, or those do not match the columns of the result",
                )
            };
            sink.write(RecordBatch::try_new(self.schema.clone(), columns).map_err(misfit)?).map(|()| sink)
        });
        self.sink = Some(written.map_err(|error| self.name_file(error))?);
        Ok(())
    }

    /// The text cells so far that were given an apostrophe, so that no spreadsheet runs them.
    pub fn guarded_cells(&self) -> u64 {
        self.sink.as_ref().map_or(0, |sink| sink.guarded_cells())
    }

    /// Completes the output, and gives a file its name.
    pub fn finish(mut self) -> Result<()> {
        self.take_sink().and_then(|sink| sink.finish()).map_err(|error| self.name_file(error))?;
        let Some((path, replacement)) = self.file else { return Ok(()) };
        replacement.commit(|| Ok(())).map(drop).map_err(|error: Error| error.in_file(&path))
    }

    fn take_sink(&mut self) -> Result<Box<dyn Sink + 'a>> {
        self.sink.take().ok_or_else(|| Error::usage("an earlier write failed"))
    }

    fn name_file(&self, error: Error) -> Error {
        self.file.iter().fold(error, |error, (path, _)| error.in_file(path))
    }
}

fn array_of(ids: Ids) -> ArrayRef {
    match ids {
        Ids::Integers(ids) => Arc::new(Int64Array::from(ids)),
        Ids::Texts(ids) => Arc::new(LargeStringArray::from(ids)),
    }
}

fn schema_of(names: &[&str], text_ids: bool) -> SchemaRef {
    use arrow_schema::DataType::{Float32, Int64, LargeUtf8};
    let field = |&name: &&str| match name {
        "id" | "original" if text_ids => Field::new(name, LargeUtf8, false),
        "score" => Field::new(name, Float32, false),
        _ => Field::new(name, Int64, false),
    };
    Arc::new(Schema::new(names.iter().map(field).collect::<Vec<_>>()))
}

//! Several files as one set of vectors.

use std::path::{Path, PathBuf};
use std::time::SystemTime;
use std::{fmt, fs, io};

use crate::listing::{list_files, natural_order};
use crate::source::{RowReader, Source};
use crate::{Error, MetricHint, ReadOptions, Result, format};

/// The most values in a chunk: 4 MB of them.
const CHUNK_VALUES: usize = 1 << 20;

/// A file's size and time of last change. Passes that saw different contents would corrupt what is built from them.
type Stamp = (u64, Option<SystemTime>);

fn stamp(path: &Path) -> Result<Stamp> {
    let metadata = fs::metadata(path)?;
    Ok((metadata.len(), metadata.modified().ok()))
}

/// A set of vectors in one or more files, which can be read from the start any number of times.
///
/// NaN and infinite values are passed on as they are. A finite value too large for `f32` is an error.
pub struct VectorFiles {
    paths: Vec<PathBuf>,
    sources: Vec<Source>,
    stamps: Vec<Stamp>,
    dim: usize,
    rows: u64,
    has_ids: bool,
    notes: Vec<String>,
}

impl VectorFiles {
    /// Opens files and folders as one set, in natural order (`part-2` before `part-10`). This reads the headers of
    /// binary files, and the whole of text files.
    ///
    /// A folder stands for the vector files in it and below it, less names that start with `_` or `.`.
    ///
    /// # Errors
    /// If a file is unreadable, damaged, ambiguous or given twice, the files disagree in dimension, or a folder
    /// mixes formats, or base vectors and queries.
    pub fn open<P: AsRef<Path>>(paths: impl IntoIterator<Item = P>, options: &ReadOptions) -> Result<Self> {
        let given: Vec<P> = paths.into_iter().collect();
        let paths = list_files(&given)?;
        let mut notes = Vec::new();
        if !given.is_sorted_by(|a, b| natural_order(a.as_ref(), b.as_ref()).is_le()) {
            notes.push(format!("reading the files in natural order, from {}", paths[0].display()));
        }
        let mut sources: Vec<Source> = Vec::new();
        let mut stamps = Vec::new();
        let mut first_dim = None;
        let mut first_names = None;
        let mut rows = 0_u64;
        for path in &paths {
            stamps.push(stamp(path).map_err(|error| error.in_file(path))?);
            let mut source = format::open_vectors(path, options).map_err(|error| error.in_file(path))?;
            if let Some(dim) = source.dim {
                let (expected, first) = *first_dim.get_or_insert((dim, path));
                if dim != expected {
                    let cause = format!("has {dim} dimensions, but {} has {expected}", first.display());
                    return Err(Error::usage(cause).in_file(path));
                }
            }
            if let Some(names) = source.coordinates.take() {
                let (expected, first) = first_names.get_or_insert_with(|| (names.clone(), path));
                if names != *expected {
                    let cause =
                        format!("its columns differ in name or order from those of {}", first.display());
                    return Err(Error::usage(cause).in_file(path));
                }
            }
            if sources.last().is_none_or(|previous| previous.notes != source.notes) {
                notes.extend(source.notes.iter().map(|note| format!("{}: {note}", path.display())));
            }
            rows = rows.saturating_add(source.rows);
            sources.push(source);
        }
        let (dim, _) = first_dim.ok_or_else(|| Error::format("holds no vectors").in_file(&paths[0]))?;
        Ok(Self { paths, sources, stamps, dim, rows, has_ids: options.id_column.is_some(), notes })
    }

    /// The number of values in each vector, from 1 to 65,536.
    pub fn dim(&self) -> usize {
        self.dim
    }

    /// The number of vectors in all the files.
    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// Whether chunks carry ids, which they do if the options name an id column.
    pub fn has_ids(&self) -> bool {
        self.has_ids
    }

    /// The metric that the files name, as ann-benchmarks files do, if they all name the same.
    pub fn metric_hint(&self) -> Option<MetricHint> {
        let first = self.sources[0].metric;
        first.filter(|_| self.sources.iter().all(|source| source.metric == first))
    }

    /// Choices that the user should hear of, one line each, such as which columns of a CSV file were taken.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// The files, in the order in which they are read.
    pub fn paths(&self) -> &[PathBuf] {
        &self.paths
    }

    /// The file that holds a row of the set, and the row's number in that file.
    pub fn locate(&self, mut row: u64) -> Option<(&Path, u64)> {
        for (path, source) in self.paths.iter().zip(&self.sources) {
            if row < source.rows {
                return Some((path, row));
            }
            row -= source.rows;
        }
        None
    }

    /// Starts a pass over all the rows.
    pub fn chunks(&self) -> Chunks<'_> {
        Chunks { cursor: Cursor::new(self), values: Vec::new(), ids: Vec::new() }
    }

    /// Reads all the rows into memory.
    pub fn read_all(&self) -> Result<LoadedVectors> {
        let too_large = || {
            let cause = format!("{} rows of {} values do not fit in memory", self.rows, self.dim);
            Error::from(io::Error::new(io::ErrorKind::OutOfMemory, cause)).in_file(&self.paths[0])
        };
        let rows = usize::try_from(self.rows).map_err(|_| too_large())?;
        let mut values = bytemuck::try_zeroed_vec(rows.saturating_mul(self.dim)).map_err(|()| too_large())?;
        let mut ids = bytemuck::try_zeroed_vec(self.id_count(rows)).map_err(|()| too_large())?;
        let mut cursor = Cursor::new(self);
        while let Some(count) = cursor.next_count() {
            let row = cursor.set_row as usize;
            let values = &mut values[row * self.dim..][..count * self.dim];
            cursor.read(values, &mut ids[self.id_count(row)..][..self.id_count(count)])?;
        }
        Ok(LoadedVectors { dim: self.dim, values, ids: self.has_ids.then_some(ids) })
    }

    fn reader(&self, file: usize) -> Result<Box<dyn RowReader>> {
        if stamp(&self.paths[file])? != self.stamps[file] {
            return Err(Error::changed());
        }
        (self.sources[file].open)()
    }

    fn id_count(&self, rows: usize) -> usize {
        if self.has_ids { rows } else { 0 }
    }
}

impl fmt::Debug for VectorFiles {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = out.debug_struct("VectorFiles");
        fields.field("paths", &self.paths).field("rows", &self.rows).field("dim", &self.dim);
        fields.finish_non_exhaustive()
    }
}

/// A position in a set, with the reader of the file there.
struct Cursor<'a> {
    files: &'a VectorFiles,
    file: usize,
    file_row: u64,
    set_row: u64,
    reader: Option<Box<dyn RowReader>>,
}

impl<'a> Cursor<'a> {
    fn new(files: &'a VectorFiles) -> Self {
        Self { files, file: 0, file_row: 0, set_row: 0, reader: None }
    }

    /// Moves past finished files, and gives the number of rows in the next chunk.
    fn next_count(&mut self) -> Option<usize> {
        loop {
            let left = self.files.sources.get(self.file)?.rows - self.file_row;
            if left > 0 {
                return Some(left.min((CHUNK_VALUES / self.files.dim) as u64) as usize);
            }
            (self.file, self.file_row, self.reader) = (self.file + 1, 0, None);
        }
    }

    fn read(&mut self, values: &mut [f32], ids: &mut [i64]) -> Result<()> {
        let reader = self.reader.take().map_or_else(|| self.files.reader(self.file), Ok);
        match reader.and_then(|mut reader| reader.fill(values, ids).map(|()| reader)) {
            Ok(reader) => {
                let rows = (values.len() / self.files.dim) as u64;
                self.reader = Some(reader);
                self.file_row += rows;
                self.set_row += rows;
                Ok(())
            }
            Err(error) => {
                let error = error.after_rows(self.file_row).in_file(&self.files.paths[self.file]);
                self.file = self.files.sources.len();
                Err(error)
            }
        }
    }
}

/// One pass over a [`VectorFiles`], through a buffer of a few megabytes that every chunk reuses.
pub struct Chunks<'a> {
    cursor: Cursor<'a>,
    values: Vec<f32>,
    ids: Vec<i64>,
}

impl Chunks<'_> {
    /// The next rows, at least one, or `None` after the last. An error ends the pass.
    pub fn next_chunk(&mut self) -> Result<Option<Chunk<'_>>> {
        let Some(rows) = self.cursor.next_count() else { return Ok(None) };
        let (files, first_row) = (self.cursor.files, self.cursor.set_row);
        self.values.resize(rows * files.dim, 0.0);
        self.ids.resize(files.id_count(rows), 0);
        self.cursor.read(&mut self.values, &mut self.ids)?;
        Ok(Some(Chunk { first_row, rows, values: &self.values, ids: files.has_ids.then_some(&self.ids) }))
    }
}

impl fmt::Debug for Chunks<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Chunks").field("next_row", &self.cursor.set_row).finish_non_exhaustive()
    }
}

/// Consecutive rows of one file.
#[derive(Clone, Copy, Debug)]
pub struct Chunk<'a> {
    first_row: u64,
    rows: usize,
    values: &'a [f32],
    ids: Option<&'a [i64]>,
}

impl<'a> Chunk<'a> {
    /// The number of the first row, counted across the whole set.
    pub fn first_row(&self) -> u64 {
        self.first_row
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The vectors, one after another.
    pub fn values(&self) -> &'a [f32] {
        self.values
    }

    /// One id for each row, if the set has ids.
    pub fn ids(&self) -> Option<&'a [i64]> {
        self.ids
    }
}

/// A whole set of vectors in memory.
#[derive(Clone, Debug, PartialEq)]
pub struct LoadedVectors {
    dim: usize,
    values: Vec<f32>,
    ids: Option<Vec<i64>>,
}

impl LoadedVectors {
    /// The number of values in each vector.
    pub fn dim(&self) -> usize {
        self.dim
    }

    /// The number of vectors.
    pub fn rows(&self) -> usize {
        self.values.len() / self.dim
    }

    /// The vectors, one after another.
    pub fn values(&self) -> &[f32] {
        &self.values
    }

    /// One id for each row, if the set has ids.
    pub fn ids(&self) -> Option<&[i64]> {
        self.ids.as_deref()
    }

    /// The values and the ids, without a copy.
    pub fn into_parts(self) -> (Vec<f32>, Option<Vec<i64>>) {
        (self.values, self.ids)
    }
}

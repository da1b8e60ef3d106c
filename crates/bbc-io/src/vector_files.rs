//! Several files as one set of vectors.

use std::fmt;
use std::path::{Path, PathBuf};

use crate::choose::{Choice, choose};
use crate::ids::Ids;
use crate::input::Input;
use crate::listing::list_files;
use crate::source::Source;
use crate::table::{Reader, Subject, Table};
use crate::{Error, MetricHint, ReadOptions, Result, Role, format};

/// The most values in a chunk: 4 MB of them.
const CHUNK_VALUES: usize = 1 << 20;

/// A set of vectors in one or more files, which can be read from the start any number of times.
///
/// NaN and infinite values are passed on as they are. A finite value too large for `f32` is an error.
pub struct VectorFiles {
    paths: Vec<PathBuf>,
    sources: Vec<Source>,
    dim: usize,
    rows: u64,
    has_ids: bool,
    has_text_ids: bool,
    documents: bool,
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
        let (paths, notes) = list_files(paths)?;
        let input = |path: &Path| match options.pipe_folder.as_deref() {
            None if options.role != Role::Queries => Input::file(path),
            folder => Input::or_pipe(path, folder),
        };
        Self::of(paths, notes, options, |path| format::open(&input(path)?, Subject::Vectors(options)))
    }

    pub(crate) fn of(
        paths: Vec<PathBuf>,
        mut notes: Vec<String>,
        options: &ReadOptions,
        open: impl Fn(&Path) -> Result<Table>,
    ) -> Result<Self> {
        let (mut sources, mut first) = (Vec::<Source>::new(), None);
        for path in &paths {
            let model = first.map(|index: usize| (&sources[index], paths[index].as_path()));
            let source = open(path).and_then(|table| source_like(model, table, options));
            let source = source.map_err(|error| error.in_file(path))?;
            let notes_of = |source: &Source| [&source.table.notes, source.choice.note.as_slice()].concat();
            if sources.last().is_none_or(|previous| notes_of(previous) != notes_of(&source)) {
                notes.extend(notes_of(&source).iter().map(|note| format!("{}: {note}", path.display())));
            }
            first = first.or(source.dim.map(|_| sources.len()));
            sources.push(source);
        }
        let dim = sources.iter().find_map(|source| source.dim);
        let dim = dim.ok_or_else(|| Error::format("holds no vectors").in_file(&paths[0]))?;
        let rows = sources.iter().fold(0, |rows: u64, source| rows.saturating_add(source.rows));
        let has_text_ids =
            options.id_column.is_some() && (options.text_ids || sources.iter().any(Source::has_text_ids));
        let has_ids = options.id_column.is_some() && !has_text_ids;
        Ok(Self { paths, sources, dim, rows, has_ids, has_text_ids, documents: options.documents, notes })
    }

    /// The number of values in each vector, from 1 to 65,536.
    pub fn dim(&self) -> usize {
        self.dim
    }

    /// The number of rows in all the files.
    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// Whether chunks carry integer ids, which they do if the options name a column of them.
    pub fn has_ids(&self) -> bool {
        self.has_ids
    }

    /// Whether chunks carry text ids.
    pub fn has_text_ids(&self) -> bool {
        self.has_text_ids
    }

    /// Whether each row holds a list of vectors, as the type of its column says, and not a single one.
    pub fn has_whole_documents(&self) -> bool {
        self.sources.iter().any(Source::has_whole_documents)
    }

    /// The first file's columns that make the vectors: one, or one for each coordinate, or none that has a name.
    pub fn vector_columns(&self) -> Vec<&str> {
        self.columns(|choice, index| choice.vector.binary_search(&index).is_ok())
    }

    /// The first file's columns that are not read.
    pub fn other_columns(&self) -> Vec<&str> {
        self.columns(|choice, index| choice.vector.binary_search(&index).is_err() && choice.id != Some(index))
    }

    fn columns(&self, keep: impl Fn(&Choice, usize) -> bool) -> Vec<&str> {
        let first =
            self.sources.iter().find(|source| source.dim.is_some()).filter(|source| !source.table.is_bare());
        let Some(Source { table, choice, .. }) = first else { return Vec::new() };
        (0..table.columns.len())
            .filter(|&index| keep(choice, index))
            .map(|index| &*table.columns[index].name)
            .collect()
    }

    /// The metric that the files name, as ann-benchmarks files do, if they all name the same.
    pub fn metric_hint(&self) -> Option<MetricHint> {
        let first = self.sources[0].table.metric;
        first.filter(|_| self.sources.iter().all(|source| source.table.metric == first))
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
        let ids = Ids::new(self.has_text_ids);
        Chunks {
            files: self,
            file: 0,
            file_row: 0,
            set_row: 0,
            reader: None,
            values: Vec::new(),
            lengths: Vec::new(),
            ids,
        }
    }

    /// Reads all the rows into memory. The vectors of documents are run together.
    pub fn read_all(&self) -> Result<LoadedVectors> {
        let (mut values, mut ids, mut text_ids) = (Vec::new(), Vec::new(), Vec::new());
        let mut chunks = self.chunks();
        while let Some(chunk) = chunks.next_chunk()? {
            // Memory is taken as rows turn up, and not as a header claims them.
            let rows_left = usize::try_from(self.rows - chunk.first_row).unwrap_or(usize::MAX);
            let values_left = if self.documents { usize::MAX } else { rows_left.saturating_mul(self.dim) };
            let appended = append(&mut values, chunk.values, values_left)
                .and_then(|()| append(&mut ids, chunk.ids.unwrap_or_default(), rows_left))
                .and_then(|()| append(&mut text_ids, chunk.text_ids.unwrap_or_default(), rows_left));
            appended.map_err(|error| error.in_file(&self.paths[0]))?;
        }
        let (ids, text_ids) = (self.has_ids.then_some(ids), self.has_text_ids.then_some(text_ids));
        Ok(LoadedVectors { dim: self.dim, values, ids, text_ids })
    }
}

/// Doubles the room where it lacks, but never beyond what is `left` to come.
fn append<T: Clone>(all: &mut Vec<T>, more: &[T], left: usize) -> Result<()> {
    if all.capacity() - all.len() < more.len() {
        all.try_reserve_exact(all.len().clamp(more.len(), left))?;
    }
    all.extend_from_slice(more);
    Ok(())
}

/// The source of a file that must agree with the `model`, which is the first of its set.
fn source_like(model: Option<(&Source, &Path)>, table: Table, options: &ReadOptions) -> Result<Source> {
    // A short last file has too few values to choose by, so the same columns get the same choice.
    let is_alike = |other: &Table| {
        other.form == table.form
            && other.columns.len() == table.columns.len()
            && other
                .columns
                .iter()
                .zip(&table.columns)
                .all(|(a, b)| a.name == b.name && a.holds.is_list() == b.holds.is_list())
    };
    let choice = match model {
        _ if table.is_empty() => Choice::default(),
        Some((model, _)) if model.choice.is_wide && is_alike(&model.table) => model.choice.clone(),
        _ => choose(&table, options)?,
    };
    let source = Source::new(table, choice, options.documents)?;
    let (Some((model, path)), Some(dim)) = (model, source.dim) else { return Ok(source) };
    if let Some(expected) = model.dim.filter(|&expected| expected != dim) {
        return Err(Error::usage(format!("has {dim} dimensions, but {} has {expected}", path.display())));
    }
    if source.coordinates().zip(model.coordinates()).is_some_and(|(own, expected)| own != expected) {
        return Err(Error::usage(format!(
            "its columns differ in name or order from those of {}",
            path.display()
        )));
    }
    Ok(source)
}

impl fmt::Debug for VectorFiles {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = out.debug_struct("VectorFiles");
        fields.field("paths", &self.paths).field("rows", &self.rows).field("dim", &self.dim);
        fields.finish_non_exhaustive()
    }
}

/// One pass over a [`VectorFiles`], through a buffer of a few megabytes that every chunk reuses.
pub struct Chunks<'a> {
    files: &'a VectorFiles,
    file: usize,
    file_row: u64,
    set_row: u64,
    reader: Option<Box<dyn Reader>>,
    values: Vec<f32>,
    lengths: Vec<usize>,
    ids: Ids,
}

impl Chunks<'_> {
    /// The next rows, at least one, or `None` after the last. An error ends the pass.
    pub fn next_chunk(&mut self) -> Result<Option<Chunk<'_>>> {
        let files = self.files;
        while files.sources.get(self.file).is_some_and(|source| source.rows == self.file_row) {
            (self.file, self.file_row, self.reader) = (self.file + 1, 0, None);
        }
        let Some(source) = files.sources.get(self.file) else { return Ok(None) };
        let first_row = self.set_row;
        self.ids = Ids::new(files.has_text_ids);
        let rows = self.read(source).map_err(|error| {
            let path = &files.paths[std::mem::replace(&mut self.file, files.sources.len())];
            error.after_rows(self.file_row).in_file(path)
        })?;
        (self.file_row, self.set_row) = (self.file_row + rows as u64, first_row + rows as u64);
        let (ids, text_ids) = (self.ids.integers().filter(|_| files.has_ids), self.ids.texts());
        let lengths = files.documents.then_some(&self.lengths[..]);
        Ok(Some(Chunk { first_row, rows, values: &self.values, lengths, ids, text_ids }))
    }

    /// Returns the number of rows.
    fn read(&mut self, source: &Source) -> Result<usize> {
        let reader = self.reader.take().map_or_else(|| source.reader(), Ok)?;
        let (reader, dim) = (self.reader.insert(reader).as_mut(), self.files.dim);
        let rows = (source.rows - self.file_row).min((CHUNK_VALUES / dim) as u64) as usize;
        if !self.files.documents {
            self.values.resize(rows * dim, 0.0);
            return source.fill(reader, &mut self.values, &mut self.ids).map(|()| rows);
        }
        self.values.clear();
        self.lengths.clear();
        while self.lengths.len() < rows && self.values.len() < CHUNK_VALUES {
            let start = self.values.len();
            let read = source.append_document(reader, &mut self.values, &mut self.ids);
            read.map_err(|error| error.after_rows(self.lengths.len() as u64))?;
            self.lengths.push((self.values.len() - start) / dim);
        }
        Ok(self.lengths.len())
    }
}

impl fmt::Debug for Chunks<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Chunks").field("next_row", &self.set_row).finish_non_exhaustive()
    }
}

/// Consecutive rows of one file.
#[derive(Clone, Copy, Debug)]
pub struct Chunk<'a> {
    first_row: u64,
    rows: usize,
    values: &'a [f32],
    lengths: Option<&'a [usize]>,
    ids: Option<&'a [i64]>,
    text_ids: Option<&'a [String]>,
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

    /// The number of vectors in each row, if the rows are read as [documents](ReadOptions::documents).
    pub fn lengths(&self) -> Option<&'a [usize]> {
        self.lengths
    }

    /// One id for each row, if the set has integer ids.
    pub fn ids(&self) -> Option<&'a [i64]> {
        self.ids
    }

    /// One id for each row, if the set has text ids.
    pub fn text_ids(&self) -> Option<&'a [String]> {
        self.text_ids
    }
}

/// A whole set of vectors in memory.
#[derive(Clone, Debug, PartialEq)]
pub struct LoadedVectors {
    dim: usize,
    values: Vec<f32>,
    ids: Option<Vec<i64>>,
    text_ids: Option<Vec<String>>,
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

    /// One id for each row, if the set has integer ids.
    pub fn ids(&self) -> Option<&[i64]> {
        self.ids.as_deref()
    }

    /// One id for each row, if the set has text ids.
    pub fn text_ids(&self) -> Option<&[String]> {
        self.text_ids.as_deref()
    }

    /// The values and the integer ids, without a copy.
    pub fn into_parts(self) -> (Vec<f32>, Option<Vec<i64>>) {
        (self.values, self.ids)
    }
}

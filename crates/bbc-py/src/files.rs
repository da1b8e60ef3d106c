//! Users' vector files, and their tables in memory.

use std::path::{Path, PathBuf};

use bbc::FileSource;
use bbc::internal::SelectedIds;
use bbc_io::ReadOptions;
use bbc_io::internal::vectors_of_stream;
use bbc_storage::internal::reserve;
use numpy::{PyArray1, PyReadwriteArray2};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::arrays::{Flat, shaped};
use crate::call::{Report, abandonable, watched};
use crate::errors::Result;
use crate::ids::PyIds;
use crate::streams::read_stream;

/// Opened files, until a build takes them.
#[pyclass(module = "bbc._native")]
pub(crate) struct VectorFiles(Option<FileSource>);

impl VectorFiles {
    /// The files, with these `ids` for their rows.
    pub(crate) fn take(&mut self, ids: Option<PyIds<'_>>) -> Result<FileSource> {
        let source = self.0.take().ok_or_else(taken)?;
        Ok(match ids.map(|ids| ids.borrow()?.to_owned()).transpose()? {
            Some(SelectedIds::Numbers(ids)) => source.with_ids(ids)?,
            Some(SelectedIds::Texts(ids)) => source.with_text_ids(ids)?,
            None => source,
        })
    }

    fn source(&self) -> Result<&FileSource> {
        Ok(self.0.as_ref().ok_or_else(taken)?)
    }
}

fn taken() -> PyErr {
    PyValueError::new_err("a build has taken these files")
}

fn options(column: Option<String>, id_column: Option<String>) -> ReadOptions {
    id_column
        .into_iter()
        .fold(column.into_iter().fold(ReadOptions::new(), ReadOptions::column), ReadOptions::id_column)
}

#[pyfunction]
pub(crate) fn is_never_coordinate(name: &str) -> bool {
    bbc_io::internal::is_never_coordinate(name)
}

#[pymethods]
impl VectorFiles {
    #[new]
    #[pyo3(signature = (paths, column, id_column, text_ids, documents = false))]
    fn new(
        py: Python<'_>,
        paths: Vec<PathBuf>,
        column: Option<String>,
        id_column: Option<String>,
        text_ids: bool,
        documents: bool,
    ) -> Result<Self> {
        let options = options(column, id_column).text_ids(text_ids).documents(documents);
        // Opening reads the whole of a text file.
        let files = abandonable(py, move || bbc_io::VectorFiles::open(paths, &options))??;
        Ok(Self(Some(FileSource::new(files))))
    }

    /// Holds the table's batches, or with a `folder`, copies them into a nameless file there.
    #[staticmethod]
    fn of_table(
        capsule: &Bound<'_, PyCapsule>,
        columns: (Option<String>, Option<String>),
        documents: bool,
        folder: Option<PathBuf>,
        report: Report,
    ) -> Result<Self> {
        let options = folder
            .into_iter()
            .fold(options(columns.0, columns.1).documents(documents), ReadOptions::pipe_folder);
        let files = read_stream(capsule, report, |stream, watch| vectors_of_stream(stream, &options, watch))?;
        Ok(Self(Some(FileSource::new(files))))
    }

    fn has_text_ids(&self) -> Result<bool> {
        Ok(self.source()?.files().has_text_ids())
    }

    fn shape(&self) -> Result<(u64, usize)> {
        let files = self.source()?.files();
        Ok((files.rows(), files.dim()))
    }

    fn metric(&self) -> Result<&'static str> {
        Ok(self.source()?.metric_hint().unwrap_or_default().name())
    }

    fn notes(&self) -> Result<&[String]> {
        Ok(self.source()?.files().notes())
    }

    fn paths(&self) -> Result<&[PathBuf]> {
        Ok(self.source()?.files().paths())
    }

    /// Each file that has rows, with the number of its first row in the set.
    fn first_rows(&self) -> Result<Vec<(&Path, u64)>> {
        let files = self.source()?.files();
        let mut starts = Vec::new();
        let mut end = files.rows();
        while let Some((path, last)) = end.checked_sub(1).and_then(|row| files.locate(row)) {
            end -= last + 1;
            starts.push((path, end));
        }
        starts.reverse();
        Ok(starts)
    }

    /// Fills an array of `shape`. NumPy allocates it, since it asks for huge pages.
    fn read_into(&self, py: Python<'_>, mut array: PyReadwriteArray2<'_, f32>) -> Result<()> {
        let (files, mut unfilled) = (self.source()?.files(), array.as_slice_mut()?);
        watched(py, None, |call| {
            let mut chunks = files.chunks();
            while let Some(chunk) = chunks.next_chunk()? {
                let place = unfilled.split_off_mut(..chunk.values().len());
                place
                    .ok_or_else(|| PyValueError::new_err("the array is too small"))?
                    .copy_from_slice(chunk.values());
                call.check()?;
            }
            Ok(())
        })
    }

    /// All vectors, and how many of them each row has; `None` if the rows are single vectors.
    fn read_documents<'py>(&self, py: Python<'py>) -> Result<(Flat<'py, f32>, Option<Vec<usize>>)> {
        let files = self.source()?.files();
        let (values, lengths) = watched(py, None, |call| {
            let (mut chunks, mut values, mut lengths) = (files.chunks(), Vec::new(), Vec::new());
            while let Some(chunk) = chunks.next_chunk()? {
                reserve(&mut values, chunk.values().len())?;
                values.extend_from_slice(chunk.values());
                lengths.extend_from_slice(chunk.lengths().unwrap_or_default());
                call.check()?;
            }
            Ok((values, lengths))
        })?;
        Ok((PyArray1::from_vec(py, values), files.has_whole_documents().then_some(lengths)))
    }

    /// Calls `visit(rows, ids or None)` with a few megabytes at a time.
    fn for_each_chunk(&self, py: Python<'_>, visit: &Bound<'_, PyAny>) -> Result<()> {
        let files = self.source()?.files();
        let mut chunks = files.chunks();
        while let Some(chunk) = chunks.next_chunk()? {
            let rows = shaped(py, chunk.values().to_vec(), &[chunk.rows(), files.dim()], files.dim())?;
            match chunk.text_ids() {
                Some(texts) => visit.call1((rows, texts))?,
                None => visit.call1((rows, chunk.ids().map(|ids| PyArray1::from_slice(py, ids))))?,
            };
        }
        Ok(())
    }
}

//! Users' vector files, and their tables in memory.

use std::path::{Path, PathBuf};

use arrow_array::ffi_stream::{FFI_ArrowArrayStream, RecordBatchStreamReader};
use bbc::FileSource;
use bbc_io::ReadOptions;
use numpy::{PyArray1, PyReadwriteArray2};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::arrays::shaped;
use crate::call::{abandonable, watched};
use crate::errors::Result;

/// Opened files, until a build takes them.
#[pyclass(module = "bbc._native")]
pub(crate) struct VectorFiles(Option<FileSource>);

impl VectorFiles {
    pub(crate) fn take(&mut self) -> Result<FileSource> {
        Ok(self.0.take().ok_or_else(taken)?)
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
    fn new(
        py: Python<'_>,
        paths: Vec<PathBuf>,
        column: Option<String>,
        id_column: Option<String>,
        text_ids: bool,
    ) -> Result<Self> {
        let options = options(column, id_column).text_ids(text_ids);
        // Opening reads the whole of a text file.
        let files = abandonable(py, move || bbc_io::VectorFiles::open(paths, &options))??;
        Ok(Self(Some(FileSource::new(files))))
    }

    /// Takes over the stream in a capsule from `__arrow_c_stream__`.
    #[staticmethod]
    #[allow(unsafe_code)]
    fn of_table(
        capsule: &Bound<'_, PyCapsule>,
        column: Option<String>,
        id_column: Option<String>,
    ) -> Result<Self> {
        let pointer = capsule.pointer_checked(Some(c"arrow_array_stream"))?;
        // SAFETY: a capsule of this name holds such a stream, by Arrow's PyCapsule interface. It is moved out while the GIL
        // is held, and an empty one is left for the capsule to release.
        let stream = unsafe { FFI_ArrowArrayStream::from_raw(pointer.as_ptr().cast()) };
        let read = move || {
            let unreadable = |error| PyValueError::new_err(format!("the table cannot be read: {error}"));
            let batches = RecordBatchStreamReader::try_new(stream).map_err(unreadable)?;
            Result::Ok(bbc_io::internal::in_memory("the table", batches, &options(column, id_column))?)
        };
        Ok(Self(Some(FileSource::new(capsule.py().detach(read)?))))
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

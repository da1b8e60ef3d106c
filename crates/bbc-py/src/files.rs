//! Users' vector files.

use std::path::{Path, PathBuf};

use bbc::FileSource;
use bbc_io::ReadOptions;
use numpy::{PyArray1, PyReadwriteArray2};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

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

#[pymethods]
impl VectorFiles {
    #[new]
    fn new(
        py: Python<'_>,
        paths: Vec<PathBuf>,
        column: Option<String>,
        id_column: Option<String>,
    ) -> Result<Self> {
        let mut options = ReadOptions::new();
        if let Some(name) = column {
            options = options.column(name);
        }
        if let Some(name) = id_column {
            options = options.id_column(name);
        }
        // Opening reads the whole of a text file.
        let files = abandonable(py, move || bbc_io::VectorFiles::open(paths, &options))??;
        Ok(Self(Some(FileSource::new(files))))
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
            visit.call1((rows, chunk.ids().map(|ids| PyArray1::from_slice(py, ids))))?;
        }
        Ok(())
    }
}

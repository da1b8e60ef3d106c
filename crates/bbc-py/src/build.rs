//! Building an index from an array, from chunks that Python makes, or from files.

use std::path::PathBuf;

use bbc::{BuildOptions, VectorSource, Vectors};
use bbc_storage::internal::copied;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedStr;

use crate::arrays::{Floats, Integers, vectors};
use crate::call::{Call, Report, watched};
use crate::errors::Result;
use crate::files::VectorFiles;
use crate::ids::PyIds;
use crate::index::Index;

#[pyclass(frozen, module = "bbc._native")]
pub(crate) struct BuildSettings(pub(crate) BuildOptions);

#[pymethods]
impl BuildSettings {
    #[new]
    fn new(
        metric: &str,
        quantizer: &str,
        store: &str,
        nlist: Option<usize>,
        seed: u64,
        threads: Option<usize>,
    ) -> Result<Self> {
        let options = BuildOptions::new().metric(metric.parse()?).quantizer(quantizer.parse()?);
        Ok(Self(options.store(store.parse()?).nlist(nlist).seed(seed).threads(threads)))
    }

    fn build_array(
        &self,
        py: Python<'_>,
        rows: Floats<'_>,
        ids: Option<PyIds<'_>>,
        report: Report,
    ) -> Result<Index> {
        let ids = ids.as_ref().map(PyIds::borrow).transpose()?;
        let source = ids.iter().try_fold(vectors(&rows)?, |rows, ids| ids.attach_to(rows))?;
        watched(py, report, |call| Ok(self.build(&source, None, call)?))
    }

    fn build_chunks(
        &self,
        py: Python<'_>,
        passes: Py<PyAny>,
        dim: usize,
        path: Option<PathBuf>,
        report: Report,
    ) -> Result<Index> {
        let source = &Chunks { passes, dim };
        watched(py, report, |call| Ok(self.build(source, path, call)?))
    }

    fn build_files(
        &self,
        py: Python<'_>,
        mut files: PyRefMut<'_, VectorFiles>,
        ids: Option<PyIds<'_>>,
        path: Option<PathBuf>,
        report: Report,
    ) -> Result<Index> {
        let source = files.take(ids)?;
        watched(py, report, |call| {
            Ok(self.build(&source, path, call).map_err(|error| source.restate(error))?)
        })
    }
}

impl BuildSettings {
    fn build(&self, source: &impl VectorSource, path: Option<PathBuf>, call: &Call) -> bbc::Result<Index> {
        let options = self.0.clone().progress(&call.progress);
        let built = match path {
            Some(path) => bbc::Index::build_file(source, path, &options),
            None => bbc::Index::build(source, &options),
        };
        built.map(Index::new)
    }
}

/// A Python function that starts a pass over `(rows, numbers or None, text ids or None)` on each call.
struct Chunks {
    passes: Py<PyAny>,
    dim: usize,
}

impl VectorSource for Chunks {
    fn dim(&self) -> usize {
        self.dim
    }

    fn for_each_chunk(&self, visit: &mut dyn FnMut(Vectors<'_>) -> bbc::Result<()>) -> bbc::Result<()> {
        let pass = attached(|py| Ok(self.passes.bind(py).call0()?.try_iter()?.unbind()))?;
        // Each chunk is copied, so that the engine can work on it without the GIL.
        let next = |py: Python<'_>| {
            let Some(chunk) = pass.bind(py).clone().next().transpose()? else { return Ok(None) };
            let (rows, ids, texts): (Floats<'_>, Option<Integers<'_>>, Option<Vec<PyBackedStr>>) =
                chunk.extract()?;
            let ids = ids.map(|ids| Result::Ok(copied(ids.as_slice()?)?)).transpose()?;
            Ok(Some((copied(rows.as_slice()?)?, ids, texts)))
        };
        while let Some((values, ids, texts)) = attached(next)? {
            let texts: Option<Vec<_>> =
                texts.as_ref().map(|texts| texts.iter().map(|text| &**text).collect());
            let rows =
                ids.iter().try_fold(Vectors::new(&values, self.dim)?, |rows, ids| rows.with_ids(ids))?;
            visit(texts.iter().try_fold(rows, |rows, texts| rows.with_text_ids(texts))?)?;
        }
        Ok(())
    }
}

/// Runs `work` with the GIL, unless the interpreter has begun to exit.
pub(crate) fn attached<T>(work: impl FnOnce(Python<'_>) -> Result<T>) -> bbc::Result<T> {
    let result = Python::try_attach(work).ok_or(bbc::Error::Cancelled)?;
    result.map_err(|error| bbc::Error::Source(Box::new(PyErr::from(error))))
}

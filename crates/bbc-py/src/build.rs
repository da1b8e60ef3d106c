//! Building an index from an array, from chunks that Python makes, or from files.

use std::path::PathBuf;

use bbc::{BuildOptions, FileSource, VectorSource, Vectors};
use pyo3::prelude::*;

use crate::arrays::{Floats, Ids, vectors};
use crate::call::{Call, Report, watched};
use crate::errors::Result;
use crate::files::VectorFiles;
use crate::index::Index;

#[pyclass(frozen, module = "bbc._native")]
pub(crate) struct BuildSettings(BuildOptions);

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
        ids: Option<Ids<'_>>,
        report: Report,
    ) -> Result<Index> {
        let source = vectors(&rows, ids.as_ref())?;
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
        ids: Option<Ids<'_>>,
        path: PathBuf,
        report: Report,
    ) -> Result<Index> {
        let mut source: FileSource = files.take()?;
        if let Some(ids) = ids {
            source = source.with_ids(ids.as_slice()?.to_vec())?;
        }
        watched(py, report, |call| {
            Ok(self.build(&source, Some(path), call).map_err(|error| source.restate(error))?)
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
        built.map(Index::from)
    }
}

/// A Python function that starts a pass over `(rows, ids or None)` on each call.
struct Chunks {
    passes: Py<PyAny>,
    dim: usize,
}

impl VectorSource for Chunks {
    fn dim(&self) -> usize {
        self.dim
    }

    fn for_each_chunk(&self, visit: &mut dyn FnMut(Vectors<'_>) -> bbc::Result<()>) -> bbc::Result<()> {
        let raised = |error: PyErr| bbc::Error::Source(Box::new(error));
        let pass =
            Python::attach(|py| Ok(self.passes.bind(py).call0()?.try_iter()?.unbind())).map_err(raised)?;
        // Each chunk is copied, so that the engine can work on it without the GIL.
        let mut values = Vec::new();
        loop {
            let next = Python::attach(|py| {
                let Some(chunk) = pass.bind(py).clone().next().transpose()? else { return Ok(None) };
                let (rows, ids): (Floats<'_>, Option<Ids<'_>>) = chunk.extract()?;
                rows.as_slice()?.clone_into(&mut values);
                Ok(Some(ids.map(|ids| ids.as_slice().map(<[i64]>::to_vec)).transpose()?))
            });
            let Some(ids) = next.map_err(raised)? else { return Ok(()) };
            let rows = Vectors::new(&values, self.dim)?;
            visit(ids.as_deref().map_or(Ok(rows), |ids| rows.with_ids(ids))?)?;
        }
    }
}

//! The calls on an index.

use std::path::PathBuf;

use bbc::{AddOptions, OpenOptions, RangeOptions, WorkOptions};
use numpy::PyArray1;
use numpy::prelude::*;
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::arrays::{Array, Floats, Ids, shaped, vectors};
use crate::call::{Call, Report, watched};
use crate::errors::Result;
use crate::request::{Request, Selection, is_short};
use crate::shared::SharedIndex;

/// The scores, the ids, and each query's estimate of its recall.
type Found<'py> = (Array<'py, f32>, Array<'py, i64>, Bound<'py, PyArray1<f32>>);

/// What never changes is kept outside the lock.
#[pyclass(frozen, module = "bbc._native")]
pub(crate) struct Index {
    shared: SharedIndex,
    #[pyo3(get)]
    dim: usize,
    #[pyo3(get)]
    metric: &'static str,
    #[pyo3(get)]
    quantizer: &'static str,
    #[pyo3(get)]
    store: &'static str,
}

impl From<bbc::Index> for Index {
    fn from(index: bbc::Index) -> Self {
        Self {
            dim: index.dim(),
            metric: index.metric().name(),
            quantizer: index.quantizer().name(),
            store: index.store().name(),
            shared: SharedIndex::new(index),
        }
    }
}

fn work(threads: Option<usize>, call: &Call) -> WorkOptions {
    WorkOptions::new().threads(threads).progress(&call.progress)
}

fn found<'py>(py: Python<'py>, neighbors: bbc::Neighbors, queries: &Floats<'_>) -> Result<Found<'py>> {
    let k = neighbors.k();
    let recalls =
        PyArray1::from_iter(py, neighbors.stats().iter().map(|stats| stats.recall().unwrap_or(f32::NAN)));
    let (scores, ids) = neighbors.into_parts();
    Ok((shaped(py, scores, queries.shape(), k)?, shaped(py, ids, queries.shape(), k)?, recalls))
}

#[pymethods]
impl Index {
    #[staticmethod]
    fn open(py: Python<'_>, path: PathBuf, mmap: bool, verify: bool) -> Result<Self> {
        let options = OpenOptions::new().mmap(mmap).verify(verify);
        watched(py, None, |call| Ok(bbc::Index::open_with(path, &options.progress(&call.progress))?.into()))
    }

    #[staticmethod]
    fn from_bytes(py: Python<'_>, data: &[u8]) -> Result<Self> {
        Ok(py.detach(|| bbc::Index::from_bytes(data))?.into())
    }

    fn save(&self, py: Python<'_>, path: PathBuf) -> Result<()> {
        self.shared.read(py, |_| false, |index, call| Ok(index.save_with(&path, &work(None, call))?))
    }

    fn to_bytes<'py>(&self, py: Python<'py>) -> Result<Bound<'py, PyBytes>> {
        let bytes = self.shared.read(py, |_| true, |index, _| Ok(index.to_bytes()?))?;
        // Unlike `PyBytes::new`, this raises MemoryError where it cannot allocate.
        Ok(PyBytes::new_with(py, bytes.len(), |copy| {
            copy.copy_from_slice(&bytes);
            Ok(())
        })?)
    }

    fn rows(&self, py: Python<'_>) -> Result<usize> {
        self.shared.read(py, |_| true, |index, _| Ok(index.len()))
    }

    fn nlist(&self, py: Python<'_>) -> Result<usize> {
        self.shared.read(py, |_| true, |index, _| Ok(index.nlist()))
    }

    fn search<'py>(&self, py: Python<'py>, queries: Floats<'_>, request: &Request) -> Result<Found<'py>> {
        found(py, self.run(py, &queries, request, bbc::Index::search_batch)?, &queries)
    }

    fn search_ids<'py>(
        &self,
        py: Python<'py>,
        queries: Floats<'_>,
        request: &Request,
    ) -> Result<Array<'py, i64>> {
        let neighbors = self.run(py, &queries, request, bbc::Index::search_ids_batch)?;
        let k = neighbors.k();
        shaped(py, neighbors.into_ids(), queries.shape(), k)
    }

    #[allow(clippy::too_many_arguments, reason = "they are the arguments of `Index.search_range`")]
    fn search_range<'py>(
        &self,
        py: Python<'py>,
        query: Floats<'_>,
        bound: f32,
        recall: f64,
        limit: Option<usize>,
        allow: Option<&Selection>,
        deny: Option<&Selection>,
    ) -> Result<Found<'py>> {
        let mut options = RangeOptions::within(bound).recall(recall).limit(limit);
        if let Some(ids) = allow {
            options = options.allow(&ids.0);
        }
        if let Some(ids) = deny {
            options = options.deny(&ids.0);
        }
        let vector = query.as_slice()?;
        let neighbors = self.shared.read(
            py,
            |index| is_short(index.len() as f64, index.dim()),
            |index, call| Ok(index.search_range(vector, &options.clone().progress(&call.progress))?),
        )?;
        found(py, neighbors, &query)
    }

    fn calibrate(
        &self,
        py: Python<'_>,
        queries: Floats<'_>,
        threads: Option<usize>,
        report: Report,
    ) -> Result<()> {
        let queries = vectors(&queries, None)?;
        self.shared.write(py, report, |index, call| Ok(index.calibrate(queries, &work(threads, call))?))
    }

    fn add<'py>(
        &self,
        py: Python<'py>,
        rows: Floats<'_>,
        ids: Option<Ids<'_>>,
        replace: bool,
        threads: Option<usize>,
    ) -> Result<Bound<'py, PyArray1<i64>>> {
        let rows = vectors(&rows, ids.as_ref())?;
        let options = AddOptions::new().replace(replace).threads(threads);
        let ids = self
            .shared
            .write(py, None, |index, call| Ok(index.add(rows, &options.progress(&call.progress))?))?;
        Ok(PyArray1::from_vec(py, ids))
    }

    fn remove(&self, py: Python<'_>, ids: Ids<'_>, threads: Option<usize>) -> Result<usize> {
        let ids = ids.as_slice()?;
        self.shared.write(py, None, |index, call| Ok(index.remove(ids, &work(threads, call))?))
    }

    fn compact(&self, py: Python<'_>, threads: Option<usize>, report: Report) -> Result<()> {
        self.shared.write(py, report, |index, call| Ok(index.compact(&work(threads, call))?))
    }

    fn get<'py>(&self, py: Python<'py>, ids: Ids<'_>) -> Result<Bound<'py, PyArray1<f32>>> {
        let ids = ids.as_slice()?;
        Ok(PyArray1::from_vec(py, self.shared.read(py, |_| true, |index, _| Ok(index.get(ids)?))?))
    }

    fn select(&self, py: Python<'_>, ids: Ids<'_>) -> Result<Selection> {
        let ids = ids.as_slice()?;
        self.shared.read(py, |_| true, |index, _| Ok(Selection(index.select(ids))))
    }
}

impl Index {
    fn run<T: Send>(
        &self,
        py: Python<'_>,
        queries: &Floats<'_>,
        request: &Request,
        search: fn(&bbc::Index, bbc::Vectors<'_>, &bbc::SearchOptions) -> bbc::Result<T>,
    ) -> Result<T> {
        let queries = vectors(queries, None)?;
        self.shared.read(
            py,
            |index| request.is_short(index, queries.len()),
            |index, call| Ok(search(index, queries, &request.options.clone().progress(&call.progress))?),
        )
    }
}

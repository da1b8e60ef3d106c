//! The calls on an index.

use std::path::PathBuf;

use bbc::internal::AnyIndex;
use bbc::{AddOptions, OnConflict, OpenOptions, RangeOptions, SearchOptions, Vectors, WorkOptions};
use bbc_storage::internal::reserve;
use numpy::PyArray1;
use numpy::prelude::*;
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::arrays::{Array, Flat, Floats, Integers, shaped, vectors};
use crate::call::{Call, POLL, Report, watched};
use crate::errors::Result;
use crate::ids::{Groups, Names, PyGroups, PyIds, PyNames};
use crate::request::{Request, Scope, is_short, scoped};
use crate::shared::SharedIndex;

/// The scores, the ids, and each query's estimate of its recall.
pub(crate) type Found<'py> = (Array<'py, f32>, Array<'py, i64>, Flat<'py, f32>);
type Excluded<'py> = Option<PyGroups<'py>>;

/// `get` looks for Ctrl-C after so many rows, each of which may wait for the disk.
pub(crate) const GET_ROWS: usize = 1 << 10;

/// An index of either kind. What never changes is kept outside the lock.
#[pyclass(frozen, module = "bbc._native")]
pub(crate) struct Index {
    pub(crate) shared: SharedIndex,
    /// A save beside another would take the index's own file for a stranger's.
    saving: parking_lot::Mutex<()>,
    #[pyo3(get)]
    dim: usize,
    #[pyo3(get)]
    metric: &'static str,
    #[pyo3(get)]
    quantizer: &'static str,
    #[pyo3(get)]
    store: &'static str,
}

impl Index {
    pub(crate) fn new(index: impl Into<AnyIndex>) -> Self {
        let index = index.into();
        Self {
            dim: index.dim(),
            metric: index.metric().name(),
            quantizer: index.rows().map_or("", |index| index.quantizer().name()),
            store: index.store().name(),
            shared: SharedIndex::new(index),
            saving: Default::default(),
        }
    }
}

fn work(threads: Option<usize>, call: &Call) -> WorkOptions {
    WorkOptions::new().threads(threads).progress(&call.progress)
}

pub(crate) fn found<'py>(py: Python<'py>, neighbors: bbc::Neighbors, shape: &[usize]) -> Result<Found<'py>> {
    let k = neighbors.k();
    let recalls =
        PyArray1::from_iter(py, neighbors.stats().iter().map(|stats| stats.recall().unwrap_or(f32::NAN)));
    let (scores, ids) = neighbors.into_parts();
    Ok((shaped(py, scores, shape, k)?, shaped(py, ids, shape, k)?, recalls))
}

#[pymethods]
impl Index {
    #[staticmethod]
    fn open(
        py: Python<'_>,
        path: PathBuf,
        mmap: bool,
        verify: bool,
        edit: bool,
        documents: bool,
    ) -> Result<Self> {
        let options = OpenOptions::new().mmap(mmap).verify(verify).edit(edit);
        watched(py, None, |call| match documents {
            true => Ok(Self::new(bbc::DocumentIndex::open_with(path, &options.progress(&call.progress))?)),
            false => Ok(Self::new(bbc::Index::open_with(path, &options.progress(&call.progress))?)),
        })
    }

    #[staticmethod]
    fn from_bytes(py: Python<'_>, data: &[u8], documents: bool) -> Result<Self> {
        py.detach(|| match documents {
            true => Ok(Self::new(bbc::DocumentIndex::from_bytes(data)?)),
            false => Ok(Self::new(bbc::Index::from_bytes(data)?)),
        })
    }

    fn save(&self, py: Python<'_>, path: PathBuf, overwrites: bool) -> Result<()> {
        let on_conflict = if overwrites { OnConflict::Replace } else { OnConflict::Fail };
        self.shared.read(
            py,
            None,
            |_| false,
            |index, call| {
                let _turn = call.wait(|| self.saving.try_lock_for(POLL))?;
                Ok(index.save_with(&path, &work(None, call).on_conflict(on_conflict))?)
            },
        )
    }

    fn unlock(&self, py: Python<'_>) -> Result<()> {
        self.shared.read(
            py,
            None,
            |_| true,
            |index, _| {
                index.unlock();
                Ok(())
            },
        )
    }

    fn to_bytes<'py>(&self, py: Python<'py>) -> Result<Bound<'py, PyBytes>> {
        let bytes = self.shared.read(py, None, |_| true, |index, _| Ok(index.to_bytes()?))?;
        // Unlike `PyBytes::new`, this raises MemoryError where it cannot allocate.
        Ok(PyBytes::new_with(py, bytes.len(), |copy| {
            copy.copy_from_slice(&bytes);
            Ok(())
        })?)
    }

    fn rows(&self, py: Python<'_>) -> Result<usize> {
        self.shared.read(py, None, |_| true, |index, _| Ok(index.len()))
    }

    fn nlist(&self, py: Python<'_>) -> Result<usize> {
        self.shared.read(py, None, |_| true, |index, _| Ok(index.nlist()))
    }

    fn has_text_ids(&self, py: Python<'_>) -> Result<bool> {
        self.shared.read(py, None, |_| true, |index, _| Ok(index.has_text_ids()))
    }

    fn names<'py>(&self, py: Python<'py>, numbers: Integers<'_>) -> Result<PyNames<'py>> {
        let numbers = numbers.as_slice()?;
        Names::into_py(
            self.shared.read(py, None, |_| true, |index, _| Names::of(index, [numbers], false))?,
            py,
        )
    }

    fn search<'py>(
        &self,
        py: Python<'py>,
        queries: Floats<'_>,
        request: &Request,
        excluded: Excluded<'_>,
        report: Report,
    ) -> Result<(Found<'py>, PyNames<'py>)> {
        let (neighbors, names) = self.run(
            py,
            (&queries, excluded),
            request,
            report,
            bbc::Index::search_batch,
            bbc::Neighbors::ids,
        )?;
        Ok((found(py, neighbors, queries.shape())?, names))
    }

    fn search_ids<'py>(
        &self,
        py: Python<'py>,
        queries: Floats<'_>,
        request: &Request,
        excluded: Excluded<'_>,
        report: Report,
    ) -> Result<(Array<'py, i64>, PyNames<'py>)> {
        let (neighbors, names) = self.run(
            py,
            (&queries, excluded),
            request,
            report,
            bbc::Index::search_ids_batch,
            bbc::NeighborIds::ids,
        )?;
        let k = neighbors.k();
        Ok((shaped(py, neighbors.into_ids(), queries.shape(), k)?, names))
    }

    fn search_range<'py>(
        &self,
        py: Python<'py>,
        queries: Floats<'_>,
        bound: f32,
        limit: Option<usize>,
        scope: &Scope,
        report: Report,
    ) -> Result<(Vec<Found<'py>>, PyNames<'py>)> {
        let (queries, options) =
            (vectors(&queries)?, scoped!(RangeOptions::within(bound).limit(limit), scope));
        let is_quick = |index: &AnyIndex| is_short(queries.len() as f64 * index.len() as f64, index.dim());
        let (results, names) = self.shared.read(py, report, is_quick, |index, call| {
            scope.check_kinds(index)?;
            let results =
                index.rows()?.search_range_batch(queries, &options.clone().progress(&call.progress))?;
            let names = Names::of(index, results.iter().map(bbc::Neighbors::ids), queries.len() > 1)?;
            Ok((results, names))
        })?;
        let results = results.into_iter().map(|neighbors| found(py, neighbors, &[]));
        Ok((results.collect::<Result<_>>()?, Names::into_py(names, py)?))
    }

    fn calibrate(
        &self,
        py: Python<'_>,
        queries: Floats<'_>,
        threads: Option<usize>,
        report: Report,
    ) -> Result<()> {
        let queries = vectors(&queries)?;
        self.shared.write(py, report, |index, call| {
            Ok(index.rows_mut()?.calibrate(queries, &work(threads, call))?)
        })
    }

    fn add<'py>(
        &self,
        py: Python<'py>,
        rows: Floats<'_>,
        ids: Option<PyIds<'_>>,
        replace: bool,
        threads: Option<usize>,
    ) -> Result<Flat<'py, i64>> {
        let (rows, ids) = (vectors(&rows)?, ids.as_ref().map(PyIds::borrow).transpose()?);
        let rows = ids.iter().try_fold(rows, |rows, ids| ids.attach_to(rows))?;
        let options = AddOptions::new().replace(replace).threads(threads);
        let added = self.shared.write(py, None, |index, call| {
            ids.iter().try_for_each(|ids| ids.check_kind(index))?;
            Ok(index.rows_mut()?.add(rows, &options.progress(&call.progress))?)
        })?;
        Ok(PyArray1::from_vec(py, added))
    }

    fn remove(&self, py: Python<'_>, ids: PyIds<'_>, threads: Option<usize>) -> Result<usize> {
        let ids = ids.borrow()?;
        self.shared
            .write(py, None, |index, call| Ok(index.remove(&ids.numbers(index)?, &work(threads, call))?))
    }

    fn compact(&self, py: Python<'_>, threads: Option<usize>, report: Report) -> Result<()> {
        self.shared.write(py, report, |index, call| Ok(index.compact(&work(threads, call))?))
    }

    fn get<'py>(&self, py: Python<'py>, ids: PyIds<'_>) -> Result<Flat<'py, f32>> {
        let ids = ids.borrow()?;
        let values = self.shared.read(
            py,
            None,
            |index| is_short(ids.len() as f64, index.dim()),
            |index, call| {
                let (numbers, mut values) = (ids.known_numbers(index)?, Vec::new());
                reserve(&mut values, numbers.len().saturating_mul(index.dim()))?;
                for part in numbers.chunks(GET_ROWS) {
                    call.check()?;
                    values.extend(index.rows()?.get(part)?);
                }
                Ok(values)
            },
        )?;
        Ok(PyArray1::from_vec(py, values))
    }
}

impl Index {
    fn run<'py, T: Send>(
        &self,
        py: Python<'py>,
        (queries, excluded): (&Floats<'_>, Excluded<'_>),
        request: &Request,
        report: Report,
        search: fn(&bbc::Index, Vectors<'_>, &SearchOptions) -> bbc::Result<T>,
        ids_of: fn(&T) -> &[i64],
    ) -> Result<(T, PyNames<'py>)> {
        let queries = vectors(queries)?;
        let excluded = excluded.as_ref().map(Groups::of).transpose()?;
        let (result, names) = self.shared.read(
            py,
            report,
            |index| request.is_short(index, queries.len()),
            |index, call| {
                let result =
                    search(index.rows()?, queries, &request.options(index, excluded.as_ref(), call)?)?;
                Names::of(index, [ids_of(&result)], queries.len() > 1).map(|names| (result, names))
            },
        )?;
        Ok((result, Names::into_py(names, py)?))
    }
}

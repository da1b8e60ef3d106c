//! The calls on an index.

use std::path::PathBuf;

use bbc::internal::mined_depth;
use bbc::{AddOptions, MineOptions, OpenOptions, RangeOptions, SearchOptions, Vectors, WorkOptions};
use bbc_storage::internal::{check_room, reserve};
use numpy::PyArray1;
use numpy::prelude::*;
use pyo3::exceptions::PyKeyError;
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::arrays::{Array, Floats, Integers, shaped, vectors};
use crate::call::{Call, Report, watched};
use crate::errors::Result;
use crate::ids::{Ids, Names, PyIds, PyNames};
use crate::request::{Request, Scope, is_short, scoped};
use crate::shared::SharedIndex;

type Flat<'py, T> = Bound<'py, PyArray1<T>>;
/// The scores, the ids, and each query's estimate of its recall.
type Found<'py> = (Array<'py, f32>, Array<'py, i64>, Flat<'py, f32>);
/// The ids, the scores, the seeds, the last row's rank, and the text ids.
type Mined<'py> = (Flat<'py, i64>, Flat<'py, f32>, Flat<'py, i64>, usize, PyNames<'py>);
/// The ids that all queries leave out, and where each query's start and the last end.
type Excluded<'py> = Option<(PyIds<'py>, Integers<'py>)>;

/// `get` looks for Ctrl-C after so many rows, each of which may wait for the disk.
const GET_ROWS: usize = 1 << 10;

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

fn found<'py>(py: Python<'py>, neighbors: bbc::Neighbors, shape: &[usize]) -> Result<Found<'py>> {
    let k = neighbors.k();
    let recalls =
        PyArray1::from_iter(py, neighbors.stats().iter().map(|stats| stats.recall().unwrap_or(f32::NAN)));
    let (scores, ids) = neighbors.into_parts();
    Ok((shaped(py, scores, shape, k)?, shaped(py, ids, shape, k)?, recalls))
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
        self.shared.read(py, None, |_| false, |index, call| Ok(index.save_with(&path, &work(None, call))?))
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
        let is_quick = |index: &bbc::Index| is_short(queries.len() as f64 * index.len() as f64, index.dim());
        let (results, names) = self.shared.read(py, report, is_quick, |index, call| {
            scope.check_kinds(index)?;
            let results = index.search_range_batch(queries, &options.clone().progress(&call.progress))?;
            let names = Names::of(index, results.iter().map(bbc::Neighbors::ids), queries.len() > 1)?;
            Ok((results, names))
        })?;
        let results = results.into_iter().map(|neighbors| found(py, neighbors, &[]));
        Ok((results.collect::<Result<_>>()?, Names::into_py(names, py)?))
    }

    fn mine<'py>(
        &self,
        py: Python<'py>,
        seeds: Floats<'_>,
        n: usize,
        by: &str,
        scope: &Scope,
        report: Report,
    ) -> Result<Mined<'py>> {
        let (seeds, options) = (vectors(&seeds)?, scoped!(MineOptions::top(n).by(by.parse()?), scope));
        let (mined, names) = self.shared.read(
            py,
            report,
            |_| false,
            |index, call| {
                scope.check_kinds(index)?;
                let mined = index.mine(seeds, &options.clone().progress(&call.progress))?;
                Names::of(index, [mined.ids()], false).map(|names| (mined, names))
            },
        )?;
        let depth = mined_depth(&mined);
        let (ids, scores, seeds) = mined.into_parts();
        let seeds = PyArray1::from_vec(py, seeds.into_iter().map(|seed| seed as i64).collect());
        Ok((
            PyArray1::from_vec(py, ids),
            PyArray1::from_vec(py, scores),
            seeds,
            depth,
            Names::into_py(names, py)?,
        ))
    }

    fn calibrate(
        &self,
        py: Python<'_>,
        queries: Floats<'_>,
        threads: Option<usize>,
        report: Report,
    ) -> Result<()> {
        let queries = vectors(&queries)?;
        self.shared.write(py, report, |index, call| Ok(index.calibrate(queries, &work(threads, call))?))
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
            Ok(index.add(rows, &options.progress(&call.progress))?)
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
                let (numbers, mut values) = (ids.numbers(index)?, Vec::new());
                if let (Ids::Texts(texts), Some(row)) = (&ids, numbers.iter().position(|&number| number < 0))
                {
                    return Err(
                        PyKeyError::new_err(format!("id {:?} is not in the index", texts[row])).into()
                    );
                }
                reserve(&mut values, numbers.len().saturating_mul(index.dim()))?;
                for part in numbers.chunks(GET_ROWS) {
                    call.check()?;
                    values.extend(index.get(part)?);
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
        let excluded = excluded
            .as_ref()
            .map(|(ids, bounds)| Result::Ok((ids.borrow()?, bounds.as_slice()?)))
            .transpose()?;
        let (result, names) = self.shared.read(
            py,
            report,
            |index| request.is_short(index, queries.len()),
            |index, call| {
                request.scope.check_kinds(index)?;
                let mut options = request.options.clone().progress(&call.progress);
                if let Some((ids, bounds)) = &excluded {
                    let numbers = ids.numbers(index)?;
                    // The copy grows by doubling.
                    check_room(3 * size_of_val(&*numbers))?;
                    let own =
                        |pair: &[i64]| numbers.get(pair[0] as usize..pair[1] as usize).unwrap_or_default();
                    options = options.exclude(&bounds.windows(2).map(own).collect());
                }
                let result = search(index, queries, &options)?;
                Names::of(index, [ids_of(&result)], queries.len() > 1).map(|names| (result, names))
            },
        )?;
        Ok((result, Names::into_py(names, py)?))
    }
}

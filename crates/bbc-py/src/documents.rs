//! The calls that only an index of documents has.

use std::path::PathBuf;

use bbc::internal::AnyIndex;
use bbc::{AddOptions, DocumentIndex, DocumentSource, Documents, FileSource, Neighbors};
use bbc_storage::internal::{copied, reserve};
use numpy::PyArray1;
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedStr;

use crate::arrays::{Flat, Floats, Integers, vectors};
use crate::build::{BuildSettings, attached};
use crate::call::{Report, watched};
use crate::errors::Result;
use crate::files::VectorFiles;
use crate::ids::{Groups, Names, PyGroups, PyIds, PyNames, check_kind};
use crate::index::{Found, GET_ROWS, Index, found};
use crate::request::Request;

/// The rows of all vectors, and how many each query has.
type PyQueries<'py> = (Floats<'py>, Vec<usize>);

/// So many queries are first tried on the calling thread, which saves starting another.
const MAX_SHORT_QUERIES: usize = 4;

enum Source {
    /// A Python function that starts a pass over `(rows, lengths, numbers or None, text ids or None)` on each call.
    Chunks {
        passes: Py<PyAny>,
        dim: usize,
    },
    Files(FileSource),
}

/// Documents for a build, or to add.
#[pyclass(frozen, module = "bbc._native")]
pub(crate) struct DocumentInput(Source);

#[pymethods]
impl DocumentInput {
    #[new]
    fn new(passes: Py<PyAny>, dim: usize) -> Self {
        Self(Source::Chunks { passes, dim })
    }

    #[staticmethod]
    fn of_files(mut files: PyRefMut<'_, VectorFiles>, ids: Option<PyIds<'_>>) -> Result<Self> {
        Ok(Self(Source::Files(files.take(ids)?)))
    }

    fn build(
        &self,
        py: Python<'_>,
        settings: &BuildSettings,
        path: Option<PathBuf>,
        report: Report,
    ) -> Result<Index> {
        watched(py, report, |call| {
            let options = settings.0.clone().progress(&call.progress);
            Ok(Index::new(match path {
                Some(path) => DocumentIndex::build_file(self, path, &options)?,
                None => DocumentIndex::build(self, &options)?,
            }))
        })
    }

    /// `is_text` is the kind of their ids, if they have any.
    fn add_to<'py>(
        &self,
        py: Python<'py>,
        index: &Index,
        is_text: Option<bool>,
        replace: bool,
        threads: Option<usize>,
        report: Report,
    ) -> Result<(Flat<'py, i64>, PyNames<'py>)> {
        let (ids, names) = index.shared.write(py, report, |any, call| {
            is_text.iter().try_for_each(|&is_text| check_kind(any, is_text, 1))?;
            let AnyIndex::Documents(index) = any else { return Err(not_documents()) };
            let ids = index
                .add(self, &AddOptions::new().replace(replace).threads(threads).progress(&call.progress))?;
            Names::of(any, [&ids[..]], false).map(|names| (ids, names))
        })?;
        Ok((PyArray1::from_vec(py, ids), Names::into_py(names, py)?))
    }
}

impl DocumentSource for DocumentInput {
    fn dim(&self) -> usize {
        match &self.0 {
            Source::Chunks { dim, .. } => *dim,
            Source::Files(files) => files.documents().dim(),
        }
    }

    fn for_each_chunk(&self, visit: &mut dyn FnMut(Documents<'_>) -> bbc::Result<()>) -> bbc::Result<()> {
        let passes = match &self.0 {
            Source::Chunks { passes, .. } => passes,
            Source::Files(files) => return files.documents().for_each_chunk(visit),
        };
        let pass = attached(|py| Ok(passes.bind(py).call0()?.try_iter()?.unbind()))?;
        // Each chunk is copied, so that the engine can work on it without the GIL.
        let next = |py: Python<'_>| {
            let Some(chunk) = pass.bind(py).clone().next().transpose()? else { return Ok(None) };
            let (rows, lengths, ids, texts): (
                Floats<'_>,
                Vec<usize>,
                Option<Integers<'_>>,
                Option<Vec<PyBackedStr>>,
            ) = chunk.extract()?;
            let ids = ids.map(|ids| Result::Ok(copied(ids.as_slice()?)?)).transpose()?;
            Ok(Some((copied(rows.as_slice()?)?, lengths, ids, texts)))
        };
        while let Some((values, lengths, ids, texts)) = attached(next)? {
            let texts: Option<Vec<_>> =
                texts.as_ref().map(|texts| texts.iter().map(|text| &**text).collect());
            let documents = ids
                .iter()
                .try_fold(Documents::new(&values, self.dim(), &lengths)?, |all, ids| all.with_ids(ids))?;
            visit(texts.iter().try_fold(documents, |all, texts| all.with_text_ids(texts))?)?;
        }
        Ok(())
    }

    fn has_parts(&self) -> bool {
        matches!(&self.0, Source::Files(files) if files.documents().has_parts())
    }
}

fn not_documents() -> crate::errors::Error {
    PyTypeError::new_err("the index holds no documents").into()
}

fn documents(index: &AnyIndex) -> Result<&DocumentIndex> {
    index.documents().ok_or_else(not_documents)
}

fn borrow<'a>((rows, lengths): &'a PyQueries<'_>) -> Result<Documents<'a>> {
    let rows = vectors(rows)?;
    Ok(Documents::new(rows.values(), rows.dim(), lengths)?)
}

#[pyfunction]
pub(crate) fn search_documents<'py>(
    py: Python<'py>,
    index: &Index,
    queries: PyQueries<'_>,
    request: &Request,
    excluded: Option<PyGroups<'_>>,
    report: Report,
) -> Result<(Found<'py>, PyNames<'py>)> {
    let (queries, excluded) = (borrow(&queries)?, excluded.as_ref().map(Groups::of).transpose()?);
    let (neighbors, names) = index.shared.read(
        py,
        report,
        |_| queries.len() <= MAX_SHORT_QUERIES,
        |index, call| {
            let neighbors =
                documents(index)?.search_batch(queries, &request.options(index, excluded.as_ref(), call)?)?;
            Names::of(index, [neighbors.ids()], queries.len() > 1).map(|names| (neighbors, names))
        },
    )?;
    Ok((found(py, neighbors, &[queries.len(), 0])?, Names::into_py(names, py)?))
}

#[pyfunction]
pub(crate) fn rerank_documents<'py>(
    py: Python<'py>,
    index: &Index,
    queries: PyQueries<'_>,
    candidates: PyGroups<'_>,
    request: &Request,
    report: Report,
) -> Result<(Vec<Found<'py>>, PyNames<'py>)> {
    let (queries, candidates) = (borrow(&queries)?, Groups::of(&candidates)?);
    let (results, names) = index.shared.read(
        py,
        report,
        |_| queries.len() <= MAX_SHORT_QUERIES,
        |index, call| {
            let (numbers, options) =
                (candidates.ids.known_numbers(index)?, request.options(index, None, call)?);
            let results = documents(index)?.rerank_batch(
                queries,
                &Vec::from_iter(candidates.split(&numbers)),
                &options,
            )?;
            Names::of(index, results.iter().map(Neighbors::ids), queries.len() > 1)
                .map(|names| (results, names))
        },
    )?;
    let results = results.into_iter().map(|neighbors| found(py, neighbors, &[]));
    Ok((results.collect::<Result<_>>()?, Names::into_py(names, py)?))
}

/// The values of all vectors, and how many vectors each document has.
#[pyfunction]
pub(crate) fn get_documents<'py>(
    py: Python<'py>,
    index: &Index,
    ids: PyIds<'_>,
) -> Result<(Flat<'py, f32>, Vec<usize>)> {
    let ids = ids.borrow()?;
    let (values, lengths) = index.shared.read(
        py,
        None,
        |_| ids.len() <= GET_ROWS,
        |index, call| {
            let (mut values, mut lengths) = (Vec::new(), Vec::new());
            for part in ids.known_numbers(index)?.chunks(GET_ROWS) {
                call.check()?;
                let (more, own) = documents(index)?.get(part)?.into_parts();
                reserve(&mut values, more.len())?;
                values.extend(more);
                lengths.extend(own);
            }
            Ok((values, lengths))
        },
    )?;
    Ok((PyArray1::from_vec(py, values), lengths))
}

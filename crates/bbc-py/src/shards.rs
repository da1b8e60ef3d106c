//! What `bbc.ray` needs to put the results of shards together.

use bbc_collector::internal::top_k_by_id;
use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::arrays::Integers;
use crate::errors::Result;
use crate::top_k::order;

type Positions<'py> = Bound<'py, PyArray1<isize>>;

fn positions(py: Python<'_>, positions: Vec<usize>) -> Positions<'_> {
    PyArray1::from_vec(py, positions.into_iter().map(|position| position as isize).collect())
}

/// The positions of the top k of several shards' results, with equal scores ordered by id.
#[pyfunction]
pub(crate) fn merge<'py>(
    py: Python<'py>,
    scores: PyReadonlyArray1<'_, f32>,
    ids: Integers<'_>,
    k: usize,
    largest: bool,
) -> Result<Positions<'py>> {
    let (scores, ids) = (scores.as_slice()?, ids.as_slice()?);
    let merged = py.detach(|| top_k_by_id(scores, ids, k, order(largest)));
    Ok(positions(py, merged.map_err(|nan| PyValueError::new_err(nan.to_string()))?))
}

/// The positions of the best n distinct rows, by rank and cost.
#[pyfunction]
pub(crate) fn best_places<'py>(
    py: Python<'py>,
    ids: Integers<'_>,
    ranks: PyReadonlyArray1<'_, u32>,
    costs: PyReadonlyArray1<'_, f32>,
    n: usize,
) -> Result<Positions<'py>> {
    let rows = ids.as_slice()?.iter().zip(ranks.as_slice()?).zip(costs.as_slice()?);
    let best =
        py.detach(|| bbc::internal::best_places(rows.map(|((&id, &rank), &cost)| (id, rank, cost)), n))?;
    Ok(positions(py, best))
}

/// The recall that each seed needs, if the seeds find `overlap` times the rows of the set.
#[pyfunction]
pub(crate) fn seed_recall(recall: f64, overlap: f64) -> f64 {
    bbc::internal::seed_recall(recall, overlap)
}

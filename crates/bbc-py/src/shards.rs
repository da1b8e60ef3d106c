//! What `bbc.ray` needs to put the results of shards together.

use bbc::MineOptions;
use bbc::internal::Offer;
use bbc_collector::internal::top_k_by_id;
use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::arrays::Integers;
use crate::curation::{Mined, mined};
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

/// Mines `n` rows by rank for so many `seeds`. `search` takes the numbers of some, a k and a recall, and yields the ids and the
/// costs of each one's rows. The scores of the result are costs too.
#[pyfunction]
pub(crate) fn mine_shards(
    py: Python<'_>,
    search: Py<PyAny>,
    seeds: usize,
    n: usize,
    recall: f64,
) -> Result<Mined<'_>> {
    let search = |seeds: &[u32], k, recall, offer: Offer<'_>| {
        let offer_all = |py: Python<'_>| -> Result<()> {
            let results = search.bind(py).call1((PyArray1::from_slice(py, seeds), k, recall))?;
            for (position, result) in (0..seeds.len()).zip(results.try_iter()?) {
                let (ids, costs): (Integers<'_>, PyReadonlyArray1<'_, f32>) = result?.extract()?;
                offer(position, ids.as_slice()?, costs.as_slice()?)?;
            }
            Ok(())
        };
        Python::attach(offer_all).map_err(|error| bbc::Error::Source(Box::new(PyErr::from(error))))
    };
    Ok(mined(py, bbc::internal::mine_shards(search, seeds, &MineOptions::top(n).recall(recall))?))
}

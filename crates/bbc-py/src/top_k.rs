//! The collector on NumPy arrays.

use bbc::Order;
use bbc_collector::internal::top_k_by_id;
use numpy::prelude::*;
use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::arrays::{Array, Floats, Ids, shaped};
use crate::call::{Call, watched};
use crate::errors::Result;
use crate::request::is_short;

fn order(largest: bool) -> Order {
    if largest { Order::Largest } else { Order::Smallest }
}

/// The scores and positions of the top k along the last axis.
#[pyfunction]
pub(crate) fn top_k<'py>(
    py: Python<'py>,
    scores: Floats<'_>,
    k: usize,
    largest: bool,
) -> Result<(Array<'py, f32>, Array<'py, i64>)> {
    let (shape, values) = (scores.shape(), scores.as_slice()?);
    let width = shape.last().copied().unwrap_or(1);
    let k = k.min(width);
    let work = |call: &Call| {
        let (mut all_scores, mut all_positions) = (Vec::new(), Vec::new());
        for (row, values) in values.chunks(width.max(1)).enumerate() {
            call.check()?;
            let (scores, positions) =
                bbc::top_k(values, k, order(largest)).map(bbc::TopK::into_parts).map_err(|nan| {
                    PyValueError::new_err(if shape.len() > 1 {
                        format!("row {row}: {nan}")
                    } else {
                        nan.to_string()
                    })
                })?;
            append(&mut all_scores, scores);
            append(&mut all_positions, positions.into_iter().map(|position| position as i64).collect());
        }
        Ok((all_scores, all_positions))
    };
    let (scores, positions) = if is_short(values.len() as f64, 1) {
        py.detach(|| work(&Call::default()))
    } else {
        watched(py, None, work)
    }?;
    Ok((shaped(py, scores, shape, k)?, shaped(py, positions, shape, k)?))
}

/// Spares the only row of a 1-D array a copy.
fn append<T>(all: &mut Vec<T>, mut row: Vec<T>) {
    if all.is_empty() { *all = row } else { all.append(&mut row) }
}

/// The positions of the top k of several shards' results, with equal scores ordered by id.
#[pyfunction]
pub(crate) fn merge<'py>(
    py: Python<'py>,
    scores: PyReadonlyArray1<'_, f32>,
    ids: Ids<'_>,
    k: usize,
    largest: bool,
) -> Result<Bound<'py, PyArray1<isize>>> {
    let (scores, ids) = (scores.as_slice()?, ids.as_slice()?);
    let merged = py.detach(|| top_k_by_id(scores, ids, k, order(largest)));
    let positions = merged.map_err(|nan| PyValueError::new_err(nan.to_string()))?;
    Ok(PyArray1::from_iter(py, positions.into_iter().map(|position| position as isize)))
}

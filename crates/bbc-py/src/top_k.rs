//! The collector on NumPy arrays.

use bbc::Order;
use bbc_storage::internal::{check_room, reserve};
use numpy::prelude::*;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::arrays::{Array, Floats, shaped};
use crate::call::{Call, watched};
use crate::errors::Result;
use crate::request::is_short;

/// About the most that the collector and the sort take for each of the k.
const WORKING_BYTES: usize = 80;

pub(crate) fn order(largest: bool) -> Order {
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
        let room = if values.len() > width { values.len() / width * k } else { 0 };
        reserve(&mut all_scores, room)?;
        reserve(&mut all_positions, room)?;
        check_room(WORKING_BYTES * k)?;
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
    if all.capacity() == 0 { *all = row } else { all.append(&mut row) }
}

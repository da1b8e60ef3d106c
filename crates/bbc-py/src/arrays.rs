//! NumPy arrays as the engine's vectors, and its results as NumPy arrays, without copies.

use bbc::Vectors;
use numpy::prelude::*;
use numpy::{Element, PyArray1, PyArrayDyn, PyReadonlyArray1, PyReadonlyArrayDyn};
use pyo3::prelude::*;

use crate::errors::Result;

/// One vector, or rows of them.
pub(crate) type Floats<'py> = PyReadonlyArrayDyn<'py, f32>;
pub(crate) type Integers<'py> = PyReadonlyArray1<'py, i64>;
pub(crate) type Flat<'py, T> = Bound<'py, PyArray1<T>>;
pub(crate) type Array<'py, T> = Bound<'py, PyArrayDyn<T>>;

/// The last axis of `array` is the vector.
pub(crate) fn vectors<'a>(array: &'a Floats<'_>) -> Result<Vectors<'a>> {
    Ok(Vectors::new(array.as_slice()?, array.shape().last().copied().unwrap_or(0))?)
}

/// Hands `values` to NumPy, in the shape `like` but with a last axis of `width`.
pub(crate) fn shaped<'py, T: Element>(
    py: Python<'py>,
    values: Vec<T>,
    like: &[usize],
    width: usize,
) -> Result<Array<'py, T>> {
    let mut shape = like[..like.len().saturating_sub(1)].to_vec();
    shape.push(width);
    Ok(PyArray1::from_vec(py, values).reshape(shape)?)
}

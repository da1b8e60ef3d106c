#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod assign;
mod borders;
mod kmeans;
mod list_id;
mod locality;
mod means;
mod route;
mod shortlist;

pub use assign::Assigner;
pub use kmeans::{KMeans, default_list_count};
pub use route::Router;

/// Parts that the other `bbc` crates build on. Outside the compatibility promise.
#[doc(hidden)]
pub mod internal {
    pub use crate::assign::approximate_assigner;
    pub use crate::borders::{Borders, Reach};
    pub use crate::kmeans::{KMEANS_ROUNDS, fit_watched};
    pub use crate::list_id::ListId;
    pub use crate::locality::order_by_locality;
    pub use crate::means::Means;
    pub use crate::route::{RouteScratch, Routes, approximate_dots};
}

fn row_count(values: &[f32], dim: usize) -> usize {
    assert!(dim > 0 && values.len().is_multiple_of(dim), "{} values do not make rows of {dim}", values.len());
    values.len() / dim
}

//! The lists of an inverted-file index: k-means to find them, assignment of rows, and routing of queries.
//!
//! ```
//! use bbc_ivf::{Assigner, KMeans, Router};
//!
//! let rows = [0.0, 0.1, 0.2, 0.0, 9.0, 9.1, 9.2, 9.0];
//! let centroids = KMeans::new(2).seed(7).fit(&rows, 2);
//! let lists = Assigner::new(&centroids, 2).assign(&rows);
//! assert!(lists[0] == lists[1] && lists[1] != lists[2]);
//! assert_eq!(Router::new(&centroids, 2).nearest(&[8.0, 8.0], 1), [lists[2]]);
//! ```
//!
//! Vectors are slices of finite floats, row after row. Work runs on the current rayon pool, and its
//! result does not depend on the number of threads.

#![forbid(unsafe_code)]

mod assign;
mod kmeans;
mod means;
mod route;

pub use assign::Assigner;
pub use kmeans::{KMeans, default_list_count};
pub use route::Router;

/// Parts that the other `bbc` crates build on. Outside the compatibility promise.
#[doc(hidden)]
pub mod internal {
    pub use crate::kmeans::{KMEANS_ROUNDS, fit_watched};
    pub use crate::means::Means;
    pub use crate::route::{RouteScratch, approximate_dots, rank_lists};
}

fn row_count(values: &[f32], dim: usize) -> usize {
    assert!(dim > 0 && values.len().is_multiple_of(dim), "{} values do not make rows of {dim}", values.len());
    values.len() / dim
}

//! The arguments of a search.

use bbc::{Method, SearchOptions};
use pyo3::prelude::*;

use crate::errors::Result;

/// A call that handles fewer values than this takes a fraction of a second.
const SHORT_CALL_VALUES: f64 = 1e9;

/// Whether a call that visits `rows` rows of `dim` values is sure to end before Ctrl-C would be missed.
pub(crate) fn is_short(rows: f64, dim: usize) -> bool {
    // Collecting and ordering a row costs about as much as reading this many values.
    const ROW_OVERHEAD: usize = 64;
    rows * (dim + ROW_OVERHEAD) as f64 <= SHORT_CALL_VALUES
}

/// Ids that `Index.select` has prepared, to pass as `allow` or `deny`.
#[pyclass(frozen, module = "bbc")]
pub(crate) struct Selection(pub(crate) bbc::Selection);

#[pymethods]
impl Selection {
    fn __len__(&self) -> usize {
        self.0.len()
    }

    fn __repr__(&self) -> String {
        format!("<bbc.Selection: {} ids>", self.0.len())
    }
}

#[pyclass(frozen, module = "bbc._native")]
pub(crate) struct Request {
    pub(crate) options: SearchOptions,
    k: usize,
    may_read_every_vector: bool,
}

#[pymethods]
impl Request {
    #[new]
    #[allow(clippy::too_many_arguments, reason = "they are the arguments of `Index.search`")]
    fn new(
        k: usize,
        recall: f64,
        nprobe: Option<usize>,
        exact: bool,
        allow: Option<&Selection>,
        deny: Option<&Selection>,
        method: &str,
        candidates: Option<usize>,
        threads: Option<usize>,
    ) -> Result<Self> {
        let method = method.parse()?;
        let mut options = SearchOptions::top(k).recall(recall).nprobe(nprobe).exact(exact);
        options = options.method(method).candidates(candidates).threads(threads);
        if let Some(ids) = allow {
            options = options.allow(&ids.0);
        }
        if let Some(ids) = deny {
            options = options.deny(&ids.0);
        }
        Ok(Self { options, k, may_read_every_vector: recall >= 1.0 || method != Method::Auto })
    }
}

impl Request {
    pub(crate) fn is_short(&self, index: &bbc::Index, queries: usize) -> bool {
        // Routing and preparing a query cost about as much as reading this many rows.
        const QUERY_OVERHEAD: usize = 10_000;
        // The scanned codes take one bit for the 32 of a value.
        let rows = if self.may_read_every_vector { index.len() } else { index.len() / 32 };
        is_short(queries as f64 * (rows + self.k.min(index.len()) + QUERY_OVERHEAD) as f64, index.dim())
    }
}

//! The arguments of a search.

use bbc::internal::{AnyIndex, SelectedIds, selected_ids};
use bbc::{Method, SearchOptions};
use bbc_storage::internal::check_room;
use pyo3::prelude::*;

use crate::call::Call;
use crate::errors::Result;
use crate::ids::{Groups, Selection, check_kind};

/// A call that handles fewer values than this takes a few hundredths of a second, if they are in memory.
const SHORT_CALL_VALUES: f64 = 1e8;

/// Whether a call that visits `rows` rows of `dim` values is likely to end before Ctrl-C would be missed.
pub(crate) fn is_short(rows: f64, dim: usize) -> bool {
    // Collecting and ordering a row costs about as much as reading this many values.
    const ROW_OVERHEAD: usize = 64;
    rows * (dim + ROW_OVERHEAD) as f64 <= SHORT_CALL_VALUES
}

/// What all kinds of search take.
#[pyclass(frozen, module = "bbc._native")]
#[derive(Clone)]
pub(crate) struct Scope {
    pub(crate) recall: f64,
    pub(crate) allow: Option<bbc::Selection>,
    pub(crate) deny: Option<bbc::Selection>,
    pub(crate) threads: Option<usize>,
}

#[pymethods]
impl Scope {
    #[new]
    fn new(recall: f64, allow: Option<&Selection>, deny: Option<&Selection>, threads: Option<usize>) -> Self {
        Self { recall, allow: allow.map(|ids| ids.0.clone()), deny: deny.map(|ids| ids.0.clone()), threads }
    }
}

impl Scope {
    pub(crate) fn check_kinds(&self, index: &AnyIndex) -> Result<()> {
        let check = |ids| check_kind(index, matches!(selected_ids(ids), SelectedIds::Texts(_)), ids.len());
        self.allow.iter().chain(&self.deny).try_for_each(check)
    }
}

/// Gives a scope to any of the engine's options that have one.
macro_rules! scoped {
    ($options:expr, $scope:expr) => {{
        let options = $scope.allow.iter().fold($options, |options, ids| options.allow(ids));
        $scope
            .deny
            .iter()
            .fold(options, |options, ids| options.deny(ids))
            .recall($scope.recall)
            .threads($scope.threads)
    }};
}
pub(crate) use scoped;

#[pyclass(frozen, module = "bbc._native")]
pub(crate) struct Request {
    options: SearchOptions,
    scope: Scope,
    k: usize,
    /// The `nprobe` of one of the paper's methods, which may read every vector of those lists.
    lists_read_whole: Option<usize>,
}

#[pymethods]
impl Request {
    #[new]
    fn new(
        k: usize,
        scope: &Scope,
        nprobe: Option<usize>,
        exact: bool,
        method: &str,
        candidates: Option<usize>,
    ) -> Result<Self> {
        let method = method.parse()?;
        let options = scoped!(SearchOptions::top(k), scope)
            .nprobe(nprobe)
            .exact(exact)
            .method(method)
            .candidates(candidates);
        let lists_read_whole = nprobe.filter(|_| method != Method::Auto);
        Ok(Self { options, scope: scope.clone(), k, lists_read_whole })
    }
}

impl Request {
    /// The engine's options for one call.
    pub(crate) fn options(
        &self,
        index: &AnyIndex,
        excluded: Option<&Groups<'_>>,
        call: &Call,
    ) -> Result<SearchOptions> {
        self.scope.check_kinds(index)?;
        let options = self.options.clone().progress(&call.progress);
        let Some(excluded) = excluded else { return Ok(options) };
        let numbers = excluded.ids.numbers(index)?;
        // The copy grows by doubling.
        check_room(3 * size_of_val(&*numbers))?;
        Ok(options.exclude(&excluded.split(&numbers).collect()))
    }

    pub(crate) fn is_short(&self, index: &AnyIndex, queries: usize) -> bool {
        // Routing and preparing a query cost about as much as reading this many rows.
        const QUERY_OVERHEAD: usize = 10_000;
        let rows = match self.lists_read_whole {
            Some(lists) => index.len().div_ceil(index.nlist().max(1)) * lists.min(index.nlist()),
            None if self.scope.recall >= 1.0 => index.len(),
            // The scanned codes take one bit for the 32 of a value.
            None => index.len() / 32,
        };
        is_short(queries as f64 * (rows + self.k.min(index.len()) + QUERY_OVERHEAD) as f64, index.dim())
    }
}

//! Searching: the public calls.
//!
//! `plan` turns their options into a `Request`, and `batch` deals the queries out in groups. `group` takes each
//! through one pipeline (`cascade` and `settle`, `paper` or `exact`) to a `Found`, which writes the result.

mod batch;
mod cascade;
mod clock;
mod exact;
mod forecast;
mod found;
mod group;
mod paper;
mod plan;
mod pool;
mod query;
mod settle;

pub(crate) use clock::StageTimes;
pub(crate) use found::Found;
pub(crate) use group::Group;
pub(crate) use plan::{Effort, Goal, Output, Plan, Probing, Request};
pub(crate) use pool::GroupPool;
pub(crate) use query::{Probe, Query};

use crate::memory::zeroed;
use crate::vectors::MAX_MAGNITUDE;
use crate::{Error, Index, NeighborIds, Neighbors, RangeOptions, Result, SearchOptions, Stats, Vectors};

impl Index {
    /// The nearest rows to `query`, best first.
    ///
    /// # Errors
    /// If the query has the wrong length or a bad value, or the options do not fit each other or the index.
    pub fn search(&self, query: &[f32], options: &SearchOptions) -> Result<Neighbors> {
        self.search_batch(self.one_query(query)?, options)
    }

    /// Only the ids of the nearest rows to `query`, in no promised order: the fastest search.
    ///
    /// # Errors
    /// As [`search`](Self::search).
    pub fn search_ids(&self, query: &[f32], options: &SearchOptions) -> Result<NeighborIds> {
        self.search_ids_batch(self.one_query(query)?, options)
    }

    /// [`search`](Self::search) for many queries, which share threads and the reading of lists. Each gets the
    /// result that it would get alone.
    ///
    /// # Errors
    /// As [`search`](Self::search), or if the results do not fit in memory.
    pub fn search_batch(&self, queries: Vectors<'_>, options: &SearchOptions) -> Result<Neighbors> {
        self.search_for(if options.exact { Output::Exact } else { Output::Approximate }, queries, options)
    }

    /// [`search_ids`](Self::search_ids) for many queries.
    ///
    /// # Errors
    /// As [`search_batch`](Self::search_batch).
    pub fn search_ids_batch(&self, queries: Vectors<'_>, options: &SearchOptions) -> Result<NeighborIds> {
        self.search_for(Output::Ids, queries, options).map(|neighbors| neighbors.found)
    }

    /// The rows whose score with `query` is the bound or better, best first, with exact scores.
    ///
    /// # Errors
    /// If the query has the wrong length or a bad value, or an option is out of range.
    pub fn search_range(&self, query: &[f32], options: &RangeOptions) -> Result<Neighbors> {
        self.one_query(query)?.check(self.dim(), MAX_MAGNITUDE, 0)?;
        let filtered = self.filtered(&options.scope);
        let request = Request::for_range(self, options, filtered.as_deref().unwrap_or(&self.live))?;
        let (mut scores, mut ids, mut stats) = (Vec::new(), Vec::new(), Stats::default());
        self.groups.with(|group| {
            group.search(&request, query, |query, found| {
                let k = found.within(request.goal);
                (scores, ids) = (zeroed(k, 1)?, zeroed(k, 1)?);
                found.write(&request, query, &mut scores, &mut ids);
                stats = query.stats;
                Ok(())
            })
        })?;
        Ok(Neighbors { found: NeighborIds { k: ids.len(), ids, stats: vec![stats] }, scores })
    }

    fn one_query<'a>(&self, query: &'a [f32]) -> Result<Vectors<'a>> {
        if query.len() != self.dim() {
            return Err(Error::DimensionMismatch { found: query.len(), expected: self.dim() });
        }
        Vectors::new(query, self.dim())
    }

    fn search_for(&self, output: Output, queries: Vectors<'_>, options: &SearchOptions) -> Result<Neighbors> {
        queries.check(self.dim(), MAX_MAGNITUDE, 0)?;
        let threads = options.work.thread_count(queries.len())?;
        let filtered = self.filtered(&options.scope);
        let request = Request::new(self, options, output, filtered.as_deref().unwrap_or(&self.live))?;
        let k = request.goal.k;
        let score_count = if output == Output::Ids { 0 } else { k };
        let (mut scores, mut ids) = (zeroed(queries.len(), score_count)?, zeroed(queries.len(), k)?);
        let mut stats = vec![Stats::default(); queries.len()];
        request.progress.begin("searching", queries.len());

        if k > 0 && !queries.is_empty() {
            let mut score_parts = scores.chunks_mut(k);
            let parts = queries.values().chunks(self.dim()).zip(ids.chunks_mut(k)).zip(&mut stats);
            let jobs = parts.map(|((query, ids), stats)| batch::Job {
                query,
                scores: score_parts.next().unwrap_or_default(),
                ids,
                stats,
            });
            batch::run(&request, jobs, threads)?;
        }
        Ok(Neighbors { found: NeighborIds { k, ids, stats }, scores })
    }
}

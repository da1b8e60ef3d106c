//! Searching: the public calls, and the way of a group of queries through the stages.
//!
//! `plan` turns the options into a `Request`. Each query is then prepared and routed (`query`), taken through
//! one of the pipelines (`cascade`, `paper` or `exact`) to a `Found`, and written out (`found`).

mod cascade;
mod clock;
mod exact;
mod forecast;
mod found;
mod paper;
mod plan;
mod query;
mod scratch;

pub(crate) use clock::StageTimes;
pub(crate) use found::Found;
pub(crate) use plan::knob;
pub(crate) use plan::{Effort, Goal, Output, Plan, Probing, Request};
pub(crate) use query::{Probe, Query};
pub(crate) use scratch::{Scratch, ScratchPool};

use crate::memory::zeroed;
use crate::threads::share_out;
use crate::vectors::MAX_MAGNITUDE;
use crate::{Error, Index, NeighborIds, Neighbors, RangeOptions, Result, SearchOptions, Stats, Vectors};

/// The most queries that share the reading of a list.
const MOST_IN_GROUP: usize = 64;
/// The most results that a group works on at once, which bounds its memory.
const GROUP_RESULTS: usize = 1 << 20;

/// Some queries of a batch, and the places of their results.
struct Task<'a> {
    queries: &'a [f32],
    scores: &'a mut [f32],
    ids: &'a mut [i64],
    stats: &'a mut [Stats],
}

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
        self.scratch
            .with(|scratch| {
                scratch.run(&request, query, |query, found| {
                    let k = found.within(request.goal);
                    let (mut scores, mut ids) = (zeroed(k, 1)?, zeroed(k, 1)?);
                    found.write(&request, query, &mut scores, &mut ids);
                    Ok(Neighbors { found: NeighborIds { k, ids, stats: vec![query.stats] }, scores })
                })
            })?
            .pop()
            .expect("one result for one query")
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
            let group = group_size(&request, queries.len(), threads);
            let mut score_parts = scores.chunks_mut(group * k);
            let parts = queries.chunks(group).zip(ids.chunks_mut(group * k)).zip(stats.chunks_mut(group));
            let tasks = parts.map(|((queries, ids), stats)| Task {
                queries: queries.values(),
                scores: score_parts.next().unwrap_or_default(),
                ids,
                stats,
            });
            share_out(threads, tasks, |tasks| {
                self.scratch.with(|scratch| run_tasks(&request, tasks, scratch))
            })?;
        }
        Ok(Neighbors { found: NeighborIds { k, ids, stats }, scores })
    }
}

/// How many of `queries` to take together, so that each thread gets the same number of groups.
pub(crate) fn group_size(request: &Request<'_>, queries: usize, threads: usize) -> usize {
    let most = match request.plan {
        Plan::Paper(_) | Plan::Flat { .. } => 1,
        _ => (GROUP_RESULTS / request.goal.k).clamp(8, MOST_IN_GROUP),
    };
    queries.div_ceil(queries.div_ceil(most * threads) * threads)
}

fn run_tasks(
    request: &Request<'_>,
    tasks: &mut dyn Iterator<Item = Task<'_>>,
    scratch: &mut Scratch,
) -> Result<()> {
    for Task { queries, scores, ids, stats } in tasks {
        let k = request.goal.k;
        let (mut scores, mut places) = (scores.chunks_mut(k), ids.chunks_mut(k).zip(stats));
        let done = scratch.run(request, queries, |query, found| {
            if let Some((ids, stats)) = places.next() {
                found.write(request, query, scores.next().unwrap_or_default(), ids);
                *stats = query.stats;
            }
        })?;
        request.progress.advance(done.len())?;
    }
    Ok(())
}

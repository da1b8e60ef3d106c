//! Searching.
//!
//! `plan` turns a call's options into a `Request`, and `batch` deals the queries out in groups. `group` takes each
//! through one pipeline (`cascade`, `paper` or `exact`) to a `Found`, which writes the result.

mod batch;
mod cascade;
mod control;
mod exact;
mod found;
mod group;
mod join;
mod order;
mod paper;
mod part;
mod plan;
mod pool;
mod query;
mod read_ahead;
mod route;
mod scan;

use batch::SEARCH_MEMORY;
pub(crate) use batch::run;
use bbc_rerank::internal::Output;
use bbc_storage::internal::zeroed;
pub(crate) use found::Found;
pub(crate) use group::Task;
pub(crate) use plan::{MIN_CASCADE_ROWS, Plan, Probing, Request};
pub(crate) use pool::GroupPool;
pub(crate) use query::Query;
pub(crate) use route::Routing;
pub(crate) use scan::{Probe, Scanner};

use crate::api::{
    Error, MAX_MAGNITUDE, NeighborIds, Neighbors, RangeOptions, Result, SearchOptions, Stats, Vectors,
};
use crate::data::Data;

/// A query for the top k, and the places for its result.
struct TopTask<'a> {
    query: &'a [f32],
    scores: &'a mut [f32],
    ids: &'a mut [i64],
    stats: &'a mut Stats,
}

impl Task for TopTask<'_> {
    fn vector(&self) -> &[f32] {
        self.query
    }

    fn finish(&mut self, request: &Request<'_>, query: &mut Query, found: &mut Found) -> Result<()> {
        found.write(request, query, self.scores, self.ids)?;
        *self.stats = query.stats;
        request.progress.advance(1)
    }
}

/// A query for a range, whose result has no size until it is found.
struct RangeTask<'a> {
    query: &'a [f32],
    result: &'a mut Neighbors,
}

impl Task for RangeTask<'_> {
    fn vector(&self) -> &[f32] {
        self.query
    }

    fn finish(&mut self, request: &Request<'_>, query: &mut Query, found: &mut Found) -> Result<()> {
        let k = found.within(request.target);
        let (mut scores, mut ids) = (zeroed(k, 1)?, zeroed(k, 1)?);
        found.write(request, query, &mut scores, &mut ids)?;
        *self.result = Neighbors { found: NeighborIds { k, ids, stats: vec![query.stats] }, scores };
        Ok(())
    }
}

pub(crate) fn range(
    data: &Data,
    groups: &GroupPool,
    query: &[f32],
    options: &RangeOptions,
) -> Result<Neighbors> {
    one_query(data, query)?.check(data.dim(), MAX_MAGNITUDE, 0)?;
    let filtered = data.filtered(&options.scope);
    let request = Request::for_range(data, options, filtered.as_deref().unwrap_or(&data.live))?;
    let mut result =
        Neighbors { found: NeighborIds { k: 0, ids: Vec::new(), stats: Vec::new() }, scores: Vec::new() };
    run(&request, groups, std::iter::once(RangeTask { query, result: &mut result }), (1, SEARCH_MEMORY))?;
    Ok(result)
}

pub(crate) fn one_query<'a>(data: &Data, query: &'a [f32]) -> Result<Vectors<'a>> {
    if query.len() != data.dim() {
        return Err(Error::DimensionMismatch { found: query.len(), expected: data.dim() });
    }
    Vectors::new(query, data.dim())
}

pub(crate) fn top_k(
    data: &Data,
    groups: &GroupPool,
    output: Output,
    queries: Vectors<'_>,
    options: &SearchOptions,
) -> Result<Neighbors> {
    queries.check(data.dim(), MAX_MAGNITUDE, 0)?;
    let shares = options.k.min(data.len()) / batch::MIN_RESULTS_PER_THREAD;
    let threads = options.work.thread_count(queries.len() * shares.max(1))?;
    let filtered = data.filtered(&options.scope);
    let request = Request::new(data, options, output, filtered.as_deref().unwrap_or(&data.live))?;
    let k = request.target.k;
    let score_count = if output == Output::Ids { 0 } else { k };
    let (mut scores, mut ids) = (zeroed(queries.len(), score_count)?, zeroed(queries.len(), k)?);
    let mut stats = vec![Stats { recall: 1.0, ..Stats::default() }; queries.len()];
    request.progress.begin("searching", queries.len());

    if k > 0 && !queries.is_empty() {
        let mut score_parts = scores.chunks_mut(k);
        let parts = queries.values().chunks(data.dim()).zip(ids.chunks_mut(k)).zip(&mut stats);
        let tasks = parts.map(|((query, ids), stats)| TopTask {
            query,
            scores: score_parts.next().unwrap_or_default(),
            ids,
            stats,
        });
        run(&request, groups, tasks, (threads, options.memory.unwrap_or(SEARCH_MEMORY)))?;
    }
    Ok(Neighbors { found: NeighborIds { k, ids, stats }, scores })
}

//! Searching.
//!
//! `plan` turns a call's options into a `Request`, and `batch` deals the queries out in groups. `group` takes each
//! through one pipeline (`cascade`, `paper` or `exact`) to a `Found`, which writes the result.

mod batch;
mod cascade;
mod control;
mod exact;
mod excluded;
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
pub(crate) use batch::{run, thread_count};
use bbc_rerank::internal::Output;
use bbc_storage::internal::{SlotSet, check_room, zeroed};
use excluded::Excluded;
pub(crate) use found::Found;
pub(crate) use group::Task;
pub(crate) use plan::{MIN_CASCADE_ROWS, Plan, Probing, Request, check_recall};
pub(crate) use pool::GroupPool;
pub(crate) use query::Query;
pub(crate) use route::Routing;
pub(crate) use scan::{Probe, Scanner};

use crate::api::{
    Error, Exclusions, MAX_MAGNITUDE, NeighborIds, Neighbors, RangeOptions, Result, SearchOptions, Stats,
    Vectors,
};
use crate::data::Data;

/// A query for the top k, and the places for its result.
struct TopTask<'a> {
    query: &'a [f32],
    excluded_ids: &'a [i64],
    scores: &'a mut [f32],
    ids: &'a mut [i64],
    stats: &'a mut Stats,
}

impl Task for TopTask<'_> {
    fn vector(&self) -> &[f32] {
        self.query
    }

    fn excluded_ids(&self) -> &[i64] {
        self.excluded_ids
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
        *self.result = found.within_target(request, query)?;
        request.progress.advance(1)
    }
}

pub(crate) fn range(
    data: &Data,
    groups: &GroupPool,
    queries: Vectors<'_>,
    options: &RangeOptions,
) -> Result<Vec<Neighbors>> {
    queries.check(data.dim(), MAX_MAGNITUDE, 0)?;
    let (threads, filtered) = (options.work.thread_count(queries.len())?, data.filtered(&options.scope)?);
    let request = Request::for_range(data, options, filtered.as_deref().unwrap_or(&data.live))?;
    check_room(queries.len() * (size_of::<Neighbors>() + size_of::<Stats>()))?;
    let empty =
        Neighbors { found: NeighborIds { k: 0, ids: Vec::new(), stats: Vec::new() }, scores: Vec::new() };
    let mut results = vec![empty; queries.len()];
    request.progress.begin("searching", queries.len());
    let tasks = queries
        .values()
        .chunks(data.dim())
        .zip(&mut results)
        .map(|(query, result)| RangeTask { query, result });
    run(&request, groups, tasks, (threads, SEARCH_MEMORY))?;
    Ok(results)
}

/// The length of each result of a search with these options.
pub(crate) fn result_width(data: &Data, options: &SearchOptions) -> Result<usize> {
    let filtered = data.filtered(&options.scope)?;
    let eligible = filtered.as_deref().unwrap_or(&data.live);
    options
        .exclusions
        .as_ref()
        .map_or(Ok(options.k.min(eligible.len())), |all| common_k(data, eligible, all, options.k))
}

/// As many of `k` places as every query can fill.
fn common_k(data: &Data, eligible: &SlotSet, exclusions: &Exclusions, k: usize) -> Result<usize> {
    let (mut k, mut excluded) = (k.min(eligible.len()), Excluded::default());
    for ids in (0..exclusions.queries()).map(|query| exclusions.of(query)) {
        if k + ids.len() > eligible.len() {
            excluded.set(data, eligible, ids)?;
            k = k.min(eligible.len() - excluded.len());
        }
    }
    Ok(k)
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
    let threads = thread_count(&options.work, queries.len(), options.k.min(data.len()))?;
    let (filtered, exclusions) = (data.filtered(&options.scope)?, options.exclusions.as_ref());
    if let Some(given) = exclusions.map(Exclusions::queries).filter(|&given| given != queries.len()) {
        return Err(Error::invalid(format!(
            "exclusions were given for {given} queries, but there are {}",
            queries.len()
        )));
    }
    let eligible = filtered.as_deref().unwrap_or(&data.live);
    let max_k = exclusions.map_or(Ok(eligible.len()), |all| common_k(data, eligible, all, options.k))?;
    let request = Request::new(data, options, output, (eligible, max_k))?;
    let k = request.target.k;
    let score_count = if output == Output::Ids { 0 } else { k };
    let (mut scores, mut ids) = (zeroed(queries.len(), score_count)?, zeroed(queries.len(), k)?);
    check_room(queries.len() * size_of::<Stats>())?;
    let mut stats = vec![Stats { recall: 1.0, ..Stats::default() }; queries.len()];
    request.progress.begin("searching", queries.len());

    if k > 0 && !queries.is_empty() {
        let mut score_parts = scores.chunks_mut(k);
        let parts = queries.values().chunks(data.dim()).zip(ids.chunks_mut(k)).zip(&mut stats);
        let tasks = parts.enumerate().map(|(number, ((query, ids), stats))| TopTask {
            query,
            excluded_ids: exclusions.map_or(&[], |all| all.of(number)),
            scores: score_parts.next().unwrap_or_default(),
            ids,
            stats,
        });
        run(&request, groups, tasks, (threads, options.memory.unwrap_or(SEARCH_MEMORY)))?;
    }
    Ok(Neighbors { found: NeighborIds { k, ids, stats }, scores })
}

//! Searching.
//!
//! `request` turns a call's options into what all its queries share. The `executor` then takes them through the stages:
//! `route`, the pilot (`planner`), the `sweep`, `score`, and `found`, which writes a result for its sink. `plan` makes
//! all decisions and reads nothing. `paper` has the paper's methods, which need no sweep.

mod exact;
mod excluded;
mod executor;
mod found;
mod log;
mod paper;
mod plan;
mod planner;
mod query;
mod read_ahead;
mod reader;
mod request;
mod route;
mod scan;
mod score;
mod sweep;
mod worker;

use std::sync::Arc;

use bbc_storage::internal::{SlotSet, check_room, zeroed};
pub(crate) use exact::tile_rows;
use executor::SEARCH_MEMORY;
pub(crate) use executor::{Resources, ScratchPool, Sink, run};
pub(crate) use found::Found;
pub(crate) use paper::estimates;
pub(crate) use plan::{MIN_MEASURED_K, Output, Target};
pub(crate) use query::Query;
pub(crate) use request::{MIN_SCANNED_ROWS, Request, Strategy, check_recall};

use crate::api::{
    Error, MAX_MAGNITUDE, NeighborIds, Neighbors, RangeOptions, Result, Scope, SearchOptions, Selection,
    Stats, Vectors,
};
use crate::data::{Data, Keyed};

/// Leaving out one id takes a query about as long as copying the mask of so many rows, times a hundred.
const ROWS_PER_DENIED_ID: usize = 1 << 16;

/// A query for the top k, and the places for its result.
struct TopSink<'a> {
    query: &'a [f32],
    excluded_ids: &'a [i64],
    scores: &'a mut [f32],
    ids: &'a mut [i64],
    stats: &'a mut Stats,
}

impl Sink for TopSink<'_> {
    fn vector(&self) -> &[f32] {
        self.query
    }

    fn excluded_ids(&self) -> &[i64] {
        self.excluded_ids
    }

    fn take(&mut self, request: &Request<'_>, query: &mut Query, found: &mut Found) -> Result<()> {
        found.write(request, query, self.scores, self.ids)?;
        *self.stats = query.stats;
        request.progress.advance(1)
    }
}

/// A query for a range, whose result has no size until it is found.
struct RangeSink<'a> {
    query: &'a [f32],
    result: &'a mut Neighbors,
}

impl Sink for RangeSink<'_> {
    fn vector(&self) -> &[f32] {
        self.query
    }

    fn take(&mut self, request: &Request<'_>, query: &mut Query, found: &mut Found) -> Result<()> {
        *self.result = found.within_target(request, query)?;
        request.progress.advance(1)
    }
}

pub(crate) fn range(
    data: &Data,
    scratch: &ScratchPool,
    queries: Vectors<'_>,
    options: &RangeOptions,
) -> Result<Vec<Neighbors>> {
    queries.check(data.dim(), MAX_MAGNITUDE, 0)?;
    let resources = Resources::new(&options.work, queries.len(), 1, SEARCH_MEMORY)?;
    let (filtered, denied) = filter(data, &options.scope, 0)?;
    let request = Request::for_range(data, options, (filtered.as_deref().unwrap_or(&data.live), &denied))?;
    check_room(queries.len() * (size_of::<Neighbors>() + size_of::<Stats>()))?;
    let mut results = vec![Neighbors::none(); queries.len()];
    request.progress.begin("searching", queries.len());
    let sinks = queries
        .values()
        .chunks(data.dim())
        .zip(&mut results)
        .map(|(query, result)| RangeSink { query, result });
    if request.target.k > 0 {
        run(&request, scratch, sinks, resources)?;
    }
    Ok(results)
}

/// The rows that `scope` lets through, if not all, and the ids among them that each query has to leave out. A mask takes a bit for
/// each row of the index, so a few denied ids are left to the queries, unless one of those `needs` most of the rows.
fn filter(data: &Data, scope: &Scope, needs: usize) -> Result<(Option<Arc<SlotSet>>, Vec<i64>)> {
    let is_few = |ids: &&Selection| ids.len() <= data.len() / ROWS_PER_DENIED_ID && needs <= data.len() / 2;
    let Some(ids) = scope.deny.as_ref().filter(is_few).filter(|_| scope.allow.is_none()) else {
        return Ok((data.filtered(scope)?, Vec::new()));
    };
    let mut denied = Vec::new();
    data.for_each_slot(ids.ids(), &mut |slot| denied.push(data.rows.ids().get(slot)))?;
    Ok((None, denied))
}

/// The length of each result of a search with these options.
pub(crate) fn result_width(index: &dyn Keyed, options: &SearchOptions) -> Result<usize> {
    common_k(index, index.filtered(&options.scope)?.as_deref().unwrap_or(index.live()), options)
}

/// As many of the k places as every query can fill.
pub(crate) fn common_k(index: &dyn Keyed, eligible: &SlotSet, options: &SearchOptions) -> Result<usize> {
    let mut k = options.k.min(eligible.len());
    for ids in options.exclusions.iter().flat_map(|all| (0..all.queries()).map(|query| all.of(query))) {
        if k + ids.len() > eligible.len() {
            k = k.min(eligible.len() - index.slots_among(eligible, ids)?.len());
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
    scratch: &ScratchPool,
    output: Output,
    queries: Vectors<'_>,
    options: &SearchOptions,
) -> Result<Neighbors> {
    queries.check(data.dim(), MAX_MAGNITUDE, 0)?;
    let memory = options.memory.unwrap_or(SEARCH_MEMORY);
    let resources = Resources::new(&options.work, queries.len(), options.k.min(data.len()), memory)?;
    let exclusions = options.exclusions.as_ref();
    exclusions.map_or(Ok(()), |all| all.check_count(queries.len()))?;
    let excluded = exclusions.and_then(|all| (0..all.queries()).map(|query| all.of(query).len()).max());
    let (filtered, denied) = filter(data, &options.scope, options.k.saturating_add(excluded.unwrap_or(0)))?;
    let eligible = filtered.as_deref().unwrap_or(&data.live);
    let max_k = common_k(data, eligible, options)?;
    let request = Request { denied: &denied, ..Request::new(data, options, output, (eligible, max_k))? };
    let k = request.target.k;
    let score_count = if output == Output::Ids { 0 } else { k };
    let (mut scores, mut ids) = (zeroed(queries.len(), score_count)?, zeroed(queries.len(), k)?);
    check_room(queries.len() * size_of::<Stats>())?;
    let mut stats = vec![Stats { recall: 1.0, ..Stats::default() }; queries.len()];
    request.progress.begin("searching", queries.len());

    if k > 0 && !queries.is_empty() {
        let mut score_parts = scores.chunks_mut(k);
        let parts = queries.values().chunks(data.dim()).zip(ids.chunks_mut(k)).zip(&mut stats);
        let sinks = parts.enumerate().map(|(number, ((query, ids), stats))| TopSink {
            query,
            excluded_ids: exclusions.map_or(&[], |all| all.of(number)),
            scores: score_parts.next().unwrap_or_default(),
            ids,
            stats,
        });
        run(&request, scratch, sinks, resources)?;
    }
    Ok(Neighbors { found: NeighborIds { k, ids, stats }, scores })
}

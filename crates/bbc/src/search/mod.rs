//! Searching.
//!
//! `plan` turns a call's options into a `Request`, and `batch` deals the queries out in groups. `group` takes each
//! through one pipeline (`cascade`, `paper` or `exact`) to a `Found`, which writes the result.

mod batch;
mod cascade;
mod exact;
mod found;
mod group;
mod paper;
mod plan;
mod pool;
mod query;
mod reuse;

use bbc_rerank::internal::Output;
use bbc_storage::internal::zeroed;
pub(crate) use found::Found;
pub(crate) use group::Group;
pub(crate) use plan::{Plan, Probing, Request};
pub(crate) use pool::GroupPool;
pub(crate) use query::{Probe, Query};

use crate::api::{
    Error, MAX_MAGNITUDE, NeighborIds, Neighbors, RangeOptions, Result, SearchOptions, Stats, Vectors,
};
use crate::data::Data;

pub(crate) fn range(
    data: &Data,
    groups: &GroupPool,
    query: &[f32],
    options: &RangeOptions,
) -> Result<Neighbors> {
    one_query(data, query)?.check(data.dim(), MAX_MAGNITUDE, 0)?;
    let filtered = data.filtered(&options.scope);
    let request = Request::for_range(data, options, filtered.as_deref().unwrap_or(&data.live))?;
    let (mut scores, mut ids, mut stats) = (Vec::new(), Vec::new(), Stats::default());
    groups.with(|group| {
        group.search(&request, query, |query, found| {
            let k = found.within(request.target);
            (scores, ids) = (zeroed(k, 1)?, zeroed(k, 1)?);
            found.write(&request, query, &mut scores, &mut ids);
            stats = query.stats;
            Ok(())
        })
    })?;
    Ok(Neighbors { found: NeighborIds { k: ids.len(), ids, stats: vec![stats] }, scores })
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
    let threads = options.work.thread_count(queries.len())?;
    let filtered = data.filtered(&options.scope);
    let request = Request::new(data, options, output, filtered.as_deref().unwrap_or(&data.live))?;
    let k = request.target.k;
    let score_count = if output == Output::Ids { 0 } else { k };
    let (mut scores, mut ids) = (zeroed(queries.len(), score_count)?, zeroed(queries.len(), k)?);
    let mut stats = vec![Stats::default(); queries.len()];
    request.progress.begin("searching", queries.len());

    if k > 0 && !queries.is_empty() {
        let mut score_parts = scores.chunks_mut(k);
        let parts = queries.values().chunks(data.dim()).zip(ids.chunks_mut(k)).zip(&mut stats);
        let jobs = parts.map(|((query, ids), stats)| batch::Job {
            query,
            scores: score_parts.next().unwrap_or_default(),
            ids,
            stats,
        });
        batch::run(&request, groups, jobs, threads)?;
    }
    Ok(Neighbors { found: NeighborIds { k, ids, stats }, scores })
}

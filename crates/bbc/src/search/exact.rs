//! Exact costs for every eligible row of some lists: exact search, and the paper's IVF baseline.
//!
//! Several queries go through a `Sieve`, which leaves only the rows that may beat a query's limit. A sample of the
//! rows supplies limits that are nearly final from the start.

use bbc_collector::internal::Kept;
use bbc_ivf::internal::ListId;
use bbc_rerank::internal::Target;
use bbc_simd::internal::{Gather, Labels, PANEL_WIDTH, Sieve};
use bbc_storage::internal::{Access, Column, Slot};

use super::plan::Request;
use super::query::Query;
use crate::api::{Result, Stage};

/// The floats of the rows that a group's queries read in turn, while they stay in the L2 cache.
const TILE_BYTES: usize = 384 << 10;
/// A lone query has nothing to share, and each tile starts with a wait for memory.
const LONE_TILE_ROWS: usize = 4096;
/// Rounding a row for the sieve costs about as much as its exact costs for so many queries.
const MIN_SIFTED_QUERIES: usize = 8;
/// The sieve pays only if at most one row in so many is wanted.
const MIN_ROWS_PER_RESULT: usize = 4;
/// One row in so many is sampled.
const SAMPLE_STRIDE: usize = 64;
/// A limit lies so many standard deviations above the k-th cost that the sample suggests. The rare query for which
/// that is too low is searched again.
const SAMPLE_MARGIN: usize = 4;

/// About the most memory that a query takes.
pub(super) fn query_bytes(k: usize) -> usize {
    8 * (3 * k + LONE_TILE_ROWS)
}

#[derive(Debug, Default)]
pub(super) struct ExactSearch {
    slots: Vec<Slot>,
    survivors: Vec<u32>,
    costs: Vec<f32>,
    /// For each query, the best rows so far, and perhaps more.
    pub(super) kept: Vec<Kept>,
}

/// One pass over the rows, for some of the queries.
struct Sweep<'a> {
    lists: &'a [ListId],
    stride: usize,
    /// The numbers of the queries, and the cost that no row of theirs may exceed.
    numbers: Vec<usize>,
    limits: Vec<f32>,
}

impl ExactSearch {
    pub(super) fn run(
        &mut self,
        request: &Request<'_>,
        lists: &[ListId],
        queries: &mut [Query],
    ) -> Result<()> {
        let Target { k, radius } = request.target;
        let rows: usize = lists.iter().map(|list| request.eligible.counts()[list.index()] as usize).sum();
        self.kept.resize_with(queries.len(), Kept::default);
        let all = |numbers: Vec<_>| Sweep { lists, stride: 1, limits: vec![radius; numbers.len()], numbers };
        let mut sweep = all((0..queries.len()).collect());
        if is_sifted(request, queries.len()) {
            self.sweep(request, Sweep { stride: SAMPLE_STRIDE, ..all(sweep.numbers.clone()) }, queries)?;
            for (limit, kept) in sweep.limits.iter_mut().zip(&mut self.kept) {
                *limit = std::mem::take(kept).kth_smallest(rank(k, SAMPLE_STRIDE)).unwrap_or(radius);
            }
        }
        let guessed = sweep.limits.clone();
        self.sweep(request, sweep, queries)?;
        let is_short = |&number: &usize| guessed[number] < radius && self.kept[number].count() < k;
        let short = (0..queries.len()).filter(is_short).collect();
        self.sweep(request, all(short), queries)?;
        for Query { stats, .. } in queries {
            (stats.lists, stats.scanned, stats.reranked) = (lists.len(), rows, rows);
        }
        Ok(())
    }

    fn sweep(&mut self, request: &Request<'_>, sweep: Sweep<'_>, queries: &mut [Query]) -> Result<()> {
        let (Sweep { lists, stride, numbers, mut limits }, data) = (sweep, request.data);
        let Some(&first) = numbers.first() else { return Ok(()) };
        numbers.iter().for_each(|&number| self.kept[number].clear());
        let (ids, dim) = (data.rows.ids(), queries[first].as_stored(data).len());
        let mut sieve = is_sifted(request, numbers.len()).then(|| {
            let values =
                numbers.iter().flat_map(|&number| queries[number].as_stored(data)).copied().collect();
            Sieve::new(queries[first].simd, data.space.settings.measure(), values, dim)
        });
        let is_dense = 4 * request.eligible.len() > stride * data.len();
        let vectors =
            data.rows.column(Column::Vectors, if is_dense { Access::Sequential } else { Access::Scattered });
        let tile_rows = match numbers.len() {
            1 => LONE_TILE_ROWS,
            _ => (TILE_BYTES / (4 * dim)).clamp(1, LONE_TILE_ROWS).next_multiple_of(PANEL_WIDTH),
        };

        let (mut lists, mut seen) = (lists.iter().peekable(), 0);
        self.slots.clear();
        while let Some(&list) = lists.next() {
            let start = self.slots.len();
            request.eligible.append(&data.lists[list].extents, &mut self.slots);
            if stride > 1 {
                let (skipped, count) = (stride - 1 - seen % stride, self.slots.len() - start);
                let sampled: Vec<_> = self.slots.drain(start..).skip(skipped).step_by(stride).collect();
                seen += count;
                self.slots.extend(sampled);
            }
            let ready = if lists.peek().is_some() {
                self.slots.len() / tile_rows * tile_rows
            } else {
                self.slots.len()
            };
            for tile in Slot::numbers(&self.slots[..ready]).chunks(tile_rows) {
                request.progress.check()?;
                if !is_dense {
                    data.rows.fetch(Column::Vectors, tile);
                }
                let mut rows = Gather::new(vectors, tile);
                if let Some(sieve) = &mut sieve {
                    sieve.sift(data.element(), &rows, &limits);
                }
                for (at, (&number, limit)) in numbers.iter().zip(&mut limits).enumerate() {
                    let (query, kept, mut slots) = (&mut queries[number], &mut self.kept[number], tile);
                    self.costs.clear();
                    if let Some(sieve) = &sieve {
                        sieve.survivors(at, tile, &mut self.survivors);
                        if self.survivors.is_empty() {
                            continue;
                        }
                        slots = &self.survivors;
                        query.exact_costs(data, &Gather::new(vectors, slots).cached(), &mut self.costs);
                    } else {
                        query.exact_costs(data, &rows, &mut self.costs);
                        rows = rows.cached();
                    }
                    if !query.excluded.is_empty() {
                        query.excluded.spoil(slots, &mut self.costs);
                    }
                    query.stats.times.lap(Stage::Rerank);
                    kept.offer(&self.costs, Labels::Each(slots), 1.0, *limit);
                    *limit = kept
                        .prune(rank(request.target.k, stride), |slot| ids.get(Slot(slot)))
                        .unwrap_or(*limit);
                    query.stats.times.lap(Stage::Collect);
                }
            }
            self.slots.drain(..ready);
        }
        Ok(())
    }

    pub(super) fn capacity_bytes(&self) -> usize {
        self.kept.iter().map(Kept::capacity_bytes).sum()
    }
}

/// How many of one row in `stride` to keep, so that the last very likely lies beyond the k-th row.
fn rank(k: usize, stride: usize) -> usize {
    let expected = k / stride + 1;
    if stride == 1 { k } else { expected + SAMPLE_MARGIN * (expected.isqrt() + 1) }
}

fn is_sifted(request: &Request<'_>, queries: usize) -> bool {
    queries >= MIN_SIFTED_QUERIES && MIN_ROWS_PER_RESULT * request.target.k <= request.eligible.len()
}

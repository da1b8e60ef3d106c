//! The sweep of an exact search, which reads vectors in place of codes.
//!
//! Several queries go through a `Sieve`, which leaves only the rows that may be within a query's cap.

use std::ops::Range;

use bbc_ivf::internal::ListId;
use bbc_simd::internal::{Gather, PANEL_WIDTH, Sieve};
use bbc_storage::internal::{Access, Column, Slot};

use super::log::Log;
use super::query::Query;
use super::request::Request;
use crate::api::Result;

/// The floats of the rows that all queries read in turn, while they stay in the L2 cache.
const TILE_BYTES: usize = 384 << 10;
/// A lone query has nothing to share, and each tile starts with a wait for memory.
const LONE_TILE_ROWS: usize = 4096;
/// Rounding a row for the sieve costs about as much as its exact costs for so many queries.
const MIN_SIFTED_QUERIES: usize = 8;
/// The sieve pays only if at most one row in so many is kept.
const MIN_ROWS_PER_CANDIDATE: usize = 3;

/// The rows of a tile, for so many queries.
pub(crate) fn tile_rows(dim: usize, queries: usize) -> usize {
    match queries {
        1 => LONE_TILE_ROWS,
        _ => (TILE_BYTES / (4 * dim)).clamp(1, LONE_TILE_ROWS).next_multiple_of(PANEL_WIDTH),
    }
}

/// Logs the candidates among one eligible row in `stride` of these lists.
pub(super) fn sweep(
    request: &Request<'_>,
    queries: &[Query],
    (lists, stride): (Range<u32>, usize),
    log: &mut Log,
) -> Result<()> {
    let (data, rows) = (request.data, request.eligible.len() / stride);
    let (dim, caps) =
        (queries[0].as_stored(data).len(), Vec::from_iter(queries.iter().map(|query| query.plan.cap)));
    let candidates: usize = queries.iter().map(|query| query.plan.candidates).sum();
    let is_sifted =
        queries.len() >= MIN_SIFTED_QUERIES && MIN_ROWS_PER_CANDIDATE * candidates <= queries.len() * rows;
    let mut sieve = is_sifted.then(|| {
        let values = queries.iter().flat_map(|query| query.as_stored(data)).copied().collect();
        Sieve::new(queries[0].simd, data.space.settings.measure(), values, dim)
    });
    // Where a page holds a row that is wanted, its neighbours likely do too.
    let is_dense = 4 * rows > data.len();
    let vectors =
        data.rows.column(Column::Vectors, if is_dense { Access::Sequential } else { Access::Scattered });

    let (tile_rows, [mut survivors, mut costs]) =
        (tile_rows(dim, queries.len()), [(); 2].map(|()| Vec::new()));
    let mut slots: Vec<Slot> = Vec::new();
    for list in lists.clone().map(ListId) {
        sample(request, list, stride, &mut slots);
        let ready = if list.0 + 1 < lists.end { slots.len() / tile_rows * tile_rows } else { slots.len() };
        for tile in Slot::numbers(&slots[..ready]).chunks(tile_rows) {
            request.progress.check()?;
            if !is_dense {
                data.rows.fetch(Column::Vectors, tile);
            }
            if let Some(sieve) = &mut sieve {
                sieve.sift(data.element(), &Gather::new(vectors, tile), &caps);
            }
            for (number, query) in queries.iter().enumerate() {
                let slots = match &sieve {
                    Some(sieve) => {
                        sieve.survivors(number, tile, &mut survivors);
                        &survivors[..]
                    }
                    None => tile,
                };
                if !slots.is_empty() {
                    let is_first = number == 0 && sieve.is_none();
                    costs.resize(slots.len(), 0);
                    let (rows, costs) = (
                        if is_first { Gather::new } else { Gather::cached },
                        bytemuck::cast_slice_mut(&mut costs),
                    );
                    query.write_exact_costs(data, &rows(vectors, slots), costs);
                    query.excluded.spoil(slots, costs);
                    log.append((number as u32, list), slots, costs, query.plan.cap)?;
                }
            }
        }
        slots.drain(..ready);
    }
    Ok(())
}

/// Appends one in `stride` of a list's eligible slots.
fn sample(request: &Request<'_>, list: ListId, stride: usize, slots: &mut Vec<Slot>) {
    let (start, extents) = (slots.len(), &request.data.lists[list].extents);
    // Lists begin at scattered offsets, so that short ones get their share.
    let skipped = stride - 1 - (list.index().wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) % stride;
    if skipped < request.eligible.counts()[list.index()] as usize {
        request.eligible.append(extents, slots);
    }
    if stride > 1 {
        let picks = (start + skipped..slots.len()).step_by(stride);
        let end = start + picks.len();
        (start..).zip(picks).for_each(|(to, from)| slots[to] = slots[from]);
        slots.truncate(end);
    }
}

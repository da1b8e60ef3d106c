//! Exact costs for every eligible row of some lists: exact search, and the paper's IVF baseline.

use bbc_ivf::internal::ListId;
use bbc_simd::internal::{Gather, Labels};
use bbc_storage::internal::{Access, Column, Slot};

use super::found::Found;
use super::plan::Request;
use super::query::Query;
use crate::api::{Result, Stage};

/// The vectors that a group's queries read in turn, while they stay in the L2 cache.
const TILE_BYTES: usize = 128 << 10;
/// A lone query has nothing to share, and each tile starts with a wait for memory.
const LONE_TILE_ROWS: usize = 4096;

#[derive(Debug, Default)]
pub(super) struct ExactScratch {
    slots: Vec<Slot>,
    costs: Vec<f32>,
    limits: Vec<f32>,
}

impl ExactScratch {
    /// [`scan`](Self::scan) for one query and its `nprobe` nearest lists.
    pub(super) fn scan_nearest(
        &mut self,
        request: &Request<'_>,
        nprobe: usize,
        query: &mut Query,
        found: &mut Found,
    ) -> Result<()> {
        let mut lists = Vec::new();
        query.route(request);
        query.routes(request).nearest(nprobe, request.target.k, &mut lists);
        query.stats.times.lap(Stage::Route);
        self.scan(request, lists.into_iter(), std::slice::from_mut(query), std::slice::from_mut(found))
    }

    /// Leaves the best rows of `lists` for each query, and perhaps more, in its `Found`.
    pub(super) fn scan(
        &mut self,
        request: &Request<'_>,
        lists: impl Iterator<Item = ListId>,
        queries: &mut [Query],
        found: &mut [Found],
    ) -> Result<()> {
        let (data, mut lists) = (request.data, lists.peekable());
        let is_dense = 4 * request.eligible.len() > data.len();
        let vectors =
            data.rows.column(Column::Vectors, if is_dense { Access::Sequential } else { Access::Scattered });
        let tile_rows = if queries.len() == 1 { LONE_TILE_ROWS } else { TILE_BYTES.div_ceil(vectors.size()) };
        self.limits.clear();
        self.limits.resize(queries.len(), request.target.radius);
        while lists.peek().is_some() {
            self.slots.clear();
            let mut gathered = 0;
            while let Some(list) = lists.next_if(|_| self.slots.len() < tile_rows) {
                request.eligible.append(&data.lists[list].extents, &mut self.slots);
                gathered += 1;
            }
            queries.iter_mut().for_each(|query| query.stats.lists += gathered);
            for tile in Slot::numbers(&self.slots).chunks(2 * tile_rows) {
                request.progress.check()?;
                let mut rows = Gather::new(vectors, tile);
                for ((query, found), limit) in queries.iter_mut().zip(&mut *found).zip(&mut self.limits) {
                    self.costs.clear();
                    query.exact_costs(data, &rows, &mut self.costs);
                    rows = rows.cached();
                    query.stats.scanned += tile.len();
                    query.stats.reranked += tile.len();
                    query.stats.times.lap(Stage::Rerank);
                    found.scored.offer(&self.costs, Labels::Each(tile), 1.0, *limit);
                    let ids = data.rows.ids();
                    *limit =
                        found.scored.prune(request.target.k, |slot| ids.get(Slot(slot))).unwrap_or(*limit);
                    query.stats.times.lap(Stage::Collect);
                }
            }
        }
        Ok(())
    }
}

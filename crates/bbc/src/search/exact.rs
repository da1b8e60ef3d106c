//! Exact costs for every eligible row of some lists: exact search, and the paper's IVF baseline.

use bbc_simd::internal::{Gather, Labels};

use super::clock::Stage;
use super::found::Found;
use super::plan::Request;
use super::query::Query;
use crate::Result;
use crate::memory::Access;
use crate::rows::Column;

/// The vectors that a group's queries read in turn, while they stay in the L2 cache.
const TILE_BYTES: usize = 128 << 10;
/// A lone query has nothing to share, and each tile starts with a wait for memory.
const LONE_TILE_ROWS: usize = 4096;

#[derive(Debug, Default)]
pub(super) struct ExactScratch {
    slots: Vec<u32>,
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
        query.nearest_lists(request, nprobe, &mut lists);
        query.stats.times.lap(Stage::Route);
        let lists = lists.into_iter().map(|list| list as usize);
        self.scan(request, lists, std::slice::from_mut(query), std::slice::from_mut(found))
    }

    /// Leaves the best rows of `lists` for each query, and perhaps more, in its `Found`.
    pub(super) fn scan(
        &mut self,
        request: &Request<'_>,
        lists: impl Iterator<Item = usize>,
        queries: &mut [Query],
        found: &mut [Found],
    ) -> Result<()> {
        let (index, mut lists) = (request.index, lists.peekable());
        let is_dense = 4 * request.eligible.len() > index.len();
        let vectors =
            index.rows.column(Column::Vectors, if is_dense { Access::Sequential } else { Access::Scattered });
        let tile_rows = if queries.len() == 1 { LONE_TILE_ROWS } else { TILE_BYTES.div_ceil(vectors.size()) };
        self.limits.clear();
        self.limits.resize(queries.len(), request.goal.ceiling);
        while lists.peek().is_some() {
            self.slots.clear();
            let mut gathered = 0;
            while let Some(list) = lists.next_if(|_| self.slots.len() < tile_rows) {
                request.eligible.append_list(&index.lists, list, &mut self.slots);
                gathered += 1;
            }
            queries.iter_mut().for_each(|query| query.stats.lists += gathered);
            for tile in self.slots.chunks(2 * tile_rows) {
                request.progress.check()?;
                let mut rows = Gather::new(vectors, tile);
                for ((query, found), limit) in queries.iter_mut().zip(&mut *found).zip(&mut self.limits) {
                    self.costs.clear();
                    query.exact_costs(index, &rows, &mut self.costs);
                    rows = rows.cached();
                    query.stats.scanned += tile.len();
                    query.stats.reranked += tile.len();
                    query.stats.times.lap(Stage::Rerank);
                    found.scored.offer(&self.costs, Labels::Each(tile), 1.0, *limit);
                    if found.scored.count() > 2 * request.goal.k + 256 {
                        *limit = found.keep_best(request.goal.k, index.rows.ids());
                    }
                    query.stats.times.lap(Stage::Collect);
                }
            }
        }
        Ok(())
    }
}

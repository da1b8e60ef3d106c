//! One query, and the three things that every pipeline asks of it: the costs of centroids, the estimates of a
//! list, and the exact costs of rows.

use std::ops::Range;

use bbc_ivf::internal::{RouteScratch, approximate_dots, rank_lists};
use bbc_quant::internal::ListQuery;
use bbc_simd::Simd;
use bbc_simd::internal::{
    Candidates, Element, Estimator, Gather, Measure, Rows, Scan, Table, costs, prefetch, scan,
};

use super::clock::{Stage, StageTimes};
use super::plan::Request;
use crate::encoding::Encoding;
use crate::memory::Access;
use crate::rows::Column;
use crate::slots::blocks_of;
use crate::space::normalize;
use crate::{Index, Metric, Stats};

#[derive(Debug, Default)]
pub(crate) struct Query {
    pub(super) simd: Simd,
    /// Of unit length under cosine.
    vector: Vec<f32>,
    pub(super) rotated: Vec<f32>,
    pub(super) squared_norm: f32,
    pub(super) table: Table,
    /// About the cost of each centroid; infinite for a list without eligible rows.
    pub(super) list_costs: Vec<f32>,
    pub(crate) stats: Stats,
    route_scratch: RouteScratch,
    own_table: Table,
    floats: Vec<f32>,
}

/// A list to scan.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Probe {
    pub(crate) list: u32,
    /// The exact cost of its centroid.
    pub(crate) cost: f32,
    /// The list that will be scanned next.
    pub(crate) next: Option<u32>,
    /// Rows are kept if their estimate is at most `reach` deviations above `limit`.
    pub(crate) limit: f32,
    pub(crate) reach: f32,
}

impl Query {
    pub(crate) fn prepare(&mut self, request: &Request<'_>, vector: &[f32]) {
        self.stats = Stats { times: StageTimes::start(request.timed), ..Stats::default() };
        self.vector.clear();
        self.vector.extend_from_slice(vector);
        if request.index.metric() == Metric::Cosine {
            normalize(&mut self.vector);
        }
        request.index.space.rotate(&self.vector, &mut self.rotated);
        self.squared_norm = self.simd.dot(&self.rotated, &self.rotated);
    }

    /// Fills the table and `list_costs`.
    pub(crate) fn route(&mut self, request: &Request<'_>) {
        let index = request.index;
        let routing = index.lists.routing();
        self.table.fill(self.simd, index.space.codec.codebook(), &self.rotated);
        approximate_dots(&routing.router, &self.rotated, &mut self.route_scratch, &mut self.list_costs);
        let dots = self.list_costs.iter_mut().zip(&index.lists.profiles().centre_squared);
        match index.space.settings.measure() {
            Measure::SquaredDistance => {
                dots.for_each(|(dot, centre)| *dot = self.squared_norm + centre - 2.0 * *dot)
            }
            Measure::NegatedDot => dots.for_each(|(dot, _)| *dot = -*dot),
        }
        let mut exact = std::mem::take(&mut self.floats);
        self.centroid_costs(index, &routing.tight, &mut exact);
        routing.tight.iter().zip(&exact).for_each(|(&list, &cost)| self.list_costs[list as usize] = cost);
        self.floats = exact;
        for (cost, &rows) in self.list_costs.iter_mut().zip(request.eligible.counts()) {
            *cost = if rows == 0 { f32::INFINITY } else { cost.min(f32::MAX) };
        }
    }

    /// Replaces `lists` by the `nprobe` nearest that have eligible rows, and more if those hold fewer than k;
    /// nearest first. Returns their rows.
    pub(crate) fn nearest_lists(&self, request: &Request<'_>, nprobe: usize, lists: &mut Vec<u32>) -> usize {
        let counts = request.eligible.counts();
        let mut ranked = nprobe;
        loop {
            rank_lists(&self.list_costs, ranked, lists);
            let (mut rows, mut taken) = (0, 0);
            lists.retain(|&list| {
                let wanted = counts[list as usize] > 0 && (taken < nprobe || rows < request.goal.k);
                (rows, taken) =
                    if wanted { (rows + counts[list as usize] as usize, taken + 1) } else { (rows, taken) };
                wanted
            });
            if rows >= request.goal.k || ranked >= counts.len() {
                return rows;
            }
            ranked *= 4;
        }
    }

    /// Replaces `out` by the exact costs of these lists' centroids.
    pub(crate) fn centroid_costs(&self, index: &Index, lists: &[u32], out: &mut Vec<f32>) {
        out.clear();
        let centroids =
            Gather::new(Rows::of_floats(index.lists.rotated_centroids(), self.rotated.len()), lists);
        costs(self.simd, index.space.settings.measure(), &self.rotated, Element::F32, &centroids, out);
    }

    /// Appends the eligible rows of a list that may be within the limit to `kept`.
    pub(crate) fn scan(
        &mut self,
        request: &Request<'_>,
        probe: Probe,
        kept: &mut Candidates,
    ) -> (ListQuery, Estimator) {
        let (index, list) = (request.index, probe.list as usize);
        let (measure, codec) = (index.space.settings.measure(), &index.space.codec);
        let (centre, profiles) = (index.lists.centre(list), index.lists.profiles());
        let terms = ListQuery::new(measure, probe.cost, profiles.centre_squared[list], self.squared_norm);
        let table = if centre.own_table {
            terms.shift(&self.rotated, centre.values, &mut self.floats);
            self.own_table.fill(self.simd, codec.codebook(), &self.floats);
            &self.own_table
        } else {
            &self.table
        };
        let centre_in_bias = !centre.own_table || measure == Measure::NegatedDot;
        let centre_norm = if centre_in_bias { profiles.centre_squared[list].sqrt() } else { 0.0 };
        let estimator = codec.estimator(measure, terms, table.rounding(), centre_norm, profiles.radius[list]);

        let codes = index.rows.column(Column::Codes, Access::Sequential);
        let bytes =
            |extent| Some(blocks_of(extent)).map_or(&[][..], |blocks| codes.span(blocks.start, blocks.len()));
        let extents = &index.lists[list].extents;
        for (at, extent) in extents.iter().enumerate() {
            let next = extents.get(at + 1).or_else(|| index.lists[probe.next? as usize].extents.first());
            let masks = |extent| &request.eligible.masks()[blocks_of(extent)];
            next.inspect(|&next| prefetch(bytemuck::cast_slice(masks(next))));
            let run = Scan {
                rows: extent.clone(),
                blocks: bytes(extent),
                eligible: masks(extent),
                upcoming: next.map_or(&[], bytes),
                limit: probe.limit,
                reach: probe.reach,
            };
            scan(self.simd, table, estimator, &run, kept);
        }
        self.stats.lists += 1;
        self.stats.scanned += request.eligible.counts()[list] as usize;
        (terms, estimator)
    }

    /// Appends the exact costs of the rows in `slots` to `out`.
    pub(crate) fn rerank(&mut self, index: &Index, slots: &[u32], out: &mut Vec<f32>) {
        self.rerank_span(index, slots, 0..slots.len(), out);
    }

    /// The same for a stretch of `slots`, while prefetching beyond it.
    pub(super) fn rerank_span(
        &mut self,
        index: &Index,
        slots: &[u32],
        span: Range<usize>,
        out: &mut Vec<f32>,
    ) {
        self.stats.times.lap(Stage::Collect);
        self.stats.reranked += span.len();
        self.exact_costs(
            index,
            &Gather::new(index.rows.column(Column::Vectors, Access::Scattered), slots).span(span),
            out,
        );
        self.stats.times.lap(Stage::Rerank);
    }

    pub(super) fn exact_costs(&self, index: &Index, vectors: &Gather<'_>, out: &mut Vec<f32>) {
        let space = &index.space;
        let query = if space.encoding == Encoding::Residual { &self.rotated } else { &self.vector };
        costs(self.simd, space.settings.measure(), query, space.element(&index.lists), vectors, out);
    }
}

//! One query, and the three things that every pipeline asks of it: the costs of centroids, the estimates of a
//! list, and the exact costs of rows.

use std::ops::Range;

use bbc_ivf::internal::{ListId, RouteScratch, Routes, approximate_dots};
use bbc_quant::internal::ListQuery;
use bbc_simd::Simd;
use bbc_simd::internal::{
    Candidates, Element, Estimator, Gather, Lut, Measure, Rows, Scan, costs, prefetch, scan,
};
use bbc_storage::internal::{Access, Column, Encoding, Slot, blocks_of};

use super::plan::Request;
use crate::api::{Metric, Stage, StageTimes, Stats};
use crate::data::{Data, normalize};

#[derive(Debug, Default)]
pub(crate) struct Query {
    pub(super) simd: Simd,
    /// Of unit length under cosine.
    vector: Vec<f32>,
    pub(super) rotated: Vec<f32>,
    pub(super) squared_norm: f32,
    pub(super) lut: Lut,
    /// About the cost of each centroid; infinite for a list without eligible rows.
    list_costs: Vec<f32>,
    pub(crate) stats: Stats,
    route_scratch: RouteScratch,
    per_list_lut: Lut,
    floats: Vec<f32>,
}

/// A list to scan.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Probe {
    pub(crate) list: ListId,
    /// The exact cost of its centroid.
    pub(crate) cost: f32,
    /// The list that will be scanned next.
    pub(crate) next: Option<ListId>,
    /// Rows are kept if their estimate is at most `margin` deviations above `limit`.
    pub(crate) limit: f32,
    pub(crate) margin: f32,
}

impl Query {
    pub(crate) fn prepare(&mut self, request: &Request<'_>, vector: &[f32]) {
        self.stats = Stats { times: StageTimes::start(request.timed), ..Stats::default() };
        self.vector.clear();
        self.vector.extend_from_slice(vector);
        if request.data.space.settings.metric == Metric::Cosine {
            normalize(&mut self.vector);
        }
        request.data.space.rotate(&self.vector, &mut self.rotated);
        self.squared_norm = self.simd.dot(&self.rotated, &self.rotated);
    }

    /// Fills the LUT and `list_costs`.
    pub(crate) fn route(&mut self, request: &Request<'_>) {
        let data = request.data;
        let routing = data.lists.routing();
        self.lut.fill(self.simd, data.space.codec.codebook(), &self.rotated);
        approximate_dots(&routing.router, &self.rotated, &mut self.route_scratch, &mut self.list_costs);
        let dots = self.list_costs.iter_mut().zip(data.lists.centre_squared());
        match data.space.settings.measure() {
            Measure::SquaredDistance => {
                dots.for_each(|(dot, centre)| *dot = self.squared_norm + centre - 2.0 * *dot)
            }
            Measure::NegatedDot => dots.for_each(|(dot, _)| *dot = -*dot),
        }
        let mut exact = std::mem::take(&mut self.floats);
        self.centroid_costs(data, &routing.tight, &mut exact);
        routing.tight.iter().zip(&exact).for_each(|(&list, &cost)| self.list_costs[list.index()] = cost);
        self.floats = exact;
        for (cost, &rows) in self.list_costs.iter_mut().zip(request.eligible.counts()) {
            *cost = if rows == 0 { f32::INFINITY } else { cost.min(f32::MAX) };
        }
    }

    /// The lists as [`route`](Self::route) has found them.
    pub(crate) fn routes<'a>(&'a self, request: &Request<'a>) -> Routes<'a> {
        Routes { costs: &self.list_costs, rows: request.eligible.counts() }
    }

    /// Replaces `out` by the exact costs of these lists' centroids.
    pub(crate) fn centroid_costs(&self, data: &Data, lists: &[ListId], out: &mut Vec<f32>) {
        out.clear();
        let centroids = Gather::new(
            Rows::of_floats(data.lists.rotated_centroids(), self.rotated.len()),
            ListId::numbers(lists),
        );
        costs(self.simd, data.space.settings.measure(), &self.rotated, Element::F32, &centroids, out);
    }

    /// Appends the eligible rows of a list that may be within the limit to `kept`.
    pub(crate) fn scan(
        &mut self,
        request: &Request<'_>,
        probe: Probe,
        kept: &mut Candidates,
    ) -> (ListQuery, Estimator) {
        let (data, list) = (request.data, probe.list);
        let (measure, codec) = (data.space.settings.measure(), &data.space.codec);
        let (centre, centre_squared) = (data.lists.centre(list), data.lists.centre_squared()[list.index()]);
        let terms = ListQuery::new(measure, probe.cost, centre_squared, self.squared_norm);
        let lut = if centre.per_list_lut {
            terms.shift(&self.rotated, centre.values, &mut self.floats);
            self.per_list_lut.fill(self.simd, codec.codebook(), &self.floats);
            &self.per_list_lut
        } else {
            &self.lut
        };
        let centre_in_bias = !centre.per_list_lut || measure == Measure::NegatedDot;
        let centre_norm = if centre_in_bias { centre_squared.sqrt() } else { 0.0 };
        let estimator =
            codec.estimator(measure, terms, lut.rounding(), centre_norm, data.lists.moments(list).radius);

        let codes = data.rows.column(Column::Codes, Access::Sequential);
        let bytes =
            |extent| Some(blocks_of(extent)).map_or(&[][..], |blocks| codes.span(blocks.start, blocks.len()));
        let extents = &data.lists[list].extents;
        for (at, extent) in extents.iter().enumerate() {
            let next = extents.get(at + 1).or_else(|| data.lists[probe.next?].extents.first());
            let masks = |extent| &request.eligible.masks()[blocks_of(extent)];
            next.inspect(|&next| prefetch(bytemuck::cast_slice(masks(next))));
            let run = Scan {
                rows: extent.clone(),
                blocks: bytes(extent),
                eligible: masks(extent),
                upcoming: next.map_or(&[], bytes),
                limit: probe.limit,
                margin: probe.margin,
            };
            scan(self.simd, lut, estimator, &run, kept);
        }
        self.stats.lists += 1;
        self.stats.scanned += request.eligible.counts()[list.index()] as usize;
        (terms, estimator)
    }

    /// Appends the exact costs of the rows in `slots` to `out`.
    pub(crate) fn rerank(&mut self, data: &Data, slots: &[Slot], out: &mut Vec<f32>) {
        self.rerank_span(data, slots, 0..slots.len(), out);
    }

    /// The same for a stretch of `slots`, while prefetching beyond it.
    pub(super) fn rerank_span(
        &mut self,
        data: &Data,
        slots: &[Slot],
        span: Range<usize>,
        out: &mut Vec<f32>,
    ) {
        self.stats.times.lap(Stage::Collect);
        self.stats.reranked += span.len();
        self.exact_costs(
            data,
            &Gather::new(data.rows.column(Column::Vectors, Access::Scattered), Slot::numbers(slots))
                .span(span),
            out,
        );
        self.stats.times.lap(Stage::Rerank);
    }

    pub(super) fn exact_costs(&self, data: &Data, vectors: &Gather<'_>, out: &mut Vec<f32>) {
        let space = &data.space;
        let query = if space.encoding == Encoding::Residual { &self.rotated } else { &self.vector };
        costs(self.simd, space.settings.measure(), query, data.element(), vectors, out);
    }
}

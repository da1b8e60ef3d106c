//! The costs of all centroids, for a few queries at a time, and the forecasts for the nearest lists.

use bbc_collector::internal::Selector;
use bbc_ivf::internal::{ListId, RouteScratch, Routes, approximate_dots};
use bbc_quant::internal::SketchReader;
use bbc_simd::internal::{Element, Gather, Labels, Measure, Rows, costs, finite, keep_at_most, vectorize};

use super::plan::Forecasts;
use super::query::Query;
use super::request::Request;
use crate::api::Metric;

/// So many queries share the reading of the centroids, and their costs still fit the L2 cache.
pub(super) const ROUTED_TOGETHER: usize = 16;

#[derive(Debug, Default)]
pub(super) struct Routing {
    /// For each query, about the cost of each centroid; infinite for a list without eligible rows.
    costs: Vec<f32>,
    exact: Vec<f32>,
    scratch: RouteScratch,
    selector: Selector,
    near: (Vec<f32>, Vec<u32>),
    sketches: SketchReader,
}

impl Routing {
    /// Fills the LUT of each query, and finds the costs of the centroids. The other calls take a query's number here.
    pub(super) fn route(&mut self, request: &Request<'_>, queries: &mut [Query]) {
        let (lists, space) = (&request.data.lists, &request.data.space);
        let (routing, measure) = (lists.routing(), space.settings.measure());
        let rotated = queries.iter().map(|query| &query.rotated[..]);
        approximate_dots(lists.router(), rotated, &mut self.scratch, &mut self.costs);
        let centroids = Rows::of_floats(lists.rotated_centroids(), space.rotated_dim());
        let tight = Gather::new(centroids, ListId::numbers(&routing.tight));
        for (query, list_costs) in queries.iter_mut().zip(self.costs.chunks_exact_mut(lists.len())) {
            query.lut.fill(query.simd, space.codec.codebook(), &query.rotated);
            self.exact.clear();
            costs(query.simd, measure, &query.rotated, Element::F32, &tight, &mut self.exact);
            vectorize(
                query.simd,
                #[inline(always)]
                || {
                    for (dot, centre) in list_costs.iter_mut().zip(lists.centre_squared()) {
                        *dot = match measure {
                            Measure::SquaredDistance => query.squared_norm + centre - 2.0 * *dot,
                            Measure::NegatedDot => -*dot,
                        };
                    }
                    routing
                        .tight
                        .iter()
                        .zip(&self.exact)
                        .for_each(|(list, &cost)| list_costs[list.index()] = cost);
                    for (cost, &rows) in list_costs.iter_mut().zip(request.eligible.counts()) {
                        *cost = if rows == 0 { f32::INFINITY } else { finite(*cost) };
                    }
                },
            );
        }
    }

    /// Replaces `lists` by the query's `nprobe` nearest, and more if those hold fewer than k rows; nearest first.
    pub(super) fn nearest(
        &self,
        request: &Request<'_>,
        (query, number): (&Query, usize),
        nprobe: usize,
        lists: &mut Vec<ListId>,
    ) {
        let (costs, rows) = (
            of_query(&self.costs, request, number),
            query.excluded.rows_left(request.data, request.eligible),
        );
        Routes { costs, rows: &rows }.nearest(nprobe, request.target.k, lists);
    }

    /// A function that extends the forecasts of a query to about its nearest so many lists, or to the `fixed` ones if there
    /// are any.
    pub(super) fn forecaster<'a>(
        &'a mut self,
        request: &'a Request<'_>,
        (query, number): (&'a Query, usize),
        fixed: &'a [ListId],
    ) -> impl FnMut(usize, &mut Forecasts) {
        let Self { costs, selector, near: (near_costs, near_lists), sketches, .. } = self;
        let (costs, lists, measure) =
            (of_query(costs, request, number), &request.data.lists, request.data.space.settings.measure());
        // Under inner products, long rows can be neighbours wherever their centroid lies.
        let takes_all = measure == Measure::NegatedDot && lists.routing().has_uneven_norms;
        let floor = match request.data.space.settings.metric {
            Metric::L2 => Some(0.0),
            Metric::Cosine => Some(-1.0),
            Metric::InnerProduct => None,
        };
        move |count, forecasts| {
            let first = forecasts.lists.len();
            forecasts.floor = floor;
            if fixed.is_empty() {
                let known = forecasts.farthest;
                let farthest = if takes_all { None } else { selector.kth_smallest(costs, count) };
                let farthest = farthest.filter(|&cost| cost > known).unwrap_or(f32::MAX).min(f32::MAX);
                near_costs.clear();
                near_lists.clear();
                keep_at_most(query.simd, (costs, Labels::From(0)), 1.0, farthest, (near_costs, near_lists));
                // Negated, those beyond the known ones are at most a limit.
                let new = (&mut forecasts.bases, &mut forecasts.lists);
                keep_at_most(query.simd, (near_costs, Labels::Each(near_lists)), -1.0, -known.next_up(), new);
                forecasts.bases[first..].iter_mut().for_each(|cost| *cost = -*cost);
                forecasts.farthest = farthest;
            } else {
                forecasts.lists.extend(fixed.iter().map(|list| list.0));
                forecasts.bases.extend(fixed.iter().map(|list| costs[list.index()]));
                forecasts.farthest = f32::MAX;
            }
            let Forecasts { lists: numbers, bases, rows, means, inv_std, .. } = forecasts;
            rows.extend(numbers[first..].iter().map(|&list| request.eligible.counts()[list as usize] as f32));
            means.extend_from_slice(&bases[first..]);
            inv_std.resize(means.len(), 1.0);
            if fixed.is_empty() {
                let out = (&mut means[first..], &mut inv_std[first..]);
                sketches.read(
                    &lists.sketches(measure),
                    (&query.lut, query.squared_norm),
                    &numbers[first..],
                    out,
                );
            }
        }
    }
}

fn of_query<'a>(costs: &'a [f32], request: &Request<'_>, number: usize) -> &'a [f32] {
    &costs[number * request.data.lists.len()..][..request.data.lists.len()]
}

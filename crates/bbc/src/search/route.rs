//! The costs of all centroids, for a few queries at a time.

use bbc_ivf::internal::{ListId, RouteScratch, Routes, approximate_dots};
use bbc_simd::internal::{Element, Gather, Measure, Rows, costs, vectorize};

use super::excluded::rows_of_lists;
use super::plan::Request;
use super::query::Query;

/// So many queries share the reading of the centroids, and their costs still fit the L2 cache.
pub(super) const ROUTED_TOGETHER: usize = 16;

#[derive(Debug, Default)]
pub(crate) struct Routing {
    /// For each query, about the cost of each centroid.
    costs: Vec<f32>,
    /// For each query that excludes rows, those that it leaves in each list.
    own_rows: [Vec<u32>; ROUTED_TOGETHER],
    exact: Vec<f32>,
    scratch: RouteScratch,
}

impl Routing {
    /// Fills the LUT of each query, and finds its [`routes`](Self::routes).
    pub(crate) fn route(&mut self, request: &Request<'_>, queries: &mut [Query]) {
        let (lists, space) = (&request.data.lists, &request.data.space);
        let (routing, measure) = (lists.routing(), space.settings.measure());
        let rotated = queries.iter().map(|query| &query.rotated[..]);
        approximate_dots(lists.router(), rotated, &mut self.scratch, &mut self.costs);
        let centroids = Rows::of_floats(lists.rotated_centroids(), space.rotated_dim());
        let tight = Gather::new(centroids, ListId::numbers(&routing.tight));
        let each = queries.iter_mut().zip(self.costs.chunks_exact_mut(lists.len())).zip(&mut self.own_rows);
        for ((query, list_costs), own_rows) in each {
            query.excluded.count_rest(request.eligible, own_rows);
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
                    for (cost, &rows) in list_costs.iter_mut().zip(rows_of_lists(request.eligible, own_rows))
                    {
                        *cost = if rows == 0 { f32::INFINITY } else { cost.min(f32::MAX) };
                    }
                },
            );
        }
    }

    /// The lists as one of the last queries sees them.
    pub(crate) fn routes<'a>(&'a self, request: &Request<'a>, query: usize) -> Routes<'a> {
        let rows = rows_of_lists(request.eligible, &self.own_rows[query]);
        Routes { costs: &self.costs[query * rows.len()..][..rows.len()], rows }
    }

    /// Routes one query, and replaces `lists` by its [`Routes::nearest`].
    pub(crate) fn nearest(
        &mut self,
        request: &Request<'_>,
        query: &mut Query,
        nprobe: usize,
        lists: &mut Vec<ListId>,
    ) {
        self.route(request, std::slice::from_mut(query));
        self.routes(request, 0).nearest(nprobe, request.target.k, lists);
    }
}

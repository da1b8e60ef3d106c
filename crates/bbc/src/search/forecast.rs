//! Which lists are worth scanning: a forecast of how many rows of each lie within the threshold.
//!
//! A list's costs are taken to be bell-shaped. Their mean follows from its centroid, and their deviation from its
//! sketch. Lists are probed in the order of z, the deviations by which their mean exceeds the threshold, until
//! those left are forecast to hold only a small share of the neighbours.

use std::sync::LazyLock;

use bbc_collector::internal::Selector;
use bbc_quant::internal::{ListQuery, dot_weight};
use bbc_simd::internal::{CELLS, Gather, Labels, cell, keep_at_most, reciprocal, sum_squares, vectorize};

use super::plan::{Request, knob};
use super::query::Query;

/// The cells of z begin here, 16 to a deviation.
const LOWEST_Z: f32 = -4.0;
const CELLS_PER_DEVIATION: f32 = 16.0;
/// The sketches of the nearest this many times √k lists are read. The other lists are taken to be round.
const SKETCHES_PER_ROOT_K: f64 = 40.0;

/// The share of a list's rows that is within the threshold, for each cell of z: about the normal distribution's
/// tail, but falling only exponentially far out, where real lists keep their outliers.
static HIT_RATES: LazyLock<[f64; CELLS]> = LazyLock::new(|| {
    std::array::from_fn(|cell| {
        let z = f64::from(LOWEST_Z + (cell as f32 + 0.5) / CELLS_PER_DEVIATION);
        let log_odds = 1.6 * z + 0.07 * z.min(3.0).powi(3) + 0.9 * (z - 3.0).max(0.0);
        1.0 / (1.0 + log_odds.exp())
    })
});

#[derive(Debug, Default)]
pub(super) struct Forecast {
    /// The mean cost of each list.
    means: Vec<f32>,
    /// One over the deviation of each list's costs.
    sharpness: Vec<f32>,
    /// The eligible rows of each list; 0 once it has been probed.
    waiting: Vec<u32>,
    cells: Vec<u8>,
}

/// Memory that forecasts share.
#[derive(Debug, Default)]
pub(super) struct ForecastScratch {
    terms: Vec<[f32; 3]>,
    costs: Vec<f32>,
    lists: Vec<u32>,
    weights: Vec<[f32; 2]>,
}

impl Forecast {
    pub(super) fn start(
        &mut self,
        request: &Request<'_>,
        query: &Query,
        selector: &mut Selector,
        scratch: &mut ForecastScratch,
    ) {
        let (index, count) = (request.index, request.index.nlist());
        let (measure, profiles) = (index.space.settings.measure(), index.lists.profiles());
        self.waiting.clear();
        self.waiting.extend_from_slice(request.eligible.counts());
        self.means.resize(count, 0.0);
        self.sharpness.resize(count, 0.0);
        scratch.terms.resize(count, [0.0; 3]);

        let per_direction = 1.0 / (query.rotated.len() as f32).sqrt();
        let (means, sharpness, terms) =
            (&mut self.means[..count], &mut self.sharpness[..count], &mut scratch.terms[..count]);
        let (costs, centres) = (&query.list_costs[..count], &profiles.centre_squared[..count]);
        let (known, deviations, radii) =
            (&profiles.mean[..count], &profiles.deviation[..count], &profiles.radius[..count]);
        vectorize(
            query.simd,
            #[inline(always)]
            || {
                for list in 0..count {
                    let ListQuery { base, centre_weight, leverage } =
                        ListQuery::new(measure, costs[list], centres[list], query.squared_norm);
                    let round = leverage * radii[list] * per_direction;
                    let unit = (1.0 / (centre_weight.abs() * deviations[list] + round)).min(f32::MAX);
                    (means[list], sharpness[list]) = (base + centre_weight * known[list], unit);
                    terms[list] = [centre_weight * unit, round * unit, unit];
                }
            },
        );

        let k = request.goal.k as f64 * index.len() as f64 / request.eligible.len() as f64;
        let sketched =
            (f64::from(knob("sketches", SKETCHES_PER_ROOT_K as f32)) * k.max(10.0).sqrt()) as usize;
        let farthest = selector.kth_smallest(costs, sketched).unwrap_or(f32::MAX).min(f32::MAX);
        scratch.costs.clear();
        scratch.lists.clear();
        keep_at_most(
            query.simd,
            (costs, Labels::From(0)),
            1.0,
            farthest,
            (&mut scratch.costs, &mut scratch.lists),
        );
        scratch.weights.clear();
        let weights = |&list: &u32| [terms[list as usize][0], -dot_weight(measure) * terms[list as usize][2]];
        scratch.weights.extend(scratch.lists.iter().map(weights));
        let sketches = Gather::new(index.lists.sketches(), &scratch.lists);
        sum_squares(query.simd, &query.table, &sketches, &scratch.weights, &mut scratch.costs);
        for (&list, sketched) in scratch.lists.iter().zip(&scratch.costs) {
            let list = list as usize;
            let factor = reciprocal((sketched + profiles.rest[list] * terms[list][1].powi(2)).sqrt());
            sharpness[list] =
                if factor > 0.0 { (sharpness[list] * factor).min(f32::MAX) } else { sharpness[list] };
        }
    }

    pub(super) fn mark_probed(&mut self, lists: &[u32]) {
        lists.iter().for_each(|&list| self.waiting[list as usize] = 0);
    }

    /// Replaces `lists` by those to probe next, in the order of their numbers: the most promising ones, of
    /// about `most_rows` rows at most. Returns whether that leaves only `missed_share` of the neighbours.
    pub(super) fn next_lists(
        &mut self,
        request: &Request<'_>,
        query: &Query,
        (threshold, missed_share, most_rows): (f32, f64, usize),
        lists: &mut Vec<u32>,
    ) -> bool {
        self.cells.resize(self.means.len(), 0);
        vectorize(
            query.simd,
            #[inline(always)]
            || {
                for ((out, mean), sharpness) in self.cells.iter_mut().zip(&self.means).zip(&self.sharpness) {
                    *out = cell((mean - threshold) * sharpness, LOWEST_Z, CELLS_PER_DEVIATION);
                }
            },
        );
        // All rows of a cell in the high half, and those waiting in the low one. Two sets of counters keep runs
        // of lists in one cell from waiting on each other.
        let mut counters = [[0_u64; CELLS]; 2];
        for (at, ((&cell, &all), &waiting)) in
            self.cells.iter().zip(request.eligible.counts()).zip(&self.waiting).enumerate()
        {
            counters[at % 2][usize::from(cell)] += u64::from(all) << 32 | u64::from(waiting);
        }
        let rows = |cell: usize| counters[0][cell] + counters[1][cell];
        let (all, waiting) = (|cell| (rows(cell) >> 32) as f64, |cell| rows(cell) as u32 as usize);

        let rates = &*HIT_RATES;
        let mut spare = missed_share * (0..CELLS).map(|cell| all(cell) * rates[cell]).sum::<f64>();
        let is_needed = |&cell: &usize| {
            spare -= waiting(cell) as f64 * rates[cell];
            spare < 0.0
        };
        lists.clear();
        let Some(needed) = (0..CELLS).rev().find(is_needed) else { return true };
        let mut taken = 0;
        let fills_round = |&cell: &usize| {
            taken += waiting(cell);
            taken >= most_rows
        };
        let last = (0..needed).find(fills_round).unwrap_or(needed);

        lists.resize(self.cells.len(), 0);
        let mut count = 0;
        for (list, (&cell, &waiting)) in (0..).zip(self.cells.iter().zip(&self.waiting)) {
            lists[count] = list;
            count += usize::from((usize::from(cell) <= last) & (waiting > 0));
        }
        lists.truncate(count);
        self.mark_probed(lists);
        last == needed
    }
}

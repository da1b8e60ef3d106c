//! Which lists are worth scanning: a forecast of how many rows of each lie within the threshold.
//!
//! A list's costs are taken to be bell-shaped. Their mean follows from its centroid, and their deviation from its
//! sketch. Lists are probed in the order of z, the deviations by which their mean exceeds the threshold, until
//! those left are forecast to hold only a small share of the neighbours.

use std::sync::LazyLock;

use bbc_collector::internal::Selector;
use bbc_quant::internal::{ListQuery, dot_weight};
use bbc_simd::internal::{CELLS, Gather, Labels, cell, keep_at_most, sum_squares, vectorize};

use super::plan::{Effort, Request};
use super::query::Query;

/// The cells of z begin here, 16 to a deviation.
const LOWEST_Z: f32 = -4.0;
const CELLS_PER_DEVIATION: f32 = 16.0;

/// The share of a list's rows that is within the threshold, for each cell of z: about the normal distribution's
/// tail, but falling only exponentially far out, where real lists keep their outliers.
static HIT_RATES: LazyLock<[f64; CELLS]> = LazyLock::new(|| {
    std::array::from_fn(|cell| {
        let z = f64::from(LOWEST_Z + (cell as f32 + 0.5) / CELLS_PER_DEVIATION);
        let log_odds = 1.6 * z + 0.07 * z.min(3.0).powi(3) + 0.9 * (z - 3.0).max(0.0);
        1.0 / (1.0 + log_odds.exp())
    })
});

/// The nearest lists, which are the only ones in question, and an entry for each in every other array.
#[derive(Debug, Default)]
pub(super) struct Forecast {
    lists: Vec<u32>,
    /// The mean cost.
    means: Vec<f32>,
    /// One over the deviation of the costs.
    sharpness: Vec<f32>,
    /// The eligible rows in the high half, and again in the low half until the list is probed.
    rows: Vec<u64>,
}

/// Memory that forecasts share.
#[derive(Debug, Default)]
pub(super) struct ForecastScratch {
    selector: Selector,
    costs: Vec<f32>,
    weights: Vec<[f32; 2]>,
    rests: Vec<f32>,
    sketched: Vec<f32>,
    cells: Vec<u8>,
}

/// What the next lists are picked for.
#[derive(Clone, Copy, Debug)]
pub(super) struct Round {
    pub(super) threshold: f32,
    /// The share of the neighbours that may be left in the other lists.
    pub(super) missed_share: f64,
    /// About the most rows to take.
    pub(super) most_rows: usize,
}

/// The low half of an entry of `Forecast::rows`.
const WAITING: u64 = u32::MAX as u64;

impl Forecast {
    /// Reads the sketches of the nearest lists, and replaces `first` by the lists to probe before there is a
    /// threshold: a few of the very nearest, with at least k rows.
    pub(super) fn start(
        &mut self,
        request: &Request<'_>,
        query: &Query,
        effort: Effort,
        scratch: &mut ForecastScratch,
        first: &mut Vec<u32>,
    ) {
        let (counts, k) = (request.eligible.counts(), request.goal.k);
        let thinning = request.index.len() as f64 / request.eligible.len() as f64;
        let first_rows = if request.goal.ceiling < f32::INFINITY { 0 } else { k };
        let used_lists = counts.iter().filter(|&&rows| rows > 0).count();
        let lists_for = |rows: usize| rows * used_lists / request.eligible.len() * 3 / 2 + 3;
        let mut first_count = lists_for(first_rows);
        loop {
            let mut nearest = |costs: &[f32], count| {
                scratch.selector.kth_smallest(costs, count).map_or(f32::MAX, |cost| cost.min(f32::MAX))
            };
            let farthest = nearest(
                &query.list_costs,
                effort.lists_in_question(k as f64 * thinning).max(8 * first_count.max(lists_for(k))),
            );
            self.lists.clear();
            scratch.costs.clear();
            keep_at_most(
                query.simd,
                (&query.list_costs, Labels::From(0)),
                1.0,
                farthest,
                (&mut scratch.costs, &mut self.lists),
            );

            let farthest = nearest(&scratch.costs, first_count);
            let mut found_rows = 0;
            first.clear();
            self.rows.clear();
            self.rows.extend(self.lists.iter().zip(&scratch.costs).map(|(&list, &cost)| {
                let rows = u64::from(counts[list as usize]);
                if cost > farthest {
                    return rows << 32 | rows;
                }
                first.push(list);
                found_rows += rows as usize;
                rows << 32
            }));
            if found_rows >= first_rows || first_count >= used_lists {
                return self.read_sketches(request, query, scratch);
            }
            first_count *= 2;
        }
    }

    fn read_sketches(&mut self, request: &Request<'_>, query: &Query, scratch: &mut ForecastScratch) {
        let (index, count) = (request.index, self.lists.len());
        let (measure, profiles) = (index.space.settings.measure(), index.lists.profiles());
        let ForecastScratch { costs, weights, rests, sketched, .. } = scratch;
        self.means.resize(count, 0.0);
        self.sharpness.resize(count, 0.0);
        weights.resize(count, [0.0; 2]);
        rests.resize(count, 0.0);

        // Variances are reckoned in units of a rough deviation, since the squares of costs could overflow.
        let per_direction = 1.0 / (query.rotated.len() as f32).sqrt();
        for (at, (&list, &cost)) in self.lists.iter().zip(&*costs).enumerate() {
            let list = list as usize;
            let ListQuery { base, centre_weight, leverage } =
                ListQuery::new(measure, cost, profiles.centre_squared[list], query.squared_norm);
            let round = leverage * profiles.radius[list] * per_direction;
            let unit = (1.0 / (centre_weight.abs() * profiles.deviation[list] + round)).min(f32::MAX);
            (self.means[at], self.sharpness[at]) = (base + centre_weight * profiles.mean[list], unit);
            weights[at] = [centre_weight * unit, -dot_weight(measure) * unit];
            rests[at] = profiles.rest[list] * (round * unit).powi(2);
        }
        sum_squares(
            query.simd,
            &query.table,
            &Gather::new(index.lists.sketches(), &self.lists),
            weights,
            sketched,
        );
        for ((sharpness, sketched), rest) in self.sharpness.iter_mut().zip(&*sketched).zip(&*rests) {
            let sharper = *sharpness / (sketched + rest).sqrt();
            *sharpness = if sharper < f32::MAX { sharper } else { *sharpness };
        }
    }

    /// Replaces `lists` by those to probe next, in the order of their numbers: the most promising ones.
    /// Returns whether they are the last that are needed.
    pub(super) fn next_lists(
        &mut self,
        request: &Request<'_>,
        query: &Query,
        Round { threshold, missed_share, most_rows }: Round,
        scratch: &mut ForecastScratch,
        lists: &mut Vec<u32>,
    ) -> bool {
        let cells = &mut scratch.cells;
        cells.resize(self.lists.len(), 0);
        vectorize(
            query.simd,
            #[inline(always)]
            || {
                for ((out, mean), sharpness) in cells.iter_mut().zip(&self.means).zip(&self.sharpness) {
                    *out = cell((mean - threshold) * sharpness, LOWEST_Z, CELLS_PER_DEVIATION);
                }
            },
        );
        let mut rows = [0; CELLS];
        cells.iter().zip(&self.rows).for_each(|(&cell, list_rows)| rows[usize::from(cell)] += list_rows);
        let (rates, waiting) = (&*HIT_RATES, |cell: usize| (rows[cell] & WAITING) as usize);

        // Where fewer neighbours are forecast than there are, the others sit in clumps that were already found.
        let known = if request.goal.ceiling == threshold { 1 } else { request.goal.k };
        let forecast: f64 = rows.iter().zip(rates).map(|(rows, rate)| (rows >> 32) as f64 * rate).sum();
        let mut spare = missed_share * forecast.max(known as f64);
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

        lists.resize(self.lists.len(), 0);
        let mut count = 0;
        for ((&list, &cell), rows) in self.lists.iter().zip(&*cells).zip(&mut self.rows) {
            let is_taken = usize::from(cell) <= last;
            lists[count] = list;
            count += usize::from(is_taken & (*rows & WAITING > 0));
            *rows &= !(u64::from(is_taken) * WAITING);
        }
        lists.truncate(count);
        last == needed
    }
}

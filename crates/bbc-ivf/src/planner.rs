//! Which lists to scan, round after round: a forecast of how many rows of each lie within the threshold.
//!
//! A list's costs are taken to be bell-shaped, with a mean and a standard deviation that the caller supplies. Lists
//! are probed in the order of z = (mean − threshold) / deviation, until those left are forecast to hold only a
//! small share of the neighbours. `docs/algorithm.md` has the formulas.
//!
//! The constants were chosen by hand on `tokens` and `sift`. Calibration measures the recall that they give, so
//! they decide only the speed; but saved calibrations rely on them.

use std::sync::LazyLock;

use bbc_collector::internal::Selector;
use bbc_simd::Simd;
use bbc_simd::internal::{CELLS, Labels, cell, keep_at_most, vectorize};
use bytemuck::TransparentWrapper;

use crate::list_id::ListId;
use crate::route::rank_lists;

/// A round scans at most this many times the rows of all rounds before it, since their threshold is too high.
const ROUND_GROWTH: usize = 3;
/// The first round takes this many lists beyond one and a half times those that k rows fill on average.
const SPARE_FIRST_LISTS: usize = 3;
/// However low the search parameters, the candidate lists are this many times those of the first round.
const MIN_CANDIDATES_PER_FIRST_LIST: usize = 8;

/// The 256 cells of z begin here, where a list is as good as wholly within the threshold.
const LOWEST_Z: f32 = -4.0;
const CELLS_PER_DEVIATION: f32 = 16.0;
/// The log-odds of the normal distribution's tail are about 1.6 z + 0.07 z³.
const NORMAL_LOG_ODDS: [f64; 2] = [1.6, 0.07];
/// Real lists keep outliers, so beyond this z the cubic term gives way to a straight line of this slope.
const TAIL_Z: f64 = 3.0;
const TAIL_SLOPE: f64 = 0.9;

/// A guess at the next threshold leaves room for the forecast to be so many times too high. With 1.05, one guess in
/// fourteen failed on `floats`; with 1.3, none in 3,000 did on `floats` or `tokens`.
const GUESS_SAFETY: f64 = 1.2;
/// For a smaller k a guess saves less than it costs, and is less sure.
const MIN_K_TO_GUESS: usize = 2000;
const GUESS_STEPS: usize = 6;

/// The share of a list's rows that is within the threshold, for each cell of z.
static HIT_RATES: LazyLock<[f64; CELLS]> = LazyLock::new(|| {
    std::array::from_fn(|cell| {
        let z = f64::from(LOWEST_Z + (cell as f32 + 0.5) / CELLS_PER_DEVIATION);
        let [linear, cubic] = NORMAL_LOG_ODDS;
        let log_odds = linear * z + cubic * z.min(TAIL_Z).powi(3) + TAIL_SLOPE * (z - TAIL_Z).max(0.0);
        1.0 / (1.0 + log_odds.exp())
    })
});

/// All lists, as one query sees them.
#[derive(Clone, Copy, Debug)]
pub struct Routes<'a> {
    /// The cost of each centroid: infinite for a list without eligible rows, and finite for the others.
    pub costs: &'a [f32],
    /// The eligible rows of each list.
    pub rows: &'a [u32],
}

impl Routes<'_> {
    /// Replaces `lists` by the `nprobe` nearest that have eligible rows, and more if those hold fewer than `k`;
    /// nearest first. Returns their rows.
    pub fn nearest(self, nprobe: usize, k: usize, lists: &mut Vec<ListId>) -> usize {
        let (mut count, mut ranked) = (nprobe, Vec::new());
        loop {
            rank_lists(self.costs, count, &mut ranked);
            let mut rows = 0;
            lists.clear();
            for &list in ranked.iter().filter(|&&list| self.rows[list as usize] > 0) {
                if lists.len() < nprobe || rows < k {
                    rows += self.rows[list as usize] as usize;
                    lists.push(ListId(list));
                }
            }
            if rows >= k || count >= self.rows.len() {
                return rows;
            }
            count *= 4;
        }
    }
}

/// What a query looks for, and how much of it may be missed.
#[derive(Clone, Copy, Debug, Default)]
pub struct Budget {
    /// The rows wanted; at most the eligible ones.
    pub k: usize,
    /// No row that costs more is wanted. It may be infinite.
    pub radius: f32,
    /// Only so many of the nearest lists may be probed, or more where k needs them.
    pub candidate_lists: usize,
    /// The share of the forecast neighbours that may be left in lists that are not probed.
    pub missed_share: f64,
}

/// The candidate lists, and the forecast of each that the caller is to fill in.
#[derive(Debug)]
pub struct Forecasts<'a> {
    /// The lists.
    pub lists: &'a [ListId],
    /// The cost of each one's centroid, to replace by the mean cost of its rows.
    pub means: &'a mut [f32],
    /// To set to one over the standard deviation of those costs.
    pub inv_std: &'a mut [f32],
}

/// Memory that planners use in turn.
#[derive(Debug, Default)]
pub struct PlannerScratch {
    simd: Simd,
    selector: Selector,
    cells: Vec<u8>,
    /// The mean, one over the deviation, and the rows of each list that has been named.
    named: Vec<(f32, f32, f64)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Mode {
    /// `lists` holds those still to probe, the nearest last.
    Fixed,
    Forecast,
    #[default]
    Done,
}

/// Names the lists of one query's rounds. It reads no row and knows no code.
#[derive(Debug, Default)]
pub struct ProbePlanner {
    mode: Mode,
    budget: Budget,
    round: Vec<ListId>,
    probed_rows: usize,
    /// The candidate lists. The next three arrays have an entry for each.
    lists: Vec<u32>,
    means: Vec<f32>,
    inv_std: Vec<f32>,
    /// The eligible rows in the high half, and again in the low half until the list is probed. One addition then
    /// sums both.
    rows: Vec<u64>,
}

/// The low half of an entry of `ProbePlanner::rows`.
const WAITING: u64 = u32::MAX as u64;

impl ProbePlanner {
    /// Begins a query that probes its [`Routes::nearest`] lists.
    pub fn start_fixed(&mut self, routes: Routes<'_>, nprobe: usize, k: usize) {
        (self.mode, self.budget.k, self.probed_rows) = (Mode::Fixed, k, 0);
        routes.nearest(nprobe, k, &mut self.round);
        self.lists.clear();
        self.lists.extend(self.round.iter().rev().map(|list| list.0));
        self.rows.clear();
        self.rows.extend(self.lists.iter().map(|&list| u64::from(routes.rows[list as usize])));
        self.next_fixed_round();
    }

    /// Begins a query that probes by forecast. Before there is a threshold, the first round takes a few of the
    /// very nearest lists, with at least k rows. There must be an eligible row.
    pub fn start(
        &mut self,
        routes: Routes<'_>,
        budget: Budget,
        scratch: &mut PlannerScratch,
    ) -> Forecasts<'_> {
        (self.mode, self.budget) = (Mode::Forecast, budget);
        let first_rows = if budget.radius < f32::INFINITY { 0 } else { budget.k };
        let used_lists = routes.rows.iter().filter(|&&rows| rows > 0).count();
        let all_rows: usize = routes.rows.iter().map(|&rows| rows as usize).sum();
        let lists_for = |rows: usize| rows * used_lists / all_rows * 3 / 2 + SPARE_FIRST_LISTS;
        let mut first_count = lists_for(first_rows);
        loop {
            let min_candidates = MIN_CANDIDATES_PER_FIRST_LIST * first_count.max(lists_for(budget.k));
            let farthest = scratch.nth_cost(routes.costs, budget.candidate_lists.max(min_candidates));
            self.lists.clear();
            self.means.clear();
            let kept = (&mut self.means, &mut self.lists);
            keep_at_most(scratch.simd, (routes.costs, Labels::From(0)), 1.0, farthest, kept);

            let farthest = scratch.nth_cost(&self.means, first_count);
            self.probed_rows = 0;
            self.round.clear();
            self.rows.clear();
            self.rows.extend(self.lists.iter().zip(&self.means).map(|(&list, &cost)| {
                let rows = u64::from(routes.rows[list as usize]);
                if cost > farthest {
                    return rows << 32 | rows;
                }
                self.round.push(ListId(list));
                self.probed_rows += rows as usize;
                rows << 32
            }));
            if self.probed_rows >= first_rows || first_count >= used_lists {
                break;
            }
            first_count *= 2;
        }
        self.inv_std.resize(self.lists.len(), 0.0);
        Forecasts {
            lists: ListId::wrap_slice(&self.lists),
            means: &mut self.means,
            inv_std: &mut self.inv_std,
        }
    }

    /// The lists to scan now; none once the query has probed enough.
    #[inline]
    pub fn round(&self) -> &[ListId] {
        &self.round
    }

    /// Plans the next round, given the k-th smallest cost so far, or the radius if that is lower.
    pub fn advance(&mut self, threshold: f32, scratch: &mut PlannerScratch) {
        match self.mode {
            Mode::Fixed => self.next_fixed_round(),
            Mode::Forecast => self.next_forecast_round(threshold, scratch),
            Mode::Done => self.round.clear(),
        }
    }

    /// A cost that the threshold will very likely be under once this round is scanned; at most `threshold`, from
    /// which the round was planned. Early thresholds are far too high, so this spares many candidates.
    pub fn guess_next_threshold(&self, threshold: f32, scratch: &mut PlannerScratch) -> f32 {
        if self.budget.k < MIN_K_TO_GUESS
            || threshold >= self.budget.radius
            || self.round.is_empty()
            || self.mode == Mode::Fixed
        {
            return threshold;
        }
        let lists =
            self.means.iter().zip(&self.inv_std).zip(&self.rows).filter(|(_, rows)| **rows & WAITING == 0);
        scratch.named.clear();
        scratch.named.extend(lists.map(|((&mean, &inv_std), rows)| (mean, inv_std, (rows >> 32) as f64)));
        let rates = &*HIT_RATES;
        let is_enough = |cost: f32| {
            let hits = |&(mean, inv_std, rows): &(f32, f32, f64)| {
                rows * rates[usize::from(cell((mean - cost) * inv_std, LOWEST_Z, CELLS_PER_DEVIATION))]
            };
            scratch.named.iter().map(hits).sum::<f64>() >= GUESS_SAFETY * self.budget.k as f64
        };
        if !is_enough(threshold) {
            return threshold;
        }
        let (mut low, mut high) =
            (scratch.named.iter().fold(threshold, |low, list| low.min(list.0)), threshold);
        for _ in 0..GUESS_STEPS {
            let middle = low.midpoint(high);
            *if is_enough(middle) { &mut high } else { &mut low } = middle;
        }
        high
    }

    /// About the most rows that the next round may take.
    fn max_round_rows(&self) -> usize {
        (ROUND_GROWTH * self.probed_rows).max(self.budget.k)
    }

    fn next_fixed_round(&mut self) {
        let end = self.probed_rows + self.max_round_rows();
        self.round.clear();
        while self.probed_rows < end
            && let (Some(list), Some(rows)) = (self.lists.pop(), self.rows.pop())
        {
            self.probed_rows += rows as usize;
            self.round.push(ListId(list));
        }
    }

    fn next_forecast_round(&mut self, threshold: f32, scratch: &mut PlannerScratch) {
        let cells = &mut scratch.cells;
        cells.resize(self.lists.len(), 0);
        vectorize(
            scratch.simd,
            #[inline(always)]
            || {
                for ((out, mean), inv_std) in cells.iter_mut().zip(&self.means).zip(&self.inv_std) {
                    *out = cell((mean - threshold) * inv_std, LOWEST_Z, CELLS_PER_DEVIATION);
                }
            },
        );
        let mut rows = [0; CELLS];
        cells.iter().zip(&self.rows).for_each(|(&cell, list_rows)| rows[usize::from(cell)] += list_rows);
        let (rates, waiting) = (&*HIT_RATES, |cell: usize| (rows[cell] & WAITING) as usize);

        // Where fewer neighbours are forecast than there are, the others sit in clumps that were already found.
        let known = if self.budget.radius == threshold { 1 } else { self.budget.k };
        let forecast: f64 = rows.iter().zip(rates).map(|(rows, rate)| (rows >> 32) as f64 * rate).sum();
        let mut spare = self.budget.missed_share * forecast.max(known as f64);
        let is_needed = |&cell: &usize| {
            spare -= waiting(cell) as f64 * rates[cell];
            spare < 0.0
        };
        self.round.clear();
        self.mode = Mode::Done;
        let Some(needed) = (0..CELLS).rev().find(is_needed) else { return };
        let (mut taken, max_rows) = (0, self.max_round_rows());
        let fills_round = |&cell: &usize| {
            taken += waiting(cell);
            taken >= max_rows
        };
        let last = (0..needed).find(fills_round).unwrap_or(needed);
        if last < needed {
            self.mode = Mode::Forecast;
        }
        self.probed_rows += (0..=last).map(waiting).sum::<usize>();

        self.round.resize(self.lists.len(), ListId(0));
        let mut count = 0;
        for ((&list, &cell), rows) in self.lists.iter().zip(&*cells).zip(&mut self.rows) {
            let is_taken = usize::from(cell) <= last;
            self.round[count] = ListId(list);
            count += usize::from(is_taken & (*rows & WAITING > 0));
            *rows &= !(u64::from(is_taken) * WAITING);
        }
        self.round.truncate(count);
    }

    /// The memory held.
    pub fn capacity_bytes(&self) -> usize {
        4 * (self.round.capacity() + self.lists.capacity() + self.means.capacity() + self.inv_std.capacity())
            + 8 * self.rows.capacity()
    }
}

impl PlannerScratch {
    /// The cost of the `count`-th nearest list, but never that of one without rows.
    fn nth_cost(&mut self, costs: &[f32], count: usize) -> f32 {
        self.selector.kth_smallest(costs, count).map_or(f32::MAX, |cost| cost.min(f32::MAX))
    }
}

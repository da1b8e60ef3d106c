//! The pilot: a search of a small sample, which shows where the real search has to go.
//!
//! It takes the most promising lists in rounds, and one random part of each. A row of one part in 30 stands for 30 rows, so
//! the rows that stand for k give the threshold. Those within it are the *hits*. It ends once the other lists seem to hold
//! few neighbours, and `narrow` makes a plan from its hits.
//!
//! A small k has too few neighbours to sample. Its pilot takes whole lists, and is the search itself.

use std::ops::Range;

use bbc_simd::internal::finite;

use super::narrow::{Evidence, KEPT_ERRORS, ROUNDING, enough, narrow};
use super::ranking::{Forecasts, Ranking, Unseen};
use super::sample::{Refined, Sample};
use super::weighted::Weighted;
use super::{Cut, FineError, MIN_MEASURED_K, Plan, Target};

// `sentences` is the hardest real set for recall here, and `floats` for speed. Both are described in `docs/datasets.md`.

/// A sample is to hold so many hits, which gives a recall of 0.95 a standard error of 0.013. Four times as many save only 2% of
/// the sweep.
const HITS: f32 = 300.0;
/// For a smaller k, that would cost as much as the sweep, so it takes one row in `USUAL_PARTS`. It takes more, up to one in
/// `MIN_PARTS`, where that leaves under `MIN_HITS`, or under `MISSED_HITS` that may be left out.
const USUAL_PARTS: f32 = 8.0;
const MIN_PARTS: f32 = 3.0;
const MIN_HITS: f32 = 120.0;
const MISSED_HITS: f32 = 5.0;
/// Beyond the first round, hits are so few that a sample can skip lists, and take one in so many. At k = 100,000 that takes a
/// third off the pilot's time.
const MAX_LISTS_PER_VISIT: u32 = 4;
/// A smaller k is steered by so many neighbours. From 16 to 64, the work at k = 10 changes by a tenth.
const MIN_DEPTH: f32 = 24.0;
/// Whole lists say little about the others until there are so many, or an eighth of all. With 4, `tokens` loses 0.005 of recall.
const MIN_LISTS: usize = 10;
/// The first forecasts are for so many lists times the root of k. On `floats`, those hold 99% of the neighbours.
const FORECAST_LISTS: f32 = 16.0;
/// The first round, which refines every row, takes so many for each neighbour. A later one takes at most `GROWTH` times the
/// rows of all before it; from 1 to 4, the work changes by a tenth.
const FIRST_ROWS: f32 = 3.0;
const GROWTH: f32 = 2.0;
/// The rows whose exact costs show the error of the finer codes, to within a fifth.
const CHECKED_ROWS: usize = 16;
/// The finer codes are of use while this share of the hits lies more than their error within the threshold. With fewer, twice k
/// rows and more would be in doubt.
const MIN_SURE_HITS: f32 = 0.4;

/// The shares of the budget that a pilot may leave in other lists, and lose at its margin.
#[derive(Clone, Copy)]
struct Shares {
    unseen: f32,
    margin: f32,
    /// The lists without forecasts are taken to hold this share of the hits of the farther half of those with.
    far: f32,
}

/// A sample has to see most of what the plan will leave out. With 0.3 unseen, a search is 3% faster, but some estimates of a low
/// recall are off by over 0.02. On `tokens`, each doubling of the lists adds about a quarter of the hits that the one before did.
const SAMPLED: Shares = Shares { unseen: 0.2, margin: 0.05, far: 0.33 };
/// These add up to more than 1, since only the last round has as tight a cut as is planned. With a margin of 0.6, a query whose
/// hits are spread over all lists got 0.83 for 0.89. With a third for the far lists, `sentences` loses 0.013.
const WHOLE: Shares = Shares { unseen: 0.9, margin: 0.35, far: 1.0 };
/// A budget of fewer neighbours lies in tails that no hit shows, and real ones are heavier than forecast. So those shares shrink
/// with it. Otherwise `sentences` gets 0.973 for 0.99 at k = 10. The default target just keeps its full shares.
const TRUSTED_BUDGET: f32 = 1.2;
/// The share for rows that the finer codes put on the wrong side. It costs about 4% more exact scores.
const FINE_SHARE: f32 = 0.03;

/// What a query is to find.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::search) struct Goal {
    pub(in crate::search) target: Target,
    /// The share of the neighbours that may be missed.
    pub(in crate::search) misses: f32,
    /// The lists of the index, and its rows for each that is eligible.
    pub(in crate::search) lists: usize,
    pub(in crate::search) thinning: f32,
    /// Whether exactly the lists with forecasts are to be probed.
    pub(in crate::search) has_fixed_lists: bool,
    /// Whether rows are refined by their vectors.
    pub(in crate::search) is_exact: bool,
    /// How many plans have proved wrong. Each makes the pilot four times as large.
    pub(in crate::search) failures: u32,
}

/// The lists to search next.
#[derive(Clone, Debug)]
pub(in crate::search) struct Round {
    /// Their numbers for [`Ranking::probe`].
    pub(in crate::search) lists: Range<usize>,
    /// One of so many parts of each is to be searched.
    pub(in crate::search) parts: u32,
    /// Where a part would be less than a block of rows, it may visit only one list in up to so many.
    pub(in crate::search) lists_per_visit: u32,
    pub(in crate::search) cut: Cut,
}

#[derive(Debug, Default)]
pub(in crate::search) struct Pilot {
    pub(in crate::search) ranking: Ranking,
    sample: Sample,
    goal: Goal,
    /// The neighbours that the sample is sized for, and the parts of a list that follow.
    expected: f32,
    parts: u32,
    /// For the next round. Rows that cost more than the horizon cannot matter.
    cut: Cut,
    horizon: f32,
    /// The cost of the k-th row, or the radius, and the neighbours that the hits stand for.
    threshold: f32,
    found: f32,
    unseen: f32,
}

impl Pilot {
    /// Begins a query. `more` extends its forecasts to the nearest so many lists.
    pub(in crate::search) fn start(&mut self, goal: Goal, mut more: impl FnMut(usize, &mut Forecasts)) {
        self.goal = goal;
        // Within a radius, the search begins as for a few neighbours, and again as it finds more.
        self.restart(if goal.target.has_radius() { 1.0 } else { goal.target.k as f32 });
        self.ranking.forecasts.clear();
        let lists = FORECAST_LISTS * (self.expected.max(2.0 * MIN_DEPTH) * goal.thinning).sqrt();
        self.ranking.extend(lists as usize, &mut more);
    }

    /// Forgets all rows, and sizes the sample for so many neighbours.
    fn restart(&mut self, neighbours: f32) {
        (self.expected, self.parts) = (neighbours, self.parts_for(neighbours));
        self.cut = Cut { limit: f32::INFINITY, is_exact: self.goal.is_exact, ..Cut::default() };
        (self.horizon, self.threshold, self.found, self.unseen) = (f32::INFINITY, f32::INFINITY, 0.0, 0.0);
        self.ranking.restart();
        self.sample.clear();
    }

    fn parts_for(&self, neighbours: f32) -> u32 {
        let for_misses =
            if self.goal.has_fixed_lists { f32::MAX } else { neighbours * self.goal.misses / MISSED_HITS };
        let parts =
            (neighbours / HITS).max(USUAL_PARTS).min(for_misses).min(neighbours / MIN_HITS).max(MIN_PARTS);
        let can_sample = neighbours >= MIN_MEASURED_K as f32
            || !self.goal.has_fixed_lists && for_misses.round() >= MIN_PARTS;
        let parts = if can_sample { parts.round() } else { 1.0 };
        (parts as u32).checked_shr(2 * self.goal.failures).unwrap_or(0).max(1)
    }

    /// Whether the pilot searches whole lists, so that its rows are the candidates.
    pub(in crate::search) fn is_whole(&self) -> bool {
        self.parts == 1
    }

    fn shares(&self) -> Shares {
        if !self.is_whole() {
            return SAMPLED;
        }
        let trust = (self.goal.misses * self.neighbours().max(MIN_DEPTH) / TRUSTED_BUDGET).min(1.0);
        Shares { unseen: WHOLE.unseen * trust, margin: WHOLE.margin * trust, ..WHOLE }
    }

    /// Ties can make the hits stand for more than k rows.
    fn neighbours(&self) -> f32 {
        self.found.clamp(1.0, self.goal.target.k as f32)
    }

    /// The cost up to which rows show where the neighbours lie. For a small k, it is beyond the threshold.
    fn reach(&self) -> f32 {
        if self.is_whole() { self.cut.limit } else { self.threshold }
    }

    /// The next lists, unless it has seen enough. Their refined rows must be [`add`](Self::add)ed before the next call.
    pub(in crate::search) fn next_round(
        &mut self,
        mut more: impl FnMut(usize, &mut Forecasts),
    ) -> Option<Round> {
        if self.ranking.searched() > 0 {
            self.tighten();
            let neighbours = self.neighbours();
            if neighbours >= 4.0 * self.expected && self.parts_for(neighbours) > self.parts {
                self.restart(neighbours);
            }
        }
        let first = self.ranking.searched();
        if self.cut.limit < f32::MAX && !self.goal.has_fixed_lists {
            self.take_promising(&mut more);
        } else {
            let rows = (FIRST_ROWS * self.expected.max(MIN_DEPTH)).max(GROWTH * self.ranking.searched_rows());
            while !self.ranking.forecasts.is_complete() && self.ranking.rows_left() < rows {
                self.ranking.extend(2 * self.ranking.forecasts.lists.len(), &mut more);
            }
            self.ranking.take_nearest(rows);
        }
        let lists = first..self.ranking.searched();
        let lists_per_visit = if first == 0 { 1 } else { MAX_LISTS_PER_VISIT };
        (!lists.is_empty()).then_some(Round { lists, parts: self.parts, lists_per_visit, cut: self.cut })
    }

    /// Takes more lists if the others seem to hold too many neighbours.
    fn take_promising(&mut self, more: &mut impl FnMut(usize, &mut Forecasts)) {
        let (reach, weight) = (self.reach(), self.sample.typical_weight());
        self.sample.set_scores(self.ranking.score_searched(reach));
        let hits = self.sample.pick(|row| row.cost <= reach, |row| row.score);
        let (decay, at_least) = self.ranking.measure(hits, weight);
        let at_least = at_least * (self.found / hits.total()).min(1.0);
        let allowed = self.shares().unseen * self.goal.misses * self.neighbours();
        let Unseen { near, far } = loop {
            let mut unseen = self.ranking.forecast(self.threshold, decay, at_least);
            unseen.far *= self.shares().far;
            // While many hits are to come from the near lists, the threshold is too high to judge the far ones by.
            if unseen.far <= (allowed / 2.0).max(unseen.near / 8.0) {
                break unseen;
            }
            self.ranking.extend(2 * self.ranking.forecasts.lists.len(), more);
        };
        self.unseen = near + far;
        let rows = GROWTH * self.ranking.searched_rows();
        if self.ranking.searched() < MIN_LISTS.min(self.goal.lists / 8) {
            self.ranking.take(rows, 1.0);
        } else if self.unseen > allowed {
            // A forecast from far off is too high, since the threshold has yet to fall, so a long step stops short. A short one
            // aims a little beyond, which saves most queries a last, tiny round.
            let left = 0.7 * (allowed * self.unseen).sqrt();
            self.ranking.take(rows, 1.0 - (left - far).max(0.0) / near);
        }
    }

    /// Takes the refined rows of the list with this number, each of which stands for `weight` rows.
    #[inline]
    pub(in crate::search) fn add(&mut self, list: usize, weight: u32, rows: Refined<'_>) {
        self.sample.add(list, weight, rows);
    }

    /// Sets the threshold and the cut from the rows so far.
    fn tighten(&mut self) {
        let (Goal { target: Target { k, radius }, misses, .. }, k_as_rows) =
            (self.goal, self.goal.target.k as f32);
        self.sample.drop_above(self.horizon);
        let costs = self.sample.by_cost();
        let kth = |rows: f32| costs.quantile(rows).unwrap_or(f32::INFINITY);
        self.threshold = kth(k_as_rows).min(radius);
        self.found = costs.up_to(self.threshold);
        let limit = match self.is_whole() {
            true if self.found >= MIN_DEPTH => self.threshold,
            true => kth(MIN_DEPTH).min(self.cut.limit),
            // A sweep fills the places of the missed with rows beyond the threshold, of which it misses more.
            false => {
                kth(enough(k, self.sample.typical_weight(), KEPT_ERRORS) / (1.0 - misses).powi(3)).min(radius)
            }
        };
        if limit >= f32::MAX {
            return;
        }
        self.cut.limit = self.cut.limit.min(limit + ROUNDING * limit.abs());

        // The scan's errors may be larger than its deviations say. A normal error's mean size is √(2/π) deviations.
        let (limit, reach, share) = (self.cut.limit, self.reach(), self.shares().margin);
        let mean_size = |sizes: Weighted<'_>| sizes.sum(f32::abs) / sizes.total();
        let deviation = mean_size(self.sample.pick(|row| row.cost <= limit, |row| row.deviation));
        let error = mean_size(self.sample.pick(|row| row.cost <= limit, |row| row.estimate - row.cost));
        let scale = finite((error / deviation * std::f32::consts::FRAC_PI_2.sqrt()).max(1.0));
        let depths =
            self.sample.pick(|row| row.cost <= reach, |row| row.in_deviations(row.cost - limit) / scale);
        self.cut.margin =
            scale * depths.margin_for(share * misses * depths.total().min(k_as_rows.max(MIN_DEPTH)));
        self.horizon = limit + if self.cut.is_exact { 0.0 } else { deviation.max(0.0) };
        self.sample.drop_above(self.horizon);
    }

    /// The slots of a few rows whose exact costs show how good the finer codes are.
    pub(in crate::search) fn rows_to_check(&self) -> impl Iterator<Item = u32> {
        self.checked().map(|place| self.sample.slots[place])
    }

    fn checked(&self) -> impl Iterator<Item = usize> + use<> {
        let (rows, count) = (self.sample.slots.len(), if self.cut.is_exact { 0 } else { CHECKED_ROWS });
        (0..rows).step_by((rows / CHECKED_ROWS).max(1)).take(count)
    }

    /// The plan, given the `exact` costs of the [`rows_to_check`](Self::rows_to_check). If the finer codes are too coarse
    /// for this query, there is none, and the pilot begins again with vectors in their place.
    pub(in crate::search) fn finish(&mut self, exact: &[f32]) -> Option<Plan> {
        let Goal { target, misses, has_fixed_lists, failures, .. } = self.goal;
        let Some((fine_error, lost)) = self.fine_error(exact) else {
            self.goal.is_exact = true;
            self.restart(self.expected);
            return None;
        };
        let mut plan = Plan { cut: self.cut, cap: self.horizon, fine_error, failures, ..Plan::default() };
        let (mut missed, mut last_score) = (self.unseen + lost, f32::INFINITY);
        let (is_whole, budget) = (self.is_whole(), misses * self.neighbours());
        let scores = self.ranking.score_searched(self.threshold.min(f32::MAX));
        if !is_whole {
            self.sample.set_scores(scores);
            missed += SAMPLED.margin * budget / 2.0;
            let evidence = Evidence { target, threshold: self.threshold, budget, missed, has_fixed_lists };
            (last_score, missed) = narrow(&mut plan, &mut self.sample, evidence);
        }
        let probed: Vec<_> = (0..scores.len()).filter(|&number| scores[number] <= last_score).collect();
        plan.probes = probed.into_iter().map(|number| self.ranking.probe(number)).collect();
        let is_measured = self.expected.max(self.neighbours()) >= MIN_MEASURED_K as f32;
        plan.recall = is_measured.then(|| (1.0 - missed / (self.found + self.unseen)).clamp(0.0, 1.0));
        Some(plan)
    }

    /// The error of the finer codes, and the neighbours that its margin loses; `None` if it is too large.
    fn fine_error(&mut self, exact: &[f32]) -> Option<(FineError, f32)> {
        let squares = self
            .checked()
            .zip(exact)
            .map(|(place, exact)| f64::from(self.sample.costs[place] - exact).powi(2));
        let deviation = (squares.sum::<f64>() / exact.len().max(1) as f64).sqrt() as f32;
        if deviation == 0.0 {
            return Some(Default::default());
        }
        let (Goal { target, misses, .. }, threshold, reach) = (self.goal, self.threshold, self.reach());
        let costs = self.sample.by_cost();
        let is_sharp = costs.up_to(reach - deviation) >= MIN_SURE_HITS * costs.up_to(reach);
        // Worse rows take the places of the missed, so the result ends beyond the threshold.
        let end = if self.is_whole() { None } else { costs.quantile(target.k as f32 / (1.0 - misses)) };
        let (end, allowed) =
            (end.unwrap_or(threshold).min(target.radius), FINE_SHARE * misses * self.neighbours());
        let depths = self.sample.pick(|row| row.cost <= threshold, |row| (row.cost - end) / deviation);
        let margin = depths.margin_for(allowed);
        let error = FineError { deviation, margin: margin * deviation };
        (is_sharp && end + error.margin <= self.horizon).then(|| (error, depths.lifted_above(margin)))
    }

    /// The share of the neighbours that seem to lie in the lists that are `probed`.
    pub(in crate::search) fn share_in(&mut self, probed: impl Fn(u32) -> bool) -> f32 {
        let (lists, threshold) = (0..self.ranking.searched(), self.threshold);
        let marks: Vec<_> =
            lists.map(|number| f32::from(probed(self.ranking.probe(number).list.0))).collect();
        self.sample.set_scores(&marks);
        let within = self.sample.pick(|row| row.cost <= threshold, |row| row.score).sum(|mark| mark);
        (within + self.unseen * self.ranking.share_of_unseen(probed)) / (self.found + self.unseen)
    }

    /// The slot and the cost of each row that may be in the result, if the pilot [`is_whole`](Self::is_whole).
    pub(in crate::search) fn candidates(&self) -> impl Iterator<Item = (u32, f32)> {
        self.sample.slots.iter().copied().zip(self.sample.costs.iter().copied())
    }

    /// The k-th refined cost, or the radius if that is lower.
    pub(in crate::search) fn threshold(&self) -> f32 {
        self.threshold
    }

    pub(in crate::search) fn capacity_bytes(&self) -> usize {
        Sample::ROW_BYTES * self.sample.slots.capacity()
    }
}

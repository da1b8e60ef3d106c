//! Which lists a query probes, and how many neighbours it leaves in the others.

use bbc_ivf::internal::{Forecasts, ListId, ProbePlanner, Quest, Routes, SampleSize};
use bbc_quant::internal::SketchReader;
use bbc_simd::internal::{BLOCK_ROWS, Measure};
use bbc_storage::internal::Column;

use super::super::excluded::rows_of_lists;
use super::super::plan::{Probing, Request};
use super::super::query::Query;
use super::evidence::{ControlScratch, Parts};
use super::goal::{BOLD_K, Goal};

/// A query starts with forecasts for so many lists times the root of k.
const CANDIDATE_LISTS: f64 = 16.0;
/// For a smaller k, a guess at the next threshold saves less than it costs, and is less sure.
const MIN_K_TO_GUESS: usize = 2000;

/// The recall that the first round is taken to have, until it is assessed.
const FIRST_RECALL: f64 = 0.5;
/// The threshold is set anew, a few times at most, while the recall that it assumes is off by more than this.
const MAX_COARSE_ERROR: f64 = 0.15;
const MAX_FINE_ERROR: f64 = 0.04;
const MAX_TRIES: usize = 4;
/// The hits in unprobed lists lie nearer to the threshold than the others, so the margin hides so many times more of them.
const OUTER_LOSS: f64 = 2.0;

/// A coarse round is not worth it for less than this many times the hits that may be left.
const COARSE_TOLERANCE: f64 = 1.25;
/// Nor is a fine one for an excess of this share of those hits, or of this share of all.
const FINE_TOLERANCE: [f64; 2] = [0.2, 0.008];
/// Lists cannot be unprobed. So a fine round that has to find more than this share of the neighbours stops short by this
/// share of the way, and one that is planned without a sample leaves so many times the hits.
const LONG_WAY: [f64; 2] = [0.07, 0.3];
const UNSAMPLED_CAUTION: f64 = 1.5;

/// A sample is to hold so many hits, or enough for this standard error of the recall.
const SAMPLE_HITS: f64 = 20.0;
const SAMPLE_ERROR: f64 = 0.014;
/// At a recall of 0.95 it has at most these shares of the probed rows and of k, which is about 2% of a query's work. At
/// lower ones it has up to four times as many.
const SAMPLE_SHARES: [f64; 2] = [0.01, 0.3];
/// Going to a list takes as long as scanning about so many bytes, so no sampled part is smaller.
const MIN_PART_BYTES: usize = 1200;
/// A sample is drawn again once so many times the rows are probed.
const MAX_GROWTH_PER_SAMPLE: usize = 5;

/// What has been found within a threshold, and what has not.
#[derive(Clone, Copy, Debug)]
pub(super) struct Assessment {
    pub(super) threshold: f32,
    pub(super) found: f64,
    /// The hits that probing the other lists would find.
    unprobed: f64,
    pub(super) margin_loss: f64,
}

impl Assessment {
    /// The true neighbours.
    pub(super) fn all(self) -> f64 {
        self.found * (1.0 + self.margin_loss) + self.unprobed * (1.0 + OUTER_LOSS * self.margin_loss)
    }

    pub(super) fn recall(self) -> f64 {
        self.found / self.all()
    }
}

#[derive(Debug, Default)]
pub(super) struct Lists {
    pub(super) planner: ProbePlanner,
    /// The share of the true neighbours that is expected to have been found after this round.
    pub(super) recall: f64,
    /// The cost of the true k-th neighbour, as last estimated from refined rows.
    true_threshold: Option<f32>,
    /// The probed rows when the sample was drawn.
    sampled_at: usize,
    /// If the query excludes rows, those that it leaves in each list.
    own_rows: Vec<u32>,
}

impl Lists {
    pub(super) fn start(
        &mut self,
        goal: &Goal<'_>,
        query: &Query,
        routes: Routes<'_>,
        scratch: &mut ControlScratch,
    ) {
        let (Request { data, eligible, .. }, depth) = (*goal.request, goal.depth() as f64);
        query.excluded.count_rest(eligible, &mut self.own_rows);
        let slots_per_row = data.len() as f64 / eligible.len() as f64;
        let ranks_badly =
            data.space.settings.measure() == Measure::NegatedDot && data.lists.routing().has_uneven_norms;
        let candidates = CANDIDATE_LISTS * (depth * slots_per_row).sqrt();
        let part_slots =
            MIN_PART_BYTES.div_ceil(data.rows.widths().of(Column::Codes)).next_multiple_of(BLOCK_ROWS);
        let quest = Quest {
            min_rows: goal.depth(),
            first_rows: (depth * goal.budget.first_rows_per_result(eligible.len() as f64 / depth)) as usize,
            growth: goal.budget.round_growth(),
            candidate_lists: if ranks_badly { usize::MAX } else { candidates as usize },
            min_part_rows: (part_slots as f64 / slots_per_row) as f32,
            caution: goal.caution(),
            seed: query
                .rotated
                .iter()
                .fold(0, |seed, value| seed.rotate_left(7) ^ u64::from(value.to_bits())),
        };
        let read = sketch_reader(goal.request, query, &mut scratch.sketches);
        match goal.probing {
            Probing::Measured => self.planner.start(routes, quest, &mut scratch.planner, read),
            Probing::Fixed(nprobe) => {
                self.planner.start_fixed(
                    (routes, nprobe),
                    quest,
                    &mut scratch.planner,
                    goal.has_estimate().then_some(read),
                );
            }
        }
        (self.recall, self.sampled_at) = (FIRST_RECALL, 0);
    }

    pub(super) fn forget_threshold(&mut self) {
        self.true_threshold = None;
    }

    /// Makes a round of all lists so far.
    pub(super) fn begin_again(&mut self) {
        self.planner.begin_again();
        self.sampled_at = 0;
    }

    /// Plans a round from the scanned estimates, of which the k-th is `threshold`. Returns what those show, and whether
    /// there is a new sample.
    pub(super) fn plan_coarse_round(
        &mut self,
        goal: &Goal<'_>,
        (query, parts): (&Query, impl Parts),
        threshold: f32,
        scratch: &mut ControlScratch,
    ) -> (Option<Assessment>, bool) {
        if goal.probing != Probing::Measured {
            self.planner.advance_fixed();
            self.recall = 1.0 - FIRST_RECALL * goal.depth() as f64 / self.planner.probed().1 as f64;
            return (None, false);
        }
        let mut tries = 0;
        let seen = loop {
            let threshold = goal.threshold(self.recall, |k| scratch.rough_kth(k)).min(threshold);
            let seen = self.assess(goal, (query, parts), (threshold, goal.coarse_misses(), 0.0), scratch);
            tries += 1;
            if tries == MAX_TRIES || !self.reconsider(goal, seen, (self.recall, MAX_COARSE_ERROR)) {
                break seen;
            }
        };
        let (all, mut left, mut samples) = (seen.all(), seen.unprobed, false);
        let may_be_left = goal.coarse_misses() * all;
        self.planner.pause();
        if left > COARSE_TOLERANCE * may_be_left {
            left = self.planner.advance(may_be_left, &mut scratch.planner);
            if left <= COARSE_TOLERANCE * may_be_left && self.wants_sample(goal, all) {
                samples = self.draw_sample(
                    goal,
                    all,
                    goal.budget.unprobed_share(goal.budget.reject_loss(1.0)),
                    scratch,
                );
            }
        }
        self.recall = 1.0 - left / all;
        (Some(seen), samples)
    }

    /// A cost that the threshold will very likely be under after the planned round; it may be infinite.
    pub(super) fn guess_next_threshold(&self, goal: &Goal<'_>, threshold: f32) -> f32 {
        let is_worth_it = goal.probing == Probing::Measured && goal.depth() >= MIN_K_TO_GUESS;
        is_worth_it
            .then(|| self.planner.guess_next_threshold(threshold, goal.depth()))
            .flatten()
            .unwrap_or(f32::INFINITY)
    }

    /// Counts the refined hits at the true threshold: the cost within which the found and the missing rows make k.
    pub(super) fn assess_refined(
        &mut self,
        goal: &Goal<'_>,
        (query, parts): (&Query, impl Parts),
        margin_loss: f64,
        scratch: &mut ControlScratch,
    ) -> Assessment {
        let mut tries = 0;
        loop {
            let known = self.true_threshold.take().filter(|_| tries == 0 && !goal.has_radius());
            let threshold = known.unwrap_or_else(|| goal.threshold(self.recall, |k| scratch.kth(parts, k)));
            let seen =
                self.assess(goal, (query, parts), (threshold, goal.budget.misses(), margin_loss), scratch);
            let assumed = if goal.has_radius() { self.recall } else { seen.found / goal.depth() as f64 };
            tries += 1;
            if tries == MAX_TRIES || !self.reconsider(goal, seen, (assumed, MAX_FINE_ERROR)) {
                self.true_threshold = Some(threshold);
                return seen;
            }
        }
    }

    /// Whether the threshold of `seen` has `assumed` a recall too far from the one that it shows. If so, sets a better one.
    fn reconsider(&mut self, goal: &Goal<'_>, seen: Assessment, (assumed, max_error): (f64, f64)) -> bool {
        let error = seen.recall() - assumed;
        let is_off = error.abs() > max_error && !goal.is_radius(seen.threshold);
        if is_off {
            // A lower threshold leaves fewer misses, so a full step would go too far.
            self.recall = (assumed + error / (2.0 - seen.recall())).min(1.0);
        }
        is_off
    }

    /// Assesses the lists at `threshold`, for a query that may miss this share of its hits.
    fn assess(
        &mut self,
        goal: &Goal<'_>,
        (query, parts): (&Query, impl Parts),
        (threshold, misses, margin_loss): (f32, f64, f64),
        scratch: &mut ControlScratch,
    ) -> Assessment {
        // A row that ties with the k-th is no miss, and those that have been found fill their places.
        let is_radius = goal.is_radius(threshold);
        let mut found =
            scratch.count_hits(parts, if is_radius { threshold } else { threshold.next_down() }) as f64;
        let rank = self.recall * goal.depth() as f64;
        if !is_radius && found < (1.0 - MAX_FINE_ERROR) * rank {
            found = rank.min(parts.count(threshold) as f64);
        }
        let (found, rows) = (found.max(1.0), rows_of_lists(goal.request.eligible, &self.own_rows));
        let read = sketch_reader(goal.request, query, &mut scratch.sketches);
        // With fixed lists, the misses are whatever they are.
        let tolerated = found * if goal.probing == Probing::Measured { misses } else { SAMPLE_ERROR };
        let unprobed =
            self.planner.assess((threshold, &scratch.hits), (rows, tolerated), &mut scratch.planner, read);
        Assessment { threshold, found, unprobed, margin_loss }
    }

    /// Plans a round that meets the target, unless that is met. Returns whether there is a new sample.
    pub(super) fn plan_fine_round(
        &mut self,
        goal: &Goal<'_>,
        seen: Assessment,
        scratch: &mut ControlScratch,
    ) -> bool {
        let (all, wants_sample) = (seen.all(), self.wants_sample(goal, seen.all()));
        if goal.probing != Probing::Measured {
            return wants_sample && self.draw_sample(goal, all, seen.unprobed / all, scratch);
        }
        let share = goal.budget.unprobed_share(seen.margin_loss) / (1.0 + OUTER_LOSS * seen.margin_loss);
        let tolerance = (FINE_TOLERANCE[0] * share).min(FINE_TOLERANCE[1]);
        let is_long = |aim: f64| seen.unprobed - aim > LONG_WAY[0] * all;
        let mut advance = |planner: &mut ProbePlanner, aim: f64, scratch: &mut ControlScratch| {
            let short = if is_long(aim) { LONG_WAY[1] * (seen.unprobed - aim) } else { 0.0 };
            let left = planner.advance(aim + short, &mut scratch.planner);
            self.recall = (seen.found + seen.unprobed - left) / all;
        };
        if wants_sample {
            let aim = if all >= BOLD_K { UNSAMPLED_CAUTION * share * all } else { share * all };
            if seen.unprobed > aim {
                advance(&mut self.planner, aim, scratch);
            }
            if is_long(aim) && !self.planner.round().is_empty() {
                return false;
            }
            let samples = self.draw_sample(goal, all, share, scratch);
            return samples || self.planner.round().is_empty() && self.plan_fine_round(goal, seen, scratch);
        }
        if seen.unprobed > (share + tolerance) * all {
            advance(&mut self.planner, share * all, scratch);
        }
        false
    }

    fn wants_sample(&self, goal: &Goal<'_>, all: f64) -> bool {
        goal.can_measure(all) && self.planner.probed().1 > MAX_GROWTH_PER_SAMPLE * self.sampled_at
    }

    /// Draws a sample to measure the `share` of `all` hits that will stay unprobed. Returns whether there is one.
    fn draw_sample(&mut self, goal: &Goal<'_>, all: f64, share: f64, scratch: &mut ControlScratch) -> bool {
        self.sampled_at = self.planner.probed().1;
        let k = if goal.has_radius() { all } else { goal.depth() as f64 };
        let rows = SAMPLE_SHARES[0] * self.sampled_at as f64 + SAMPLE_SHARES[1] * k;
        let size = SampleSize {
            left: share * all,
            hits: (share / SAMPLE_ERROR).powi(2).max(SAMPLE_HITS) * all / k,
            rows: rows * (share / 0.04).clamp(1.0, 4.0),
        };
        self.planner.draw_sample(size, &scratch.planner)
    }
}

fn sketch_reader<'a>(
    request: &Request<'a>,
    query: &'a Query,
    reader: &'a mut SketchReader,
) -> impl FnMut(Forecasts<'_>) + use<'a> {
    let sketches = request.data.lists.sketches(request.data.space.settings.measure());
    move |Forecasts { lists, means, inv_std }| {
        reader.read(&sketches, (&query.lut, query.squared_norm), ListId::numbers(lists), (means, inv_std));
    }
}

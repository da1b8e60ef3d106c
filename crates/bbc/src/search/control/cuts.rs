//! Which scanned rows a query keeps, and how many neighbours it loses among the others.

use bbc_rerank::internal::{Edges, RefinedErrors, accept_margin, reject_margin};
use bbc_simd::internal::Band;

use super::super::query::Query;
use super::evidence::{ControlScratch, Parts, Surroundings};
use super::goal::Goal;
use super::lists::Assessment;

/// The steepness rises as the threshold falls, so a scan allows for at least this one.
const MIN_SCAN_STEEPNESS: f64 = 0.5;
/// The least margins that leave room to see what happens at the band's edges.
const MIN_REJECT_MARGIN: f32 = 0.3;
const MIN_ACCEPT_MARGIN: f32 = 0.5;
/// Beyond this steepness, few rows could be accepted, and too many of those wrongly.
const MAX_STEEPNESS_TO_ACCEPT: f64 = 1.1;
/// Rows with small deviations are lost unseen if the true threshold lies above the band's. It may do so by this share of
/// a typical row's margin.
const MAX_THRESHOLD_ERROR: f32 = 0.3;
/// See `Cuts::doubt`.
const MAX_DOUBT: f64 = 1.6;
/// The planned loss counts for as much as so many lost hits that are measured.
const PLANNED_HITS: f64 = 4.0;
/// The margins are widened by 1, 2, 4 and so on up to so many deviations, which no honest estimate is off by.
const MAX_WIDENING: f32 = 16.0;
/// The finer codes are of use while their errors are at most so many deviations, and leave at most this steepness.
const MAX_ERROR_SCALE: f32 = 4.0;
const MAX_REFINED_STEEPNESS: f64 = 0.8;

#[derive(Clone, Copy, Debug, Default)]
pub(in crate::search) struct Cuts {
    /// A scan keeps the rows that are not above it. Its lower edge holds only for the split.
    pub(in crate::search) band: Band,
    /// `None` if rows are refined by their exact costs, and not by their finer codes.
    pub(in crate::search) refined: Option<RefinedErrors>,
    /// The hits that the reject margin loses for each one that it keeps.
    pub(super) loss: f64,
    planned_loss: f64,
    /// What the band's upper threshold would be without a guess.
    unguessed: f32,
    deviation: f32,
    /// The factor on the measured loss. Where estimates are mostly noise, the band's edge shows too little of it.
    doubt: f64,
    /// What the reject margin gains if it turns out too narrow.
    widening: f32,
}

impl Cuts {
    pub(super) fn new(goal: &Goal<'_>) -> Self {
        Self {
            band: Band { low: 0.0, below: f32::INFINITY, high: f32::INFINITY, above: 0.0 },
            refined: goal.request.data.space.has_fine_codes.then(RefinedErrors::default),
            unguessed: f32::INFINITY,
            widening: 1.0,
            ..Self::default()
        }
    }

    /// Whether the last round has to be scanned again, because the `threshold` has not fallen as far as was guessed.
    pub(super) fn drop_wrong_guess(&mut self, threshold: f32) -> bool {
        let is_wrong = threshold > self.band.high && self.band.high < self.unguessed;
        if is_wrong {
            self.band.high = self.unguessed;
        }
        is_wrong
    }

    /// Sets the band for a coarse round.
    pub(super) fn plan_scan(&mut self, goal: &Goal<'_>, around: Surroundings, guess: f32) {
        let steepness = around.steepness.max(MIN_SCAN_STEEPNESS);
        let around = Surroundings { steepness, ..around };
        self.unguessed = around.threshold + rise(goal, around) * around.deviation;
        self.band.high = self.unguessed.min(guess);
        self.band.above = reject_margin(steepness, goal.budget.reject_loss(steepness)) as f32;
    }

    /// Sets the band for the split and all fine rounds. The probed lists seem to hold this `recall`.
    pub(super) fn plan_split(
        &mut self,
        goal: &Goal<'_>,
        around: Surroundings,
        seen: Option<Assessment>,
        recall: f64,
    ) {
        let (Surroundings { threshold, deviation, steepness }, scanned) = (around, self.band);
        self.planned_loss = goal.budget.reject_loss(steepness);
        (self.loss, self.deviation) = (self.planned_loss, deviation);
        self.doubt = (steepness / MAX_STEEPNESS_TO_ACCEPT).clamp(1.0, MAX_DOUBT);

        // The neighbours that are missing put the true threshold lower. The band must still hold k rows.
        let has_fall = seen.is_some() && !goal.is_radius(threshold);
        let shift = rise(goal, around) + if has_fall { (recall.ln() / steepness) as f32 } else { 0.0 };
        let high = (threshold + shift.max(0.0) * deviation).min(scanned.high);
        let above =
            (reject_margin(steepness, self.planned_loss) as f32 + shift.min(0.0)).max(MIN_REJECT_MARGIN);
        let kept = scanned.above + ((scanned.high - high) / deviation).max(0.0);
        self.band = Band { high, above: above.min(kept), ..scanned };

        if let Some(seen) = seen.filter(|_| goal.accepts() && steepness < MAX_STEEPNESS_TO_ACCEPT) {
            let excess = (seen.found / (recall * goal.depth() as f64)).ln().max(0.0) / steepness;
            let below =
                (accept_margin(steepness, goal.budget.accept_loss()) + excess) as f32 - rise(goal, around);
            (self.band.low, self.band.below) = (seen.threshold, below.max(MIN_ACCEPT_MARGIN));
        }
    }

    /// Holds a few refined estimates against exact costs. It sets the margin for the others, or gives them up.
    pub(super) fn distrusts_finer_codes(
        &mut self,
        goal: &Goal<'_>,
        (query, parts): (&Query, impl Parts),
        threshold: f32,
        scratch: &mut ControlScratch,
    ) -> bool {
        if self.refined.take().is_none() {
            return false;
        }
        let scale = scratch.error_scale(goal.request.data, query, parts).max(1.0);
        if scale <= MAX_ERROR_SCALE {
            let Surroundings { steepness, .. } = scratch.surroundings(parts, threshold, scale);
            let margin =
                scale * (steepness / 2.0 + reject_margin(steepness, goal.budget.refined_loss())) as f32;
            self.refined = (steepness <= MAX_REFINED_STEEPNESS).then_some(RefinedErrors { scale, margin });
        }
        self.refined.is_none()
    }

    /// Measures what the band has lost, given the hits `found` within the true `threshold`. Returns whether the band will do.
    pub(super) fn audit(&mut self, goal: &Goal<'_>, parts: impl Parts, threshold: f32, found: f64) -> bool {
        let mut edges = Edges::default();
        parts.probed().for_each(|part| part.count_edges(threshold, &mut edges));
        let weight = self.planned_loss * found / (self.planned_loss * found + PLANNED_HITS);
        self.loss = weight * self.doubt * edges.rejected_hits() / found + (1.0 - weight) * self.planned_loss;

        let Band { high, above, below, .. } = self.band;
        let rejects_well = self.loss <= goal.budget.max_reject_loss()
            && threshold - high <= MAX_THRESHOLD_ERROR * above * self.deviation;
        // If the accepted rows alone reach the threshold's rank, nothing says which of them are hits.
        let accepts_well = || {
            edges.accepted_strays() <= goal.budget.max_accept_loss() * found
                && found > parts.probed().map(|part| part.accepted()).sum::<usize>() as f64 + 1.0
        };
        rejects_well && (below == f32::INFINITY || accepts_well()) || self.widening > MAX_WIDENING
    }

    /// Sets a wider band, from the k-th `refined` estimate.
    pub(super) fn widen(&mut self, refined: f32) {
        let Band { high, above, .. } = self.band;
        // A threshold that was too low explains the loss by itself.
        let gain = if refined > high + self.deviation / 2.0 { self.widening / 4.0 } else { self.widening };
        self.band = Band { low: 0.0, below: f32::INFINITY, high: high.max(refined), above: above + gain };
        (self.loss, self.widening) = (self.planned_loss, 2.0 * self.widening);
    }
}

/// The deviations by which the k-th cost lies above the k-th estimate.
fn rise(goal: &Goal<'_>, around: Surroundings) -> f32 {
    if goal.is_radius(around.threshold) { 0.0 } else { around.steepness as f32 / 2.0 }
}

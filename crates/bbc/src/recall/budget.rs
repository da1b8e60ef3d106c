//! The share of the true neighbours that a query may miss, and how it is divided among the causes.
//!
//! The shares decide only the speed. They are about the quickest on `tokens` and `floats` at k = 10,000, where a third
//! more or less of any hardly changes the work.

/// A search aims above its target by a tenth of the misses, up to this much, since its estimates lean a little either way.
const MAX_RESERVE: f64 = 0.005;

/// The share of the misses that is planned for the reject margin at a steepness of 1, and a limit for low targets.
const REJECT_SHARE: [f64; 2] = [0.3, 0.03];
/// The loss is planned in proportion to the steepness within this range, which keeps the margin about constant. Beyond
/// it the model holds less and less, and so does the planned loss.
const STEEPNESS_RANGE: [f64; 2] = [0.2, 1.2];
/// The same kind of pair for what that margin may turn out to lose.
const MAX_REJECT_SHARE: [f64; 2] = [0.85, 0.06];
/// Wrongly accepted rows cost no recall while they are fewer than the misses: they take those places.
const ACCEPT_SHARE: [f64; 2] = [0.4, 0.02];
const MAX_ACCEPT_SHARE: [f64; 2] = [0.8, 0.05];
/// The same holds for the rows that the margin of refined estimates lets in.
const REFINED_SHARE: [f64; 2] = [0.1, 0.01];

#[derive(Clone, Copy, Debug)]
pub(crate) struct Budget {
    misses: f64,
}

impl Budget {
    /// Loses next to nothing at the margins, for when the caller fixes the lists.
    pub(crate) const GENEROUS: Self = Self { misses: 0.003 };

    /// For a mean recall of 1 − `misses`, or a little more.
    pub(crate) fn new(misses: f64) -> Self {
        Self { misses: misses - (misses / 10.0).min(MAX_RESERVE) }
    }

    pub(crate) fn misses(self) -> f64 {
        self.misses
    }

    /// The rows of the first round for each neighbour, where the index has so many for each. Where k is a large share of
    /// the rows, or the target low, little more than k rows may already be too many.
    pub(crate) fn first_rows_per_result(self, rows_per_result: f64) -> f64 {
        ((0.42 - 1.2 * self.misses) * rows_per_result.powf(0.4)).clamp(1.0, 1.6)
    }

    /// A round takes at most so many times the rows of all rounds before it: a fit holds only near the probed lists.
    pub(crate) fn round_growth(self) -> f64 {
        (3.5 - 10.0 * self.misses).max(1.0)
    }

    /// The recall that the coarse rounds aim at, well short of the target.
    pub(crate) fn coarse_recall(self) -> f64 {
        0.98 * (1.0 - self.misses).powf(2.3)
    }

    /// The share that may stay in unprobed lists, if the margin loses so many hits for each one that it keeps.
    pub(crate) fn unprobed_share(self, margin_loss: f64) -> f64 {
        (self.misses - margin_loss * (1.0 - self.misses)).max(self.misses / 4.0)
    }

    pub(crate) fn reject_loss(self, steepness: f64) -> f64 {
        let [min, max] = STEEPNESS_RANGE;
        self.share(REJECT_SHARE) * steepness.clamp(min, max) * (max / steepness).min(1.0).powi(2)
    }

    pub(crate) fn max_reject_loss(self) -> f64 {
        self.share(MAX_REJECT_SHARE)
    }

    pub(crate) fn accept_loss(self) -> f64 {
        self.share(ACCEPT_SHARE)
    }

    pub(crate) fn max_accept_loss(self) -> f64 {
        self.share(MAX_ACCEPT_SHARE)
    }

    pub(crate) fn refined_loss(self) -> f64 {
        self.share(REFINED_SHARE)
    }

    fn share(self, [share, limit]: [f64; 2]) -> f64 {
        (share * self.misses).min(limit)
    }
}

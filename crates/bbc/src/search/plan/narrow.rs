//! From a pilot's sample to the narrowest plan that the budget allows.
//!
//! The plan leaves out hits until they use up the budget: first those of the outermost lists, and then those that the scan
//! has overrated the most. What it leaves out of the sample is a fair estimate of what it leaves out of all rows, however
//! costs and errors are distributed. The hit at which a count stops is kept, but counted: it stands for the gap behind it.

use super::sample::{Row, Sample};
use super::weighted::Weighted;
use super::{Cut, Plan, Target};

/// Limits are raised by this share, so that rounding cannot part rows that tie.
pub(super) const ROUNDING: f32 = 1e-4;
/// The share of the budget for the lists; the margin gets the rest. From 0.6 to 0.8, `tokens` and `floats` are equally fast.
const LIST_SHARE: f32 = 0.65;
/// A plan aims at so many standard errors more than k rows. Under 1% then fall short.
const SPARE_ERRORS: f32 = 3.0;

/// What a pilot has found.
#[derive(Clone, Copy, Debug)]
pub(super) struct Evidence {
    pub(super) target: Target,
    pub(super) threshold: f32,
    /// The neighbours that may be missed, and those that the pilot has missed itself.
    pub(super) budget: f32,
    pub(super) missed: f32,
    pub(super) has_fixed_lists: bool,
}

/// The rows to aim at, to find `k` in spite of the luck of a sample whose rows have this weight.
pub(super) fn enough(k: usize, weight: f32) -> f32 {
    k as f32 + SPARE_ERRORS * (k as f32 * weight).sqrt()
}

/// Narrows `plan` from the pilot's own cut and horizon. Returns the score of the last list to probe, and the neighbours
/// that are then missed.
pub(super) fn narrow(plan: &mut Plan, sample: &mut Sample, evidence: Evidence) -> (f32, f32) {
    let (Evidence { target, threshold, budget, mut missed, has_fixed_lists }, wide) = (evidence, plan.cut);
    let (weight, is_hit) = (sample.typical_weight(), |row: Row| row.cost <= threshold);
    // Unless the radius ends the result, each step must leave enough rows to fill it.
    let must_fill = wide.limit < target.radius || !target.has_radius();
    let filling = |values: Weighted<'_>| match must_fill {
        true => values.quantile(enough(target.k, weight)).unwrap_or(f32::INFINITY),
        false => f32::NEG_INFINITY,
    };
    // The lowest bound from `least` on that leaves out hits of about so much weight, and that weight. The values are negated.
    let leave_out = |hits: Weighted<'_>, allowed: f32, least: f32| {
        let last = -hits
            .quantile(allowed - weight / 2.0)
            .filter(|_| allowed > weight / 2.0 && least < f32::INFINITY)?;
        let bound = last.max(least);
        Some((bound, hits.up_to((-bound).next_down()) + if last >= least { weight } else { 0.0 }))
    };

    let mut last_score = f32::INFINITY;
    if !has_fixed_lists {
        let least = filling(sample.pick(|row| row.cost <= wide.limit, |row| row.score));
        let allowed = LIST_SHARE * budget - missed;
        if let Some((score, left_out)) = leave_out(sample.pick(is_hit, |row| -row.score), allowed, least) {
            (last_score, missed) = (score, missed + left_out);
        }
    }

    let is_probed = |row: Row| row.score <= last_score;
    let limit = filling(sample.pick(is_probed, |row| row.cost));
    let limit = if must_fill { wide.limit.min(limit + ROUNDING * limit.abs()) } else { wide.limit };
    let least = filling(sample.pick(is_probed, |row| row.excess(limit))).max(0.0);
    let hits = sample.pick(|row| is_probed(row) & is_hit(row), |row| -row.excess(limit));
    if let Some((margin, left_out)) = leave_out(hits, budget - missed, least).filter(|_| limit < f32::MAX) {
        (plan.cut, missed) = (Cut { limit, margin, ..wide }, missed + left_out);
    }

    let Cut { limit, margin, .. } = plan.cut;
    let kept = sample.pick(|row| is_probed(row) & (row.excess(limit) <= margin), |row| row.cost);
    let cap = if must_fill { filling(kept).min(plan.cap) } else { target.radius };
    plan.cap = cap + ROUNDING * cap.abs() + plan.fine_error.margin;
    plan.candidates = kept.up_to(plan.cap) as usize;
    (last_score, missed)
}

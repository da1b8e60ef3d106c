//! From a pilot's sample to the narrowest plan that the budget allows.
//!
//! The plan leaves out hits until they use up the budget: first those of the outermost lists, and then those that the scan
//! has overrated the most. What it leaves out of the sample is a fair estimate of what it leaves out of all rows, however
//! costs and errors are distributed. The hit at which a count stops is kept, but the other rows that it stands for count as missed.

use super::sample::{Row, Sample};
use super::weighted::Weighted;
use super::{Cut, MIN_MEASURED_K, Plan, Target};

/// Limits are raised by this share, so that rounding cannot part rows that tie.
pub(super) const ROUNDING: f32 = 1e-4;
/// The share of the budget for the lists; the margin gets the rest. With 0.65, a lone query on `tokens` reads
/// 5% more bytes of codes. A batch is equally fast from 0.6 to 0.8.
const LIST_SHARE: f32 = 0.75;
/// A plan keeps so many standard errors more than k candidates, which costs only memory. It scans and refines for fewer, since
/// that costs time, and most plans reach far beyond anyway.
pub(super) const KEPT_ERRORS: f32 = 3.0;
const SOUGHT_ERRORS: f32 = 2.0;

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
pub(super) fn enough(k: usize, weight: f32, errors: f32) -> f32 {
    k as f32 + errors * (k as f32 * weight).sqrt()
}

/// Narrows `plan` from the pilot's own cut and horizon. Returns the score of the last list to probe, and the neighbours
/// that are then missed.
pub(super) fn narrow(plan: &mut Plan, sample: &mut Sample, evidence: Evidence) -> (f32, f32) {
    let Evidence { target, budget, missed, .. } = evidence;
    let must_fill = plan.cut.limit < target.radius || !target.has_radius();
    let (weight, wide) = (sample.typical_weight(), plan.cut);
    let narrower = Narrower {
        evidence,
        wide,
        weight,
        enough: must_fill.then(|| enough(target.k, weight, SOUGHT_ERRORS)),
    };
    let mut spend = |for_lists: f32| {
        let lists = narrower.lists(sample, for_lists - missed);
        (lists, narrower.cut(sample, lists.bound, budget - missed - lists.missed))
    };
    let (mut lists, mut cut) = spend(LIST_SHARE * budget);
    // Where estimates are so good that the cut cannot use its share, the lists get the rest.
    if cut.is_held_back {
        (lists, cut) = spend(budget - cut.missed - weight / 2.0);
    }

    let Cut { limit, margin, .. } = cut.bound;
    let kept = sample.pick(|row| (row.score <= lists.bound) & (row.excess(limit) <= margin), |row| row.cost);
    let cap = kept.quantile(enough(target.k, weight, KEPT_ERRORS)).unwrap_or(plan.cap);
    let cap = if must_fill { cap.min(plan.cap) } else { target.radius };
    (plan.cut, plan.cap) = (cut.bound, cap + ROUNDING * cap.abs() + plan.fine_error.margin);
    plan.candidates = kept.up_to(plan.cap) as usize;
    (lists.bound, missed + lists.missed + cut.missed)
}

/// How far a plan goes, and the neighbours that lie beyond.
#[derive(Clone, Copy)]
struct Narrowed<T> {
    bound: T,
    missed: f32,
    /// Whether it goes further than the budget asks, to find enough rows.
    is_held_back: bool,
}

struct Narrower {
    evidence: Evidence,
    /// The pilot's cut.
    wide: Cut,
    /// What a hit stands for.
    weight: f32,
    /// The rows that each step must leave, unless the radius ends the result.
    enough: Option<f32>,
}

impl Narrower {
    /// The score of the last list to probe, if so many neighbours are `allowed` to lie in the others.
    fn lists(&self, sample: &mut Sample, allowed: f32) -> Narrowed<f32> {
        let all = Narrowed { bound: f32::INFINITY, missed: 0.0, is_held_back: false };
        if self.evidence.has_fixed_lists {
            return all;
        }
        let least = self.filling(sample.pick(|row| row.cost <= self.wide.limit, |row| row.score));
        self.leave_out(sample.pick(|row| self.is_hit(row), |row| -row.score), allowed, least).unwrap_or(all)
    }

    /// The cut for the lists up to `last_score`, if so many neighbours are `allowed` to fail it.
    fn cut(&self, sample: &mut Sample, last_score: f32, allowed: f32) -> Narrowed<Cut> {
        let (wide, is_probed) = (self.wide, |row: Row| row.score <= last_score);
        let limit = self.filling(sample.pick(is_probed, |row| row.cost));
        let limit =
            if self.enough.is_some() { wide.limit.min(limit + ROUNDING * limit.abs()) } else { wide.limit };
        let least = self.filling(sample.pick(is_probed, |row| row.excess(limit))).max(0.0);
        let hits = sample.pick(|row| is_probed(row) & self.is_hit(row), |row| -row.excess(limit));
        // As the last step, it rounds its count of hits down. A small sample needs no such reserve: its plan is wide anyway, to fill k.
        let reserve = if self.evidence.target.k >= MIN_MEASURED_K { self.weight / 2.0 } else { 0.0 };
        match self.leave_out(hits, allowed - reserve, least).filter(|_| limit < f32::MAX) {
            Some(Narrowed { bound: margin, missed, is_held_back }) => {
                Narrowed { bound: Cut { limit, margin, ..wide }, missed, is_held_back }
            }
            None => Narrowed { bound: wide, missed: 0.0, is_held_back: false },
        }
    }

    #[inline(always)]
    fn is_hit(&self, row: Row) -> bool {
        row.cost <= self.evidence.threshold
    }

    /// The lowest bound on some value of the rows that leaves enough of them.
    fn filling(&self, values: Weighted<'_>) -> f32 {
        self.enough.map_or(f32::NEG_INFINITY, |rows| values.quantile(rows).unwrap_or(f32::INFINITY))
    }

    /// The lowest bound from `least` on that leaves out about the `allowed` weight of the hits, whose values are negated.
    fn leave_out(&self, hits: Weighted<'_>, allowed: f32, least: f32) -> Option<Narrowed<f32>> {
        let allowed = allowed + 1.0 - self.weight / 2.0;
        let last = -hits.quantile(allowed).filter(|_| allowed > 0.0 && least < f32::INFINITY)?;
        let (bound, gap) = if last >= least { (last, self.weight - 1.0) } else { (least, 0.0) };
        Some(Narrowed { bound, missed: hits.up_to((-bound).next_down()) + gap, is_held_back: last < least })
    }
}

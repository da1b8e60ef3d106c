//! How wide the margins must be, and what they have lost.
//!
//! Distances are in standard deviations of an estimate. The *steepness* s is the rate at which the number of rows grows
//! with the cost, in those units: there are e^s times as many one deviation further out. Since more rows stray inwards
//! than outwards, the k-th estimate lies s / 2 under the k-th cost. A *loss* is a share of the neighbours.

/// The width of the strips at the edges of a band, in which hits are counted.
pub const STRIP: f32 = 0.5;
/// From strip to strip, the ratio of a normal tail falls by exp(−STRIP²) = 0.78. Real tails are heavier.
const TAIL_CURVATURE: f64 = 0.88;
/// A few hits cannot show the ratio of two strips, so the inner one counts as holding so many more, and the outer one
/// the usual share of those.
const PRIOR_HITS: f64 = 4.0;
const USUAL_RATIO: f64 = 0.4;

const MAX_MARGIN: f64 = 8.0;
const STEEPNESS_RANGE: [f64; 2] = [1e-3, 5.0];

/// The steepness at a threshold, given the `hits` within it, and those of them that are `deep`: half a deviation within.
pub fn steepness(hits: usize, deep: usize) -> f64 {
    let [min, max] = STEEPNESS_RANGE;
    (((hits as f64 + 1.0) / (deep as f64 + 0.5)).ln() / f64::from(STRIP)).clamp(min, max)
}

/// How far beyond the true threshold estimates must be kept, for the neighbours with higher ones to be this `loss`.
pub fn reject_margin(steepness: f64, loss: f64) -> f64 {
    solve(loss, |margin| {
        tail(margin) - (steepness * (margin + steepness / 2.0)).exp() * tail(margin + steepness)
    })
}

/// How far within the true threshold estimates may be accepted, for the wrongly accepted rows to be this `loss`.
pub fn accept_margin(steepness: f64, loss: f64) -> f64 {
    solve(loss, |margin| {
        (steepness * (steepness / 2.0 - margin)).exp() * tail(margin - steepness) - tail(margin)
    })
}

/// The chance that a standard normal value is above `z`.
fn tail(z: f64) -> f64 {
    0.5 * libm::erfc(z * std::f64::consts::FRAC_1_SQRT_2)
}

/// The margin, from 0 on, at which a falling `loss_at` reaches `loss`.
fn solve(loss: f64, loss_at: impl Fn(f64) -> f64) -> f64 {
    let (mut low, mut high) = (0.0, MAX_MARGIN);
    for _ in 0..8 {
        let middle = f64::midpoint(low, high);
        *if loss_at(middle) <= loss { &mut high } else { &mut low } = middle;
    }
    high
}

/// What refining has shown at the two edges of a band. Each pair is the inner strip and the outer one.
#[derive(Clone, Copy, Debug, Default)]
pub struct Edges {
    /// The hits next to the rejected rows.
    pub hits: [u32; 2],
    /// The rows beyond the threshold next to the accepted ones.
    pub strays: [u32; 2],
}

impl Edges {
    /// About the hits that were rejected.
    pub fn rejected_hits(self) -> f64 {
        beyond(self.hits)
    }

    /// About the rows that were wrongly accepted.
    pub fn accepted_strays(self) -> f64 {
        beyond(self.strays)
    }
}

/// The sum of the strips that follow these two, as the tail of a bell.
fn beyond([inner, outer]: [u32; 2]) -> f64 {
    let mut ratio = (f64::from(outer) + USUAL_RATIO * PRIOR_HITS) / (f64::from(inner) + PRIOR_HITS);
    let (mut strip, mut sum) = (f64::from(outer), 0.0);
    while strip > sum / 1000.0 {
        ratio *= TAIL_CURVATURE;
        strip *= ratio;
        sum += strip;
    }
    sum
}

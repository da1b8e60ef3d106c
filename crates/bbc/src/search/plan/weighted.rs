//! Sums and order statistics of values with weights, in loops that vectorise.

use bbc_collector::internal::{from_ordered, ordered};
use bbc_simd::Simd;
use bbc_simd::internal::vectorize;

const LANES: usize = 16;
/// A quantile may have this many times the weight that was asked for, which halves the steps to it.
const QUANTILE_SLACK: f32 = 1.01;
/// No honest error is so many deviations.
const MAX_MARGIN: f32 = 8.0;

/// Values, and the weight of each.
#[derive(Clone, Copy, Debug)]
pub(super) struct Weighted<'a>(pub(super) &'a [f32], pub(super) &'a [f32]);

impl Weighted<'_> {
    /// The sum of `weight * factor(value)`.
    #[inline(always)]
    pub(super) fn sum(self, factor: impl Fn(f32) -> f32) -> f32 {
        vectorize(
            Simd::default(),
            #[inline(always)]
            || {
                self.fold(
                    #[inline(always)]
                    |value, weight| weight * factor(value),
                )
            },
        )
    }

    #[inline(always)]
    fn fold(self, term: impl Fn(f32, f32) -> f32) -> f32 {
        let (values, weights, mut sums) =
            (self.0.as_chunks::<LANES>(), self.1.as_chunks::<LANES>(), [0.0; LANES]);
        for (values, weights) in values.0.iter().zip(weights.0) {
            for lane in 0..LANES {
                sums[lane] += term(values[lane], weights[lane]);
            }
        }
        let rest =
            values.1.iter().zip(weights.1).fold(0.0, |sum, (&value, &weight)| sum + term(value, weight));
        // The compiler would otherwise shape the loop after this tree, two lanes wide.
        let mut sums = std::hint::black_box(sums);
        for half in [8, 4, 2, 1] {
            for lane in 0..half {
                sums[lane] += sums[lane + half];
            }
        }
        sums[0] + rest
    }

    /// The weight of all values.
    pub(super) fn total(self) -> f32 {
        total(self.1)
    }

    /// The weight of the values up to `limit`.
    pub(super) fn up_to(self, limit: f32) -> f32 {
        self.sum(|value| f32::from(value <= limit))
    }

    /// A value up to which the weights just reach `weight`, if they do.
    pub(super) fn quantile(self, weight: f32) -> Option<f32> {
        let bound = self.bound(weight, QUANTILE_SLACK)?;
        let below = |last: u32, &value: &f32| last.max(if value <= bound { ordered(value) } else { 0 });
        Some(from_ordered(vectorize(
            Simd::default(),
            #[inline(always)]
            || self.0.iter().fold(0, below),
        )))
    }

    /// A bound up to which the weights reach `weight`, and if possible no more than `slack` times that.
    pub(super) fn bound(self, weight: f32, slack: f32) -> Option<f32> {
        vectorize(
            Simd::default(),
            #[inline(always)]
            || {
                let keys = self.0.iter().map(|&value| ordered(value));
                let (mut low, mut high) =
                    keys.fold((u32::MAX, 0), |(low, high), key| (key.min(low), key.max(high)));
                // The search is over keys: that of -0 has no float of its own.
                let (mut key, mut found, mut steps) = (high, None, 0);
                while low <= high {
                    let limit = from_ordered(key);
                    let reached = self.fold(
                        #[inline(always)]
                        |value, weight| if value <= limit { weight } else { 0.0 },
                    );
                    if reached < weight {
                        low = key.checked_add(1)?;
                    } else if reached <= slack * weight || key == low {
                        return Some(limit);
                    } else {
                        (found, high) = (Some(limit), key - 1);
                    }
                    // Halving the values is quick for most, and halving their bits ends within 32 steps for any.
                    steps += 1;
                    let by_value = ordered(from_ordered(low).midpoint(from_ordered(high)));
                    key = if steps < 16 && (low..=high).contains(&by_value) {
                        by_value
                    } else {
                        low.midpoint(high)
                    };
                }
                found
            },
        )
    }

    /// The weight that normal errors of deviation 1 lift above `margin`.
    pub(super) fn lifted_above(self, margin: f32) -> f32 {
        self.sum(
            #[inline(always)]
            |value| {
                // Page's approximation (1977) of the normal tail.
                let z = margin - value;
                1.0 / (1.0 + rough_exp(z * (1.5976 + 0.070566 * z * z)))
            },
        )
    }

    /// The least margin from 0 on above which they lift at most `weight`.
    pub(super) fn margin_for(self, weight: f32) -> f32 {
        let is_enough = |margin| self.lifted_above(margin) <= weight;
        if is_enough(0.0) { 0.0 } else { bisect(0.0, MAX_MARGIN, is_enough) }
    }
}

pub(super) fn total(weights: &[f32]) -> f32 {
    Weighted(weights, weights).sum(|_| 1.0)
}

/// About the lowest value from `low` to `high` that `is_enough`, to a 128th of that range.
pub(super) fn bisect(mut low: f32, mut high: f32, is_enough: impl Fn(f32) -> bool) -> f32 {
    for _ in 0..7 {
        let middle = low.midpoint(high);
        *if is_enough(middle) { &mut high } else { &mut low } = middle;
    }
    high
}

/// eˣ within 4%, for x up to ±60; NaN counts as 60. A float's bits are nearly its logarithm (Schraudolph, 1999).
#[inline(always)]
pub(super) fn rough_exp(x: f32) -> f32 {
    let x = if x < 60.0 { x } else { 60.0 };
    let x = if x > -60.0 { x } else { -60.0 };
    // Adding 2^15 leaves the exponent, in 256ths, in the low bits. A cast would saturate, lane by lane.
    f32::from_bits((x * std::f32::consts::LOG2_E + (126.96 + 32_768.0)).to_bits() << 15 & 0x7fff_ffff)
}

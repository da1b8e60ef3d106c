//! A query's side of the estimates: the terms for one list, and the step from the scanned codes to the finer ones.

use bbc_simd::Simd;
use bbc_simd::internal::{ByteQuery, Estimator, Gather, Measure, finite, nibble_dots, reciprocal, vectorize};

use crate::codec::Codec;
use crate::encode::{FINE_MIDDLE, dot_weight};

/// The relative deviation of a value rounded to bfloat16.
const BF16_ROUNDING: f32 = 0.0017;

/// How a query lies to one list, in the terms of the table in `encode`.
#[derive(Clone, Copy, Debug, Default)]
pub struct ListQuery {
    /// The cost of the centroid.
    pub base: f32,
    /// α: how much of the centroid is taken off the query.
    pub centre_weight: f32,
    /// γ‖q − αc‖: how much a residual can change the cost, for each unit of its length.
    pub leverage: f32,
}

impl ListQuery {
    /// The terms for a centroid of this cost and squared norm, and a query of this squared norm.
    #[inline(always)]
    pub fn new(measure: Measure, cost: f32, centre_squared: f32, query_squared: f32) -> Self {
        match measure {
            Measure::SquaredDistance => {
                Self { base: cost, centre_weight: 1.0, leverage: 2.0 * cost.max(0.0).sqrt() }
            }
            Measure::NegatedDot => {
                let weight = -cost * reciprocal(centre_squared);
                let weight = if weight.abs() < f32::MAX { weight } else { 0.0 };
                Self {
                    base: cost,
                    centre_weight: weight,
                    leverage: (query_squared + weight * cost).max(0.0).sqrt(),
                }
            }
        }
    }

    /// Replaces `shifted` by q − αc.
    #[inline(always)]
    pub fn shift(&self, query: &[f32], centre: &[f32], shifted: &mut Vec<f32>) {
        shifted.resize(query.len(), 0.0);
        for ((shifted, value), centre) in shifted.iter_mut().zip(query).zip(centre) {
            *shifted = value - self.centre_weight * centre;
        }
    }
}

impl Codec {
    /// The estimator for a list, scanned with a LUT of this rounding error. `centre_norm` is the length of
    /// the centroid where the biases hold products with it, and `radius` the typical length of a residual.
    #[inline]
    pub fn estimator(
        &self,
        measure: Measure,
        list: ListQuery,
        lut_rounding: f32,
        centre_norm: f32,
        radius: f32,
    ) -> Estimator {
        let weight = dot_weight(measure);
        // The size of a typical bias, in units of the row's scale.
        let mut bias = 2.0 * list.centre_weight.abs() * centre_norm;
        if measure == Measure::SquaredDistance {
            bias += 0.8 * radius * (self.rotation.dim() as f32).sqrt();
        }
        let deviations = [self.spread * list.leverage, weight * lut_rounding, BF16_ROUNDING * bias];
        let deviation = deviations.iter().map(|&part| f64::from(part).powi(2)).sum::<f64>().sqrt() as f32;
        Estimator { base: list.base, bias_weight: list.centre_weight, dot_weight: -weight, deviation }
    }
}

/// Improves estimates with the finer codes, with memory that is reused.
#[derive(Clone, Debug, Default)]
pub struct Refiner {
    simd: Simd,
    shifted: ByteQuery,
}

impl Refiner {
    /// Replaces `refined` by finite estimates for the gathered rows of one list, given those that `estimator` gave, and
    /// their deviations. The estimator's cost of the centre may be rough: it is replaced too.
    #[inline]
    pub fn refine(
        &mut self,
        (codec, measure): (&Codec, Measure),
        (query, centre, estimator): (&[f32], &[f32], Estimator),
        (rows, estimates, deviations): (&Gather<'_>, &[f32], &[f32]),
        refined: &mut Vec<f32>,
    ) {
        let Self { simd, shifted } = self;
        let steps = (&codec.fine_steps[..], codec.fine_bytes());
        let shift =
            shifted.set(*simd, (measure, query), (estimator.bias_weight, centre), steps) - estimator.base;
        nibble_dots(*simd, &shifted.bytes, rows, refined);

        // A row's deviation is a multiple of its scale, which saves reading that again.
        let weight = estimator.dot_weight * reciprocal(estimator.deviation);
        let (weight, offset) = (weight * shifted.step, -weight * FINE_MIDDLE * shifted.sum);
        vectorize(
            *simd,
            #[inline(always)]
            || {
                for ((dot, estimate), deviation) in refined.iter_mut().zip(estimates).zip(deviations) {
                    *dot = finite(estimate + shift + deviation * (weight * *dot + offset));
                }
            },
        );
    }
}

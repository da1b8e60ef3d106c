//! A query's side of the estimates: the terms for one list, and the step from the scanned codes to the finer ones.

use bbc_simd::Simd;
use bbc_simd::internal::{Estimator, Gather, Measure, nibble_dots, quantize, reciprocal, vectorize};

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
    shifted: Vec<f32>,
    steps: Vec<i8>,
    dots: Vec<f32>,
}

impl Refiner {
    /// Corrects the estimates and deviations that `estimator` gave for the gathered rows of one list.
    pub fn refine(
        &mut self,
        codec: &Codec,
        (query, centre): (&[f32], &[f32]),
        (list, estimator): (ListQuery, Estimator),
        rows: &Gather<'_>,
        (estimates, deviations): (&mut [f32], &mut [f32]),
    ) {
        self.steps.resize(2 * codec.fine_bytes(), 0);
        self.shifted.resize(query.len(), 0.0);
        let (step, sum) = vectorize(
            self.simd,
            #[inline(always)]
            || {
                let terms = query.iter().zip(centre).zip(&codec.fine_steps);
                for (shifted, ((value, centre), step)) in self.shifted.iter_mut().zip(terms) {
                    *shifted = (value - list.centre_weight * centre) * step;
                }
                let step = quantize(&self.shifted, i8::MAX, &mut self.steps);
                (step, self.steps.iter().map(|&steps| i32::from(steps)).sum::<i32>())
            },
        );
        nibble_dots(self.simd, &self.steps, rows, &mut self.dots);

        // A row's deviation is a multiple of its scale, which saves reading that again.
        let per_deviation = reciprocal(estimator.deviation);
        let (weight, middle) = (estimator.dot_weight * step * per_deviation, FINE_MIDDLE * sum as f32);
        // The finer codes mend the codewords' part of the error, but not the roundings'.
        let mendable = (codec.spread * list.leverage * per_deviation).powi(2);
        let left = (1.0 - mendable * (1.0 - codec.fine_share.powi(2))).max(0.0).sqrt().min(1.0);
        vectorize(
            self.simd,
            #[inline(always)]
            || {
                for ((estimate, deviation), dot) in estimates.iter_mut().zip(deviations).zip(&self.dots) {
                    let refined = *estimate + *deviation * weight * (dot - middle);
                    *estimate = if refined.abs() < f32::MAX { refined } else { *estimate };
                    *deviation *= left;
                }
            },
        );
    }
}

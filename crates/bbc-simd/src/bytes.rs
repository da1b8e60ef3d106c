//! Floats to bytes: plain loops, written so that the compiler vectorises them.

use crate::Simd;
use crate::backend::Lanes;

/// The equal-width cells that [`cell`] tells apart.
pub const CELLS: usize = 256;

/// Runs `work` compiled for the backend's instructions. It must be an `#[inline(always)]` closure.
#[inline(always)]
pub fn vectorize<R>(simd: Simd, work: impl FnOnce() -> R) -> R {
    dispatch!(simd, |lanes| {
        let _ = lanes;
        work()
    })
}

/// The nearest whole number from 0 to 255; 0 for NaN.
#[inline(always)]
pub fn round_to_byte(value: f32) -> u8 {
    let value = if value > 0.0 { value } else { 0.0 };
    let value = if value < 255.0 { value } else { 255.0 };
    // Adding 2^23 leaves the rounded value in the low bits. A cast would saturate, lane by lane.
    (value + 8_388_608.0).to_bits() as u8
}

/// The largest absolute value; 0 for none.
#[inline(always)]
pub fn largest_magnitude(values: &[f32]) -> f32 {
    f32::from_bits(values.iter().fold(0, |largest, value| largest.max(value.abs().to_bits())))
}

/// `1 / step`, or 0 where that is not finite.
#[inline(always)]
pub fn reciprocal(step: f32) -> f32 {
    Some(1.0 / step).filter(|reciprocal| reciprocal.is_finite()).unwrap_or(0.0)
}

/// Rounds `values` to whole steps from `-most` to `most`, and returns the step.
#[inline(always)]
pub fn quantize(values: &[f32], most: i8, steps: &mut [i8]) -> f32 {
    let step = largest_magnitude(values) / f32::from(most);
    let per_step = reciprocal(step);
    for (steps, value) in steps.iter_mut().zip(values) {
        *steps = (round_to_byte(value * per_step + 128.0) ^ 128) as i8;
    }
    step
}

/// Which of 256 cells of width `1 / per_width`, from `start` on, holds `score`. Scores outside fall into
/// the first or the last. The cell never falls as the score rises.
#[inline(always)]
pub fn cell(score: f32, start: f32, per_width: f32) -> u8 {
    round_to_byte((score - start) * per_width - 0.5)
}

/// Replaces `out` by the [`cell`] of each score.
pub fn cells(simd: Simd, scores: &[f32], start: f32, per_width: f32, out: &mut Vec<u8>) {
    out.resize(scores.len(), 0);
    vectorize(
        simd,
        #[inline(always)]
        || {
            for (out, &score) in out.iter_mut().zip(scores) {
                *out = cell(score, start, per_width);
            }
        },
    );
}

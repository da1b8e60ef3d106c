//! The map from a score to its bucket.
//!
//! These are the paper's Equations 1, 2 and 6. Equation 6 clamps to [0, m] there, and to the 256 cells here, since its
//! value is not yet a bucket. As in the paper, buckets have equal depth, and the cost of Equations 4 and 5 is not
//! minimised.

use bbc_simd::Simd;
use bbc_simd::internal::{CELLS, cell, cells};

use crate::ordered::{finite_range, from_ordered, ordered};

/// More scores than this do not make the buckets noticeably more even.
const DEPTH_SAMPLE: usize = 4096;

/// 256 cells of equal width, merged into buckets of about equal depth.
///
/// A higher score never has a lower bucket, whatever the sample was. A poor sample costs only time.
#[derive(Clone, Debug)]
pub struct Codebook {
    start: f32,
    per_width: f32,
    bucket_of_cell: [u8; CELLS],
}

impl Codebook {
    /// Spreads `sample` evenly over at most `buckets` buckets.
    pub fn new(sample: &[f32], buckets: usize) -> Self {
        let (start, per_width) = finite_range(sample, CELLS as f32);
        let mut counts = [0; CELLS];
        for &score in sample.iter().step_by(sample.len() / DEPTH_SAMPLE + 1) {
            counts[usize::from(cell(score, start, per_width))] += 1;
        }
        let (total, mut before) = (counts.iter().sum::<usize>() + 1, 0);
        let bucket_of_cell = counts.map(|count| {
            let bucket = before * buckets / total;
            before += count;
            bucket as u8
        });
        Self { start, per_width, bucket_of_cell }
    }

    /// The bucket of one score.
    #[inline]
    pub fn bucket(&self, score: f32) -> usize {
        usize::from(self.bucket_of_cell[usize::from(cell(score, self.start, self.per_width))])
    }

    /// The bucket of each score. `scratch` is overwritten.
    pub fn buckets<'a>(
        &'a self,
        simd: Simd,
        scores: &[f32],
        scratch: &'a mut Vec<u8>,
    ) -> impl Iterator<Item = usize> + use<'a> {
        cells(simd, scores, self.start, self.per_width, scratch);
        scratch.iter().map(|&cell| usize::from(self.bucket_of_cell[usize::from(cell)]))
    }

    /// The highest score of `bucket`, or of the nearest one before it that has any.
    pub fn upper_edge(&self, bucket: usize) -> f32 {
        // Bisection on the very function that places scores cannot disagree with it by a rounding.
        let (mut inside, mut outside) = (ordered(f32::NEG_INFINITY), ordered(f32::INFINITY) + 1);
        while outside - inside > 1 {
            let middle = inside.midpoint(outside);
            *if self.bucket(from_ordered(middle)) <= bucket { &mut inside } else { &mut outside } = middle;
        }
        from_ordered(inside)
    }
}

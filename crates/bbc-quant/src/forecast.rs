//! Reading sketches: the mean and the standard deviation of a list's costs, for one query.

use bbc_simd::Simd;
use bbc_simd::internal::{Gather, Lut, Measure, Rows, sum_squares};

use crate::encode::dot_weight;
use crate::estimate::ListQuery;
use crate::sketch::Moments;

/// What is known of all lists, by their numbers.
#[derive(Clone, Copy, Debug)]
pub struct Sketches<'a> {
    /// The measure that they were sketched for.
    pub measure: Measure,
    /// The length of a rotated vector.
    pub dim: usize,
    /// The squared norm of each rotated centroid.
    pub centre_squared: &'a [f32],
    /// Each list's moments.
    pub moments: &'a [Moments],
    /// Each list's block.
    pub blocks: Rows<'a>,
}

/// Reads sketches, with memory that is reused.
#[derive(Clone, Debug, Default)]
pub struct SketchReader {
    simd: Simd,
    weights: Vec<[f32; 2]>,
    rests: Vec<f32>,
    sketched: Vec<f32>,
}

impl SketchReader {
    /// For each of `lists`, replaces the cost of its centroid in `means` by the mean cost of its rows, and sets
    /// `inv_std` to one over their standard deviation. The query is given by its LUT and its squared norm.
    pub fn read(
        &mut self,
        sketches: &Sketches<'_>,
        (lut, squared_norm): (&Lut, f32),
        lists: &[u32],
        (means, inv_std): (&mut [f32], &mut [f32]),
    ) {
        let Self { simd, weights, rests, sketched } = self;
        weights.resize(lists.len(), [0.0; 2]);
        rests.resize(lists.len(), 0.0);

        // Variances are reckoned in units of a rough deviation, since the squares of costs could overflow.
        let (measure, per_direction) = (sketches.measure, 1.0 / (sketches.dim as f32).sqrt());
        for (at, &list) in lists.iter().enumerate() {
            let (moments, centre_squared) =
                (sketches.moments[list as usize], sketches.centre_squared[list as usize]);
            let ListQuery { base, centre_weight, leverage } =
                ListQuery::new(measure, means[at], centre_squared, squared_norm);
            let isotropic = leverage * moments.radius * per_direction;
            let unit = (1.0 / (centre_weight.abs() * moments.deviation + isotropic)).min(f32::MAX);
            (means[at], inv_std[at]) = (base + centre_weight * moments.mean, unit);
            weights[at] = [centre_weight * unit, -dot_weight(measure) * unit];
            rests[at] = moments.rest * (isotropic * unit).powi(2);
        }
        sum_squares(*simd, lut, &Gather::new(sketches.blocks, lists), weights, sketched);
        for ((inv_std, sketched), rest) in inv_std.iter_mut().zip(&*sketched).zip(&*rests) {
            let better = *inv_std / (sketched + rest).sqrt();
            *inv_std = if better < f32::MAX { better } else { *inv_std };
        }
    }
}

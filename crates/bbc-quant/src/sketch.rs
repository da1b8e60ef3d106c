//! A list's sketch: 16 made-up rows from which one FastScan block tells how widely the list's costs spread
//! for a query.
//!
//! Lists are far from round. Towards one query a list may reach several times as far as towards another at the
//! same distance, and that decides whether it holds neighbours. The cost of a row is linear in (w, r), so its
//! variance over the list is a quadratic form, and the made-up rows are that form's largest terms: the first
//! carries all of w, and the others the principal axes of what is left of r.

use bbc_simd::Simd;
use bbc_simd::internal::{BLOCK_ROWS, BlockLayout, Measure, product, reciprocal, transposed_product};

use crate::encode::{Centre, Encoder, known_term};
use crate::matrix::Matrix;

/// Rounds of subspace iteration. The axes need only span the large variances, not be exact.
const ROUNDS: usize = 3;

/// What a sketch leaves to plain numbers.
#[derive(Clone, Copy, Debug, Default)]
pub struct Moments {
    /// The mean of w.
    pub mean: f32,
    /// The standard deviation of w.
    pub deviation: f32,
    /// The root mean square length of the residuals.
    pub radius: f32,
    /// The share of their variance to add to the sketch's, as if it were alike in all directions.
    pub rest: f32,
}

/// Sketches `rows` into `block`. `rotated` is their `centroid`, rotated.
pub fn sketch(
    encoder: &mut Encoder<'_>,
    measure: Measure,
    mut rows: Vec<f32>,
    (centroid, rotated): (&[f32], &[f32]),
    block: &mut [u8],
) -> Moments {
    let (simd, dim, codec) = (Simd::default(), centroid.len(), encoder.codec);
    let count = rows.len() / dim;
    let (mut known, mut mean_square) = (Vec::with_capacity(count), 0.0);
    for row in rows.chunks_exact_mut(dim) {
        row.iter_mut().zip(centroid).for_each(|(value, centroid)| *value -= centroid);
        known.push(f64::from(known_term(simd, measure, row, centroid)));
        mean_square += f64::from(simd.dot(row, row)) / count as f64;
    }
    let mean = known.iter().sum::<f64>() / count.max(1) as f64;
    let deviation = (known.iter().map(|w| (w - mean).powi(2)).sum::<f64>() / count.max(1) as f64).sqrt();
    let mut moments = Moments {
        mean: mean as f32,
        deviation: deviation as f32,
        radius: mean_square.sqrt() as f32,
        rest: 1.0,
    };
    block.fill(0);
    let unit = reciprocal(moments.radius * (count as f32).sqrt());
    if unit == 0.0 {
        return moments;
    }

    rows.iter_mut().for_each(|value| *value *= unit);
    let unit_known: Vec<_> =
        known.iter().map(|w| ((w - mean) / (deviation * (count as f64).sqrt()).max(1e-300)) as f32).collect();
    let (mixes, axes) = principal_mixes(&Matrix { values: rows, width: dim }, &unit_known);
    let captured = axes.squared_norm();
    if !captured.is_finite() {
        return moments;
    }
    // The noise of the sketch's own codes already stands in for part of the rest.
    moments.rest = (1.0 - captured * (1.0 + (codec.spread / 0.8).powi(2))).max(0.05);

    let (origin, mut residual, mut packed) =
        (vec![0.0; dim], Vec::new(), vec![0; codec.layout().row_bytes()]);
    for (lane, (axis, mix)) in axes.rows().zip(mixes.rows()).enumerate() {
        let axis: Vec<_> = axis.iter().map(|value| value * moments.radius).collect();
        codec.rotation.apply(&axis, &origin, &mut residual);
        let known = mix.iter().zip(&unit_known).map(|(a, b)| a * b).sum::<f32>() * moments.deviation;
        encoder.encode_with(
            measure,
            known,
            &residual,
            Centre { values: rotated, per_list_lut: false },
            &mut packed,
        );
        BlockLayout::put(&packed, lane, block);
    }
    moments
}

/// Orthonormal mixes of the rows, the first along `first` and the others of the most variance, and the mixed rows.
fn principal_mixes(rows: &Matrix, first: &[f32]) -> (Matrix, Matrix) {
    let (simd, count) = (Simd::default(), rows.height().min(BLOCK_ROWS));
    let mix = |axes: &Matrix| {
        let mut mixes = Matrix::from_thin(&product(simd, &rows.values, &axes.to_thin()), count);
        mixes.values[..first.len()].copy_from_slice(first);
        mixes.orthonormalize();
        let axes = Matrix::from_thin(&transposed_product(simd, &rows.values, &mixes.to_thin()), count);
        (mixes, axes)
    };
    let start = rows.pick((0..count).map(|axis| axis * rows.height() / count));
    (1..ROUNDS).fold(mix(&start), |(_, axes), _| mix(&axes))
}

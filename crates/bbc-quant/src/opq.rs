//! Training product quantization, and the rotation that suits it (OPQ).
//!
//! The codewords are trained on the directions of residuals, and an estimate is scaled as RaBitQ's is. Both quantizers
//! then share one layout and one kernel, and estimates do not shrink towards the centroid. Above 1,536 dimensions, or
//! with under ten rows a dimension, the rotation stays random: training it costs d³, and few rows overfit.

use bbc_simd::Simd;
use bbc_simd::internal::{CODEWORDS, Codewords, SUB_DIM, nearest_codewords, reciprocal};

use crate::codec::Codec;
use crate::encode::Encoder;
use crate::matrix::Matrix;
use crate::rotation::Rotation;

/// Training a rotation costs d³, so longer vectors keep the random one.
const MAX_TRAINED_DIM: usize = 1536;
/// With fewer rows for each dimension, a trained rotation fits the sample and not the data.
const ROWS_PER_DIM: usize = 10;
const ROTATION_ROUNDS: usize = 5;
const LLOYD_ROUNDS: usize = 4;
/// Added in every direction, so that those in which the rows do not vary still get an axis.
const RIDGE: f32 = 0.02;

/// The residuals that [`train_pq`] can make use of, for vectors of `dim` values.
pub fn training_rows(dim: usize) -> usize {
    if dim <= MAX_TRAINED_DIM { 16_384 } else { (1 << 24) / dim }
}

/// A PQ codec for residuals like these. Stops at the first error of `watcher`, which is called between steps.
pub fn train_pq<E>(
    residuals: &[f32],
    dim: usize,
    seed: u64,
    watcher: impl Fn() -> Result<(), E>,
) -> Result<Codec, E> {
    let mut codec = Codec::rabitq(dim, seed);
    let padded = codec.rotation.dim();
    let mut points = directions(residuals, dim, &codec.rotation);
    let count = points.len() / padded;
    if count < 4 * CODEWORDS {
        return Ok(codec);
    }
    codec.signs = false;

    if dim <= MAX_TRAINED_DIM && count >= ROWS_PER_DIM * dim {
        let original = Matrix { values: points.clone(), width: padded };
        let axes = train_axes(&original, &mut codec.codebook, &watcher)?;
        points = original.dots(&axes).values;
        codec.rotation = compose(&codec.rotation, axes, dim);
    } else {
        seed_codewords(&mut codec.codebook, &points);
    }
    for _ in 0..3 {
        watcher()?;
        lloyd(&mut codec.codebook, &points);
    }
    measure_errors(&mut codec, &points);
    Ok(codec)
}

/// The residuals that are not zero, rotated and scaled to a mean square of 1.
fn directions(residuals: &[f32], dim: usize, rotation: &Rotation) -> Vec<f32> {
    let (origin, mut rotated, mut points) = (vec![0.0; dim], Vec::new(), Vec::new());
    for residual in residuals.chunks_exact(dim) {
        rotation.apply(residual, &origin, &mut rotated);
        let scale = reciprocal((Simd::default().dot(&rotated, &rotated) / rotated.len() as f32).sqrt());
        if scale > 0.0 {
            points.extend(rotated.iter().map(|value| value * scale));
        }
    }
    points
}

/// OPQ: alternates between the best codewords for the axes and the best axes for the codewords.
fn train_axes<E>(
    points: &Matrix,
    codebook: &mut [Codewords],
    watcher: &impl Fn() -> Result<(), E>,
) -> Result<Matrix, E> {
    let (columns, share) = (points.transposed(), 1.0 / points.height() as f32);
    let mut covariance = columns.dots(&columns);
    covariance.blend(share, RIDGE, &Matrix::identity(points.width));
    let mut axes = principal_axes(&covariance, watcher)?;
    for round in 0..ROTATION_ROUNDS {
        let rotated = points.dots(&axes).values;
        watcher()?;
        if round == 0 {
            seed_codewords(codebook, &rotated);
        }
        let mut agreement =
            Matrix { values: lloyd(codebook, &rotated), width: points.width }.transposed().dots(&columns);
        agreement.blend(share, RIDGE, &axes);
        axes = nearest_rotation(agreement, watcher)?.unwrap_or(axes);
    }
    Ok(axes)
}

/// About the principal axes, by orthogonal iteration, dealt out so that all sub-vectors get a like mix of variances.
fn principal_axes<E>(covariance: &Matrix, watcher: &impl Fn() -> Result<(), E>) -> Result<Matrix, E> {
    let (dim, subs) = (covariance.width, covariance.width / SUB_DIM);
    let mut axes = Matrix::identity(dim);
    for _ in 0..12 {
        watcher()?;
        let mut next = axes.dots(covariance);
        // The second pass removes the rounding errors of the first.
        if next.orthonormalize() && next.orthonormalize() {
            axes = next;
        }
    }
    let dealt = |(sub, turn)| turn * subs + if turn == 0 { sub } else { subs - 1 - sub };
    Ok(axes.pick((0..dim).map(|at| dealt((at / SUB_DIM, at % SUB_DIM)))))
}

/// The orthogonal matrix nearest to `matrix`, by Newton-Schulz iteration, which drives its singular values to 1.
fn nearest_rotation<E>(
    mut matrix: Matrix,
    watcher: &impl Fn() -> Result<(), E>,
) -> Result<Option<Matrix>, E> {
    let mut scale = reciprocal(matrix.squared_norm().sqrt());
    for round in 0..17 {
        watcher()?;
        // Stretching lifts the small values faster, and is safe while the largest stays under √3.
        scale *= if round < 11 { 1.6 } else { 1.0 };
        let cubed = matrix.dots(&matrix).dots(&matrix.transposed());
        matrix.blend(1.5 * scale, -0.5 * scale.powi(3), &cubed);
        scale = 1.0;
    }
    Ok((matrix.orthonormalize() && matrix.orthonormalize()).then_some(matrix))
}

/// The rotation that applies `first` and then projects on the rows of `axes`.
fn compose(first: &Rotation, mut axes: Matrix, dim: usize) -> Rotation {
    axes.values.chunks_exact_mut(first.dim()).for_each(|row| first.invert(row));
    Rotation::from_values(dim, axes.values).expect("the axes are a square of the padded size")
}

fn seed_codewords(codebook: &mut [Codewords], points: &[f32]) {
    let dim = codebook.len() * SUB_DIM;
    let stride = points.len() / dim / CODEWORDS;
    for (code, point) in points.chunks_exact(dim).step_by(stride).take(CODEWORDS).enumerate() {
        for (values, &value) in codebook.as_flattened_mut().iter_mut().zip(point) {
            values[code] = value;
        }
    }
}

/// Rounds of k-means in all sub-spaces at once. Returns the points as their codewords.
fn lloyd(codebook: &mut [Codewords], points: &[f32]) -> Vec<f32> {
    let (subs, simd) = (codebook.len(), Simd::default());
    let mut codes = vec![0; points.len() / SUB_DIM];
    for _ in 0..LLOYD_ROUNDS {
        let mut totals = vec![[([0.0_f32; SUB_DIM], 0.0_f32); CODEWORDS]; subs];
        for (point, codes) in points.chunks_exact(subs * SUB_DIM).zip(codes.chunks_exact_mut(subs)) {
            nearest_codewords(simd, codebook, point, codes);
            for ((totals, part), &code) in totals.iter_mut().zip(point.as_chunks::<SUB_DIM>().0).zip(&*codes)
            {
                let (sums, count) = &mut totals[usize::from(code)];
                sums.iter_mut().zip(part).for_each(|(sum, value)| *sum += value);
                *count += 1.0;
            }
        }
        for (codewords, totals) in codebook.iter_mut().zip(totals) {
            for (code, (sums, count)) in totals.into_iter().enumerate().filter(|(_, total)| total.1 > 0.0) {
                codewords.iter_mut().zip(sums).for_each(|(values, sum)| values[code] = sum / count);
            }
        }
    }
    let parts = codes.iter().zip(codebook.iter().cycle());
    parts
        .flat_map(|(&code, codewords)| codewords.iter().map(move |values| values[usize::from(code)]))
        .collect()
}

/// Sets the steps of the finer codes and the deviations from the errors on `points`.
fn measure_errors(codec: &mut Codec, points: &[f32]) {
    let dim = codec.rotation.dim();
    let (mut errors, mut variances) = (vec![0.0_f32; dim], vec![0.0_f32; dim]);
    let (mut encoder, share) = (Encoder::new(codec), dim as f32 / points.len() as f32);
    for point in points.chunks_exact(dim) {
        encoder.choose_codewords(point);
        for (at, value) in point.iter().enumerate() {
            errors[at] += share * (value * reciprocal(encoder.scale) - encoder.decoded[at]).powi(2);
            variances[at] += share * value * value;
        }
    }
    // Queries differ from centroids in the directions that residuals do, so those errors weigh the most.
    // The floor covers rows unlike any in the sample.
    let weighted: f32 = errors.iter().zip(&variances).map(|(error, variance)| error * variance).sum();
    codec.spread = (weighted / dim as f32).sqrt().max(0.1);
    codec.fine_steps = errors.iter().map(|error| 0.37 * error.sqrt().max(0.05)).collect();
    codec.fine_share = 0.13;
}

//! Training product quantization, and the rotation that suits it (OPQ).

use bbc_simd::Simd;
use bbc_simd::internal::{CODEWORDS, Codewords, SUB_DIM, nearest_codewords, reciprocal};
use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatMut, MatRef, Par, Side};

use crate::codec::Codec;
use crate::encode::Encoder;
use crate::rotation::Rotation;

/// Training a rotation costs d³, so longer vectors keep the random one.
const MOST_TRAINED_DIM: usize = 1536;
/// With fewer rows for each dimension, a trained rotation fits the sample and not the data.
const ROWS_PER_DIM: usize = 10;
const ROTATION_ROUNDS: usize = 5;
const LLOYD_ROUNDS: usize = 4;

/// The residuals that [`train_pq`] can make use of, for vectors of `dim` values.
pub fn training_rows(dim: usize) -> usize {
    if dim <= MOST_TRAINED_DIM { 16_384 } else { (1 << 24) / dim }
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

    let random = codec.rotation.clone();
    let principal =
        (dim <= MOST_TRAINED_DIM && count >= ROWS_PER_DIM * dim).then(|| principal_axes(&points, padded));
    if let Some(mut axes) = principal.flatten() {
        let original = points.clone();
        let original = MatRef::from_row_major_slice(&original, count, padded);
        for round in 0..=ROTATION_ROUNDS {
            watcher()?;
            let rotated = MatMut::from_row_major_slice_mut(&mut points, count, padded);
            matmul(rotated, Accum::Replace, original, &axes, 1.0, Par::Seq);
            if round == 0 {
                seed_codewords(&mut codec.codebook, &points);
            }
            let decoded = lloyd(&mut codec.codebook, &points);
            if round < ROTATION_ROUNDS {
                axes = best_rotation(original, MatRef::from_row_major_slice(&decoded, count, padded))
                    .unwrap_or(axes);
            }
        }
        codec.rotation = compose(&random, &axes, dim).unwrap_or(random);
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

/// `aᵀb`, divided by the rows of `a`.
fn cross_product(a: MatRef<'_, f32>, b: MatRef<'_, f32>) -> Mat<f32> {
    let mut product = Mat::zeros(a.ncols(), b.ncols());
    matmul(&mut product, Accum::Replace, a.transpose(), b, 1.0 / a.nrows() as f32, Par::Seq);
    product
}

/// The principal axes as columns, dealt out back and forth so that all sub-vectors get a like mix of variances.
fn principal_axes(points: &[f32], dim: usize) -> Option<Mat<f32>> {
    let points = MatRef::from_row_major_slice(points, points.len() / dim, dim);
    let eigen = cross_product(points, points).self_adjoint_eigen(Side::Lower).ok()?;
    let subs = dim / SUB_DIM;
    let axis = |column: usize| {
        let (sub, turn) = (column / SUB_DIM, column % SUB_DIM);
        dim - 1 - turn * subs - if turn == 0 { sub } else { subs - 1 - sub }
    };
    Some(Mat::from_fn(dim, dim, |row, column| eigen.U()[(row, axis(column))]))
}

/// The rotation that takes `points` closest to `targets`: the orthogonal Procrustes problem.
fn best_rotation(points: MatRef<'_, f32>, targets: MatRef<'_, f32>) -> Option<Mat<f32>> {
    let svd = cross_product(points, targets).svd().ok()?;
    let mut rotation = Mat::zeros(points.ncols(), points.ncols());
    matmul(&mut rotation, Accum::Replace, svd.U(), svd.V().transpose(), 1.0, Par::Seq);
    Some(rotation)
}

/// The rotation that applies `first` and then projects on the columns of `axes`.
fn compose(first: &Rotation, axes: &Mat<f32>, dim: usize) -> Option<Rotation> {
    let mut matrix: Vec<f32> = axes.col_iter().flat_map(|axis| axis.iter().copied()).collect();
    matrix.chunks_exact_mut(first.dim()).for_each(|row| first.invert(row));
    Rotation::from_values(dim, matrix)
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

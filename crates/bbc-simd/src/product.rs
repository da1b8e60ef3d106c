//! Float matrix products with a side of 16, which then lies in the lanes.

use crate::Simd;
use crate::backend::{LANES, Lanes};

/// The columns of a thin matrix.
pub const THIN_WIDTH: usize = LANES;

/// `matrix` times `thin`, where `matrix` has a column for each row of `thin`.
pub fn product(simd: Simd, matrix: &[f32], thin: &[[f32; THIN_WIDTH]]) -> Vec<[f32; THIN_WIDTH]> {
    let mut out = vec![[0.0; THIN_WIDTH]; matrix.len() / thin.len()];
    dispatch!(simd, |lanes| {
        let (tiles, rest) = out.as_chunks_mut::<TILE>();
        let mut rows = matrix.chunks_exact(thin.len());
        for out in tiles {
            *out = row_sums(lanes, [(); TILE].map(|()| rows.next().unwrap_or_default()), thin);
        }
        for (out, row) in rest.iter_mut().zip(rows) {
            [*out] = row_sums(lanes, [row], thin);
        }
    });
    out
}

/// The transpose of `matrix` times `thin`, where `matrix` has a row for each row of `thin`.
pub fn transposed_product(simd: Simd, matrix: &[f32], thin: &[[f32; THIN_WIDTH]]) -> Vec<[f32; THIN_WIDTH]> {
    let width = matrix.len() / thin.len();
    let mut out = vec![[0.0; THIN_WIDTH]; width];
    dispatch!(simd, |lanes| {
        let (tiles, rest) = thin.as_chunks::<TILE>();
        let mut rows = matrix.chunks_exact(width);
        for weights in tiles {
            add_outer_products(
                lanes,
                [(); TILE].map(|()| rows.next().unwrap_or_default()),
                weights,
                &mut out,
            );
        }
        for (weights, row) in rest.iter().zip(rows) {
            add_outer_products(lanes, [row], std::array::from_ref(weights), &mut out);
        }
    });
    out
}

/// The rows of `matrix` that are read together. Their vectors take 12 of AVX2's 16 registers.
const TILE: usize = 6;

#[inline(always)]
fn row_sums<L: Lanes, const N: usize>(
    lanes: L,
    rows: [&[f32]; N],
    thin: &[[f32; LANES]],
) -> [[f32; LANES]; N] {
    let mut sums = [lanes.splat(0.0); N];
    for at in 0..rows.iter().fold(thin.len(), |len, row| len.min(row.len())) {
        let weights = lanes.load(&thin[at]);
        for (sum, row) in sums.iter_mut().zip(&rows) {
            *sum = lanes.mul_add(lanes.splat(row[at]), weights, *sum);
        }
    }
    sums.map(bytemuck::cast)
}

#[inline(always)]
fn add_outer_products<L: Lanes, const N: usize>(
    lanes: L,
    rows: [&[f32]; N],
    weights: &[[f32; LANES]; N],
    out: &mut [[f32; LANES]],
) {
    for at in 0..rows.iter().fold(out.len(), |len, row| len.min(row.len())) {
        let mut sum = lanes.load(&out[at]);
        for (row, weights) in rows.iter().zip(weights) {
            sum = lanes.mul_add(lanes.splat(row[at]), lanes.load(weights), sum);
        }
        out[at] = lanes.to_array(sum);
    }
}

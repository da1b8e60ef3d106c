//! Matrix products on bytes: many rows against a panel of 64 columns, for routing, k-means and exact
//! search.

use crate::Simd;
use crate::backend::{LANES, LINE, Lanes};
use crate::bytes::{quantize, vectorize};

/// The columns of a panel.
pub const PANEL_WIDTH: usize = 64;
pub(crate) const VECTORS: usize = PANEL_WIDTH / LANES;
/// Columns keep 7 bits, stored from 1 to 127: AVX2 would saturate on 8, and NEON reads them as signed.
const COLUMN_MAX: i8 = 63;
const COLUMN_ZERO: i8 = 64;
/// The standard deviation of a rounding error, in steps.
const ROUNDING: f32 = 0.29;

/// Added to every norm, since the squares of smaller values vanish.
pub(crate) const TINY_NORM: f32 = 1e-18;

/// No less than the norm, up to a float's precision.
pub(crate) fn norm(simd: Simd, values: &[f32]) -> f32 {
    simd.dot(values, values).sqrt() + TINY_NORM
}

/// The [`norm`] of `values - step * steps`.
pub(crate) fn rounding_error(simd: Simd, values: &[f32], steps: &[i8], step: f32) -> f32 {
    let ((chunks, tail), step_chunks) = (values.as_chunks::<LANES>(), steps.as_chunks::<LANES>().0);
    let squares = dispatch!(simd, |lanes| {
        let mut squares = lanes.splat(0.0);
        for (values, steps) in chunks.iter().zip(step_chunks) {
            let biased =
                (bytemuck::cast::<_, u128>(*steps) ^ u128::from_ne_bytes([128; LANES])).to_ne_bytes();
            let steps = lanes.sub(lanes.load_u8(&biased), lanes.splat(128.0));
            let errors = lanes.mul_add(steps, lanes.splat(-step), lanes.load(values));
            squares = lanes.mul_add(errors, errors, squares);
        }
        lanes.sum(squares)
    });
    let tail = tail.iter().zip(&steps[values.len() - tail.len()..]);
    tail.fold(squares, |sum, (value, &steps)| sum + (value - step * f32::from(steps)).powi(2)).sqrt()
        + TINY_NORM
}

/// Vectors rounded to a byte a value, each with a step of its own.
#[derive(Clone, Debug, Default)]
pub struct ByteRows {
    quads: Vec<[i8; 4]>,
    factors: Vec<RowFactors>,
}

#[derive(Clone, Copy, Debug)]
struct RowFactors {
    step: f32,
    sum: f32,
    norm: f32,
    /// The norm of what the rounding has lost.
    error: f32,
}

impl ByteRows {
    /// Forgets the rows and keeps their memory.
    pub fn clear(&mut self) {
        self.quads.clear();
        self.factors.clear();
    }

    /// Appends a row, as long as the others.
    pub fn push(&mut self, simd: Simd, row: &[f32]) {
        let start = self.quads.len();
        self.quads.resize(start + row.len().div_ceil(4), [0; 4]);
        let steps = self.quads[start..].as_flattened_mut();
        let (step, sum) = vectorize(
            simd,
            #[inline(always)]
            || (quantize(row, i8::MAX, steps), steps.iter().map(|&steps| i32::from(steps)).sum::<i32>()),
        );
        let error = rounding_error(simd, row, steps, step);
        self.factors.push(RowFactors { step, sum: sum as f32, norm: norm(simd, row), error });
    }

    /// The number of rows.
    pub fn count(&self) -> usize {
        self.factors.len()
    }

    /// Becomes a copy of these rows of `other`.
    pub fn pick(&mut self, other: &Self, rows: &[u32]) -> &Self {
        let depth = other.quads.len() / other.count().max(1);
        self.clear();
        for &row in rows {
            self.quads.extend_from_slice(&other.quads[row as usize * depth..][..depth]);
            self.factors.push(other.factors[row as usize]);
        }
        self
    }

    /// No less than the norm of a row.
    pub(crate) fn norm(&self, row: usize) -> f32 {
        self.factors[row].norm
    }
}

#[derive(Clone, Copy, Debug)]
#[repr(C, align(64))]
struct QuadLines([[u8; LINE]; VECTORS]);

/// Up to 64 vectors, rounded and interleaved four values at a time.
#[derive(Clone, Debug)]
pub struct Panel {
    quads: Vec<QuadLines>,
    steps: [f32; PANEL_WIDTH],
    offsets: [f32; PANEL_WIDTH],
    /// The norm of what the rounding has lost of each column.
    errors: [f32; PANEL_WIDTH],
    largest_step: f32,
    largest_norm: f32,
}

impl Panel {
    /// A panel of the rows of `columns`, whose scores are `offset - dot`. Missing columns score infinity.
    pub fn new(simd: Simd, columns: &[f32], dim: usize, mut offset: impl FnMut(&[f32]) -> f32) -> Self {
        let mut panel = Self {
            quads: vec![QuadLines([[COLUMN_ZERO as u8; LINE]; VECTORS]); dim.div_ceil(4)],
            steps: [0.0; PANEL_WIDTH],
            offsets: [f32::INFINITY; PANEL_WIDTH],
            errors: [0.0; PANEL_WIDTH],
            largest_step: 0.0,
            largest_norm: 0.0,
        };
        let mut steps = vec![[0; 4]; dim.div_ceil(4)];
        for (number, column) in columns.chunks_exact(dim).enumerate() {
            let step = vectorize(
                simd,
                #[inline(always)]
                || quantize(column, COLUMN_MAX, steps.as_flattened_mut()),
            );
            for (lines, quad) in panel.quads.iter_mut().zip(&steps) {
                // Modulo 128, adding 64 flips one bit.
                let stored = ((bytemuck::cast::<_, u32>(*quad) ^ 0x4040_4040) & 0x7f7f_7f7f).to_ne_bytes();
                lines.0.as_flattened_mut()[4 * number..][..4].copy_from_slice(&stored);
            }
            panel.errors[number] = rounding_error(simd, column, steps.as_flattened(), step);
            panel.steps[number] = step;
            panel.offsets[number] = offset(column);
            panel.largest_step = panel.largest_step.max(step);
            panel.largest_norm = panel.largest_norm.max(norm(simd, column));
        }
        panel
    }

    /// The largest standard deviation of the error in a score of `rows`' row number `row`.
    #[inline]
    pub fn deviation(&self, rows: &ByteRows, row: usize) -> f32 {
        let row = rows.factors[row];
        ROUNDING * (row.norm * self.largest_step + row.step * self.largest_norm)
    }

    /// No less than the norm of any column.
    pub(crate) fn largest_norm(&self) -> f32 {
        self.largest_norm
    }

    /// Writes each row's scores with all columns into `scores`, and the smallest of them into `smallest`, as far as
    /// that goes.
    pub fn score(
        &self,
        simd: Simd,
        rows: &ByteRows,
        scores: &mut [[f32; PANEL_WIDTH]],
        smallest: &mut [f32],
    ) {
        assert!(scores.len() == rows.factors.len());
        dispatch!(simd, |lanes| {
            self.for_each_score(
                lanes,
                rows,
                #[inline(always)]
                |row, vector, values| scores[row].as_chunks_mut().0[vector] = lanes.to_array(values),
            );
            for (smallest, scores) in smallest.iter_mut().zip(&*scores) {
                let mut least = lanes.splat(f32::INFINITY);
                for part in scores.as_chunks().0 {
                    least = lanes.min(lanes.load(part), least);
                }
                *smallest = lanes.smallest(least);
            }
        });
    }

    /// For each row, marks the columns whose score without rounding to bytes may be under the row's limit.
    ///
    /// With â and b̂ the rounded vectors, ⟨a, b⟩ − ⟨â, b̂⟩ = ⟨a, b − b̂⟩ + ⟨a − â, b̂⟩, and each term is at most the
    /// product of two norms.
    pub(crate) fn mark_within(
        &self,
        simd: Simd,
        rows: &ByteRows,
        limits: &mut [f32],
        marks: &mut [[u16; VECTORS]],
    ) {
        let rounded_norm = self.largest_norm + self.errors.into_iter().fold(0.0, f32::max);
        limits.iter_mut().zip(&rows.factors).for_each(|(limit, row)| *limit += row.error * rounded_norm);
        dispatch!(simd, |lanes| self.for_each_score(
            lanes,
            rows,
            #[inline(always)]
            |row, vector, values| {
                let errors = lanes.load(&self.errors.as_chunks().0[vector]);
                let lowest = lanes.mul_add(errors, lanes.splat(-rows.factors[row].norm), values);
                marks[row][vector] = !lanes.at_most(lanes.splat(limits[row]), lowest);
            },
        ));
    }

    /// Passes each row's number, the number of a vector of columns, and their scores to `take`.
    #[inline(always)]
    fn for_each_score<L: Lanes>(
        &self,
        lanes: L,
        rows: &ByteRows,
        mut take: impl FnMut(usize, usize, L::Floats),
    ) {
        let count = rows.factors.len();
        assert!(rows.quads.len() == count * self.quads.len());
        let whole = count / 4 * 4;
        for first in (0..whole).step_by(4) {
            if L::WIDE {
                self.score_tile::<L, 4, VECTORS>(lanes, rows, (first, 0), &mut take);
            } else {
                for vector in 0..VECTORS {
                    self.score_tile::<L, 4, 1>(lanes, rows, (first, vector), &mut take);
                }
            }
        }
        for first in whole..count {
            self.score_tile::<L, 1, VECTORS>(lanes, rows, (first, 0), &mut take);
        }
    }

    /// Scores `ROWS` rows against `WIDTH` vectors of columns, with all sums in registers.
    #[inline(always)]
    fn score_tile<L: Lanes, const ROWS: usize, const WIDTH: usize>(
        &self,
        lanes: L,
        rows: &ByteRows,
        (first_row, first_vector): (usize, usize),
        take: &mut impl FnMut(usize, usize, L::Floats),
    ) {
        let depth = self.quads.len();
        let mut quads = [&rows.quads[..0]; ROWS];
        for (row, quads) in (first_row..).zip(&mut quads) {
            *quads = &rows.quads[row * depth..][..depth];
        }
        let mut sums = [[lanes.zero_ints(); WIDTH]; ROWS];
        for (at, lines) in self.quads.iter().enumerate() {
            for (sums, quads) in sums.iter_mut().zip(quads) {
                for (vector, sum) in sums.iter_mut().enumerate() {
                    *sum = lanes.add_quad_dots(*sum, &lines.0[first_vector + vector], quads[at]);
                }
            }
        }
        for (row, sums) in sums.iter().enumerate() {
            let factors = rows.factors[first_row + row];
            let zero = lanes.splat(factors.sum * f32::from(COLUMN_ZERO));
            for (vector, &sums) in sums.iter().enumerate() {
                let vector = first_vector + vector;
                let steps =
                    lanes.mul(lanes.load(&self.steps.as_chunks().0[vector]), lanes.splat(-factors.step));
                let offsets = lanes.load(&self.offsets.as_chunks().0[vector]);
                take(
                    first_row + row,
                    vector,
                    lanes.mul_add(lanes.sub(lanes.to_floats(sums), zero), steps, offsets),
                );
            }
        }
    }
}

//! Matrix products on bytes: many rows against a panel of 64 columns, for routing and k-means.

use crate::Simd;
use crate::backend::{LANES, LINE, Lanes};
use crate::bytes::{quantize, vectorize};

/// The columns of a panel.
pub const PANEL_WIDTH: usize = 64;
const VECTORS: usize = PANEL_WIDTH / LANES;
/// Columns keep 7 bits, stored from 1 to 127: AVX2 would saturate on 8, and NEON reads them as signed.
const COLUMN_MAX: i8 = 63;
const COLUMN_ZERO: i8 = 64;
/// The standard deviation of a rounding error, in steps.
const ROUNDING: f32 = 0.29;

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
        self.factors.push(RowFactors { step, sum: sum as f32, norm: simd.dot(row, row).sqrt() });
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
    largest_step: f32,
    largest_norm: f32,
}

impl Panel {
    /// A panel of the rows of `columns`, whose scores are `offset - dot`. Missing columns score infinity.
    pub fn new(simd: Simd, columns: &[f32], dim: usize, offset: impl Fn(&[f32]) -> f32) -> Self {
        let mut panel = Self {
            quads: vec![QuadLines([[COLUMN_ZERO as u8; LINE]; VECTORS]); dim.div_ceil(4)],
            steps: [0.0; PANEL_WIDTH],
            offsets: [f32::INFINITY; PANEL_WIDTH],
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
                let stored = quad.map(|steps| steps.wrapping_add(COLUMN_ZERO) as u8 & 127);
                lines.0.as_flattened_mut()[4 * number..][..4].copy_from_slice(&stored);
            }
            panel.steps[number] = step;
            panel.offsets[number] = offset(column);
            panel.largest_step = panel.largest_step.max(step);
            panel.largest_norm = panel.largest_norm.max(simd.dot(column, column).sqrt());
        }
        panel
    }

    /// The largest standard deviation of the error in a score of `rows`' row number `row`.
    #[inline]
    pub fn deviation(&self, rows: &ByteRows, row: usize) -> f32 {
        let row = rows.factors[row];
        ROUNDING * (row.norm * self.largest_step + row.step * self.largest_norm)
    }

    /// Writes each row's scores with all columns into `scores`, and the smallest of them into `smallest`.
    pub fn score(
        &self,
        simd: Simd,
        rows: &ByteRows,
        scores: &mut [[f32; PANEL_WIDTH]],
        smallest: &mut [f32],
    ) {
        let count = rows.factors.len();
        assert!(
            scores.len() == count && smallest.len() == count && rows.quads.len() == count * self.quads.len()
        );
        dispatch!(simd, |lanes| {
            let whole = count / 4 * 4;
            for first in (0..whole).step_by(4) {
                self.score_tile::<_, 4>(lanes, rows, first, scores);
            }
            for first in whole..count {
                self.score_tile::<_, 1>(lanes, rows, first, scores);
            }
            for (smallest, scores) in smallest.iter_mut().zip(&*scores) {
                let mut least = lanes.splat(f32::INFINITY);
                for part in scores.as_chunks().0 {
                    least = lanes.min(lanes.load(part), least);
                }
                *smallest = lanes.smallest(least);
            }
        });
    }

    #[inline(always)]
    fn score_tile<L: Lanes, const ROWS: usize>(
        &self,
        lanes: L,
        rows: &ByteRows,
        first: usize,
        scores: &mut [[f32; PANEL_WIDTH]],
    ) {
        if L::WIDE || ROWS == 1 {
            self.score_columns::<L, ROWS, VECTORS>(lanes, rows, first, 0, scores);
        } else {
            for vector in 0..VECTORS {
                self.score_columns::<L, ROWS, 1>(lanes, rows, first, vector, scores);
            }
        }
    }

    /// Scores `ROWS` rows against `WIDTH` vectors of columns, with all sums in registers.
    #[inline(always)]
    fn score_columns<L: Lanes, const ROWS: usize, const WIDTH: usize>(
        &self,
        lanes: L,
        rows: &ByteRows,
        first_row: usize,
        first_vector: usize,
        scores: &mut [[f32; PANEL_WIDTH]],
    ) {
        let depth = self.quads.len();
        let quads: [_; ROWS] = std::array::from_fn(|row| &rows.quads[(first_row + row) * depth..][..depth]);
        let mut sums = [[lanes.zero_ints(); WIDTH]; ROWS];
        for (at, lines) in self.quads.iter().enumerate() {
            for (sums, quads) in sums.iter_mut().zip(quads) {
                for (vector, sum) in sums.iter_mut().enumerate() {
                    *sum = lanes.add_quad_dots(*sum, &lines.0[first_vector + vector], quads[at]);
                }
            }
        }
        for (row, sums) in (first_row..).zip(sums) {
            let factors = rows.factors[row];
            let zero = lanes.splat(factors.sum * f32::from(COLUMN_ZERO));
            for (vector, sums) in (first_vector..).zip(sums) {
                let steps =
                    lanes.mul(lanes.load(&self.steps.as_chunks().0[vector]), lanes.splat(-factors.step));
                let offsets = lanes.load(&self.offsets.as_chunks().0[vector]);
                let values = lanes.mul_add(lanes.sub(lanes.to_floats(sums), zero), steps, offsets);
                scores[row].as_chunks_mut().0[vector] = lanes.to_array(values);
            }
        }
    }
}

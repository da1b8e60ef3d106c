//! FastScan (André, Kermarrec and Le Scouarnec): dot products with 4-bit codes, by a look-up table (LUT) in registers.
//!
//! A row is cut into sub-vectors of four values, each coded as one of 16 codewords. Its dot product with a query
//! is then a sum of one LUT entry for each sub-vector. Rounded to bytes, 16 entries fit a byte shuffle,
//! which looks up many rows at once.

use std::ops::Range;

use half::bf16;

use crate::Simd;
use crate::backend::{LANES, LINE, Lanes};
use crate::bytes::{largest_magnitude, reciprocal, round_to_byte};
use crate::filter::Candidates;
use crate::gather::{Gather, PREFETCH_BYTES, prefetch, prefetch_line};

/// The rows in a block.
pub const BLOCK_ROWS: usize = LANES;
/// The values in a sub-vector.
pub const SUB_DIM: usize = 4;
/// The codewords of a sub-vector.
pub const CODEWORDS: usize = 16;
/// The sub-vectors of each row in a cache line.
const SUBS_PER_LINE: usize = 8;

/// One sub-vector's codewords: value j of codeword c is at `[j][c]`.
pub type Codewords = [[f32; CODEWORDS]; SUB_DIM];

/// Where the codes of 16 rows lie in their block.
///
/// | Bytes | Content |
/// | --- | --- |
/// | 4r, 4r + 1 | Row r's bias, as bfloat16 |
/// | 4r + 2, 4r + 3 | Row r's scale, as bfloat16 |
/// | 64 + 16j + r | Row r's codes 2j (low nibble) and 2j + 1 (high nibble) |
///
/// Zero bytes pad the block to whole cache lines.
#[derive(Clone, Copy, Debug)]
pub struct BlockLayout {
    lines: usize,
}

impl BlockLayout {
    /// The layout for rows of `dim` values.
    pub fn new(dim: usize) -> Self {
        Self { lines: dim.div_ceil(SUB_DIM * SUBS_PER_LINE) }
    }

    /// The bytes of a block.
    pub fn block_bytes(self) -> usize {
        (1 + self.lines) * LINE
    }

    /// The bytes of one row on its own: its factors, then its codes.
    pub fn row_bytes(self) -> usize {
        self.block_bytes() / BLOCK_ROWS
    }

    /// Fills `row` with the factors and the codes, one for each sub-vector.
    #[inline]
    pub fn pack(bias: bf16, scale: bf16, codes: &[u8], row: &mut [u8]) {
        row[..2].copy_from_slice(&bias.to_le_bytes());
        row[2..4].copy_from_slice(&scale.to_le_bytes());
        let (used, padding) = row[4..].split_at_mut(codes.len() / 2);
        for (byte, [low, high]) in used.iter_mut().zip(codes.as_chunks().0) {
            *byte = low | high << 4;
        }
        padding.fill(0);
    }

    /// Writes a row into `lane` of a block.
    pub fn put(row: &[u8], lane: usize, block: &mut [u8]) {
        block[4 * lane..][..4].copy_from_slice(&row[..4]);
        for (column, &byte) in block[LINE..].as_chunks_mut::<BLOCK_ROWS>().0.iter_mut().zip(&row[4..]) {
            column[lane] = byte;
        }
    }

    /// Reads a row from `lane` of a block.
    pub fn get(block: &[u8], lane: usize, row: &mut [u8]) {
        row[..4].copy_from_slice(&block[4 * lane..][..4]);
        for (column, byte) in block[LINE..].as_chunks::<BLOCK_ROWS>().0.iter().zip(&mut row[4..]) {
            *byte = column[lane];
        }
    }
}

#[derive(Clone, Copy, Debug, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(64))]
struct LutLines([[u8; LINE]; 2]);

/// A query's dot products with all codewords, rounded to bytes.
#[derive(Clone, Debug, Default)]
pub struct Lut {
    /// For each line of codes, the entries of its four low nibbles, then those of its four high ones.
    lines: Vec<LutLines>,
    exact: Vec<[f32; CODEWORDS]>,
    step: f32,
}

impl Lut {
    /// Fills the LUT for `query`, which has four values for each set of codewords.
    pub fn fill(&mut self, simd: Simd, codebook: &[Codewords], query: &[f32]) {
        self.exact.resize(codebook.len(), [0.0; CODEWORDS]);
        self.lines.clear();
        self.lines.resize(codebook.len().div_ceil(SUBS_PER_LINE), LutLines([[128; LINE]; 2]));
        dispatch!(simd, |lanes| {
            for ((entries, codewords), part) in
                self.exact.iter_mut().zip(codebook).zip(query.as_chunks::<SUB_DIM>().0)
            {
                let mut dots = lanes.splat(0.0);
                for (values, &weight) in codewords.iter().zip(part) {
                    dots = lanes.mul_add(lanes.load(values), lanes.splat(weight), dots);
                }
                *entries = lanes.to_array(dots);
            }
            self.step = largest_magnitude(self.exact.as_flattened()) / 127.0;
            let per_step = reciprocal(self.step);
            for (sub, entries) in self.exact.iter().enumerate() {
                let half = &mut self.lines[sub / SUBS_PER_LINE].0[sub % 2];
                let bytes = &mut half.as_chunks_mut::<CODEWORDS>().0[sub % SUBS_PER_LINE / 2];
                for (byte, entry) in bytes.iter_mut().zip(entries) {
                    *byte = round_to_byte(entry * per_step + 128.0);
                }
            }
        });
    }

    /// Each row's bias, its scale, and its scale times the dot product of its codewords with the query.
    #[inline(always)]
    fn look_up<L: Lanes>(
        &self,
        lanes: L,
        block: &[[u8; LINE]],
        ahead: isize,
    ) -> (L::Floats, L::Floats, L::Floats) {
        prefetch_line(block[0].as_ptr().wrapping_offset(ahead));
        let (bias, scale) = lanes.load_bf16_pairs(&block[0]);
        let sums = lanes.to_floats(lanes.sum_lookups(&block[1..], bytemuck::cast_slice(&self.lines), ahead));
        let middle = lanes.splat((128 * SUBS_PER_LINE * self.lines.len()) as f32);
        (bias, scale, lanes.mul(lanes.sub(sums, middle), lanes.mul(scale, lanes.splat(self.step))))
    }

    /// The standard deviation of the rounding error in a row's dot product.
    pub fn rounding(&self) -> f32 {
        self.step * (self.exact.len() as f32 / 12.0).sqrt()
    }
}

/// Turns a row's factors and the dot product of its codewords into an estimate,
/// `base + bias_weight * bias + dot_weight * scale * dot`, whose deviation is `deviation * scale`.
#[derive(Clone, Copy, Debug, Default)]
#[allow(missing_docs, reason = "the formula above defines the fields")]
pub struct Estimator {
    pub base: f32,
    pub bias_weight: f32,
    pub dot_weight: f32,
    pub deviation: f32,
}

/// A run of rows to scan.
#[derive(Clone, Debug)]
pub struct Scan<'a> {
    /// The rows' numbers. Row n lies in lane n % 16 of its block.
    pub rows: Range<u32>,
    /// The blocks that hold the rows.
    pub blocks: &'a [u8],
    /// For each of those blocks, the lanes that may be kept.
    pub eligible: &'a [u16],
    /// The blocks that will be scanned next, to prefetch.
    pub upcoming: &'a [u8],
    /// Rows are kept if their estimate is at most `margin` deviations above `limit`.
    pub limit: f32,
    /// See `limit`.
    pub margin: f32,
}

/// Appends the rows that may lie within the limit to `kept`. Whatever the bytes, estimates are finite and
/// deviations are finite and not negative.
pub fn scan(simd: Simd, lut: &Lut, estimator: Estimator, run: &Scan<'_>, kept: &mut Candidates) {
    if !run.rows.is_empty() {
        dispatch!(simd, |lanes| scan_blocks(lanes, lut, estimator, run, kept));
    }
}

#[inline(always)]
fn scan_blocks<L: Lanes>(lanes: L, lut: &Lut, estimator: Estimator, run: &Scan<'_>, kept: &mut Candidates) {
    let block_lines = 1 + lut.lines.len();
    let (lines, upcoming) = (run.blocks.as_chunks::<LINE>().0, run.upcoming.as_chunks::<LINE>().0);
    let mut kept = kept.appender(run.rows.len());

    let (base, bias_weight) = (lanes.splat(estimator.base), lanes.splat(estimator.bias_weight));
    let (dot_weight, deviation) = (lanes.splat(estimator.dot_weight), lanes.splat(estimator.deviation));
    let (limit, margin) = (lanes.splat(run.limit), lanes.splat(-run.margin));

    let mut first_row = run.rows.start / BLOCK_ROWS as u32 * BLOCK_ROWS as u32;
    let mut in_run = u16::MAX << (run.rows.start - first_row);
    let mut ahead = PREFETCH_BYTES / LINE;
    for (block, &eligible) in lines.chunks_exact(block_lines).zip(run.eligible) {
        let later = if ahead < lines.len() {
            &lines[ahead..]
        } else {
            upcoming.get(ahead - lines.len()..).unwrap_or(&[])
        };
        let distance = later
            .first()
            .map_or(0, |later| later.as_ptr().addr().wrapping_sub(block.as_ptr().addr()) as isize);
        ahead += block_lines;

        let left = (run.rows.end - first_row).min(BLOCK_ROWS as u32);
        let wanted = eligible & in_run & ((1_u32 << left) - 1) as u16;
        if wanted == 0 {
            prefetch(later[..block_lines.min(later.len())].as_flattened());
        } else {
            let (bias, scale, products) = lut.look_up(lanes, block, distance);
            let estimates = lanes.mul_add(products, dot_weight, lanes.mul_add(bias, bias_weight, base));
            let estimates = clamp(lanes, estimates, -LARGEST);
            let deviations = clamp(lanes, lanes.mul(scale, deviation), 0.0);
            let near = lanes.at_most(lanes.mul_add(deviations, margin, estimates), limit);
            kept.push(lanes, wanted & near, [estimates, deviations, lanes.count_from(first_row)]);
        }
        first_row = first_row.wrapping_add(BLOCK_ROWS as u32);
        in_run = u16::MAX;
    }
}

/// Replaces `out` by each gathered block's sum over its rows of `(a * bias + b * scale * dot)²`, where `[a, b]`
/// are the block's `weights`.
pub fn sum_squares(simd: Simd, lut: &Lut, blocks: &Gather<'_>, weights: &[[f32; 2]], out: &mut Vec<f32>) {
    assert_eq!(blocks.len(), weights.len());
    out.resize(weights.len(), 0.0);
    dispatch!(simd, |lanes| {
        blocks.prime();
        for (at, (sum, [bias_weight, dot_weight])) in out.iter_mut().zip(weights).enumerate() {
            let (bias, _, products) = lut.look_up(lanes, blocks.fetch(at).as_chunks().0, 0);
            let terms = lanes.mul(bias, lanes.splat(*bias_weight));
            let terms = lanes.mul_add(products, lanes.splat(*dot_weight), terms);
            *sum = lanes.sum(lanes.mul(terms, terms));
        }
    });
}

/// Above any real cost, and far enough from overflow to add many deviations to it.
const LARGEST: f32 = 1e37;

/// Brings `values` between `least` and `LARGEST`. NaN becomes `LARGEST`.
#[inline(always)]
fn clamp<L: Lanes>(lanes: L, values: L::Floats, least: f32) -> L::Floats {
    lanes.max(lanes.min(values, lanes.splat(LARGEST)), lanes.splat(least))
}

/// Writes the number of the nearest codeword to each sub-vector of `vector` into `codes`.
pub fn nearest_codewords(simd: Simd, codebook: &[Codewords], vector: &[f32], codes: &mut [u8]) {
    dispatch!(simd, |lanes| {
        for ((code, codewords), part) in codes.iter_mut().zip(codebook).zip(vector.as_chunks::<SUB_DIM>().0) {
            let mut distances = lanes.splat(0.0);
            for (values, &value) in codewords.iter().zip(part) {
                let difference = lanes.sub(lanes.load(values), lanes.splat(value));
                distances = lanes.mul_add(difference, difference, distances);
            }
            let nearest = lanes.at_most(distances, lanes.splat(lanes.smallest(distances)));
            *code = (nearest.trailing_zeros() % CODEWORDS as u32) as u8;
        }
    });
}

//! FastScan (André, Kermarrec and Le Scouarnec): dot products with 4-bit codes, by a look-up table (LUT) in registers.
//!
//! A row is cut into sub-vectors of four values, each coded as one of 16 codewords. Its dot product with a query
//! is then a sum of one LUT entry for each sub-vector. Rounded to bytes, 16 entries fit a byte shuffle,
//! which looks up many rows at once.

use std::ops::Range;

use half::bf16;

use crate::Simd;
use crate::backend::{LANES, LINE, Lanes};
use crate::bytes::{reciprocal, round_to_byte};
use crate::filter::Candidates;
use crate::gather::{Fetched, Gather, PREFETCH_BYTES, prefetch_line};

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
    sub_vectors: usize,
    step: f32,
}

impl Lut {
    /// Fills the LUT for `query`, which has four values for each set of codewords.
    pub fn fill(&mut self, simd: Simd, codebook: &[Codewords], query: &[f32]) {
        self.sub_vectors = codebook.len();
        self.lines.clear();
        self.lines.resize(codebook.len().div_ceil(SUBS_PER_LINE), LutLines([[128; LINE]; 2]));
        let parts = codebook.iter().zip(query.as_chunks::<SUB_DIM>().0);
        dispatch!(simd, |lanes| {
            let mut least = lanes.splat(0.0);
            for (codewords, part) in parts.clone() {
                let dots = codeword_dots(lanes, codewords, part);
                least = lanes.min(lanes.min(dots, lanes.sub(lanes.splat(0.0), dots)), least);
            }
            self.step = lanes.smallest(least).abs() / 127.0;
            let per_step = reciprocal(self.step);
            for (sub, (codewords, part)) in parts.enumerate() {
                let entries = lanes.to_array(codeword_dots(lanes, codewords, part));
                let half = &mut self.lines[sub / SUBS_PER_LINE].0[sub % 2];
                let bytes = &mut half.as_chunks_mut::<CODEWORDS>().0[sub % SUBS_PER_LINE / 2];
                // The two entries of a byte are averaged, rounding up, so one of them is rounded down.
                let zero = 128.0 - 0.5 * (sub % 2) as f32;
                for (byte, entry) in bytes.iter_mut().zip(entries) {
                    *byte = round_to_byte(entry * per_step + zero);
                }
            }
        });
    }

    #[inline(always)]
    fn lines(&self) -> &[[[u8; LINE]; 2]] {
        bytemuck::cast_slice(&self.lines)
    }

    /// The sum of a row's averages that stands for a dot product of 0.
    #[inline(always)]
    fn middle(&self) -> f32 {
        64.0 * (SUBS_PER_LINE * self.lines.len()) as f32
    }

    /// The dot product that 1 in that sum stands for.
    #[inline(always)]
    fn unit(&self) -> f32 {
        2.0 * self.step
    }

    /// The standard deviation of the rounding error in a row's dot product. In steps, an entry's rounding has a
    /// variance of 1/12, and that of a pair's sum to an even number 1/4.
    #[inline]
    pub fn rounding(&self) -> f32 {
        self.step * (self.sub_vectors as f32 * (1.0 / 12.0 + 1.0 / 8.0)).sqrt()
    }
}

#[inline(always)]
fn codeword_dots<L: Lanes>(lanes: L, codewords: &Codewords, part: &[f32; SUB_DIM]) -> L::Floats {
    let mut dots = lanes.splat(0.0);
    for (values, &weight) in codewords.iter().zip(part) {
        dots = lanes.mul_add(lanes.load(values), lanes.splat(weight), dots);
    }
    dots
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
    /// Whether `blocks` have just been read, so that only `upcoming` needs prefetching.
    pub is_cached: bool,
}

/// One query's part in a scan.
#[derive(Debug)]
pub struct Seeker<'a> {
    /// Its LUT.
    pub lut: &'a Lut,
    /// Its terms for these rows.
    pub estimator: Estimator,
    /// Rows are kept if their estimate is at most `margin` deviations above `limit`.
    pub limit: f32,
    /// See `limit`.
    pub margin: f32,
    /// Where they are appended.
    pub kept: &'a mut Candidates,
}

/// Appends the rows that may lie within each seeker's limit to its candidates. The seekers share the loading and
/// unpacking of the codes; four of them fill the registers. Whatever the bytes, estimates are finite and deviations
/// are finite and not negative.
pub fn scan<const N: usize>(simd: Simd, run: &Scan<'_>, seekers: &mut [Seeker<'_>; N]) {
    if !run.rows.is_empty() {
        dispatch!(simd, |lanes| scan_blocks(lanes, run, seekers));
    }
}

/// A seeker's numbers, as the loop takes them.
#[derive(Clone, Copy)]
struct Terms {
    middle: f32,
    base: f32,
    bias_weight: f32,
    sum_weight: f32,
    deviation: f32,
    negated_margin: f32,
    limit: f32,
}

#[inline(always)]
fn scan_blocks<L: Lanes, const N: usize>(lanes: L, run: &Scan<'_>, seekers: &mut [Seeker<'_>; N]) {
    let code_lines = seekers[0].lut.lines.len();
    let luts = seekers.each_ref().map(|seeker| &seeker.lut.lines()[..code_lines]);
    let terms = seekers.each_ref().map(|&Seeker { lut, estimator, limit, margin, .. }| {
        let Estimator { base, bias_weight, dot_weight, deviation } = estimator;
        let sum_weight = dot_weight * lut.unit();
        Terms {
            middle: lut.middle(),
            base,
            bias_weight,
            sum_weight,
            deviation,
            negated_margin: -margin,
            limit,
        }
    });
    let mut kept = seekers.each_mut().map(|seeker| seeker.kept.appender(run.rows.len()));

    let (mut lines, mut upcoming) = (run.blocks.as_chunks::<LINE>().0, run.upcoming.as_chunks::<LINE>().0);
    let lead = if run.is_cached { lines.len() } else { PREFETCH_BYTES / LINE };
    let mut later = lines.get(lead..).unwrap_or_default();
    upcoming = upcoming.get(lead.saturating_sub(lines.len())..).unwrap_or_default();

    let mut first_row = run.rows.start / BLOCK_ROWS as u32 * BLOCK_ROWS as u32;
    let mut in_run = u16::MAX << (run.rows.start - first_row);
    for &eligible in run.eligible {
        let Some([factors, codes @ ..]) = lines.split_off(..1 + code_lines) else { break };
        if lines.is_empty() {
            in_run &= u16::MAX >> (run.rows.end.wrapping_neg() % BLOCK_ROWS as u32);
        }
        if later.is_empty() {
            later = std::mem::take(&mut upcoming);
        }
        let announced = later.first().unwrap_or(factors).as_ptr();
        later = later.get(1 + code_lines..).unwrap_or_default();
        prefetch_line(announced);

        let wanted = eligible & std::mem::replace(&mut in_run, u16::MAX);
        if wanted == 0 {
            (1..=code_lines).for_each(|line| prefetch_line(announced.wrapping_add(line * LINE)));
        } else {
            let sums = lanes.sum_lookups(
                codes,
                luts,
                announced.addr().wrapping_sub(factors.as_ptr().addr()) as isize,
            );
            let (bias, scale) = lanes.load_bf16_pairs(factors);
            for ((sums, terms), kept) in sums.iter().zip(&terms).zip(&mut kept) {
                let products = lanes.mul(lanes.sub(lanes.to_floats(*sums), lanes.splat(terms.middle)), scale);
                let known = lanes.mul_add(bias, lanes.splat(terms.bias_weight), lanes.splat(terms.base));
                let estimates =
                    clamp(lanes, lanes.mul_add(products, lanes.splat(terms.sum_weight), known), -LARGEST);
                let deviations = clamp(lanes, lanes.mul(scale, lanes.splat(terms.deviation)), 0.0);
                let lowest = lanes.mul_add(deviations, lanes.splat(terms.negated_margin), estimates);
                let near = wanted & lanes.at_most(lowest, lanes.splat(terms.limit));
                kept.push(lanes, near, [estimates, deviations, lanes.count_from(first_row)]);
            }
        }
        first_row = first_row.wrapping_add(BLOCK_ROWS as u32);
    }
}

/// Replaces `out` by each gathered block's sum over its rows of `(a * bias + b * scale * dot)²`, where `[a, b]`
/// are the block's `weights`.
pub fn sum_squares(simd: Simd, lut: &Lut, blocks: &Gather<'_>, weights: &[[f32; 2]], out: &mut Vec<f32>) {
    assert_eq!(blocks.len(), weights.len());
    out.resize(weights.len(), 0.0);
    dispatch!(simd, |lanes| {
        let middle = lanes.splat(lut.middle());
        blocks.prime();
        for (at, (sum, [bias_weight, dot_weight])) in out.iter_mut().zip(weights).enumerate() {
            let Fetched { bytes, later } = blocks.fetch(at);
            let [factors, codes @ ..] = bytes.as_chunks().0 else { continue };
            prefetch_line(later);
            let [sums] = lanes.sum_lookups(
                codes,
                [lut.lines()],
                later.addr().wrapping_sub(bytes.as_ptr().addr()) as isize,
            );
            let (bias, scale) = lanes.load_bf16_pairs(factors);
            let products = lanes.mul(lanes.sub(lanes.to_floats(sums), middle), scale);
            let terms = lanes.mul(bias, lanes.splat(*bias_weight));
            let terms = lanes.mul_add(products, lanes.splat(dot_weight * lut.unit()), terms);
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

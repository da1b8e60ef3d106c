//! FastScan (André, Kermarrec and Le Scouarnec): dot products with 4-bit codes, by a look-up table (LUT) in registers.
//!
//! A row is cut into sub-vectors of four values, each coded as one of 16 codewords. Its dot product with a query
//! is then a sum of one LUT entry for each sub-vector. Rounded to bytes, 16 entries fit a byte shuffle,
//! which looks up many rows at once.

use std::mem::MaybeUninit;
use std::ops::Range;

use half::bf16;

use crate::Simd;
use crate::backend::{LANES, LINE, Lanes, prefetch_line};
use crate::bytes::{reciprocal, round_to_byte};
use crate::filter::Candidates;
use crate::gather::{Fetched, Gather, PAGES_AHEAD, PREFETCH_BYTES, Rows, TILE_ROWS, prefetch};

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
}

/// A cursor that runs a few kilobytes ahead of a series of scans, and names the blocks to prefetch.
#[derive(Clone, Debug)]
pub struct Lookahead<'a> {
    blocks: Rows<'a>,
    runs: &'a [Range<u32>],
    /// What is left of the current run.
    rest: &'a [u8],
}

impl<'a> Lookahead<'a> {
    /// For scans of these `runs` of rows, in this order. It prefetches their first blocks.
    pub fn new(blocks: Rows<'a>, runs: &'a [Range<u32>]) -> Self {
        runs.iter()
            .take(2 * PAGES_AHEAD)
            .for_each(|rows| blocks.prefetch_start(rows.start as usize / BLOCK_ROWS));
        let mut cursor = Self { blocks, runs, rest: &[] };
        std::iter::from_fn(|| cursor.next_block())
            .take(PREFETCH_BYTES.div_ceil(blocks.size()))
            .for_each(prefetch);
        cursor
    }

    /// For a scan of blocks that are in the cache.
    #[inline]
    pub fn none() -> Self {
        Self { blocks: Rows::new(&[], &[], LINE), runs: &[], rest: &[] }
    }

    #[inline(always)]
    fn next_block(&mut self) -> Option<&'a [u8]> {
        if self.rest.is_empty() {
            let rows = self.runs.split_off_first()?;
            // Finding a page stalls the CPU, but it can look for several at once. That takes 8% off a pilot.
            if self.runs.len().is_multiple_of(PAGES_AHEAD) {
                let far = self.runs.iter().skip(PAGES_AHEAD).take(PAGES_AHEAD);
                far.for_each(|far| self.blocks.prefetch_start(far.start as usize / BLOCK_ROWS));
            }
            let first = rows.start as usize / BLOCK_ROWS;
            self.rest = self.blocks.span(first, (rows.end as usize).div_ceil(BLOCK_ROWS) - first);
        }
        self.rest.split_off(..self.blocks.size())
    }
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
/// unpacking of the codes; four of them fill the registers. An infinite limit keeps every row, even if damage has made its
/// numbers NaN: see [`Candidates::mend`].
#[inline]
pub fn scan<const N: usize>(
    simd: Simd,
    run: &Scan<'_>,
    ahead: &mut Lookahead<'_>,
    seekers: &mut [Seeker<'_>; N],
) {
    if !run.rows.is_empty() {
        dispatch!(simd, |lanes| scan_blocks(lanes, run, ahead, seekers));
    }
}

/// The blocks whose sums wait for their rows to be appended. Those of four seekers take 8 KB.
const STRETCH_BLOCKS: usize = 32;

/// A seeker's numbers, as the first step takes them. A row is kept if
/// `bias_weight * bias + scale * (sum_weight * sum + offset)` is at most `room`.
#[derive(Clone, Copy)]
struct Terms {
    bias_weight: f32,
    sum_weight: f32,
    offset: f32,
    room: f32,
    /// The lanes that are kept whatever they hold.
    always: u16,
}

/// It works in two steps, since a loop that did both would wait for each block's mask before it could store. The first finds
/// the rows to keep, and the second appends those of the blocks that have any.
#[inline(always)]
fn scan_blocks<L: Lanes, const N: usize>(
    lanes: L,
    run: &Scan<'_>,
    ahead: &mut Lookahead<'_>,
    seekers: &mut [Seeker<'_>; N],
) {
    let code_lines = seekers[0].lut.lines.len();
    let luts = seekers.each_ref().map(|seeker| &seeker.lut.lines()[..code_lines]);
    let terms = seekers.each_ref().map(|&Seeker { lut, estimator, limit, margin, .. }| {
        let sum_weight = estimator.dot_weight * lut.unit();
        Terms {
            sum_weight,
            offset: -sum_weight * lut.middle() - margin * estimator.deviation,
            bias_weight: estimator.bias_weight,
            room: limit - estimator.base,
            always: if limit == f32::INFINITY { u16::MAX } else { 0 },
        }
    });

    let mut rest = run.blocks.as_chunks::<LINE>().0;
    let mut first_row = run.rows.start / BLOCK_ROWS as u32 * BLOCK_ROWS as u32;
    let mut in_run = u16::MAX << (run.rows.start - first_row);
    let mut sums = [[MaybeUninit::<L::Floats>::uninit(); STRETCH_BLOCKS]; N];
    for eligible in run.eligible.chunks(STRETCH_BLOCKS) {
        // For each seeker and block, the lanes that it keeps.
        let (stretch, mut marks) = (rest, [[0_u32; STRETCH_BLOCKS]; N]);
        for (block, &eligible) in (0..STRETCH_BLOCKS).zip(eligible) {
            let Some([factors, codes @ ..]) = rest.split_off(..1 + code_lines) else { break };
            if rest.is_empty() {
                in_run &= u16::MAX >> (run.rows.end.wrapping_neg() % BLOCK_ROWS as u32);
            }
            let announced = ahead.next_block().unwrap_or(factors).as_ptr();
            prefetch_line(announced);
            let wanted = eligible & std::mem::replace(&mut in_run, u16::MAX);
            if wanted == 0 {
                (1..=code_lines).for_each(|line| prefetch_line(announced.wrapping_add(line * LINE)));
                continue;
            }
            let found = lanes.sum_lookups(
                codes,
                luts,
                announced.addr().wrapping_sub(factors.as_ptr().addr()) as isize,
            );
            let (bias, scale) = lanes.load_bf16_pairs(factors);
            for seeker in 0..N {
                let (found, terms) = (lanes.to_floats(found[seeker]), &terms[seeker]);
                sums[seeker][block].write(found);
                let dots = lanes.mul_add(found, lanes.splat(terms.sum_weight), lanes.splat(terms.offset));
                let lowest = lanes.mul_add(dots, scale, lanes.mul(bias, lanes.splat(terms.bias_weight)));
                let near = (lanes.at_most(lowest, lanes.splat(terms.room)) | terms.always) & wanted;
                marks[seeker][block] = near.into();
            }
        }
        for (number, seeker) in seekers.iter_mut().enumerate() {
            let mut marked = 0;
            for (half, marks) in marks[number].as_chunks::<LANES>().0.iter().enumerate() {
                let are_some = lanes.at_most(lanes.splat(1.0), lanes.to_floats(bytemuck::cast(*marks)));
                marked |= u32::from(are_some) << (half * LANES);
            }
            if marked == 0 {
                continue;
            }
            let Estimator { base, bias_weight, deviation, .. } = seeker.estimator;
            let middle = lanes.splat(seeker.lut.middle());
            let mut kept = seeker.kept.appender(marked.count_ones() as usize * BLOCK_ROWS);
            while marked != 0 {
                let block = marked.trailing_zeros() as usize;
                marked &= marked - 1;
                let (bias, scale) = lanes.load_bf16_pairs(&stretch[block * (1 + code_lines)]);
                // SAFETY: a block is marked only after its sums have been written.
                let found = unsafe { sums[number][block].assume_init() };
                let known = lanes.mul_add(bias, lanes.splat(bias_weight), lanes.splat(base));
                let products = lanes.mul(lanes.sub(found, middle), scale);
                let estimates = lanes.mul_add(products, lanes.splat(terms[number].sum_weight), known);
                let (values, first) = (
                    [estimates, lanes.mul(scale, lanes.splat(deviation))],
                    first_row.wrapping_add((block * BLOCK_ROWS) as u32),
                );
                kept.push(lanes, marks[number][block] as u16, &values, first);
            }
        }
        first_row = first_row.wrapping_add((STRETCH_BLOCKS * BLOCK_ROWS) as u32);
    }
}

/// Replaces `out` by each gathered block's sum over its rows of `(a * bias + b * scale * dot)²`, where `[a, b]`
/// are the block's `weights`.
pub fn sum_squares(simd: Simd, lut: &Lut, blocks: &Gather<'_>, weights: &[[f32; 2]], out: &mut Vec<f32>) {
    assert_eq!(blocks.len(), weights.len());
    out.resize(weights.len(), 0.0);
    dispatch!(simd, |lanes| {
        let (middle, unit, lines) = (lanes.splat(lut.middle()), lut.unit(), lut.lines());
        blocks.prime();
        for (tile, (out, weights)) in out.chunks_mut(TILE_ROWS).zip(weights.chunks(TILE_ROWS)).enumerate() {
            let mut squares = [lanes.splat(0.0); TILE_ROWS];
            for (at, (squares, [bias_weight, dot_weight])) in squares.iter_mut().zip(weights).enumerate() {
                let Fetched { bytes, later } = blocks.fetch(tile * TILE_ROWS + at);
                let [factors, codes @ ..] = bytes.as_chunks().0 else { continue };
                prefetch_line(later);
                let [sums] = lanes.sum_lookups(
                    codes,
                    [lines],
                    later.addr().wrapping_sub(bytes.as_ptr().addr()) as isize,
                );
                let (bias, scale) = lanes.load_bf16_pairs(factors);
                let products = lanes.mul(lanes.sub(lanes.to_floats(sums), middle), scale);
                let terms = lanes.mul(bias, lanes.splat(*bias_weight));
                let terms = lanes.mul_add(products, lanes.splat(dot_weight * unit), terms);
                *squares = lanes.mul(terms, terms);
            }
            out.iter_mut().zip(lanes.sum_four(squares)).for_each(|(out, sum)| *out = sum);
        }
    });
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

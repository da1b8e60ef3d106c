//! MaxSim: the sum, over a query's vectors, of the largest dot product with any vector of a document.
//!
//! The plain version is a matrix product with a running maximum. Here that product is made on bytes, with the query's vectors
//! in the lanes, so the maxima need no shuffles. Its error has a strict bound, which leaves only a few pairs of vectors that
//! can hold a maximum. Only those are read and multiplied as floats.

use half::bf16;

use crate::Simd;
use crate::backend::{LANES, LINE, Lanes};
use crate::bytes::{largest_magnitude, quantize, reciprocal, round_to_byte, vectorize};
use crate::gather::prefetch;
use crate::panel::{TINY_NORM, norm, rounding_error};

/// A query's vectors are multiplied in groups of so many.
pub const GROUP_WIDTH: usize = LANES;
/// A number for each vector of a group.
pub type PerVector = [f32; GROUP_WIDTH];

/// Codes are prefetched so far ahead.
const AHEAD_BYTES: usize = 2048;
const STEP_BYTES: usize = size_of::<bf16>();

/// How a vector is rounded: to levels that lie evenly around zero, followed by their step as bfloat16.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rounding {
    /// 128 levels, a byte each: AVX2 would saturate on more, and NEON reads them as signed.
    Bytes,
    /// 16 levels. Of n bytes, byte j holds value j in its low nibble and value n + j in its high one.
    Nibbles,
}

impl Rounding {
    /// The bytes of a vector of `dim` values, a multiple of 16.
    #[inline(always)]
    pub fn row_bytes(self, dim: usize) -> usize {
        STEP_BYTES + if self == Self::Bytes { dim } else { dim / 2 }
    }

    /// The level that stands for zero.
    #[inline(always)]
    fn middle(self) -> f32 {
        if self == Self::Bytes { 63.5 } else { 7.5 }
    }

    /// Rounds `values` into `row`.
    pub fn write(self, simd: Simd, values: &[f32], row: &mut [u8]) {
        let (levels, step_bytes) = row.split_at_mut(row.len() - STEP_BYTES);
        vectorize(
            simd,
            #[inline(always)]
            || {
                let (middle, highest) = (self.middle(), (2.0 * self.middle()) as u8);
                let step = bf16::from_f32(largest_magnitude(values) / (middle + 0.5));
                let per_step = reciprocal(step.to_f32());
                let level = |value: &f32| round_to_byte(value * per_step + middle).min(highest);
                let (low, high) = values.split_at(levels.len());
                levels.iter_mut().zip(low).for_each(|(byte, value)| *byte = level(value));
                levels.iter_mut().zip(high).for_each(|(byte, value)| *byte |= level(value) << 4);
                step_bytes.copy_from_slice(&step.to_le_bytes());
            },
        );
    }

    /// The values that `row` stands for. Inlined, it is compiled for its caller's instructions.
    #[inline(always)]
    pub fn read(self, row: &[u8], values: &mut [f32]) {
        let (levels, step, middle) = (&row[..row.len() - STEP_BYTES], step_of(row), self.middle());
        let ((low, high), mask) = (values.split_at_mut(levels.len()), (2.0 * middle) as u8);
        low.iter_mut()
            .zip(levels)
            .for_each(|(value, byte)| *value = (f32::from(byte & mask) - middle) * step);
        high.iter_mut().zip(levels).for_each(|(value, byte)| *value = (f32::from(byte >> 4) - middle) * step);
    }
}

#[inline(always)]
fn step_of(row: &[u8]) -> f32 {
    row.last_chunk().map_or(0.0, |&bytes| f32::from_bits(u32::from(u16::from_le_bytes(bytes)) << 16))
}

/// What bounds the error of a document's codes: the largest norms among its vectors.
#[derive(Clone, Copy, Debug, Default, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct Reach {
    /// Of what the codes stand for.
    pub norm: f32,
    /// Of what they miss of the stored vector.
    pub error: f32,
}

impl Reach {
    /// That of one stored vector, whose codes stand for the `rounded` values.
    pub fn of(simd: Simd, stored: &[f32], rounded: &[f32]) -> Self {
        Self { norm: norm(simd, rounded), error: simd.squared_distance(stored, rounded).sqrt() + TINY_NORM }
    }

    /// That of the vectors of both.
    #[must_use]
    pub fn with(self, other: Self) -> Self {
        Self { norm: self.norm.max(other.norm), error: self.error.max(other.error) }
    }
}

/// One of a document's vectors, and those of a group of the query's for which it may be the best.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Contender {
    /// Its number in the document.
    pub row: u32,
    /// The group's number.
    pub group: u16,
    /// A bit for each vector of the group.
    pub lanes: u16,
}

#[derive(Clone, Copy, Debug)]
#[repr(C, align(64))]
struct Line([i8; LINE]);

/// Up to 16 vectors of a query. Missing ones are zero.
#[derive(Clone, Copy, Debug, Default)]
struct Group {
    steps: PerVector,
    /// The sums of the rounded values.
    sums: PerVector,
    norms: PerVector,
    /// The norms of what the rounding has lost.
    errors: PerVector,
    used: u16,
}

/// A query's vectors, rounded to bytes and interleaved four values at a time, and their products with one document.
#[derive(Clone, Debug)]
pub struct Matcher {
    simd: Simd,
    dim: usize,
    /// For each group, a line for each four values.
    lines: Vec<Line>,
    groups: Vec<Group>,
    /// For each group, the products with each of the document's vectors, and the largest of them.
    products: Vec<PerVector>,
    maxima: Vec<PerVector>,
    unpacked: Vec<u8>,
}

impl Matcher {
    /// The most vectors of a query.
    pub const MAX_VECTORS: usize = GROUP_WIDTH << 8;

    /// For a query's `vectors` of `dim` values, a multiple of 16.
    pub fn new(simd: Simd, vectors: &[f32], dim: usize) -> Self {
        let count = (vectors.len() / dim).div_ceil(GROUP_WIDTH);
        let (mut lines, mut groups) = (vec![Line([0; LINE]); count * dim / 4], vec![Group::default(); count]);
        let mut steps = vec![0; dim];
        for (number, vector) in vectors.chunks_exact(dim).enumerate() {
            let (group, lane) = (&mut groups[number / GROUP_WIDTH], number % GROUP_WIDTH);
            group.steps[lane] = quantize(vector, i8::MAX, &mut steps);
            group.sums[lane] = steps.iter().map(|&steps| i32::from(steps)).sum::<i32>() as f32;
            group.norms[lane] = norm(simd, vector);
            group.errors[lane] = rounding_error(simd, vector, &steps, group.steps[lane]);
            group.used |= 1 << lane;
            for (line, quad) in lines[number / GROUP_WIDTH * dim / 4..].iter_mut().zip(steps.chunks(4)) {
                line.0[4 * lane..][..4].copy_from_slice(quad);
            }
        }
        let (products, maxima) = (Vec::new(), vec![[0.0; GROUP_WIDTH]; count]);
        Self { simd, dim, lines, groups, products, maxima, unpacked: Vec::new() }
    }

    /// The number of groups.
    pub fn groups(&self) -> usize {
        self.groups.len()
    }

    /// The products of a group with each row of the last [`estimate`](Self::estimate).
    pub fn products(&self, group: usize) -> &[PerVector] {
        let rows = self.products.len() / self.groups.len();
        &self.products[group * rows..][..rows]
    }

    /// For each group, the largest of those products.
    pub fn maxima(&self) -> &[PerVector] {
        &self.maxima
    }

    /// About the MaxSim of the document whose `codes` these are. It prefetches the start of the `next` one's.
    pub fn estimate(&mut self, rounding: Rounding, codes: &[u8], next: &[u8]) -> f32 {
        let row_bytes = rounding.row_bytes(self.dim);
        self.products.resize(codes.len() / row_bytes * self.groups.len(), [0.0; GROUP_WIDTH]);
        self.maxima.fill([f32::MIN; GROUP_WIDTH]);
        prefetch(&next[..next.len().min(AHEAD_BYTES.saturating_sub(codes.len()))]);
        dispatch!(self.simd, |lanes| self.multiply(lanes, rounding, codes, next))
    }

    #[inline(always)]
    fn multiply<L: Lanes>(&mut self, lanes: L, rounding: Rounding, codes: &[u8], next: &[u8]) -> f32 {
        if L::WIDE {
            self.tiles::<L, 8>(lanes, rounding, codes, next)
        } else {
            self.tiles::<L, 4>(lanes, rounding, codes, next)
        }
        lanes.sum(self.maxima.iter().fold(
            lanes.splat(0.0),
            #[inline(always)]
            |sum, maxima| lanes.add(sum, lanes.load(maxima)),
        ))
    }

    #[inline(always)]
    fn tiles<L: Lanes, const ROWS: usize>(
        &mut self,
        lanes: L,
        rounding: Rounding,
        codes: &[u8],
        next: &[u8],
    ) {
        let (dim, row_bytes) = (self.dim, rounding.row_bytes(self.dim));
        let (count, mut unpacked) = (codes.len() / row_bytes, std::mem::take(&mut self.unpacked));
        unpacked.resize(ROWS * dim, 0);
        for first in (0..count).step_by(ROWS) {
            let ahead = first * row_bytes + AHEAD_BYTES..count.min(first + ROWS) * row_bytes + AHEAD_BYTES;
            for (bytes, start) in [(codes, 0), (next, codes.len())] {
                let [from, to] = [ahead.start, ahead.end].map(|at| at.saturating_sub(start).min(bytes.len()));
                prefetch(&bytes[from..to]);
            }
            // The last row fills the last tile.
            let (mut numbers, mut rows, mut steps) = ([0; ROWS], [codes; ROWS], [0.0; ROWS]);
            for at in 0..ROWS {
                numbers[at] = (first + at).min(count - 1);
                rows[at] = &codes[numbers[at] * row_bytes..][..row_bytes];
                steps[at] = step_of(rows[at]);
            }
            if rounding == Rounding::Nibbles {
                for (row, levels) in rows.iter_mut().zip(unpacked.chunks_exact_mut(dim)) {
                    unpack(row, levels);
                    *row = levels;
                }
            }
            let (tile, mut group) = (Tile { numbers, rows, steps, middle: rounding.middle(), count }, 0);
            while L::WIDE && group + 2 <= self.groups.len() {
                self.tile::<L, ROWS, 2>(lanes, &tile, group);
                group += 2;
            }
            for group in group..self.groups.len() {
                self.tile::<L, ROWS, 1>(lanes, &tile, group);
            }
        }
        self.unpacked = unpacked;
    }

    /// Multiplies `ROWS` rows by `WIDTH` groups, with all sums in registers.
    #[inline(always)]
    fn tile<L: Lanes, const ROWS: usize, const WIDTH: usize>(
        &mut self,
        lanes: L,
        tile: &Tile<'_, ROWS>,
        first_group: usize,
    ) {
        let depth = self.dim / 4;
        let (mut lines, mut quads) = ([&self.lines[..0]; WIDTH], [&[[0; 4]][..]; ROWS]);
        for (group, lines) in (first_group..).zip(&mut lines) {
            *lines = &self.lines[group * depth..][..depth];
        }
        for (quads, row) in quads.iter_mut().zip(tile.rows) {
            *quads = &row.as_chunks().0[..depth];
        }
        let mut sums = [[lanes.zero_ints(); ROWS]; WIDTH];
        for at in 0..depth {
            for (row, quads) in quads.iter().enumerate() {
                for (sums, lines) in sums.iter_mut().zip(lines) {
                    sums[row] = lanes.add_level_dots(sums[row], &lines[at].0, quads[at]);
                }
            }
        }
        for (number, sums) in (first_group..).zip(sums) {
            let Group { steps, sums: own_sums, .. } = &self.groups[number];
            let offsets = lanes.mul(lanes.load(own_sums), lanes.splat(tile.middle));
            let mut maxima = lanes.load(&self.maxima[number]);
            for (at, sums) in sums.into_iter().enumerate() {
                let steps = lanes.mul(lanes.load(steps), lanes.splat(tile.steps[at]));
                let products = lanes.mul(lanes.sub(lanes.to_floats(sums), offsets), steps);
                self.products[number * tile.count + tile.numbers[at]] = lanes.to_array(products);
                maxima = lanes.max(products, maxima);
            }
            self.maxima[number] = lanes.to_array(maxima);
        }
    }

    /// The most by which an estimate can be off.
    ///
    /// With â and b̂ the rounded vectors, ⟨a, b⟩ − ⟨â, b̂⟩ = ⟨a, b − b̂⟩ + ⟨a − â, b̂⟩, and each term is at most the product of
    /// two norms.
    pub fn error_bound(&self, reach: Reach) -> f32 {
        self.groups.iter().flat_map(|group| group.error_bounds(reach)).sum()
    }

    /// Appends the contenders of the document that was last [estimated](Self::estimate).
    pub fn find_contenders(&self, reach: Reach, contenders: &mut Vec<Contender>) {
        let mut end = contenders.len();
        contenders.resize(end + self.products.len(), Contender::default());
        dispatch!(self.simd, |lanes| {
            for (number, (group, maxima)) in self.groups.iter().zip(&self.maxima).enumerate() {
                let bounds = lanes.load(&group.error_bounds(reach));
                let lowest = lanes.mul_add(bounds, lanes.splat(-2.0), lanes.load(maxima));
                for (row, products) in (0..).zip(self.products(number)) {
                    let near = lanes.at_most(lowest, lanes.load(products)) & group.used;
                    contenders[end] = Contender { row, group: number as u16, lanes: near };
                    end += usize::from(near != 0);
                }
            }
        });
        contenders.truncate(end);
    }
}

impl Group {
    #[inline(always)]
    fn error_bounds(&self, reach: Reach) -> PerVector {
        let mut bounds = self.norms;
        bounds
            .iter_mut()
            .zip(self.errors)
            .for_each(|(bound, error)| *bound = *bound * reach.error + error * reach.norm);
        bounds
    }
}

/// A few of a document's `count` rows.
struct Tile<'a, const ROWS: usize> {
    numbers: [usize; ROWS],
    rows: [&'a [u8]; ROWS],
    steps: [f32; ROWS],
    middle: f32,
    count: usize,
}

#[inline(always)]
fn unpack(nibbles: &[u8], levels: &mut [u8]) {
    /// Rows are too short for the loop that the compiler would make, so pieces have fixed sizes.
    #[inline(always)]
    fn pieces<const N: usize>(nibbles: &[u8], low: &mut [u8], high: &mut [u8]) {
        let places = low.as_chunks_mut::<N>().0.iter_mut().zip(high.as_chunks_mut::<N>().0);
        for ((low, high), bytes) in places.zip(nibbles.as_chunks::<N>().0) {
            let (mut lows, mut highs) = (*bytes, *bytes);
            lows.iter_mut().for_each(|byte| *byte &= 15);
            highs.iter_mut().for_each(|byte| *byte >>= 4);
            (*low, *high) = (lows, highs);
        }
    }
    let (low, high) = levels.split_at_mut(levels.len() / 2);
    let whole = low.len() / 32 * 32;
    pieces::<32>(nibbles, low, high);
    pieces::<8>(&nibbles[whole..], &mut low[whole..], &mut high[whole..]);
}

/// The exact MaxSim of a document with these `contenders`, for a query's `vectors` of `dim` values, a multiple of 16.
///
/// `read` writes one of the document's vectors, given its number. It should be `#[inline(always)]`.
#[inline(always)]
pub fn max_sim(
    simd: Simd,
    (vectors, dim): (&[f32], usize),
    contenders: &[Contender],
    scratch: &mut Vec<f32>,
    mut read: impl FnMut(usize, &mut [f32]),
) -> f32 {
    scratch.clear();
    scratch.resize(dim, 0.0);
    scratch.resize(dim + vectors.len() / dim, f32::MIN);
    let (row, maxima) = scratch.split_at_mut(dim);
    dispatch!(simd, |lanes| {
        for &Contender { row: number, group, lanes: mut left } in contenders {
            read(number as usize, row);
            while left != 0 {
                let vector = usize::from(group) * GROUP_WIDTH + left.trailing_zeros() as usize;
                let mut sums = lanes.splat(0.0);
                for (a, b) in vectors[vector * dim..][..dim].as_chunks().0.iter().zip(row.as_chunks().0) {
                    sums = lanes.mul_add(lanes.load(a), lanes.load(b), sums);
                }
                maxima[vector] = maxima[vector].max(lanes.sum(sums));
                left &= left - 1;
            }
        }
    });
    maxima.iter().map(|&maximum| f64::from(maximum)).sum::<f64>() as f32
}

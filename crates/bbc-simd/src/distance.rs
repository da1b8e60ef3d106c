//! Float distances from one query to rows of several storage types.

use crate::Simd;
use crate::backend::{LANES, LINE, Lanes, prefetch_line};
use crate::gather::{Gather, Later, Rows, TILE_ROWS};

/// How two vectors compare. Lower is better for both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Measure {
    /// The squared Euclidean distance.
    SquaredDistance,
    /// The inner product, negated.
    NegatedDot,
}

/// The bytes that follow the codes of an [`Element::Residual`] row.
pub const RESIDUAL_TRAILER: usize = 12;

/// How a row's values are stored.
#[derive(Clone, Copy, Debug)]
pub enum Element<'a> {
    /// Floats.
    F32,
    /// Half floats.
    F16,
    /// Whole numbers from 0 to 255.
    U8,
    /// A byte b for each value, then an `f32` step, the `u32` number of one of these centres, and an
    /// `f32` excess to take off squared distances.
    /// The value is `centre + step * (b - 128)`. The dimension must be a multiple of 16.
    Residual(&'a [f32]),
}

impl Simd {
    /// The inner product of two vectors.
    ///
    /// # Panics
    /// If their lengths differ.
    pub fn dot(self, a: &[f32], b: &[f32]) -> f32 {
        assert_eq!(a.len(), b.len(), "vectors must have one length");
        dispatch!(self, |lanes| sum::<_, true>(lanes, a, b))
    }

    /// The squared Euclidean distance of two vectors.
    ///
    /// # Panics
    /// If their lengths differ.
    pub fn squared_distance(self, a: &[f32], b: &[f32]) -> f32 {
        assert_eq!(a.len(), b.len(), "vectors must have one length");
        dispatch!(self, |lanes| sum::<_, false>(lanes, a, b))
    }
}

/// The [`costs`] of a few rows that lie anywhere.
pub fn few_costs<const N: usize>(simd: Simd, measure: Measure, query: &[f32], rows: [&[f32]; N]) -> [f32; N] {
    let (rows, mut costs) = (rows.map(|row| F32Row(bytemuck::cast_slice(&row[..query.len()]))), [0.0; N]);
    dispatch!(simd, |lanes| {
        let sums = match measure {
            Measure::SquaredDistance => lane_sums::<_, _, false, N>(lanes, query, rows, None),
            Measure::NegatedDot => lane_sums::<_, _, true, N>(lanes, query, rows, None),
        };
        for (cost, sums) in costs.iter_mut().zip(sums) {
            *cost = if measure == Measure::NegatedDot { 0.0 - lanes.sum(sums) } else { lanes.sum(sums) }
                .min(f32::MAX);
        }
    });
    costs
}

/// Evaluates `$body` with `$open` bound to the function that turns a row's bytes into a `Row`.
macro_rules! with_element {
    ($element:expr, $dim:expr, $rows:expr, |$open:ident| $body:expr) => {
        match $element {
            Element::F32 => {
                let $open = F32Row;
                $body
            }
            Element::F16 => {
                let $open = F16Row;
                $body
            }
            Element::U8 => {
                let $open = U8Row;
                $body
            }
            Element::Residual(centres) => {
                assert!($dim.is_multiple_of(LANES) && $rows.row_size() == $dim + RESIDUAL_TRAILER);
                let (last, centres) = (centres.len() / $dim - 1, Rows::of_floats(centres, $dim));
                let $open = |bytes| ResidualRow::new(bytes, centres, last);
                $body
            }
        }
    };
}

/// Appends the cost of each gathered row to `out`. A row's cost does not depend on the other rows,
/// and is never NaN: a damaged row costs `f32::MAX`.
pub fn costs(
    simd: Simd,
    measure: Measure,
    query: &[f32],
    element: Element<'_>,
    rows: &Gather<'_>,
    out: &mut Vec<f32>,
) {
    let start = out.len();
    out.resize(start + rows.len(), 0.0);
    write_costs(simd, measure, query, element, rows, &mut out[start..]);
}

/// [`costs`], into a slice with a place for each row.
#[inline]
pub fn write_costs(
    simd: Simd,
    measure: Measure,
    query: &[f32],
    element: Element<'_>,
    rows: &Gather<'_>,
    out: &mut [f32],
) {
    with_element!(element, query.len(), rows, |open| match measure {
        Measure::SquaredDistance =>
            dispatch!(simd, |lanes| fill::<_, _, false>(lanes, query, rows, open, out)),
        Measure::NegatedDot => dispatch!(simd, |lanes| fill::<_, _, true>(lanes, query, rows, open, out)),
    });
}

/// Replaces `values` by the gathered rows as [`costs`] reads them, and `excess` by what it takes off each row's
/// squared distances.
pub fn widen(
    simd: Simd,
    dim: usize,
    element: Element<'_>,
    rows: &Gather<'_>,
    (values, excess): (&mut Vec<f32>, &mut Vec<f32>),
) {
    values.resize(rows.len() * dim, 0.0);
    excess.clear();
    with_element!(element, dim, rows, |open| dispatch!(simd, |lanes| {
        rows.prime();
        for (at, out) in values.chunks_exact_mut(dim).enumerate() {
            let fetched = rows.fetch(at);
            let row = open(fetched.bytes);
            excess.push(row.excess());
            for (chunk, out) in out.as_chunks_mut().0.iter_mut().enumerate() {
                row.prefetch(fetched.later, chunk);
                *out = lanes.to_array(row.load_chunk(lanes, chunk));
            }
            match out.last_chunk_mut() {
                Some(last) => *last = lanes.to_array(row.load(lanes, dim - LANES)),
                None => out.copy_from_slice(&lanes.to_array(row.load_short(lanes))[..dim]),
            }
        }
    }));
}

#[inline(always)]
fn fill<'a, L: Lanes, R: Row, const DOT: bool>(
    lanes: L,
    query: &[f32],
    rows: &Gather<'a>,
    open: impl Fn(&'a [u8]) -> R,
    out: &mut [f32],
) {
    rows.fill(
        out,
        #[inline(always)]
        |[a, b, c, d], later| {
            tile_costs::<L, R, DOT>(lanes, query, [open(a), open(b), open(c), open(d)], later)
        },
    );
}

#[inline(always)]
fn tile_costs<L: Lanes, R: Row, const DOT: bool>(
    lanes: L,
    query: &[f32],
    rows: [R; TILE_ROWS],
    later: Option<Later>,
) -> [f32; TILE_ROWS] {
    let mut costs = lanes.sum_four(lane_sums::<L, R, DOT, TILE_ROWS>(lanes, query, rows, later));
    for (cost, row) in costs.iter_mut().zip(&rows) {
        *cost = if DOT { 0.0 - *cost } else { row.mend(*cost) };
        *cost = if *cost < f32::MAX { *cost } else { f32::MAX };
    }
    costs
}

#[inline(always)]
fn sum<L: Lanes, const DOT: bool>(lanes: L, a: &[f32], b: &[f32]) -> f32 {
    lanes.sum(lane_sums::<L, _, DOT, 1>(lanes, a, [F32Row(bytemuck::cast_slice(b))], None)[0])
}

/// Each line that is read prefetches one of a `later` row. That gathers a quarter faster than bursts do.
#[inline(always)]
fn lane_sums<L: Lanes, R: Row, const DOT: bool, const N: usize>(
    lanes: L,
    query: &[f32],
    rows: [R; N],
    later: Option<Later>,
) -> [L::Floats; N] {
    let (chunks, tail) = query.as_chunks::<LANES>();
    let mut sums = [lanes.splat(0.0); N];
    #[allow(clippy::needless_range_loop, reason = "a count that fits all slices spares the loop its checks")]
    for chunk in 0..rows.iter().fold(chunks.len(), |count, row| count.min(row.chunk_count())) {
        let query = lanes.load(&chunks[chunk]);
        later.as_ref().zip(R::line_at(chunk)).inspect(|&(later, line)| later.prefetch(line));
        for (sum, row) in sums.iter_mut().zip(&rows) {
            *sum = add_term::<L, DOT>(lanes, *sum, query, row.load_chunk(lanes, chunk));
        }
    }
    if let Some(last) = query.last_chunk::<LANES>().filter(|_| !tail.is_empty()) {
        // The last 16 values overlap those already summed, so the overlap is weighted with 0.
        let weights = lanes.load(array(&TAIL_WEIGHTS, tail.len()));
        let last = lanes.mul(lanes.load(last), weights);
        later.as_ref().zip(R::line_at(chunks.len())).inspect(|&(later, line)| later.prefetch(line));
        for (sum, row) in sums.iter_mut().zip(&rows) {
            let values = lanes.mul(row.load(lanes, query.len() - LANES), weights);
            *sum = add_term::<L, DOT>(lanes, *sum, last, values);
        }
    } else if !tail.is_empty() {
        let short = lanes.load(&padded(tail));
        for (sum, row) in sums.iter_mut().zip(&rows) {
            *sum = add_term::<L, DOT>(lanes, *sum, short, row.load_short(lanes));
        }
    }
    sums
}

#[inline(always)]
fn add_term<L: Lanes, const DOT: bool>(lanes: L, sum: L::Floats, a: L::Floats, b: L::Floats) -> L::Floats {
    if DOT {
        lanes.mul_add(a, b, sum)
    } else {
        let difference = lanes.sub(a, b);
        lanes.mul_add(difference, difference, sum)
    }
}

const TAIL_WEIGHTS: [f32; 2 * LANES] = {
    let mut weights = [1.0; 2 * LANES];
    *weights.first_chunk_mut().unwrap() = [0.0; LANES];
    weights
};

#[inline(always)]
fn array<T, const N: usize>(values: &[T], start: usize) -> &[T; N] {
    values[start..start + N].try_into().expect("the range has N values")
}

/// `values`, which are at most `N`, followed by zeros.
#[inline(always)]
pub(crate) fn padded<T: Copy + Default, const N: usize>(values: &[T]) -> [T; N] {
    let mut all = [T::default(); N];
    all[..values.len()].copy_from_slice(values);
    all
}

trait Row: Copy {
    /// The bytes of a value.
    const VALUE_BYTES: usize;

    /// What `mend` takes off.
    #[inline(always)]
    fn excess(&self) -> f32 {
        0.0
    }

    /// The line of a row that this chunk begins, if it begins one.
    #[inline(always)]
    fn line_at(chunk: usize) -> Option<usize> {
        let start = chunk * LANES * Self::VALUE_BYTES;
        start.is_multiple_of(LINE).then_some(start / LINE)
    }

    /// Prefetches the part of a later row that lies where this row has its `chunk`.
    #[inline(always)]
    fn prefetch(&self, later: *const u8, chunk: usize) {
        Self::line_at(chunk).inspect(|line| prefetch_line(later.wrapping_add(line * LINE)));
    }

    fn chunk_count(&self) -> usize;
    /// The 16 values from `16 * chunk` on.
    fn load_chunk<L: Lanes>(&self, lanes: L, chunk: usize) -> L::Floats;

    /// The squared distance to the row that the stored values stand for.
    #[inline(always)]
    fn mend(&self, squared_distance: f32) -> f32 {
        squared_distance
    }

    /// The 16 values from `start` on.
    fn load<L: Lanes>(&self, lanes: L, start: usize) -> L::Floats;
    /// A whole row of fewer than 16 values, followed by zeros.
    fn load_short<L: Lanes>(&self, lanes: L) -> L::Floats;
}

macro_rules! plain_row {
    ($name:ident, $bytes:literal, $load:ident) => {
        #[derive(Clone, Copy)]
        struct $name<'a>(&'a [u8]);

        impl Row for $name<'_> {
            const VALUE_BYTES: usize = $bytes;

            #[inline(always)]
            fn chunk_count(&self) -> usize {
                self.0.as_chunks::<{ LANES * $bytes }>().0.len()
            }

            #[inline(always)]
            fn load_chunk<L: Lanes>(&self, lanes: L, chunk: usize) -> L::Floats {
                lanes.$load(&self.0.as_chunks().0[chunk])
            }

            #[inline(always)]
            fn load<L: Lanes>(&self, lanes: L, start: usize) -> L::Floats {
                lanes.$load(array(self.0, start * $bytes))
            }

            #[inline(always)]
            fn load_short<L: Lanes>(&self, lanes: L) -> L::Floats {
                lanes.$load(&padded(self.0))
            }
        }
    };
}

plain_row!(F32Row, 4, load_bits);
plain_row!(F16Row, 2, load_f16);
plain_row!(U8Row, 1, load_u8);

#[derive(Clone, Copy)]
struct ResidualRow<'a> {
    codes: U8Row<'a>,
    centre: F32Row<'a>,
    step: f32,
    excess: f32,
}

impl<'a> ResidualRow<'a> {
    #[inline(always)]
    fn new(bytes: &'a [u8], centres: Rows<'a>, last_centre: usize) -> Self {
        let (codes, trailer) = bytes.split_last_chunk::<RESIDUAL_TRAILER>().expect("checked by the caller");
        let [step, centre, excess]: [u32; 3] = bytemuck::cast(*trailer);
        let centre = centres.get((centre as usize).min(last_centre));
        Self {
            codes: U8Row(codes),
            centre: F32Row(centre),
            step: f32::from_bits(step),
            excess: f32::from_bits(excess),
        }
    }
}

impl Row for ResidualRow<'_> {
    const VALUE_BYTES: usize = 1;

    #[inline(always)]
    fn excess(&self) -> f32 {
        self.excess
    }

    #[inline(always)]
    fn chunk_count(&self) -> usize {
        self.codes.chunk_count().min(self.centre.chunk_count())
    }

    #[inline(always)]
    fn load_chunk<L: Lanes>(&self, lanes: L, chunk: usize) -> L::Floats {
        let steps = lanes.sub(self.codes.load_chunk(lanes, chunk), lanes.splat(128.0));
        lanes.mul_add(steps, lanes.splat(self.step), self.centre.load_chunk(lanes, chunk))
    }

    #[inline(always)]
    fn mend(&self, squared_distance: f32) -> f32 {
        (squared_distance - self.excess).max(0.0)
    }

    #[inline(always)]
    fn load<L: Lanes>(&self, lanes: L, start: usize) -> L::Floats {
        self.load_chunk(lanes, start / LANES)
    }

    fn load_short<L: Lanes>(&self, _: L) -> L::Floats {
        unreachable!("the dimension is a multiple of 16")
    }
}

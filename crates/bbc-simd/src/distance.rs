//! Float distances from one query to rows of several storage types.

use crate::Simd;
use crate::backend::{LANES, Lanes};
use crate::gather::{Gather, Rows};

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
        dispatch!(self, |lanes| sums::<_, _, true, 1>(lanes, a, [F32Row(bytemuck::cast_slice(b))])[0])
    }

    /// The squared Euclidean distance of two vectors.
    ///
    /// # Panics
    /// If their lengths differ.
    pub fn squared_distance(self, a: &[f32], b: &[f32]) -> f32 {
        assert_eq!(a.len(), b.len(), "vectors must have one length");
        dispatch!(self, |lanes| sums::<_, _, false, 1>(lanes, a, [F32Row(bytemuck::cast_slice(b))])[0])
    }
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
    let out = &mut out[start..];
    macro_rules! run {
        ($open:expr) => {
            match measure {
                Measure::SquaredDistance => {
                    dispatch!(simd, |lanes| fill::<_, _, false>(lanes, query, rows, $open, out))
                }
                Measure::NegatedDot => {
                    dispatch!(simd, |lanes| fill::<_, _, true>(lanes, query, rows, $open, out))
                }
            }
        };
    }
    match element {
        Element::F32 => run!(F32Row),
        Element::F16 => run!(F16Row),
        Element::U8 => run!(U8Row),
        Element::Residual(centres) => {
            assert!(query.len().is_multiple_of(LANES) && rows.row_size() == query.len() + RESIDUAL_TRAILER);
            let (last, centres) = (centres.len() / query.len() - 1, Rows::of_floats(centres, query.len()));
            run!(|bytes| ResidualRow::new(bytes, centres, last));
        }
    }
}

#[inline(always)]
fn fill<'a, L: Lanes, R: Row, const DOT: bool>(
    lanes: L,
    query: &[f32],
    rows: &Gather<'a>,
    open: impl Fn(&'a [u8]) -> R,
    out: &mut [f32],
) {
    let cost = |sum: f32| if DOT { 0.0 - sum } else { sum }.min(f32::MAX);
    rows.prime();
    // Four rows at a time share the query's loads and hide the latency of each other's sums.
    let (fours, rest) = out.as_chunks_mut::<4>();
    let mut at = 0;
    for four in fours {
        let bytes = [rows.fetch(at), rows.fetch(at + 1), rows.fetch(at + 2), rows.fetch(at + 3)];
        let opened = [open(bytes[0]), open(bytes[1]), open(bytes[2]), open(bytes[3])];
        let [a, b, c, d] = sums::<L, R, DOT, 4>(lanes, query, opened);
        *four = [cost(a), cost(b), cost(c), cost(d)];
        at += 4;
    }
    for one in rest {
        *one = cost(sums::<L, R, DOT, 1>(lanes, query, [open(rows.fetch(at))])[0]);
        at += 1;
    }
}

#[inline(always)]
fn sums<L: Lanes, R: Row, const DOT: bool, const N: usize>(
    lanes: L,
    query: &[f32],
    rows: [R; N],
) -> [f32; N] {
    let (chunks, tail) = query.as_chunks::<LANES>();
    let mut sums = [lanes.splat(0.0); N];
    for (chunk, values) in chunks.iter().enumerate() {
        let query = lanes.load(values);
        for (sum, row) in sums.iter_mut().zip(&rows) {
            *sum = add_term::<L, DOT>(lanes, *sum, query, row.load(lanes, chunk * LANES));
        }
    }
    if let Some(last) = query.last_chunk::<LANES>().filter(|_| !tail.is_empty()) {
        // The last 16 values overlap those already summed, so the overlap is weighted with 0.
        let weights = lanes.load(array(&TAIL_WEIGHTS, tail.len()));
        let last = lanes.mul(lanes.load(last), weights);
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
    let mut totals = [0.0; N];
    for ((total, sum), row) in totals.iter_mut().zip(sums).zip(&rows) {
        *total = if DOT { lanes.sum(sum) } else { row.mend(lanes.sum(sum)) };
    }
    totals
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

trait Row {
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
        struct $name<'a>(&'a [u8]);

        impl Row for $name<'_> {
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
    #[inline(always)]
    fn mend(&self, squared_distance: f32) -> f32 {
        (squared_distance - self.excess).max(0.0)
    }

    #[inline(always)]
    fn load<L: Lanes>(&self, lanes: L, start: usize) -> L::Floats {
        let steps = lanes.sub(self.codes.load(lanes, start), lanes.splat(128.0));
        lanes.mul_add(steps, lanes.splat(self.step), self.centre.load(lanes, start))
    }

    fn load_short<L: Lanes>(&self, _: L) -> L::Floats {
        unreachable!("the dimension is a multiple of 16")
    }
}

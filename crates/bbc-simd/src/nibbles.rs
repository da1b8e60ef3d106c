//! Dot products of a byte query with scattered rows of 4-bit values.

use crate::Simd;
use crate::backend::{LANES, LINE, Lanes};
use crate::bytes::reciprocal;
use crate::distance::Measure;
use crate::gather::{Gather, TILE_ROWS};

/// Rows of nibbles take a multiple of this many bytes: half a line.
pub const NIBBLE_CHUNK: usize = LINE / 2;

/// A query less a multiple of a centre, weighted and rounded to bytes for [`nibble_dots`], with memory that is reused.
#[derive(Clone, Debug, Default)]
pub struct ByteQuery {
    values: Vec<[f32; LANES]>,
    /// The rounded values, followed by zeros.
    pub bytes: Vec<i8>,
    /// The value that 1 stands for.
    pub step: f32,
    /// The sum of the values.
    pub sum: f32,
}

impl ByteQuery {
    /// Becomes `weights * (query - centre_weight * centre)`, for rows of so many bytes. The vectors have a multiple of 16
    /// values. Returns the cost of the centre, which takes little more.
    #[inline]
    pub fn set(
        &mut self,
        simd: Simd,
        (measure, query): (Measure, &[f32]),
        (centre_weight, centre): (f32, &[f32]),
        (weights, row_bytes): (&[f32], usize),
    ) -> f32 {
        let [query, centre, weights] = [query, centre, weights].map(|values| values.as_chunks::<LANES>().0);
        self.values.resize(query.len(), [0.0; LANES]);
        self.bytes.resize(2 * row_bytes, 0);
        dispatch!(simd, |lanes| {
            let [mut costs, mut sums, mut lows, mut highs] = [lanes.splat(0.0); 4];
            for (((out, query), centre), weights) in
                self.values.iter_mut().zip(query).zip(centre).zip(weights)
            {
                let (query, centre) = (lanes.load(query), lanes.load(centre));
                let shifted = lanes.mul_add(centre, lanes.splat(-centre_weight), query);
                costs = match measure {
                    Measure::SquaredDistance => lanes.mul_add(shifted, shifted, costs),
                    Measure::NegatedDot => lanes.mul_add(query, centre, costs),
                };
                let values = lanes.mul(shifted, lanes.load(weights));
                (sums, lows, highs) =
                    (lanes.add(sums, values), lanes.min(values, lows), lanes.max(values, highs));
                *out = lanes.to_array(values);
            }
            self.step = lanes.smallest(lanes.min(lows, lanes.sub(lanes.splat(0.0), highs))) / -127.0;
            let per_step = lanes.splat(reciprocal(self.step));
            for (bytes, values) in self.bytes.as_chunks_mut().0.iter_mut().zip(&self.values) {
                *bytes = lanes.round_to_bytes(lanes.mul(lanes.load(values), per_step));
            }
            let [cost, sum, ..] = lanes.sum_four([costs, sums, sums, sums]);
            self.sum = sum;
            if measure == Measure::NegatedDot { -cost } else { cost }
        })
    }
}

/// Replaces `out` by the dot product of `query` with each gathered row. In a row of n bytes, byte j holds value
/// j in its low nibble and value n + j in its high one; `query` has 2n values.
pub fn nibble_dots(simd: Simd, query: &[i8], rows: &Gather<'_>, out: &mut Vec<f32>) {
    assert!(query.len() == 2 * rows.row_size() && rows.row_size().is_multiple_of(NIBBLE_CHUNK));
    let (low, high) = query.split_at(rows.row_size());
    let ((low, low_rest), (high, high_rest)) = (low.as_chunks::<LINE>(), high.as_chunks::<LINE>());
    out.resize(rows.len(), 0.0);
    let tails = last_half_line(low_rest).zip(last_half_line(high_rest));
    match (low, high, &tails) {
        // Up to 128 dimensions, the query stays in registers.
        (&[low], &[high], None) => dispatch!(simd, |lanes| fill(lanes, (&[low], &[high], &None), rows, out)),
        query => dispatch!(simd, |lanes| fill(lanes, query, rows, out)),
    }
}

type Line = [i8; LINE];

/// The query is given by its whole lines for the low and the high nibbles, and by their padded last halves.
#[inline(always)]
fn fill<L: Lanes>(
    lanes: L,
    (low, high, tails): (&[Line], &[Line], &Option<(Line, Line)>),
    rows: &Gather<'_>,
    out: &mut [f32],
) {
    let high = &high[..low.len()];
    rows.fill(
        out,
        #[inline(always)]
        |tile, later| {
            let mut sums = [lanes.zero_ints(); TILE_ROWS];
            let lines = tile.map(|row| &row.as_chunks::<LINE>().0[..low.len()]);
            for line in 0..low.len() {
                later.as_ref().inspect(|later| later.prefetch(line));
                for (row, sum) in sums.iter_mut().enumerate() {
                    *sum = lanes.add_nibble_dots(*sum, &lines[row][line], &low[line], &high[line]);
                }
            }
            if let Some((low, high)) = tails {
                later.as_ref().inspect(|later| later.prefetch(lines[0].len()));
                for (row, sum) in sums.iter_mut().enumerate() {
                    let half = last_half_line(tile[row]).unwrap_or([0; LINE]);
                    *sum = lanes.add_nibble_dots(*sum, &half, low, high);
                }
            }
            lanes.sum_four_ints(sums)
        },
    );
}

/// The last 32 values, followed by zeros.
#[inline(always)]
fn last_half_line<T: bytemuck::Pod>(values: &[T]) -> Option<[T; LINE]> {
    Some(bytemuck::cast([*values.last_chunk::<NIBBLE_CHUNK>()?, [T::zeroed(); NIBBLE_CHUNK]]))
}

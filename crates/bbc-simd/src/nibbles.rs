//! Dot products of a byte query with scattered rows of 4-bit values.

use crate::Simd;
use crate::backend::{LINE, Lanes};
use crate::gather::{Gather, TILE_ROWS, prefetch_line, write_tile};

/// Rows of nibbles take a multiple of this many bytes: half a line.
pub const NIBBLE_CHUNK: usize = LINE / 2;

/// Replaces `out` by the dot product of `query` with each gathered row. In a row of n bytes, byte j holds value
/// j in its low nibble and value n + j in its high one; `query` has 2n values.
pub fn nibble_dots(simd: Simd, query: &[i8], rows: &Gather<'_>, out: &mut Vec<f32>) {
    assert!(query.len() == 2 * rows.row_size() && rows.row_size().is_multiple_of(NIBBLE_CHUNK));
    let (low, high) = query.split_at(rows.row_size());
    let ((low, low_rest), (high, high_rest)) = (low.as_chunks::<LINE>(), high.as_chunks::<LINE>());
    out.resize(rows.len(), 0.0);
    dispatch!(simd, |lanes| {
        rows.prime();
        for (number, out) in out.chunks_mut(TILE_ROWS).enumerate() {
            let (tile, mut sums) = (rows.fetch_tile(number * TILE_ROWS), [lanes.zero_ints(); TILE_ROWS]);
            for (line, (low, high)) in low.iter().zip(high).enumerate() {
                for (sum, row) in sums.iter_mut().zip(&tile) {
                    prefetch_line(row.later.wrapping_add(line * LINE));
                    *sum = lanes.add_nibble_dots(*sum, &row.bytes.as_chunks().0[line], low, high);
                }
            }
            if let (Some(low), Some(high)) = (last_half_line(low_rest), last_half_line(high_rest)) {
                for (sum, row) in sums.iter_mut().zip(&tile) {
                    prefetch_line(row.later.wrapping_add(row.bytes.len() - NIBBLE_CHUNK));
                    *sum = lanes.add_nibble_dots(
                        *sum,
                        &last_half_line(row.bytes).unwrap_or([0; LINE]),
                        &low,
                        &high,
                    );
                }
            }
            let [a, b, c, d] = sums;
            write_tile(
                lanes.sum_four([
                    lanes.to_floats(a),
                    lanes.to_floats(b),
                    lanes.to_floats(c),
                    lanes.to_floats(d),
                ]),
                out,
            );
        }
    });
}

/// The last 32 values, followed by zeros.
#[inline(always)]
fn last_half_line<T: bytemuck::Pod>(values: &[T]) -> Option<[T; LINE]> {
    Some(bytemuck::cast([*values.last_chunk::<NIBBLE_CHUNK>()?, [T::zeroed(); NIBBLE_CHUNK]]))
}

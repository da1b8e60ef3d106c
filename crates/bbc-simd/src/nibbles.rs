//! Dot products of a byte query with scattered rows of 4-bit values.

use crate::Simd;
use crate::backend::Lanes;
use crate::gather::Gather;

/// Rows of nibbles take a multiple of this many bytes.
pub const NIBBLE_CHUNK: usize = 32;

/// Replaces `out` by the dot product of `query` with each gathered row. In a row of n bytes, byte j holds value
/// j in its low nibble and value n + j in its high one; `query` has 2n values.
pub fn nibble_dots(simd: Simd, query: &[i8], rows: &Gather<'_>, out: &mut Vec<i32>) {
    assert!(query.len() == 2 * rows.row_size() && rows.row_size().is_multiple_of(NIBBLE_CHUNK));
    let (low, high) = query.as_chunks::<NIBBLE_CHUNK>().0.split_at(rows.row_size() / NIBBLE_CHUNK);
    out.resize(rows.len(), 0);
    dispatch!(simd, |lanes| {
        rows.prime();
        for (at, dot) in out.iter_mut().enumerate() {
            *dot = lanes.nibble_dot(rows.fetch(at).as_chunks().0, low, high);
        }
    });
}

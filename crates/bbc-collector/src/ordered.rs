//! Scores as integers that compare alike, only faster.

use bbc_simd::Simd;
use bbc_simd::internal::vectorize;

/// An integer that orders as `score` does. Both zeros give the same one.
#[inline]
pub fn ordered(score: f32) -> u32 {
    let bits = (score + 0.0).to_bits();
    bits ^ ((bits.cast_signed() >> 31).cast_unsigned() | 1 << 31)
}

/// The score that [`ordered`] turns into `key`.
#[inline]
pub fn from_ordered(key: u32) -> f32 {
    f32::from_bits(key ^ ((!key.cast_signed() >> 31).cast_unsigned() | 1 << 31))
}

/// The smallest finite score, and how many of `cells` equal steps up to the largest fit into one unit;
/// 0 where the scores span no usable range.
pub(crate) fn finite_range(scores: &[f32], cells: f32) -> (f32, f32) {
    let finite = ordered(f32::MIN)..=ordered(f32::MAX);
    let widen = |(least, most): (u32, u32), key: u32| {
        (
            least.min(if key >= *finite.start() { key } else { u32::MAX }),
            most.max(if key <= *finite.end() { key } else { 0 }),
        )
    };
    let (least, most) = vectorize(
        Simd::default(),
        #[inline(always)]
        || scores.iter().map(|&score| ordered(score)).fold((*finite.end(), *finite.start()), widen),
    );
    let least = from_ordered(least);
    let per_unit = cells / (from_ordered(most) - least);
    if per_unit.is_normal() && per_unit > 0.0 { (least, per_unit) } else { (0.0, 0.0) }
}

//! Scores as integers that compare alike, only faster.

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
    let (mut least, mut most) = ([f32::INFINITY; 16], [f32::NEG_INFINITY; 16]);
    for chunk in scores.chunks(16) {
        for ((least, most), &score) in least.iter_mut().zip(&mut most).zip(chunk) {
            *least = if score < *least && score > f32::NEG_INFINITY { score } else { *least };
            *most = if score > *most && score < f32::INFINITY { score } else { *most };
        }
    }
    let least = least.into_iter().fold(f32::INFINITY, f32::min);
    let per_unit = cells / (most.into_iter().fold(f32::NEG_INFINITY, f32::max) - least);
    if per_unit.is_normal() && per_unit > 0.0 { (least, per_unit) } else { (0.0, 0.0) }
}

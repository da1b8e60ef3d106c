//! An order in which vectors that are near each other come together.

use bbc_simd::Simd;
use bbc_simd::internal::{PANEL_WIDTH, vectorize};

/// Runs of so many are not split further.
pub(crate) const LEAF: usize = 8;
/// The rounds of 2-means in a split.
const SPLIT_ROUNDS: usize = 4;
/// All rounds but the last look at no more than about so many vectors.
const MAX_SAMPLED: usize = 256;

/// The numbers of `vectors` in an order in which each run of 8, of 64, and of several times 64 is close together.
pub fn order_by_locality(vectors: &[&[f32]]) -> Vec<u32> {
    let mut keyed: Vec<_> = (0..vectors.len() as u32).map(|number| (0.0, number)).collect();
    split(Simd::default(), vectors, &mut keyed);
    keyed.into_iter().map(|(_, number)| number).collect()
}

/// Halves `members` across the line between the halves' means, and then each half.
fn split(simd: Simd, vectors: &[&[f32]], members: &mut [(f32, u32)]) {
    if members.len() <= LEAF {
        return;
    }
    let unit = if members.len() > PANEL_WIDTH { PANEL_WIDTH } else { LEAF };
    let (middle, stride) = (members.len().div_ceil(unit) / 2 * unit, members.len().div_ceil(MAX_SAMPLED));
    let mut sample: Vec<_> = members.iter().step_by(stride).copied().collect();
    let (sample_middle, mut axis) = (middle / stride, vec![0.0; vectors[0].len()]);
    let divide = |members: &mut [(f32, u32)], middle, axis: &[f32]| {
        members.iter_mut().for_each(|(key, number)| *key = simd.dot(axis, vectors[*number as usize]));
        members.select_nth_unstable_by(middle, |a, b| a.0.total_cmp(&b.0));
    };
    for round in 0..SPLIT_ROUNDS {
        if round > 0 {
            divide(&mut sample, sample_middle, &axis);
        }
        axis.fill(0.0);
        let weights = [-1.0 / sample_middle as f32, 1.0 / (sample.len() - sample_middle) as f32];
        vectorize(
            simd,
            #[inline(always)]
            || {
                for (at, &(_, number)) in sample.iter().enumerate() {
                    let weight = weights[usize::from(at >= sample_middle)];
                    axis.iter_mut()
                        .zip(vectors[number as usize])
                        .for_each(|(axis, value)| *axis += weight * value);
                }
            },
        );
    }
    divide(members, middle, &axis);
    let (before, after) = members.split_at_mut(middle);
    split(simd, vectors, before);
    split(simd, vectors, after);
}

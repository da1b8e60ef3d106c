//! One round of a fast random rotation: sign flips, then a Hadamard transform that works for any multiple of 16.

use std::f32::consts::FRAC_1_SQRT_2;

use crate::Simd;
use crate::backend::{LANES, Lanes};

/// The transform works on multiples of this many values.
pub const HADAMARD_WIDTH: usize = LANES;

/// Whether to apply a rotation or to undo it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// Apply it.
    Forward,
    /// Undo it.
    Inverse,
}

/// The orthonormal 16 × 16 Hadamard matrix.
static MATRIX: [[f32; LANES]; LANES] = {
    let mut matrix = [[0.25; LANES]; LANES];
    let mut at = 0;
    while at < LANES * LANES {
        if ((at / LANES) & (at % LANES)).count_ones() % 2 == 1 {
            matrix[at / LANES][at % LANES] = -0.25;
        }
        at += 1;
    }
    matrix
};

/// Multiplies `values` by `signs`, transforms each group of 16, and mixes the groups by butterflies.
///
/// Groups are numbered from group `first` on, wrapping around. Where their count is no power of two, the last
/// ones miss some butterflies, so successive rounds should start at different groups.
pub fn hadamard_round(simd: Simd, values: &mut [f32], signs: &[f32], first: usize, direction: Direction) {
    assert!(values.len().is_multiple_of(LANES) && values.len() == signs.len());
    let (groups, signs) = (values.as_chunks_mut::<LANES>().0, signs.as_chunks::<LANES>().0);
    let stages = groups.len().next_power_of_two().ilog2();
    dispatch!(simd, |lanes| match direction {
        Direction::Forward => {
            flip(lanes, groups, signs);
            transform_groups(lanes, groups);
            for stage in 0..stages {
                butterflies(lanes, groups, first, 1 << stage);
            }
        }
        Direction::Inverse => {
            for stage in (0..stages).rev() {
                butterflies(lanes, groups, first, 1 << stage);
            }
            transform_groups(lanes, groups);
            flip(lanes, groups, signs);
        }
    });
}

#[inline(always)]
fn flip<L: Lanes>(lanes: L, groups: &mut [[f32; LANES]], signs: &[[f32; LANES]]) {
    for (group, signs) in groups.iter_mut().zip(signs) {
        *group = lanes.to_array(lanes.mul(lanes.load(group), lanes.load(signs)));
    }
}

#[inline(always)]
fn transform_groups<L: Lanes>(lanes: L, groups: &mut [[f32; LANES]]) {
    for group in groups {
        let mut sums = [lanes.splat(0.0); 2];
        for (at, column) in MATRIX.iter().enumerate() {
            sums[at % 2] = lanes.mul_add(lanes.load(column), lanes.splat(group[at]), sums[at % 2]);
        }
        *group = lanes.to_array(lanes.add(sums[0], sums[1]));
    }
}

#[inline(always)]
fn butterflies<L: Lanes>(lanes: L, groups: &mut [[f32; LANES]], first: usize, gap: usize) {
    let (count, norm) = (groups.len(), lanes.splat(FRAC_1_SQRT_2));
    // Below `count` the difference wraps around, and is the larger.
    let place = |number: usize| (number + first).min((number + first).wrapping_sub(count));
    let mut number = 0;
    while number + gap < count {
        let (left, right) = (place(number), place(number + gap));
        let (a, b) = (lanes.load(&groups[left]), lanes.load(&groups[right]));
        groups[left] = lanes.to_array(lanes.mul(lanes.add(a, b), norm));
        groups[right] = lanes.to_array(lanes.mul(lanes.sub(a, b), norm));
        // The next number without the bit of the gap.
        number = ((number | gap) + 1) & !gap;
    }
}

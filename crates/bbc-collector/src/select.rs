//! The k-th smallest score, in little more than one SIMD pass.
//!
//! After Floyd and Rivest: a sample brackets the answer, one pass keeps the few scores inside the bracket,
//! and the search goes on among those.

use std::ops::ControlFlow;

use bbc_simd::Simd;
use bbc_simd::internal::keep_between;

use crate::ordered::{from_ordered, ordered};

/// So few scores are quicker to select from directly.
const DIRECT: usize = 256;

/// The `k`-th smallest of `scores`, counting from 1; `None` if there is none. With a NaN among them, the
/// result may be any of the scores.
pub fn kth_smallest(scores: &[f32], k: usize) -> Option<f32> {
    Selector::default().kth_smallest(scores, k)
}

/// [`kth_smallest`] with memory that is reused.
#[derive(Clone, Debug, Default)]
pub struct Selector {
    simd: Simd,
    keys: Vec<u32>,
    bracketed: Vec<f32>,
    spare: Vec<f32>,
}

impl Selector {
    /// See [`kth_smallest`].
    pub fn kth_smallest(&mut self, scores: &[f32], k: usize) -> Option<f32> {
        self.kth_of_parts([scores].into_iter(), k)
    }

    /// The same for scores that lie in several parts.
    pub fn kth_of_parts<'a>(
        &mut self,
        parts: impl Iterator<Item = &'a [f32]> + Clone,
        k: usize,
    ) -> Option<f32> {
        let rank = k.checked_sub(1).filter(|&rank| rank < parts.clone().map(<[f32]>::len).sum())?;
        let mut step = narrow(self.simd, parts, rank, &mut self.keys, &mut self.bracketed);
        loop {
            match step {
                ControlFlow::Break(score) => return Some(score),
                ControlFlow::Continue(rank) => {
                    std::mem::swap(&mut self.bracketed, &mut self.spare);
                    step = narrow(
                        self.simd,
                        [&self.spare[..]].into_iter(),
                        rank,
                        &mut self.keys,
                        &mut self.bracketed,
                    );
                }
            }
        }
    }

    /// The memory held.
    pub fn capacity_bytes(&self) -> usize {
        4 * (self.keys.capacity() + self.bracketed.capacity() + self.spare.capacity())
    }
}

/// Finds the score of this rank, or else replaces `bracketed` by fewer scores, and gives its rank among those.
fn narrow<'a>(
    simd: Simd,
    parts: impl Iterator<Item = &'a [f32]> + Clone,
    rank: usize,
    keys: &mut Vec<u32>,
    bracketed: &mut Vec<f32>,
) -> ControlFlow<f32, usize> {
    let len: usize = parts.clone().map(<[f32]>::len).sum();
    if len > DIRECT {
        let stride = (len / (2 * len.isqrt()).max(64)) | 1;
        keys.clear();
        parts.clone().for_each(|part| keys.extend(part.iter().step_by(stride).map(|&score| ordered(score))));
        let (low, high) = bracket(keys, rank as f64 / len as f64);
        bracketed.clear();
        let below = parts.clone().map(|part| keep_between(simd, part, low, high, bracketed)).sum();
        let caught = (below..below + bracketed.len()).contains(&rank);
        if caught && low == high {
            return ControlFlow::Break(low);
        }
        if caught && bracketed.len() <= len / 4 * 3 {
            return ControlFlow::Continue(rank - below);
        }
    }
    keys.clear();
    parts.for_each(|part| keys.extend(part.iter().map(|&score| ordered(score))));
    ControlFlow::Break(from_ordered(*keys.select_nth_unstable(rank).1))
}

/// Two scores that very likely enclose the one that has this share of all below it.
fn bracket(sample: &mut [u32], share: f64) -> (f32, f32) {
    let size = sample.len() as f64;
    let margin = 3.0 * (size * share * (1.0 - share)).sqrt() + 2.0;
    let mut at_rank = |rank: f64| match rank {
        ..0.0 => f32::NEG_INFINITY,
        _ if rank >= size => f32::INFINITY,
        _ => from_ordered(*sample.select_nth_unstable(rank as usize).1),
    };
    (at_rank(size * share - margin), at_rank(size * share + margin))
}

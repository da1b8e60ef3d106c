//! The k-th smallest score, in little more than one SIMD pass.
//!
//! After Floyd and Rivest: a sample brackets the answer, one pass keeps the few scores inside the bracket,
//! and the search goes on among those.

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
        let mut rank = k.checked_sub(1).filter(|&rank| rank < scores.len())?;
        let mut narrowed = false;
        loop {
            let scores = if narrowed { &self.bracketed[..] } else { scores };
            if scores.len() > DIRECT {
                let (low, high) = bracket(scores, rank, &mut self.keys);
                self.spare.clear();
                let below = keep_between(self.simd, scores, low, high, &mut self.spare);
                let caught = (below..below + self.spare.len()).contains(&rank);
                if caught && low == high {
                    return Some(low);
                }
                if caught && self.spare.len() <= scores.len() / 4 * 3 {
                    (rank, narrowed) = (rank - below, true);
                    std::mem::swap(&mut self.bracketed, &mut self.spare);
                    continue;
                }
            }
            self.keys.clear();
            self.keys.extend(scores.iter().map(|&score| ordered(score)));
            return Some(from_ordered(*self.keys.select_nth_unstable(rank).1));
        }
    }

    /// The memory held.
    pub fn capacity_bytes(&self) -> usize {
        4 * (self.keys.capacity() + self.bracketed.capacity() + self.spare.capacity())
    }
}

/// Two scores that very likely enclose the one of this rank.
fn bracket(scores: &[f32], rank: usize, sample: &mut Vec<u32>) -> (f32, f32) {
    sample.clear();
    let stride = (scores.len() / (2 * scores.len().isqrt()).max(64)) | 1;
    sample.extend(scores.iter().step_by(stride).map(|&score| ordered(score)));
    let (size, share) = (sample.len() as f64, rank as f64 / scores.len() as f64);
    let margin = 3.0 * (size * share * (1.0 - share)).sqrt() + 2.0;
    let mut at_rank = |rank: f64| match rank {
        ..0.0 => f32::NEG_INFINITY,
        _ if rank >= size => f32::INFINITY,
        _ => from_ordered(*sample.select_nth_unstable(rank as usize).1),
    };
    (at_rank(size * share - margin), at_rank(size * share + margin))
}

//! The top k of a slice, in order.

use crate::collector::{Collector, Entry};
use crate::select::kth_smallest;
use crate::sort::Sorter;

/// Which scores are the best.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// The smallest, as for distances.
    Smallest,
    /// The largest, as for similarities.
    Largest,
}

/// The best scores of a slice, best first; equal scores are ordered by position.
#[derive(Clone, Debug, PartialEq)]
pub struct TopK {
    scores: Vec<f32>,
    positions: Vec<usize>,
}

impl TopK {
    /// The scores.
    pub fn scores(&self) -> &[f32] {
        &self.scores
    }

    /// Where each score stands in the slice.
    pub fn positions(&self) -> &[usize] {
        &self.positions
    }

    /// The scores and their positions, without a copy.
    pub fn into_parts(self) -> (Vec<f32>, Vec<usize>) {
        (self.scores, self.positions)
    }
}

/// A score is NaN, which has no rank.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the score at position {position} is NaN")]
pub struct NanScore {
    position: usize,
}

impl NanScore {
    /// The position of the first NaN.
    pub fn position(&self) -> usize {
        self.position
    }
}

/// The `k` best of `scores`, or all if they are fewer: the start of a stable sort. Only those k are sorted.
///
/// # Errors
/// If a score is NaN.
pub fn top_k(scores: &[f32], k: usize, order: Order) -> Result<TopK, NanScore> {
    top_k_in_parts(scores, k, order, u32::MAX as usize)
}

/// The positions of [`top_k`], but with equal scores ordered by their `ids`: the merge of several results.
pub fn top_k_by_id(scores: &[f32], ids: &[i64], k: usize, order: Order) -> Result<Vec<usize>, NanScore> {
    let (top, mut positions) = top_k(scores, k, order)?.into_parts();
    // Ties were broken by position, so rows that were left out may tie with the last.
    if let (Some(&edge), Some(&last)) = (top.last(), positions.last()) {
        positions.extend((last + 1..scores.len()).filter(|&position| scores[position] == edge));
    }
    for tied in positions.chunk_by_mut(|&a, &b| scores[a] == scores[b]) {
        tied.sort_unstable_by_key(|&position| ids.get(position));
    }
    positions.truncate(k);
    Ok(positions)
}

/// A collector's ids have 32 bits, so a longer slice is taken in parts.
fn top_k_in_parts(scores: &[f32], k: usize, order: Order, part_len: usize) -> Result<TopK, NanScore> {
    let sign = if order == Order::Largest { -1.0 } else { 1.0 };
    let mut positions = Vec::new();
    for (number, part) in scores.chunks(part_len).enumerate() {
        let k_in_part = k.min(part.len());
        let mut collector = Collector::new(k_in_part);
        collector.assume_threshold(likely_threshold(part, k_in_part, sign));
        if !collector.push_signed(part, 0, sign) {
            return Err(NanScore { position: scores.iter().take_while(|score| !score.is_nan()).count() });
        }
        if collector.finish().len() < k_in_part {
            collector.reset(k_in_part);
            collector.push_signed(part, 0, sign);
        }
        let best = collector.finish();
        let costs: Vec<_> = best.iter().map(Entry::score).collect();
        let ids: Vec<_> = best.iter().map(|entry| entry.id().into()).collect();
        positions.extend(Sorter::default().sort(&costs, &ids).map(|(_, id)| number * part_len + id as usize));
        if number > 0 {
            positions.sort_by_key(|&position| crate::ordered::ordered(sign * scores[position]));
            positions.truncate(k);
        }
    }
    Ok(TopK { scores: positions.iter().map(|&position| scores[position]).collect(), positions })
}

/// A score, times `sign`, that the best `k` very likely stay under. A whole slice allows this look ahead, which
/// spares the collector most of the scores that it would keep and then drop.
fn likely_threshold(scores: &[f32], k: usize, sign: f32) -> f32 {
    const STRIDE: usize = 1021;
    let sample: Vec<_> = scores.iter().step_by(STRIDE).map(|score| sign * score).collect();
    let rank = k / STRIDE + 1;
    kth_smallest(&sample, rank + 4 * rank.isqrt() + 4).unwrap_or(f32::INFINITY)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_merge_breaks_ties_by_id() {
        let merged = top_k_by_id(&[2.0, 1.0, 2.0, 2.0, 1.0], &[9, 8, 7, 6, 5], 3, Order::Smallest);
        assert_eq!(merged, Ok(vec![4, 1, 3]));
    }

    #[test]
    fn parts_merge_into_the_same_result() {
        let scores: Vec<f32> = (0..1000).map(|n| (n * 37 % 101) as f32).collect();
        assert_eq!(top_k_in_parts(&scores, 150, Order::Largest, 120), top_k(&scores, 150, Order::Largest));
    }
}

//! Scores with a label each, and the ways to thin them out.

use bbc_simd::Simd;
use bbc_simd::internal::{Labels, keep_at_most};

use crate::select::Selector;

/// For fewer scores than this, a selection costs more than keeping them does.
const MIN_PRUNED: usize = 256;

/// Scores and their labels, in the order in which they came, with memory that is reused.
#[derive(Clone, Debug, Default)]
pub struct Kept {
    /// The scores.
    pub scores: Vec<f32>,
    /// The label of each score.
    pub labels: Vec<u32>,
    simd: Simd,
    spare: (Vec<f32>, Vec<u32>),
    selector: Selector,
}

impl Kept {
    /// The number of scores.
    pub fn count(&self) -> usize {
        self.scores.len()
    }

    /// Drops all scores.
    pub fn clear(&mut self) {
        self.scores.clear();
        self.labels.clear();
    }

    /// Appends those of `scores` times `sign` that are at most `limit`, and returns whether none was NaN.
    pub fn offer(&mut self, scores: &[f32], labels: Labels<'_>, sign: f32, limit: f32) -> bool {
        keep_at_most(self.simd, (scores, labels), sign, limit, (&mut self.scores, &mut self.labels))
    }

    /// The `k`-th smallest score, counting from 1.
    pub fn kth_smallest(&mut self, k: usize) -> Option<f32> {
        self.selector.kth_smallest(&self.scores, k)
    }

    /// Drops the scores above `limit`, and any NaN.
    pub fn drop_above(&mut self, limit: f32) {
        let (scores, labels) = &mut self.spare;
        scores.clear();
        labels.clear();
        keep_at_most(self.simd, (&self.scores, Labels::Each(&self.labels)), 1.0, limit, (scores, labels));
        std::mem::swap(&mut self.scores, scores);
        std::mem::swap(&mut self.labels, labels);
    }

    /// Keeps the `k` smallest scores, and among equals those whose labels have the lowest `rank`. Returns the
    /// score that another must not exceed to join them.
    pub fn keep_best<Rank: Ord>(&mut self, k: usize, rank: impl Fn(u32) -> Rank) -> f32 {
        if k == 0 {
            self.clear();
            return f32::NEG_INFINITY;
        }
        let Some(worst) = self.kth_smallest(k) else { return f32::INFINITY };
        self.drop_above(worst);
        if self.count() > k {
            let tied = (0..self.count()).filter(|&at| self.scores[at] == worst);
            let mut tied: Vec<_> = tied.map(|at| (rank(self.labels[at]), at)).collect();
            let winners = tied.len() - (self.count() - k);
            tied.select_nth_unstable(winners);
            tied[winners..].iter().for_each(|&(_, at)| self.scores[at] = f32::NAN);
            self.drop_above(worst);
        }
        worst
    }

    /// Keeps only the `k` best, as [`keep_best`](Self::keep_best), once there are twice as many: a score is then
    /// moved only once on average. Returns the new limit if it has.
    pub fn prune<Rank: Ord>(&mut self, k: usize, rank: impl Fn(u32) -> Rank) -> Option<f32> {
        (self.count() > 2 * k + MIN_PRUNED).then(|| {
            let limit = self.keep_best(k, rank);
            // Many of these are held at once, and seldom pruned.
            (self.spare, self.selector) = Default::default();
            limit
        })
    }

    /// The memory held.
    pub fn capacity_bytes(&self) -> usize {
        8 * (self.scores.capacity() + self.spare.0.capacity()) + self.selector.capacity_bytes()
    }
}

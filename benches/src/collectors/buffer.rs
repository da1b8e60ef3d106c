//! Collectors that append to one buffer, and now and then select the best k of it.

use bbc_collector::internal::Selector;
use bbc_simd::Simd;
use bbc_simd::internal::{Labels, keep_at_most};

use super::{Collect, blocks, numbered};

#[derive(Default)]
pub(super) struct Buffer {
    /// Whether to select after each list, or only once 2k scores are held.
    after_each_list: bool,
    simd: Simd,
    selector: Selector,
    kept: (Vec<f32>, Vec<u32>),
    spare: (Vec<f32>, Vec<u32>),
    limit: f32,
}

impl Buffer {
    pub(super) fn lazy() -> Self {
        Self { after_each_list: true, ..Self::default() }
    }

    pub(super) fn reservoir() -> Self {
        Self::default()
    }

    fn cut_down_to(&mut self, k: usize) {
        if self.kept.0.len() <= k {
            return;
        }
        let kth = self.selector.kth_smallest(&self.kept.0, k).expect("k is above 0");
        let (scores, ids) = &mut self.spare;
        scores.clear();
        ids.clear();
        keep_at_most(self.simd, (&self.kept.0, Labels::Each(&self.kept.1)), 1.0, kth, (scores, ids));
        let mut unseen = scores.len();
        while scores.len() > k {
            unseen = scores[..unseen].iter().rposition(|&score| score == kth).expect("the surplus is ties");
            scores.swap_remove(unseen);
            ids.swap_remove(unseen);
        }
        std::mem::swap(&mut self.kept, &mut self.spare);
        self.limit = kth.next_down();
    }
}

impl Collect for Buffer {
    fn collect(&mut self, lists: &[Vec<f32>], k: usize, best: &mut Vec<u32>) {
        self.kept.0.clear();
        self.kept.1.clear();
        self.limit = f32::INFINITY;
        for (list, first) in numbered(lists) {
            for (block, first) in blocks(list, first) {
                let kept = (&mut self.kept.0, &mut self.kept.1);
                keep_at_most(self.simd, (block, Labels::From(first)), 1.0, self.limit, kept);
                if !self.after_each_list && self.kept.0.len() >= 2 * k {
                    self.cut_down_to(k);
                }
            }
            if self.after_each_list {
                self.cut_down_to(k);
            }
        }
        self.cut_down_to(k);
        best.clone_from(&self.kept.1);
    }
}

//! The conventional ways, with a binary heap, to compare the others with. They too read rows in batches.

use std::collections::BinaryHeap;

use bbc_collector::internal::{from_ordered, ordered};

use crate::reranker::sealed::Sealed;
use crate::reranker::{Distances, Estimates, Reranker, Shortlist};

/// The smallest distances so far, each packed with its row into one integer.
#[derive(Clone, Debug, Default)]
struct Smallest {
    heap: BinaryHeap<u64>,
    capacity: usize,
}

impl Smallest {
    fn reset(&mut self, capacity: usize) {
        self.heap.clear();
        self.capacity = capacity;
    }

    fn limit(&self) -> f32 {
        let worst = self.heap.peek().filter(|_| self.heap.len() == self.capacity);
        worst.map_or(f32::INFINITY, |worst| from_ordered((worst >> 32) as u32))
    }

    fn offer(&mut self, rows: &[u32], distances: &[f32]) {
        for (&row, &distance) in rows.iter().zip(distances) {
            let entry = u64::from(ordered(distance)) << 32 | u64::from(row);
            if self.heap.len() < self.capacity {
                self.heap.push(entry);
            } else if let Some(mut worst) = self.heap.peek_mut().filter(|worst| entry < **worst) {
                *worst = entry;
            }
        }
    }

    fn hand_over(&self, shortlist: &mut Shortlist) {
        shortlist.reset(self.capacity);
        shortlist.scored.extend(self.heap.iter().map(|&entry| entry as u32));
        shortlist.distances.extend(self.heap.iter().map(|&entry| from_ordered((entry >> 32) as u32)));
    }
}

/// RaBitQ's own way: re-ranks each row whose lower bound is below the k-th exact distance so far.
#[derive(Clone, Debug, Default)]
pub struct BoundedHeap {
    best: Smallest,
    distances: Vec<f32>,
    shortlist: Shortlist,
}

impl BoundedHeap {
    /// Begins a query for the top `k`.
    pub fn start(&mut self, k: usize) {
        self.best.reset(k);
    }
}

impl Sealed for BoundedHeap {}

impl Reranker for BoundedHeap {
    fn limit(&self) -> f32 {
        self.best.limit()
    }

    /// Re-ranks all of `estimates`: the scan has already dropped the rows beyond the limit.
    fn push(&mut self, estimates: Estimates<'_>, exact: &mut dyn Distances) {
        self.distances.clear();
        exact.append(estimates.rows, &mut self.distances);
        self.best.offer(estimates.rows, &self.distances);
    }

    fn finish(&mut self, _: &mut dyn Distances) -> &Shortlist {
        self.best.hand_over(&mut self.shortlist);
        &self.shortlist
    }
}

/// PQ's usual way: a heap of the best estimates, all re-ranked at the end into a heap of k.
#[derive(Clone, Debug, Default)]
pub struct CandidateHeap {
    candidates: Smallest,
    best: Smallest,
    shortlist: Shortlist,
}

impl CandidateHeap {
    /// Begins a query for the top `k` among the best `candidates` estimates.
    pub fn start(&mut self, k: usize, candidates: usize) {
        self.candidates.reset(candidates.max(k));
        self.best.reset(k);
    }
}

impl Sealed for CandidateHeap {}

impl Reranker for CandidateHeap {
    fn limit(&self) -> f32 {
        self.candidates.limit()
    }

    fn push(&mut self, estimates: Estimates<'_>, _: &mut dyn Distances) {
        self.candidates.offer(estimates.rows, estimates.values);
    }

    fn finish(&mut self, exact: &mut dyn Distances) -> &Shortlist {
        self.candidates.hand_over(&mut self.shortlist);
        let Shortlist { scored, distances, .. } = &mut self.shortlist;
        distances.clear();
        exact.append(scored, distances);
        self.best.offer(scored, distances);
        self.best.hand_over(&mut self.shortlist);
        &self.shortlist
    }
}

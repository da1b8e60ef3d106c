//! Minimal re-ranking: the paper's Algorithm 2.
//!
//! H_u admits every row until it holds k. As the paper lists it, the heap would never fill.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use bbc_collector::internal::{from_ordered, ordered};

use crate::reranker::sealed::Sealed;
use crate::reranker::{Distances, Estimates, Reranker, Shortlist};

/// Ordered by upper bound. Bounds are `ordered` keys; they are equal once the distance is exact.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Bounded {
    upper: u32,
    lower: u32,
    row: u32,
    is_exact: bool,
}

/// Re-ranks only the rows whose bounds enclose the k-th distance: the fewest that any method can.
///
/// It returns the true top k whenever the bounds hold. It reads one row at a time and keeps two heaps, so
/// [`Greedy`](crate::Greedy) is faster unless a distance is very costly.
#[derive(Clone, Debug, Default)]
pub struct Minimal {
    /// The k smallest upper bounds: the paper's H_u.
    inside: BinaryHeap<Bounded>,
    /// The lower bounds and numbers of the other rows: the paper's H_l.
    outside: BinaryHeap<Reverse<(u32, u32)>>,
    distance: Vec<f32>,
    shortlist: Shortlist,
}

impl Minimal {
    /// Begins a query for the top `k`.
    pub fn start(&mut self, k: usize) {
        self.inside.clear();
        self.outside.clear();
        self.shortlist.reset(k);
    }

    fn insert(&mut self, mut new: Bounded) {
        if self.inside.len() < self.shortlist.k {
            return self.inside.push(new);
        }
        if let Some(mut worst) = self.inside.peek_mut().filter(|worst| new.upper < worst.upper) {
            std::mem::swap(&mut *worst, &mut new);
        }
        if !new.is_exact && self.inside.peek().is_some_and(|worst| new.lower < worst.upper) {
            self.outside.push(Reverse((new.lower, new.row)));
        }
    }
}

impl Sealed for Minimal {}

impl Reranker for Minimal {
    fn limit(&self) -> f32 {
        let worst = self.inside.peek().filter(|_| self.inside.len() == self.shortlist.k);
        worst.map_or(f32::INFINITY, |worst| from_ordered(worst.upper))
    }

    fn push(&mut self, estimates: Estimates<'_>, _: &mut dyn Distances) {
        for ((&row, lower), upper) in
            estimates.rows.iter().zip(estimates.bounds(-1.0)).zip(estimates.bounds(1.0))
        {
            self.insert(Bounded { upper: ordered(upper), lower: ordered(lower), row, is_exact: false });
        }
    }

    fn finish(&mut self, exact: &mut dyn Distances) -> &Shortlist {
        while let (Some(&worst), Some(&Reverse((lower, row)))) = (self.inside.peek(), self.outside.peek())
            && lower < worst.upper
        {
            let row = if worst.lower < lower {
                self.inside.pop();
                worst.row
            } else {
                self.outside.pop();
                row
            };
            self.distance.clear();
            exact.append(&[row], &mut self.distance);
            let distance = ordered(self.distance[0]);
            self.insert(Bounded { upper: distance, lower: distance, row, is_exact: true });
        }
        for Bounded { upper, row, is_exact, .. } in self.inside.drain() {
            if is_exact {
                self.shortlist.scored.push(row);
                self.shortlist.distances.push(from_ordered(upper));
            } else {
                self.shortlist.certain.push(row);
            }
        }
        &self.shortlist
    }
}

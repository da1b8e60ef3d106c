//! The bucket collector and its rivals, behind one interface.
//!
//! All rivals but the plain heap drop hopeless scores with the bucket collector's SIMD filter, and those that
//! select use its selection kernel. So a difference in time is one of data structure.

mod buffer;
mod one_by_one;

use std::collections::BinaryHeap;
use std::fmt;

use bbc_collector::Collector;
use serde::{Deserialize, Serialize};

use self::buffer::Buffer;
use self::one_by_one::{Filtered, Plain, SortedBuffer, WideHeap};

/// The scores that are filtered at once, as in the bucket collector.
const BLOCK: usize = 2048;

/// One query's estimates, list by list.
pub type Recording = Vec<Vec<f32>>;

/// Finds the k smallest of some finite scores. Memory is reused from call to call.
pub trait Collect {
    /// Replaces `best` by the positions of the `k` smallest scores, in any order. `k` must be above 0.
    fn collect(&mut self, lists: &[Vec<f32>], k: usize, best: &mut Vec<u32>);
}

/// Each list with the position of its first score.
fn numbered(lists: &[Vec<f32>]) -> impl Iterator<Item = (&[f32], u32)> {
    lists.iter().scan(0, |next, list| Some((&list[..], std::mem::replace(next, *next + list.len() as u32))))
}

/// Each block of a list with the position of its first score.
fn blocks(list: &[f32], first: u32) -> impl Iterator<Item = (&[f32], u32)> {
    list.chunks(BLOCK).zip((first..).step_by(BLOCK))
}

impl Collect for Collector {
    fn collect(&mut self, lists: &[Vec<f32>], k: usize, best: &mut Vec<u32>) {
        self.reset(k);
        numbered(lists).for_each(|(list, first)| self.push(list, first));
        best.clear();
        best.extend(self.finish().iter().map(|entry| entry.id()));
    }
}

/// A way to collect the top k.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    /// The paper's result buffer.
    Buckets,
    /// The standard library's `BinaryHeap`, offered one score at a time.
    PlainHeap,
    /// The same behind the SIMD filter.
    FilteredHeap,
    /// A heap whose siblings share a cache line.
    DAryHeap,
    /// A sorted array that shifts for each new score.
    Sorted,
    /// A buffer that is cut down to k after each list.
    Lazy,
    /// A buffer that is cut down to k when it holds 2k, as in Faiss.
    Reservoir,
}

impl Kind {
    /// Every kind, ours first.
    pub const ALL: [Self; 7] = [
        Self::Buckets,
        Self::PlainHeap,
        Self::FilteredHeap,
        Self::DAryHeap,
        Self::Lazy,
        Self::Reservoir,
        Self::Sorted,
    ];

    /// A collector of this kind. Only `Buckets` has a use for `buckets`.
    pub fn collector(self, buckets: usize) -> Box<dyn Collect> {
        match self {
            Self::Buckets => Box::new(Collector::default().with_buckets(buckets)),
            Self::PlainHeap => Box::<Plain>::default(),
            Self::FilteredHeap => Box::<Filtered<BinaryHeap<u64>>>::default(),
            Self::DAryHeap => Box::<Filtered<WideHeap>>::default(),
            Self::Sorted => Box::<Filtered<SortedBuffer>>::default(),
            Self::Lazy => Box::new(Buffer::lazy()),
            Self::Reservoir => Box::new(Buffer::reservoir()),
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&crate::names::name_of(self))
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn check(scores: &[f32]) {
        let mut sorted = scores.to_vec();
        sorted.sort_by(f32::total_cmp);
        for kind in Kind::ALL {
            let (mut collector, mut best) = (kind.collector(32), Vec::new());
            for (k, list_len) in [(1000, 300), (1, 7), (2, 5000), (9, 1), (64, 100), (2500, 5000), (9999, 99)]
            {
                let mut lists: Recording = scores.chunks(list_len).map(<[f32]>::to_vec).collect();
                lists.insert(lists.len() / 2, Vec::new());
                collector.collect(&lists, k, &mut best);
                best.sort_unstable();
                assert!(best.is_sorted_by(|a, b| a < b), "{kind} repeats a position at k = {k}");
                let mut found: Vec<f32> = best.iter().map(|&at| scores[at as usize]).collect();
                found.sort_by(f32::total_cmp);
                assert!(found == sorted[..k.min(scores.len())], "{kind} differs from a sort at k = {k}");
            }
        }
    }

    #[test]
    fn every_collector_agrees_with_a_sort() {
        let mut random = StdRng::seed_from_u64(1);
        let mut scores = |score: &mut dyn FnMut(f32, f32) -> f32| {
            (0..8000).map(|at| score(at as f32, random.random())).collect::<Vec<_>>()
        };
        check(&scores(&mut |_, noise| noise - 0.3));
        check(&scores(&mut |_, noise| (noise * 12.0).floor()));
        check(&scores(&mut |at, _| at));
        check(&scores(&mut |at, _| 9000.0 - at));
        check(&scores(&mut |_, _| 4.0));
        check(&[]);
    }
}

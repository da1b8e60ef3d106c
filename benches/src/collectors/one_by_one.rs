//! Collectors that hold exactly the best k at all times. A score and its position are packed into one
//! integer, which is quicker to compare and to move than a pair.

use std::collections::BinaryHeap;

use bbc_collector::internal::{from_ordered, ordered};
use bbc_simd::Simd;
use bbc_simd::internal::{Labels, keep_at_most};

use super::{Collect, blocks, numbered};

fn pack(score: f32, position: u32) -> u64 {
    u64::from(ordered(score)) << 32 | u64::from(position)
}

fn unpack_positions(entries: &[u64], positions: &mut Vec<u32>) {
    positions.clear();
    positions.extend(entries.iter().map(|&entry| entry as u32));
}

/// The loop that one would write with the standard library alone.
#[derive(Default)]
pub(super) struct Plain(BinaryHeap<u64>);

impl Collect for Plain {
    fn collect(&mut self, lists: &[Vec<f32>], k: usize, best: &mut Vec<u32>) {
        self.0.clear();
        for (list, first) in numbered(lists) {
            for (&score, position) in list.iter().zip(first..) {
                let entry = pack(score, position);
                if self.0.len() < k {
                    self.0.push(entry);
                } else if entry < self.0.worst() {
                    self.0.replace_worst(entry);
                }
            }
        }
        unpack_positions(self.0.entries(), best);
    }
}

/// A fixed number of entries, at least one.
pub(super) trait Store: Default {
    fn fill(&mut self, entries: &[u64]);
    fn worst(&self) -> u64;
    fn replace_worst(&mut self, better: u64);
    fn entries(&self) -> &[u64];
}

/// A store behind the SIMD filter. The first k scores are arranged in one go.
#[derive(Default)]
pub(super) struct Filtered<S> {
    simd: Simd,
    store: S,
    first_k: Vec<u64>,
    scores: Vec<f32>,
    positions: Vec<u32>,
}

impl<S: Store> Collect for Filtered<S> {
    fn collect(&mut self, lists: &[Vec<f32>], k: usize, best: &mut Vec<u32>) {
        let Self { simd, store, first_k, scores, positions } = self;
        first_k.clear();
        for (list, first) in numbered(lists) {
            let (head, rest) = list.split_at(list.len().min(k - first_k.len()));
            first_k.extend(head.iter().zip(first..).map(|(&score, position)| pack(score, position)));
            if !head.is_empty() && first_k.len() == k {
                store.fill(first_k);
            }
            for (block, first) in blocks(rest, first + head.len() as u32) {
                scores.clear();
                positions.clear();
                let limit = from_ordered((store.worst() >> 32) as u32);
                keep_at_most(*simd, (block, Labels::From(first)), 1.0, limit, (scores, positions));
                for (&score, &position) in scores.iter().zip(&*positions) {
                    let entry = pack(score, position);
                    if entry < store.worst() {
                        store.replace_worst(entry);
                    }
                }
            }
        }
        unpack_positions(if first_k.len() < k { first_k } else { store.entries() }, best);
    }
}

impl Store for BinaryHeap<u64> {
    fn fill(&mut self, entries: &[u64]) {
        self.clear();
        self.extend(entries);
    }

    fn worst(&self) -> u64 {
        self.as_slice()[0]
    }

    fn replace_worst(&mut self, better: u64) {
        *self.peek_mut().expect("a store is never empty") = better;
    }

    fn entries(&self) -> &[u64] {
        self.as_slice()
    }
}

const ARITY: usize = 4;

#[derive(Clone, Copy, Default, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(32))]
struct Siblings([u64; ARITY]);

impl Siblings {
    /// The largest entry and its place, by a tournament without branches.
    fn largest(&self) -> (u64, usize) {
        let larger = |a: (u64, usize), b: (u64, usize)| std::hint::select_unpredictable(b.0 > a.0, b, a);
        let [a, b, c, d] = self.0;
        larger(larger((a, 0), (b, 1)), larger((c, 2), (d, 3)))
    }
}

/// A 4-ary max-heap. The root is the last entry of group 0, and the children of node n are group n + 1.
/// Zeros, which never rise, pad the groups.
#[derive(Default)]
pub(super) struct WideHeap {
    groups: Vec<Siblings>,
    len: usize,
}

impl WideHeap {
    fn node(&mut self, node: usize) -> &mut u64 {
        &mut bytemuck::cast_slice_mut(&mut self.groups)[node + ARITY - 1]
    }

    fn sift_down(&mut self, mut node: usize, entry: u64) {
        while let Some((child, place)) = self.groups.get(node + 1).map(Siblings::largest)
            && child > entry
        {
            *self.node(node) = child;
            node = ARITY * node + 1 + place;
        }
        *self.node(node) = entry;
    }
}

impl Store for WideHeap {
    fn fill(&mut self, entries: &[u64]) {
        self.len = entries.len();
        self.groups.clear();
        self.groups.resize((self.len + ARITY - 1).div_ceil(ARITY), Siblings::default());
        bytemuck::cast_slice_mut(&mut self.groups)[ARITY - 1..][..self.len].copy_from_slice(entries);
        for node in (0..self.groups.len() - 1).rev() {
            self.sift_down(node, entries[node]);
        }
    }

    fn worst(&self) -> u64 {
        self.groups[0].0[ARITY - 1]
    }

    fn replace_worst(&mut self, better: u64) {
        self.sift_down(0, better);
    }

    fn entries(&self) -> &[u64] {
        &bytemuck::cast_slice(&self.groups)[ARITY - 1..][..self.len]
    }
}

/// Entries in rising order.
#[derive(Default)]
pub(super) struct SortedBuffer(Vec<u64>);

impl Store for SortedBuffer {
    fn fill(&mut self, entries: &[u64]) {
        entries.clone_into(&mut self.0);
        self.0.sort_unstable();
    }

    fn worst(&self) -> u64 {
        self.0[self.0.len() - 1]
    }

    fn replace_worst(&mut self, better: u64) {
        self.0.pop();
        self.0.insert(self.0.partition_point(|&entry| entry < better), better);
    }

    fn entries(&self) -> &[u64] {
        &self.0
    }
}

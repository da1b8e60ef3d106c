//! Ordering a large result: three radix passes on a coarse key, then comparisons among the few rows that share one.

use bbc_simd::Simd;
use bbc_simd::internal::vectorize;

use crate::ordered::{finite_range, ordered};

/// Keys have 23 bits. A pass takes 8, so that the ends of all its runs stay in the L1 cache.
const TOP_KEY: f32 = 8_388_607.0;
/// So few scores are quicker to sort by comparing.
const DIRECT: usize = 64;

/// Sorts scores, with memory that is reused.
#[derive(Clone, Debug, Default)]
pub struct Sorter {
    /// A coarse key in the high half, and a position in the low one.
    items: Vec<u64>,
    spare: Vec<u64>,
}

impl Sorter {
    /// The positions of `scores`, at most `u32::MAX`, by rising score, and equal scores by `tie_break(position)`.
    pub fn order<K: Ord>(
        &mut self,
        scores: &[f32],
        tie_break: impl Fn(usize) -> K,
    ) -> impl Iterator<Item = usize> {
        let position = |item: &u64| *item as u32 as usize;
        if scores.len() > DIRECT {
            self.sort_coarsely(scores);
        } else {
            self.items.clear();
            self.items.extend(0..scores.len() as u64);
        }
        let full_key = |item: &u64| (ordered(scores[position(item)]), tie_break(position(item)));
        for run in self.items.chunk_by_mut(|a, b| a >> 32 == b >> 32) {
            match run {
                [_] => {}
                [a, b] => (*a, *b) = if full_key(a) <= full_key(b) { (*a, *b) } else { (*b, *a) },
                _ => run.sort_unstable_by_key(full_key),
            }
        }
        self.items.iter().map(position)
    }

    fn sort_coarsely(&mut self, scores: &[f32]) {
        let (start, per_unit) = finite_range(scores, TOP_KEY);
        self.items.resize(scores.len(), 0);
        self.spare.resize(scores.len(), 0);
        vectorize(
            Simd::default(),
            #[inline(always)]
            || {
                for (position, (item, score)) in self.items.iter_mut().zip(scores).enumerate() {
                    let key = (score - start) * per_unit;
                    let key = if key > 0.0 { key } else { 0.0 };
                    let key = if key < TOP_KEY { key } else { TOP_KEY };
                    // Adding 2^23 leaves the rounded key in the low bits, and vectorises where a cast does not.
                    *item = u64::from((key + 8_388_608.0).to_bits() & 0x7f_ffff) << 32 | position as u64;
                }
            },
        );
        let digit = |item: u64, pass: usize| usize::from((item >> (32 + 8 * pass)) as u8);
        let mut counts = [[0_u32; 256]; 3];
        for &item in &self.items {
            counts.iter_mut().enumerate().for_each(|(pass, counts)| counts[digit(item, pass)] += 1);
        }
        for (pass, starts) in counts.iter_mut().enumerate() {
            let mut total = 0;
            for start in starts.iter_mut() {
                total += std::mem::replace(start, total);
            }
            let sorted = &mut self.spare[..];
            for &item in &self.items {
                let next = &mut starts[digit(item, pass)];
                sorted[*next as usize] = item;
                *next += 1;
            }
            std::mem::swap(&mut self.items, &mut self.spare);
        }
    }

    /// The memory held.
    pub fn capacity_bytes(&self) -> usize {
        8 * (self.items.capacity() + self.spare.capacity())
    }
}

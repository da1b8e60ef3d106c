//! Ordering a large result: two radix passes on a coarse key, then comparisons among the few rows that share one.

use crate::ordered::{finite_range, ordered};

/// The bits of a radix pass, at most: its counters must stay in the L1 cache.
const MOST_DIGIT_BITS: u32 = 11;
/// So few scores are quicker to sort by comparing.
const DIRECT: usize = 64;

/// Sorts scores, with memory that is reused.
#[derive(Clone, Debug, Default)]
pub struct Sorter {
    /// A coarse key in the high half, and a position in the low one.
    items: Vec<u64>,
    spare: Vec<u64>,
    counts: Vec<u32>,
}

impl Sorter {
    /// The positions of `scores`, at most `u32::MAX`, by rising score, and equal scores by `tie_break(position)`.
    pub fn order<K: Ord>(
        &mut self,
        scores: &[f32],
        tie_break: impl Fn(usize) -> K,
    ) -> impl Iterator<Item = usize> {
        let position = |item: &u64| *item as u32 as usize;
        self.items.clear();
        if scores.len() > DIRECT {
            self.sort_coarsely(scores);
        } else {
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
        let bits = (scores.len().ilog2() / 2 + 4).min(MOST_DIGIT_BITS);
        let (digits, top) = (1_usize << bits, ((1 << (2 * bits)) - 1) as f32);
        let (start, per_unit) = finite_range(scores, top);
        self.items.extend(scores.iter().zip(0_u64..).map(|(score, position)| {
            let key = (score - start) * per_unit;
            let key = if key > 0.0 { key } else { 0.0 };
            let key = if key < top { key } else { top };
            // Adding 2^23 leaves the rounded key in the low bits, and vectorises where a cast does not.
            u64::from((key + 8_388_608.0).to_bits() & 0x3f_ffff) << 32 | position
        }));
        let digit = |item: u64, pass: u32| (item >> (32 + pass * bits)) as usize & (digits - 1);

        self.counts.clear();
        self.counts.resize(2 * digits, 0);
        let (low, high) = self.counts.split_at_mut(digits);
        for &item in &self.items {
            low[digit(item, 0)] += 1;
            high[digit(item, 1)] += 1;
        }
        self.spare.resize(scores.len(), 0);
        for (pass, starts) in (0..).zip([low, high]) {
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
        8 * (self.items.capacity() + self.spare.capacity()) + 4 * self.counts.capacity()
    }
}

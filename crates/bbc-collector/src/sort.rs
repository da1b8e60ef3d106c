//! Ordering a large result by score and id: radix passes on a coarse key, then insertion for the few rows that
//! share one.

use bbc_simd::Simd;
use bbc_simd::internal::vectorize;

use crate::ordered::{finite_range, from_ordered, ordered};

/// The coarse key is 23 bits of the score, then 8 of the id, for data with many equal scores. A pass takes 8 bits,
/// so that the ends of all its runs stay in the L1 cache.
const TOP_SCORE_KEY: f32 = 8_388_607.0;
const PASSES: usize = 4;
/// So few rows are quicker to sort by comparing.
const DIRECT: usize = 128;
/// Rows that are this far out of place on average show that the coarse key tells too little apart.
const MOVES_PER_ROW: usize = 6;

/// Sorts rows, with memory that is reused.
#[derive(Clone, Debug, Default)]
pub struct Sorter {
    /// A coarse key in the high half, and a position in the low one.
    items: Vec<u64>,
    spare: Vec<u64>,
    /// The `ordered` score in the high half, and the id in the low one.
    sorted: Vec<u128>,
}

fn pack(score: f32, id: i64) -> u128 {
    u128::from(ordered(score)) << 64 | u128::from((id ^ i64::MIN).cast_unsigned())
}

impl Sorter {
    /// The rows, at most `u32::MAX`, by rising score, and equal scores by id. A zero loses its sign.
    pub fn sort(&mut self, scores: &[f32], ids: &[i64]) -> impl Iterator<Item = (f32, i64)> + use<'_> {
        assert_eq!(scores.len(), ids.len());
        self.sorted.clear();
        if scores.len() > DIRECT {
            self.sort_coarsely(scores, ids);
            let positions = self.items.iter().map(|&item| item as u32 as usize);
            self.sorted.extend(positions.map(|at| pack(scores[at], ids[at])));
        } else {
            self.sorted.extend(scores.iter().zip(ids).map(|(&score, &id)| pack(score, id)));
        }
        if scores.len() <= DIRECT || !sort_by_insertion(&mut self.sorted) {
            self.sorted.sort_unstable();
        }
        self.sorted.iter().map(|&row| (from_ordered((row >> 64) as u32), row as i64 ^ i64::MIN))
    }

    fn sort_coarsely(&mut self, scores: &[f32], ids: &[i64]) {
        let (start, per_unit) = finite_range(scores, TOP_SCORE_KEY);
        self.items.resize(scores.len(), 0);
        self.spare.resize(scores.len(), 0);
        vectorize(
            Simd::default(),
            #[inline(always)]
            || {
                let (least, most) =
                    ids.iter().fold((i64::MAX, i64::MIN), |(least, most), &id| (least.min(id), most.max(id)));
                let shift = (u64::BITS - most.abs_diff(least).leading_zeros()).saturating_sub(8);
                for (position, ((item, score), id)) in self.items.iter_mut().zip(scores).zip(ids).enumerate()
                {
                    let key = (score - start) * per_unit;
                    let key = if key > 0.0 { key } else { 0.0 };
                    let key = if key < TOP_SCORE_KEY { key } else { TOP_SCORE_KEY };
                    // Adding 2^23 leaves the rounded key in the low bits, and vectorises where a cast does not.
                    let key = u64::from((key + 8_388_608.0).to_bits() & 0x7f_ffff);
                    *item =
                        key << 40 | (id.wrapping_sub(least).cast_unsigned() >> shift) << 32 | position as u64;
                }
            },
        );
        let digit = |item: u64, pass: usize| usize::from((item >> (32 + 8 * pass)) as u8);
        let mut counts = [[0_u32; 256]; PASSES];
        for &item in &self.items {
            counts.iter_mut().enumerate().for_each(|(pass, counts)| counts[digit(item, pass)] += 1);
        }
        for (pass, starts) in counts.iter_mut().enumerate() {
            counts_to_starts(starts);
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
        8 * (self.items.capacity() + self.spare.capacity()) + 16 * self.sorted.capacity()
    }
}

/// The middle step of a counting sort: replaces the count of each key by the place where its run starts.
pub fn counts_to_starts(counts: &mut [u32; 256]) {
    let mut total = 0;
    counts.iter_mut().for_each(|count| total += std::mem::replace(count, total));
}

/// Sorts rows that are nearly in order, or gives up and returns false.
fn sort_by_insertion(rows: &mut [u128]) -> bool {
    let mut moves_left = MOVES_PER_ROW * rows.len();
    for next in 1..rows.len() {
        let (row, mut at) = (rows[next], next);
        if rows[at - 1] <= row {
            continue;
        }
        while at > 0 && rows[at - 1] > row {
            rows[at] = rows[at - 1];
            at -= 1;
        }
        rows[at] = row;
        let Some(left) = moves_left.checked_sub(next - at) else { return false };
        moves_left = left;
    }
    true
}

//! Ordering a large result by score and id. Each row becomes one integer, which keeps only the bits in which scores
//! and ids differ. Radix passes order its highest bits, and insertion the few rows that share those.

use bbc_simd::Simd;
use bbc_simd::internal::vectorize;

use crate::ordered::{from_ordered, ordered};

const PASSES: usize = 3;
/// A pass takes at most so many bits, so that the ends of most of its runs stay in the L1 cache.
const MAX_DIGIT_BITS: u32 = 9;
const DIGITS: usize = 1 << MAX_DIGIT_BITS;
/// So many items are loaded before any is stored. Where a load may not pass a store whose address is unknown, as on many
/// cloud machines, a pass would otherwise wait for each item in turn.
const GROUP: usize = 4;
/// So few rows are quicker to sort by comparing.
const DIRECT: usize = 128;
/// Rows that are this far out of place on average show that the highest bits tell too little apart.
const MOVES_PER_ROW: usize = 6;

/// Sorts rows, with memory that is reused.
#[derive(Clone, Debug, Default)]
pub struct Sorter {
    items: Vec<u64>,
    spare: Vec<u64>,
}

/// An item is `(ordered(score) - min_key) >> key_shift`, and then `id_bits` bits: the id less `min_id`, or where
/// that does not fit, the row's position.
#[derive(Clone, Copy)]
struct Packing {
    min_key: u32,
    key_shift: u32,
    min_id: Option<i64>,
    id_bits: u32,
    bits: u32,
}

impl Packing {
    #[inline(always)]
    fn new(scores: &[f32], ids: &[i64]) -> Self {
        let first = scores.first().map_or(0, |&score| ordered(score));
        let (mut min_key, mut max_key, mut differing) = (first, first, 0);
        for key in scores.iter().map(|&score| ordered(score)) {
            (min_key, max_key, differing) = (min_key.min(key), max_key.max(key), differing | (key ^ first));
        }
        let (min_id, max_id) =
            ids.iter().fold((i64::MAX, i64::MIN), |(min, max), &id| (min.min(id), max.max(id)));
        let width = |value: u64| u64::BITS - value.leading_zeros();
        let key_shift = differing.trailing_zeros() % u32::BITS;
        let (key_bits, id_bits) =
            (width(((max_key - min_key) >> key_shift).into()), width(max_id.abs_diff(min_id)));
        let (min_id, id_bits) =
            if key_bits + id_bits < u64::BITS { (Some(min_id), id_bits) } else { (None, u32::BITS) };
        Self { min_key, key_shift, min_id, id_bits, bits: key_bits + id_bits }
    }

    #[inline(always)]
    fn unpack(self, item: u64, ids: &[i64]) -> (f32, i64) {
        let (key, low) = ((item >> self.id_bits) as u32, item & !(u64::MAX << self.id_bits));
        let id = self.min_id.map_or_else(|| ids[low as usize], |min_id| min_id.wrapping_add_unsigned(low));
        (from_ordered((key << self.key_shift) + self.min_key), id)
    }
}

impl Sorter {
    /// The rows, at most `u32::MAX`, by rising score, and equal scores by id. A zero loses its sign.
    pub fn sort<'a>(
        &'a mut self,
        scores: &[f32],
        ids: &'a [i64],
    ) -> impl Iterator<Item = (f32, i64)> + use<'a> {
        assert_eq!(scores.len(), ids.len());
        self.items.resize(scores.len(), 0);
        let packing = vectorize(
            Simd::default(),
            #[inline(always)]
            || {
                let packing = Packing::new(scores, ids);
                for (position, ((item, &score), &id)) in
                    self.items.iter_mut().zip(scores).zip(ids).enumerate()
                {
                    let key = u64::from((ordered(score) - packing.min_key) >> packing.key_shift);
                    let low = packing
                        .min_id
                        .map_or(position as u64, |min_id| id.wrapping_sub(min_id).cast_unsigned());
                    *item = key << packing.id_bits | low;
                }
                packing
            },
        );
        if scores.len() > DIRECT {
            self.sort_by_highest(packing.bits);
        }
        if scores.len() <= DIRECT || !sort_by_insertion(&mut self.items) {
            self.items.sort_unstable();
        }
        if packing.min_id.is_none() {
            for tied in self.items.chunk_by_mut(|a, b| a >> u32::BITS == b >> u32::BITS) {
                tied.sort_unstable_by_key(|&item| ids[item as u32 as usize]);
            }
        }
        self.items.iter().map(move |&item| packing.unpack(item, ids))
    }

    /// Sorts the items, which have so many bits, by the highest of those.
    fn sort_by_highest(&mut self, bits: u32) {
        let digit_bits = (self.items.len().ilog2() / 3 + 5).min(MAX_DIGIT_BITS);
        let (lowest, mask) = (bits.saturating_sub(PASSES as u32 * digit_bits), (1 << digit_bits) - 1);
        let shifts: [u32; PASSES] = std::array::from_fn(|pass| lowest + pass as u32 * digit_bits);
        let digits = shifts.map(|shift| Digit { shift, mask });
        let mut counts = [[0; DIGITS]; PASSES];
        self.spare.resize(self.items.len(), 0);
        vectorize(
            Simd::default(),
            #[inline(always)]
            || {
                count(&self.items, digits, &mut counts);
                for (starts, digit) in counts.iter_mut().zip(digits) {
                    counts_to_starts(&mut starts[..=mask]);
                    scatter(&self.items, digit, starts, &mut self.spare);
                    std::mem::swap(&mut self.items, &mut self.spare);
                }
            },
        );
    }

    /// The memory held.
    pub fn capacity_bytes(&self) -> usize {
        8 * (self.items.capacity() + self.spare.capacity())
    }
}

/// The bits of an item that one pass orders.
#[derive(Clone, Copy)]
struct Digit {
    shift: u32,
    mask: usize,
}

impl Digit {
    #[inline(always)]
    fn of(self, item: u64) -> usize {
        (item >> self.shift) as usize & (self.mask & (DIGITS - 1))
    }
}

#[inline(always)]
fn count(items: &[u64], digits: [Digit; PASSES], counts: &mut [[u32; DIGITS]; PASSES]) {
    let (groups, rest) = items.as_chunks::<GROUP>();
    let mut count = |item| (0..PASSES).for_each(|pass| counts[pass][digits[pass].of(item)] += 1);
    for &[a, b, c, d] in groups {
        count(a);
        count(b);
        count(c);
        count(d);
    }
    rest.iter().copied().for_each(count);
}

/// Moves each item to the next place of its digit's run.
#[inline(always)]
fn scatter(items: &[u64], digit: Digit, starts: &mut [u32; DIGITS], sorted: &mut [u64]) {
    let (groups, rest) = items.as_chunks::<GROUP>();
    let mut place = |item| {
        let next = &mut starts[digit.of(item)];
        std::mem::replace(next, *next + 1) as usize
    };
    for &[a, b, c, d] in groups {
        let places = [place(a), place(b), place(c), place(d)];
        (sorted[places[0]], sorted[places[1]], sorted[places[2]], sorted[places[3]]) = (a, b, c, d);
    }
    rest.iter().for_each(|&item| sorted[place(item)] = item);
}

/// The middle step of a counting sort: replaces the count of each key by the place where its run starts.
pub fn counts_to_starts(counts: &mut [u32]) {
    let mut total = 0;
    counts.iter_mut().for_each(|count| total += std::mem::replace(count, total));
}

/// Sorts rows that are nearly in order, or gives up and returns false.
fn sort_by_insertion(rows: &mut [u64]) -> bool {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scores_and_ids_of_any_width_are_ordered() {
        let hash = |n: u64| {
            n.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29).wrapping_mul(0xbf58_476d_1ce4_e5b9)
        };
        let scores: [fn(u64) -> f32; 4] = [
            |_| 2.5,
            |n| (n % 50) as f32,
            |n| (n % 9973) as f32 / 77.0 - 60.0,
            |n| f32::from_bits(n as u32 & 0xff7f_ffff),
        ];
        let ids: [fn(u64) -> i64; 3] = [|_| -3, |n| (n % 100_000) as i64 - 500, |n| n as i64];
        for (len, score, id) in [0, 1, 100, 5_000]
            .into_iter()
            .flat_map(|len| scores.into_iter().flat_map(move |score| ids.map(|id| (len, score, id))))
        {
            let mut rows: Vec<_> = (0..len).map(|n| (score(hash(n)), id(hash(!n)))).collect();
            let (scores, ids): (Vec<_>, Vec<_>) = rows.iter().copied().unzip();
            rows.sort_by(|a, b| a.partial_cmp(b).unwrap());
            assert!(Sorter::default().sort(&scores, &ids).eq(rows));
        }
    }
}

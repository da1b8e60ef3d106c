//! A set of slots: those that hold a row, or those that a filter lets through.

use std::ops::Range;

use bbc_simd::internal::BLOCK_ROWS;

use crate::lists::Lists;

#[derive(Clone, Debug, Default)]
pub(crate) struct SlotSet {
    /// One bit for each slot, a word for each block.
    masks: Vec<u16>,
    /// The slots of each list that are in the set.
    counts: Vec<u32>,
    len: usize,
}

impl SlotSet {
    /// Counts the slots that `masks` marks, all of which must belong to lists.
    pub(crate) fn new(masks: Vec<u16>, lists: &Lists) -> Self {
        let count = |extent: &Range<u32>| {
            masks_of(&masks, extent.clone()).map(|(_, mask)| mask.count_ones()).sum::<u32>()
        };
        let counts: Vec<u32> = lists.iter().map(|list| list.extents.iter().map(count).sum()).collect();
        Self { len: counts.iter().map(|&count| count as usize).sum(), masks, counts }
    }

    /// The first `rows` slots.
    pub(crate) fn first(rows: usize, lists: &Lists) -> Self {
        let mut masks = vec![u16::MAX; rows.div_ceil(BLOCK_ROWS)];
        if let Some(last) = masks.last_mut() {
            *last >>= rows.next_multiple_of(BLOCK_ROWS) - rows;
        }
        Self { masks, counts: lists.iter().map(|list| list.slot_count() as u32).collect(), len: rows }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn masks(&self) -> &[u16] {
        &self.masks
    }

    pub(crate) fn counts(&self) -> &[u32] {
        &self.counts
    }

    /// Makes room for this many slots and lists.
    pub(crate) fn grow(&mut self, slots: usize, lists: usize) {
        self.masks.resize(slots.div_ceil(BLOCK_ROWS), 0);
        self.counts.resize(lists, 0);
    }

    pub(crate) fn insert(&mut self, slot: u32, list: u32) {
        self.masks[slot as usize / BLOCK_ROWS] |= 1 << (slot as usize % BLOCK_ROWS);
        self.counts[list as usize] += 1;
        self.len += 1;
    }

    pub(crate) fn remove(&mut self, slot: u32, list: u32) {
        self.masks[slot as usize / BLOCK_ROWS] &= !(1 << (slot as usize % BLOCK_ROWS));
        self.counts[list as usize] -= 1;
        self.len -= 1;
    }

    /// Appends the slots of a list that are in the set.
    pub(crate) fn append_list(&self, lists: &Lists, list: usize, slots: &mut Vec<u32>) {
        for extent in &lists[list].extents {
            for (first, mut mask) in masks_of(&self.masks, extent.clone()) {
                if mask == u16::MAX {
                    slots.extend(first..first + BLOCK_ROWS as u32);
                    continue;
                }
                while mask != 0 {
                    slots.push(first + mask.trailing_zeros());
                    mask &= mask - 1;
                }
            }
        }
    }
}

/// The blocks that hold `slots`.
pub(crate) fn blocks_of(slots: &Range<u32>) -> Range<usize> {
    slots.start as usize / BLOCK_ROWS..(slots.end as usize).div_ceil(BLOCK_ROWS)
}

/// The first slot of each block of `extent`, and the block's mask within the extent.
fn masks_of(masks: &[u16], extent: Range<u32>) -> impl Iterator<Item = (u32, u16)> {
    blocks_of(&extent).map(move |block| {
        let first = (block * BLOCK_ROWS) as u32;
        let (skip, end) = (extent.start.saturating_sub(first), (extent.end - first).min(BLOCK_ROWS as u32));
        (first, masks[block] & (((1_u32 << end) - 1) >> skip << skip) as u16)
    })
}

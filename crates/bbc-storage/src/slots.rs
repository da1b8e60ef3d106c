//! Slots, and sets of them: those that hold a row, or those that a filter lets through.

use std::ops::Range;

use bbc_simd::internal::BLOCK_ROWS;
use bytemuck::{Pod, TransparentWrapper, Zeroable};

const STRETCH_BLOCKS: usize = 256;

/// A row's place in the columns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable, TransparentWrapper)]
#[repr(transparent)]
pub struct Slot(pub u32);

impl Slot {
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }

    /// The slots that kernels and collectors, which know only numbers, have handed back.
    #[inline]
    pub fn from_numbers(numbers: &[u32]) -> &[Self] {
        Self::wrap_slice(numbers)
    }

    /// The slots as kernels and collectors take them.
    #[inline]
    pub fn numbers(slots: &[Self]) -> &[u32] {
        Self::peel_slice(slots)
    }
}

#[derive(Clone, Debug, Default)]
pub struct SlotSet {
    /// One bit for each slot, a word for each block.
    masks: Vec<u16>,
    /// The slots of each list that are in the set.
    counts: Vec<u32>,
    len: usize,
}

impl SlotSet {
    /// Counts the slots that `masks` marks, all of which must lie in the runs of some list.
    pub fn new<'a>(masks: Vec<u16>, lists: impl Iterator<Item = &'a [Range<u32>]>) -> Self {
        let count = |extent: &Range<u32>| {
            masks_of(&masks, extent.clone()).map(|(_, mask)| mask.count_ones()).sum::<u32>()
        };
        let counts: Vec<u32> = lists.map(|extents| extents.iter().map(count).sum()).collect();
        Self { len: counts.iter().map(|&count| count as usize).sum(), masks, counts }
    }

    /// The slots that `masks` marks, of which each list is known to have so many.
    pub fn counted(masks: Vec<u16>, counts: Vec<u32>) -> Self {
        Self { len: counts.iter().map(|&count| count as usize).sum(), masks, counts }
    }

    /// All slots of lists that lie one after another, with these numbers of rows.
    pub fn packed(counts: Vec<u32>) -> Self {
        let rows: usize = counts.iter().map(|&count| count as usize).sum();
        let mut masks = vec![u16::MAX; rows.div_ceil(BLOCK_ROWS)];
        if let Some(last) = masks.last_mut() {
            *last >>= rows.next_multiple_of(BLOCK_ROWS) - rows;
        }
        Self { masks, counts, len: rows }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Those that it has room for.
    #[inline]
    pub fn slots(&self) -> usize {
        self.masks.len() * BLOCK_ROWS
    }

    #[inline]
    pub fn masks(&self) -> &[u16] {
        &self.masks
    }

    #[inline]
    pub fn counts(&self) -> &[u32] {
        &self.counts
    }

    #[inline]
    pub fn contains(&self, slot: Slot) -> bool {
        self.masks[slot.index() / BLOCK_ROWS] >> (slot.index() % BLOCK_ROWS) & 1 == 1
    }

    /// Has room for this many slots and lists from now on. None that is in the set may lie beyond.
    pub fn resize(&mut self, slots: usize, lists: usize) {
        self.masks.resize(slots.div_ceil(BLOCK_ROWS), 0);
        self.counts.resize(lists, 0);
    }

    /// Takes a slot out if it is in the set, and otherwise puts it in.
    pub fn toggle(&mut self, slot: Slot, list: usize) {
        let change = if self.contains(slot) { -1 } else { 1 };
        self.masks[slot.index() / BLOCK_ROWS] ^= 1 << (slot.index() % BLOCK_ROWS);
        self.counts[list] = self.counts[list].wrapping_add_signed(change);
        self.len = self.len.wrapping_add_signed(change as isize);
    }

    /// The slots of `run` that are in the set, or those that are not.
    pub fn among(&self, run: Range<u32>, are_in: bool) -> impl Iterator<Item = Slot> {
        let (blocks, none) = (blocks_of(&run), if are_in { 0 } else { u16::MAX });
        // Long stretches have none, and are passed over many blocks at a time.
        let stretches =
            (blocks.start..).step_by(STRETCH_BLOCKS).zip(self.masks[blocks].chunks(STRETCH_BLOCKS));
        let stretches =
            stretches.filter(move |(_, masks)| masks.iter().fold(0, |any, mask| any | mask ^ none) != 0);
        let blocks =
            stretches.flat_map(|(first, masks)| (first..).zip(masks)).filter(move |&(_, &mask)| mask != none);
        let slots = blocks
            .flat_map(|(block, _)| (0..BLOCK_ROWS).map(move |lane| Slot((block * BLOCK_ROWS + lane) as u32)));
        slots.filter(move |&slot| run.contains(&slot.0) && self.contains(slot) == are_in)
    }

    /// Replaces `runs` by the parts of `extents` that hold their slots of these `ranks` in the set, counting from 0.
    pub fn cut_out(&self, extents: &[Range<u32>], ranks: Range<u32>, runs: &mut Vec<Range<u32>>) {
        let mut rank = 0;
        runs.clear();
        for extent in extents {
            let mut run = extent.end..extent.start;
            for (first, mask) in masks_of(&self.masks, extent.clone()) {
                let (before, after) = (rank, rank + mask.count_ones());
                rank = after;
                let slot = |rank: u32| {
                    first + (before..rank).fold(mask, |mask, _| mask & (mask - 1)).trailing_zeros()
                };
                let (low, high) = (ranks.start.max(before), ranks.end.min(after));
                if low < high {
                    run = run.start.min(slot(low))..slot(high - 1) + 1;
                }
                if after >= ranks.end {
                    break;
                }
            }
            runs.extend(Some(run).filter(|run| !run.is_empty()));
        }
    }

    /// Appends the slots of these runs that are in the set.
    pub fn append(&self, extents: &[Range<u32>], slots: &mut Vec<Slot>) {
        for extent in extents {
            for (first, mut mask) in masks_of(&self.masks, extent.clone()) {
                if mask == u16::MAX {
                    slots.extend((first..first + BLOCK_ROWS as u32).map(Slot));
                    continue;
                }
                while mask != 0 {
                    slots.push(Slot(first + mask.trailing_zeros()));
                    mask &= mask - 1;
                }
            }
        }
    }
}

/// The blocks that hold `slots`.
#[inline]
pub fn blocks_of(slots: &Range<u32>) -> Range<usize> {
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

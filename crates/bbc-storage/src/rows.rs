//! Where the rows' bytes lie: four columns, addressed by slot.
//!
//! The slots of a built or opened index lie in the segments of its image, and never change. Added rows take
//! slots after those, in memory that grows. A removed row keeps its slot until the rows are packed again.

use std::fs::File;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use bbc_simd::internal::{BLOCK_ROWS, BlockLayout, Piece, Rows};
use memmap2::MmapMut;

use crate::error::{Error, Result};
use crate::memory::{Access, Image, PAGE, allocate, map_new_file, spill_file};
use crate::pager::Pager;
use crate::slots::Slot;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Column {
    /// What the scan reads, in blocks of 16 rows.
    Codes,
    /// The finer codes; empty where the vectors are about as small.
    Fine,
    Vectors,
    Ids,
}

impl Column {
    pub const ALL: [Self; 4] = [Self::Codes, Self::Fine, Self::Vectors, Self::Ids];
}

/// The bytes of a row in each column.
#[derive(Clone, Copy, Debug)]
pub struct Widths(pub [usize; 4]);

impl Widths {
    #[inline]
    pub fn of(self, column: Column) -> usize {
        self.0[column as usize]
    }

    /// Where the columns of `rows` rows lie, padded to whole blocks, if the first begins at `start`.
    #[inline]
    pub fn ranges(self, rows: usize, mut start: usize) -> [Range<usize>; 4] {
        self.0.map(|width| {
            let range = start..start + rows.next_multiple_of(BLOCK_ROWS) * width;
            start = range.end.next_multiple_of(PAGE);
            range
        })
    }
}

/// The columns of some rows in an image. Its slots are whole blocks.
#[derive(Clone, Debug)]
pub struct Segment {
    pub ranges: [Range<usize>; 4],
    pub rows: usize,
}

#[derive(Debug)]
pub struct RowStore {
    widths: Widths,
    image: Arc<Image>,
    /// The first segment.
    image_ranges: [Range<usize>; 4],
    /// The other segments of each column.
    pieces: [Vec<Piece>; 4],
    image_slots: usize,
    added: Option<MmapMut>,
    added_capacity: usize,
    /// The slots handed out so far.
    slots: usize,
}

impl RowStore {
    /// The rows of the `first` segment of `image`, and of the `later` ones.
    pub fn new(image: Arc<Image>, widths: Widths, first: &Segment, later: &[Segment]) -> Self {
        let (mut pieces, mut slots) = (<[Vec<Piece>; 4]>::default(), first.rows.next_multiple_of(BLOCK_ROWS));
        for segment in later {
            for ((pieces, range), width) in pieces.iter_mut().zip(&segment.ranges).zip(widths.0) {
                pieces.push(Piece { start: slots * width, offset: range.start });
            }
            slots += segment.rows.next_multiple_of(BLOCK_ROWS);
        }
        let image_ranges = first.ranges.clone();
        Self {
            widths,
            image,
            image_ranges,
            pieces,
            image_slots: slots,
            added: None,
            added_capacity: 0,
            slots,
        }
    }

    /// The columns of `rows` rows, in `file` or else in memory. `fill` writes them into the image of an index
    /// file.
    pub fn create<E: From<Error>>(
        widths: Widths,
        rows: usize,
        file: Option<&File>,
        fill: impl FnOnce(&mut [u8]) -> Result<(), E>,
    ) -> Result<Self, E> {
        let ranges = widths.ranges(rows, PAGE);
        let image = Image::create(ranges[Column::Ids as usize].end, file, fill)?;
        Ok(Self::new(Arc::new(image), widths, &Segment { ranges, rows }, &[]))
    }

    #[inline]
    pub fn widths(&self) -> Widths {
        self.widths
    }

    #[inline]
    pub fn slots(&self) -> usize {
        self.slots
    }

    /// The first so many lie in the image.
    pub fn image_slots(&self) -> usize {
        self.image_slots
    }

    /// A column by slot, but the codes by block.
    #[inline]
    pub fn column(&self, column: Column, access: Access) -> Rows<'_> {
        let added_range = self.widths.ranges(self.added_capacity, 0)[column as usize].clone();
        let added = self.added.as_ref().map_or(&[][..], |added| &added[added_range]);
        let size = self.widths.of(column) * if column == Column::Codes { BLOCK_ROWS } else { 1 };
        let (bytes, added_start) = (self.image.bytes(access), self.image_slots * self.widths.of(column));
        let rows = Rows::new(&bytes[self.image_ranges[column as usize].clone()], added, size);
        rows.with_pieces(bytes, &self.pieces[column as usize], added_start)
    }

    /// `None` if all rows are in memory.
    #[inline]
    pub fn pager(&self, column: Column) -> Option<Pager<'_>> {
        Pager::new(&self.image, self.column(column, Access::Scattered))
    }

    /// Starts reading these slots of a column, if they seem to be on disk.
    #[inline]
    pub fn fetch(&self, column: Column, slots: &[u32]) {
        if let Some(pager) = self.pager(column) {
            pager.fetch(slots);
        }
    }

    #[inline]
    pub fn ids(&self) -> Ids<'_> {
        Ids(self.column(Column::Ids, Access::Sequential))
    }

    /// Makes sure that `count` more slots can be taken. Many go to a nameless file in `spill_directory`.
    pub fn reserve(&mut self, count: usize, spill_directory: Option<&Path>) -> Result<()> {
        check_row_count(self.slots + count)?;
        let used = self.slots - self.image_slots;
        if used + count <= self.added_capacity {
            return Ok(());
        }
        let capacity = (2 * (used + count)).next_multiple_of(BLOCK_ROWS);
        let ranges = self.widths.ranges(capacity, 0);
        let bytes = ranges[Column::Ids as usize].end;
        let file = spill_file(spill_directory, bytes);
        let mut grown = file.map_or_else(|| allocate(bytes), |file| map_new_file(&file, bytes))?;
        if let Some(old) = &self.added {
            let old_ranges = self.widths.ranges(self.added_capacity, 0);
            for ((old_range, range), width) in old_ranges.into_iter().zip(ranges).zip(self.widths.0) {
                let len = used.next_multiple_of(BLOCK_ROWS) * width;
                grown[range][..len].copy_from_slice(&old[old_range][..len]);
            }
        }
        (self.added, self.added_capacity) = (Some(grown), capacity);
        Ok(())
    }

    /// Takes reserved slots.
    pub fn take(&mut self, count: usize) -> Range<u32> {
        self.slots += count;
        (self.slots - count) as u32..self.slots as u32
    }

    /// Gives back the slots that were taken after there were `slots`.
    pub fn give_back_from(&mut self, slots: usize) {
        self.slots = slots;
    }

    /// The slots after the image, to write.
    pub fn added_mut(&mut self) -> RowsMut<'_> {
        let ranges = self.widths.ranges(self.added_capacity, 0);
        RowsMut::new(self.added.as_deref_mut().unwrap_or_default(), ranges, self.widths, self.image_slots)
    }
}

pub fn check_row_count(rows: usize) -> Result<()> {
    u32::try_from(rows).map(drop).map_err(|_| Error::TooManyRows(rows))
}

/// The id in each slot.
#[derive(Clone, Copy, Debug)]
pub struct Ids<'a>(Rows<'a>);

impl<'a> Ids<'a> {
    /// With a size that the compiler knows.
    #[inline(always)]
    fn rows(&self) -> Rows<'a> {
        self.0.with_size(size_of::<i64>())
    }

    #[inline]
    pub fn get(&self, slot: Slot) -> i64 {
        bytemuck::pod_read_unaligned(self.rows().get(slot.index()))
    }

    #[inline]
    pub fn prefetch(&self, slot: Slot) {
        self.rows().prefetch_start(slot.index());
    }

    /// Writes the id of each slot into `out`, as far as both go.
    pub fn gather(&self, slots: &[Slot], out: &mut [i64]) {
        const AHEAD: usize = 128;
        let rows = self.rows();
        for (at, (id, &slot)) in out.iter_mut().zip(slots).enumerate() {
            if let Some(&later) = slots.get(at + AHEAD) {
                rows.prefetch_start(later.index());
            }
            *id = bytemuck::pod_read_unaligned(rows.get(slot.index()));
        }
    }
}

/// A run of whole blocks, to write.
pub struct RowsMut<'a> {
    columns: [&'a mut [u8]; 4],
    widths: Widths,
    first_slot: usize,
}

impl<'a> RowsMut<'a> {
    pub fn new(bytes: &'a mut [u8], ranges: [Range<usize>; 4], widths: Widths, first_slot: usize) -> Self {
        let (mut rest, mut at) = (bytes, 0);
        let columns = ranges.map(|range| {
            let (column, after) = std::mem::take(&mut rest)[range.start - at..].split_at_mut(range.len());
            (rest, at) = (after, range.end);
            column
        });
        Self { columns, widths, first_slot }
    }

    /// The blocks before the one that holds `slot`, and the others.
    pub fn split_at_block_of(&mut self, slot: Slot) -> (RowsMut<'_>, RowsMut<'_>) {
        let Self { columns, widths, first_slot } = self;
        let middle = slot.index() / BLOCK_ROWS * BLOCK_ROWS;
        let (mut before, mut after): ([&mut [u8]; 4], [&mut [u8]; 4]) = Default::default();
        for (at, column) in columns.iter_mut().enumerate() {
            (before[at], after[at]) = column.split_at_mut((middle - *first_slot) * widths.0[at]);
        }
        (
            RowsMut { columns: before, widths: *widths, first_slot: *first_slot },
            RowsMut { columns: after, widths: *widths, first_slot: middle },
        )
    }

    /// A slot's bytes in any column but the codes.
    #[inline]
    pub fn row(&mut self, column: Column, slot: Slot) -> &mut [u8] {
        let width = self.widths.of(column);
        &mut self.columns[column as usize][(slot.index() - self.first_slot) * width..][..width]
    }

    pub fn put_codes(&mut self, slot: Slot, codes: &[u8]) {
        let (at, block_bytes) = (slot.index() - self.first_slot, codes.len() * BLOCK_ROWS);
        let block = &mut self.columns[Column::Codes as usize][at / BLOCK_ROWS * block_bytes..][..block_bytes];
        BlockLayout::put(codes, at % BLOCK_ROWS, block);
    }
}

//! Documents that arrived together, or have been merged since. They lie in the order of their ids, and never change.

use std::ops::Range;

use bbc_simd::internal::Reach;
use bbc_storage::internal::Access;

use super::block::{Block, Place};
use crate::api::{MAX_DOCUMENT_VECTORS, Progress, Result};

/// One entry of a `documents` section.
#[derive(Clone, Copy, Debug, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(super) struct Record {
    pub(super) id: i64,
    /// Where its vectors end. They begin where those of the one before do.
    pub(super) end: u64,
    pub(super) reach: Reach,
}

/// The arrays that have a row for each vector.
#[derive(Clone, Copy, Debug)]
pub(super) enum Column {
    Codes,
    Vectors,
}

/// The records, the codes and the full vectors. A document is one run of each.
#[derive(Clone, Debug)]
pub(super) struct Segment {
    pub(super) block: Block<3>,
    /// The bytes of a row in each [`Column`].
    widths: [usize; 2],
    pub(super) vectors: usize,
}

impl Segment {
    /// `None` if the arrays do not fit each other.
    pub(super) fn new(block: Block<3>, widths: [usize; 2]) -> Option<Self> {
        let [records, codes, full] = block.sizes();
        let vectors = codes / widths[0];
        let fits = records.is_multiple_of(size_of::<Record>())
            && [codes, full] == widths.map(|width| width * vectors);
        (fits && records > 0).then_some(Self { block, widths, vectors })
    }

    /// So many documents and vectors, as `fill` writes them.
    pub(super) fn create(
        (documents, vectors): (usize, usize),
        (widths, place): ([usize; 2], Place<'_>),
        fill: impl FnOnce(&mut [Record], [&mut [u8]; 2]) -> Result<()>,
    ) -> Result<Self> {
        let sizes = [documents * size_of::<Record>(), vectors * widths[0], vectors * widths[1]];
        let block = Block::create(sizes, place, |[records, codes, full]| {
            fill(bytemuck::cast_slice_mut(records), [codes, full])
        })?;
        Ok(Self { block, widths, vectors })
    }

    /// A copy of some documents, at least one. Each is given by its segment and its number there.
    pub(super) fn copy_of(documents: &[(&Self, u32)], place: Place<'_>, progress: &Progress) -> Result<Self> {
        let widths = documents[0].0.widths;
        let vectors = documents.iter().map(|(segment, number)| segment.rows(*number).len()).sum();
        progress.begin("merging", documents.len());
        Self::create((documents.len(), vectors), (widths, place), |records, columns| {
            let mut end = 0;
            for (record, &(segment, number)) in records.iter_mut().zip(documents) {
                let rows = segment.rows(number);
                for column in [Column::Codes, Column::Vectors] {
                    let bytes = segment.bytes(column, rows.clone(), Access::Sequential);
                    columns[column as usize][end * widths[column as usize]..][..bytes.len()]
                        .copy_from_slice(bytes);
                }
                end += rows.len();
                *record = Record { end: end as u64, ..segment.records()[number as usize] };
                progress.advance(1)?;
            }
            Ok(())
        })
    }

    #[inline]
    pub(super) fn records(&self) -> &[Record] {
        self.block.values(0, Access::Sequential)
    }

    pub(super) fn len(&self) -> usize {
        self.records().len()
    }

    pub(super) fn number_of(&self, id: i64) -> Option<u32> {
        self.records().binary_search_by_key(&id, |record| record.id).ok().map(|number| number as u32)
    }

    /// A document's rows. Damage can give wrong ones, but none that the segment lacks.
    #[inline]
    pub(super) fn rows(&self, number: u32) -> Range<usize> {
        let end_of = |number: u32| (self.records()[number as usize].end as usize).min(self.vectors);
        let start = number.checked_sub(1).map_or(0, end_of);
        start..end_of(number).clamp(start, start + MAX_DOCUMENT_VECTORS)
    }

    #[inline]
    pub(super) fn bytes(&self, column: Column, rows: Range<usize>, access: Access) -> &[u8] {
        let width = self.widths[column as usize];
        &self.block.array(1 + column as usize, access)[rows.start * width..rows.end * width]
    }

    /// Starts reading a column of these documents, if they seem to be on disk.
    pub(super) fn fetch(&self, column: Column, numbers: impl Iterator<Item = u32>) {
        self.block.fetch(
            (1 + column as usize, self.widths[column as usize]),
            numbers.map(|number| self.rows(number)),
        );
    }
}

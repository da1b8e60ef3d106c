//! The candidates that a sweep has found, in the order of the lists.
//!
//! All queries append to one log, so memory follows what is found, and is written from front to back. A sweep on several
//! threads has a log for each stretch of the lists.
//!
//! Keeping candidates in the caller's arrays would save this memory. But threads could then not split the lists without
//! locks, and a result of unknown length has no array yet.

use std::ops::Range;

use bbc_collector::internal::Kept;
use bbc_ivf::internal::ListId;
use bbc_simd::internal::{Labels, prefetch};
use bbc_storage::internal::{prefault, prefer_huge_pages, reserve};

use crate::api::Result;

/// The spans by which gathering prefetches ahead: about as many as one core can have on their way from memory.
const SPANS_AHEAD: usize = 8;
/// Fresh pages are asked for so many rows ahead. They are then still in the L2 cache when they are written.
const PREFAULTED_ROWS: usize = 16 << 10;

/// The candidates of one query in one list.
#[derive(Clone, Copy, Debug)]
pub(super) struct Entry {
    pub(super) query: u32,
    pub(super) list: ListId,
    start: u32,
    len: u32,
    /// The rows that were refined for them.
    pub(super) refined: u32,
}

impl Entry {
    pub(super) fn places(&self) -> Range<usize> {
        self.start as usize..self.start as usize + self.len as usize
    }

    pub(super) fn span(&self, log: usize) -> Span {
        Span { log: log as u32, start: self.start, len: self.len }
    }
}

/// Where some candidates of a query lie.
#[derive(Clone, Copy, Debug)]
pub(super) struct Span {
    log: u32,
    start: u32,
    len: u32,
}

impl Span {
    fn of<'a, T>(&self, logs: &'a [Log], column: impl Fn(&'a Kept) -> &'a [T]) -> &'a [T] {
        &column(&logs[self.log as usize].rows)[self.start as usize..][..self.len as usize]
    }
}

#[derive(Debug, Default)]
pub(super) struct Log {
    pub(super) entries: Vec<Entry>,
    /// Costs, labelled with their slots.
    pub(super) rows: Kept,
    /// The rows that have had pages.
    paged: usize,
}

impl Log {
    /// The bytes of a candidate, and those that an entry comes to with its visit and its span.
    pub(super) const ROW_BYTES: usize = 8;
    pub(super) const ENTRY_BYTES: usize = 64;

    /// Forgets all candidates, and makes room for about so many.
    pub(super) fn start(&mut self, rows: usize) -> Result<()> {
        self.entries.clear();
        self.rows.clear();
        self.make_room(rows)
    }

    fn make_room(&mut self, rows: usize) -> Result<()> {
        // The kernel writes whole vectors.
        let (Kept { scores, labels, .. }, rows) = (&mut self.rows, rows + 16);
        if scores.capacity().min(labels.capacity()) - scores.len() < rows {
            reserve(scores, rows)?;
            reserve(labels, rows)?;
            prefer_huge_pages(scores);
            prefer_huge_pages(labels);
        }
        Ok(())
    }

    /// Appends those of a query's refined rows that cost at most `cap`.
    #[inline]
    pub(super) fn append(
        &mut self,
        (query, list): (u32, ListId),
        slots: &[u32],
        costs: &[f32],
        cap: f32,
    ) -> Result<()> {
        let start = self.rows.count();
        self.make_room(slots.len())?;
        if start >= self.paged {
            let Kept { scores, labels, .. } = &mut self.rows;
            let more = PREFAULTED_ROWS.min(scores.capacity().min(labels.capacity()) - start);
            prefault(&mut scores.spare_capacity_mut()[..more]);
            prefault(&mut labels.spare_capacity_mut()[..more]);
            self.paged = start + more;
        }
        reserve(&mut self.entries, 1)?;
        self.rows.offer(costs, Labels::Each(slots), 1.0, cap);
        let len = (self.rows.count() - start) as u32;
        self.entries.push(Entry { query, list, start: start as u32, len, refined: slots.len() as u32 });
        Ok(())
    }

    pub(super) fn capacity_bytes(&self) -> usize {
        self.rows.capacity_bytes() + size_of::<Entry>() * self.entries.capacity()
    }
}

/// Replaces `out` by one `column` of a query's candidates.
pub(super) fn gather<'a, T: bytemuck::Pod>(
    logs: &'a [Log],
    spans: &[Span],
    column: impl Fn(&'a Kept) -> &'a [T],
    out: &mut Vec<T>,
) -> Result<()> {
    out.clear();
    reserve(out, spans.iter().map(|span| span.len as usize).sum())?;
    for (at, span) in spans.iter().enumerate() {
        if let Some(later) = spans.get(at + SPANS_AHEAD) {
            prefetch(bytemuck::cast_slice(later.of(logs, &column)));
        }
        out.extend_from_slice(span.of(logs, &column));
    }
    Ok(())
}

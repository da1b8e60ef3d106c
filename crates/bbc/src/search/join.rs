//! Turning what each query wants into who wants each part of the index.

use std::ops::Range;

use bbc_collector::internal::counts_to_starts;
use bbc_simd::internal::prefetch;

/// The rows that are lined up for one run of prefetching. Their numbers and results stay in the L1 cache.
const CHUNK_ROWS: usize = 2048;
/// What a visit needs is prefetched so many visits before it.
const VISITS_AHEAD: usize = 8;

/// A query's wish for some rows of one part of the index: a list, or a window of slots.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Visit {
    pub(super) key: u32,
    pub(super) query: u32,
    /// Which of the query's runs or arrays the rows are in.
    pub(super) source: u32,
    /// Their places there.
    pub(super) start: u32,
    pub(super) len: u32,
}

impl Visit {
    pub(super) fn span(&self) -> Range<usize> {
        self.start as usize..(self.start + self.len) as usize
    }
}

#[derive(Debug, Default)]
pub(super) struct Join {
    pub(super) visits: Vec<Visit>,
    spare: Vec<Visit>,
    starts: Vec<u32>,
}

impl Join {
    /// Orders the visits by their keys, which are below `keys`. Those of one key keep their order.
    pub(super) fn sort(&mut self, keys: usize) -> &[Visit] {
        if self.visits.len() < keys / 4 {
            self.visits.sort_by_key(|visit| visit.key);
            return &self.visits;
        }
        self.starts.clear();
        self.starts.resize(keys, 0);
        self.visits.iter().for_each(|visit| self.starts[visit.key as usize] += 1);
        counts_to_starts(&mut self.starts);
        self.spare.resize(self.visits.len(), Visit::default());
        for &visit in &self.visits {
            let next = &mut self.starts[visit.key as usize];
            self.spare[*next as usize] = visit;
            *next += 1;
        }
        std::mem::swap(&mut self.visits, &mut self.spare);
        &self.visits
    }

    pub(super) fn capacity_bytes(&self) -> usize {
        size_of::<Visit>() * (self.visits.capacity() + self.spare.capacity()) + 4 * self.starts.capacity()
    }
}

/// Takes the next few of `visits`, and replaces `rows` by all their rows, so that prefetching can run across them.
pub(super) fn line_up<'a, 'b>(
    visits: &mut &'a [Visit],
    rows_of: impl Fn(&Visit) -> &'b [u32],
    rows: &mut Vec<u32>,
) -> &'a [Visit] {
    let mut taken = 0;
    rows.clear();
    while taken < visits.len() && rows.len() < CHUNK_ROWS {
        visits.get(taken + VISITS_AHEAD).inspect(|later| prefetch_start(rows_of(later)));
        rows.extend_from_slice(rows_of(&visits[taken]));
        taken += 1;
    }
    visits.split_off(..taken).unwrap_or_default()
}

/// Prefetches the first lines of `values`. If there are more, the CPU soon follows by itself.
pub(super) fn prefetch_start<T: bytemuck::Pod>(values: &[T]) {
    const MAX_BYTES: usize = 512;
    let bytes: &[u8] = bytemuck::cast_slice(values);
    prefetch(&bytes[..bytes.len().min(MAX_BYTES)]);
}

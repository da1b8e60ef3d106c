//! Keeping the disk ahead of a loop over items, if their rows turn out not to be in memory.
//!
//! A step first touches a few of its rows, and asks the system whether that had to wait for the disk. If so, its next
//! pages are requested by `madvise(WILLNEED)`. Where those calls are missing, pages come one fault at a time.

use std::collections::VecDeque;

use bbc_storage::internal::Pager;

/// So many bytes are on their way or waiting to be used: enough to keep a disk busy, and few enough to stay in memory.
const BYTES_AHEAD: usize = 24 << 20;
/// The items of one request. Their rows are merged into runs of pages.
const ITEMS_PER_REQUEST: usize = 16;
/// While all seems to be in memory, faults are looked for once in so many items. A look is a system call.
const ITEMS_PER_LOOK: usize = 128;

pub(super) struct ReadAhead<'a> {
    pager: Option<Pager<'a>>,
    items: usize,
    is_cold: bool,
    /// The items before this one have been requested, or looked for.
    next: usize,
    /// For each request that is not used up, where its items end, and its bytes.
    requests: VecDeque<(usize, usize)>,
}

impl<'a> ReadAhead<'a> {
    /// For so many `items`. `row_in` picks one of an item's rows for any number.
    pub(super) fn new(pager: Option<Pager<'a>>, items: usize, row_in: impl Fn(usize, usize) -> u32) -> Self {
        let pager = pager.filter(|_| items > 0);
        let is_cold =
            pager.as_ref().is_some_and(|pager| pager.is_cold(|at| row_in(at % items, at / items) as usize));
        Self { pager, items, is_cold, next: 0, requests: VecDeque::new() }
    }

    /// Requests the rows of the next items, once so many are `done`. `add` notes those of one.
    #[inline]
    pub(super) fn keep_up(&mut self, done: usize, mut add: impl FnMut(usize, &mut Pager<'a>)) {
        let Some(pager) = &mut self.pager else { return };
        if !self.is_cold && done >= self.next + ITEMS_PER_LOOK {
            (self.is_cold, self.next) = (Pager::has_waited(), done);
        }
        if !self.is_cold {
            return;
        }
        self.requests.retain(|&(end, _)| end > done);
        self.next = self.next.max(done);
        let mut bytes: usize = self.requests.iter().map(|&(_, bytes)| bytes).sum();
        while bytes < BYTES_AHEAD && self.next < self.items {
            let end = self.items.min(self.next + ITEMS_PER_REQUEST);
            (std::mem::replace(&mut self.next, end)..end).for_each(|item| add(item, pager));
            let requested = pager.request();
            self.requests.push_back((end, requested));
            bytes += requested;
        }
    }
}

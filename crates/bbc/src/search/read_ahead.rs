//! Keeping the disk ahead of a join, if its rows turn out not to be in memory.

use std::collections::VecDeque;

use bbc_storage::internal::Pager;

use super::join::Visit;

/// So many bytes are on their way or waiting to be used: enough to keep a disk busy, and few enough to stay in memory.
const BYTES_AHEAD: usize = 24 << 20;
/// The visits of one request, and any more to the same key. Their rows are merged into runs of pages.
const VISITS_PER_REQUEST: usize = 16;
/// While all seems to be in memory, faults are looked for once in so many visits.
const VISITS_PER_LOOK: usize = 128;

pub(super) struct ReadAhead<'a> {
    pager: Option<Pager<'a>>,
    is_cold: bool,
    /// The last so many visits have not been requested, or looked for.
    unrequested: usize,
    /// For each request that is not used up, the visits after it, and its bytes.
    requests: VecDeque<(usize, usize)>,
}

impl<'a> ReadAhead<'a> {
    /// `row_at` picks one of a visit's rows for any number.
    pub(super) fn new(
        pager: Option<Pager<'a>>,
        visits: &[Visit],
        row_at: impl Fn(&Visit, usize) -> u32,
    ) -> Self {
        let pager = pager.filter(|_| !visits.is_empty());
        let is_cold = pager
            .as_ref()
            .is_some_and(|pager| pager.is_cold(|at| row_at(&visits[at % visits.len()], at / visits.len())));
        Self { pager, is_cold, unrequested: visits.len(), requests: VecDeque::new() }
    }

    /// Requests the rows of the next of the visits that are `left`. `add` notes those of one.
    #[inline]
    pub(super) fn keep_up(&mut self, left: &[Visit], mut add: impl FnMut(&Visit, &mut Pager<'a>)) {
        let Some(pager) = &mut self.pager else { return };
        if !self.is_cold && left.len() + VISITS_PER_LOOK <= self.unrequested {
            (self.is_cold, self.unrequested) = (Pager::has_waited(), left.len());
        }
        if !self.is_cold {
            return;
        }
        self.requests.retain(|&(after, _)| after < left.len());
        let mut waiting = &left[left.len().saturating_sub(self.unrequested)..];
        let mut bytes: usize = self.requests.iter().map(|&(_, bytes)| bytes).sum();
        while bytes < BYTES_AHEAD
            && let Some(last) = waiting.get(VISITS_PER_REQUEST - 1).or(waiting.last())
        {
            let count = waiting.partition_point(|visit| visit.key <= last.key);
            waiting.split_off(..count).unwrap_or_default().iter().for_each(|visit| add(visit, pager));
            let requested = pager.request();
            self.requests.push_back((waiting.len(), requested));
            bytes += requested;
        }
        self.unrequested = waiting.len();
    }

    /// The same for visits that name each of their rows.
    #[inline]
    pub(super) fn keep_up_with_rows<'b>(&mut self, left: &[Visit], rows_of: impl Fn(&Visit) -> &'b [u32]) {
        self.keep_up(left, |visit, pager| {
            rows_of(visit).iter().for_each(|&row| pager.add(row as usize..row as usize + 1))
        });
    }

    /// For such visits, none of which is empty.
    pub(super) fn of_rows<'b>(
        pager: Option<Pager<'a>>,
        visits: &[Visit],
        rows_of: impl Fn(&Visit) -> &'b [u32],
    ) -> Self {
        Self::new(pager, visits, |visit, at| rows_of(visit)[at % visit.len as usize])
    }
}

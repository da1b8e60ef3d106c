//! Having the pages of many rows on their way from disk at once.
//!
//! A page fault waits for one page. A search knows thousands of rows in advance, but asking for them costs a system call
//! each, which a file that is in memory must not pay. So a few of the rows are touched first, and the system's count of
//! faults says whether they were there.

use std::cell::Cell;
use std::ops::Range;

use bbc_simd::internal::Rows;
use memmap2::Mmap;

use crate::memory::{Image, PAGE, major_faults};

/// The rows that are touched to test a step of a search, and those after a recent fault, to notice a few missing pages too.
const FEW_PROBES: usize = 3;
const MANY_PROBES: usize = 64;
/// A fault counts as recent for so many tests.
const WARY_TESTS: u32 = 64;
/// Rows with a gap of at most so many bytes between them are read as one: a request takes about that long.
const MAX_GAP: usize = 8 << 10;
/// Linux may read no more than this of one request.
const MAX_REQUEST: usize = 128 << 10;

thread_local! {
    /// This thread's count of faults when it was last looked at.
    static FAULTS: Cell<u64> = const { Cell::new(0) };
    static WARY: Cell<u32> = const { Cell::new(0) };
}

/// Asks for the rows of one column of a mapped file.
#[derive(Debug)]
pub struct Pager<'a> {
    map: &'a Mmap,
    /// They lie in `map`, but for those that were added since.
    rows: Rows<'a>,
    pages: Vec<Range<usize>>,
}

impl<'a> Pager<'a> {
    /// For `rows` of an image's scattered bytes; `None` if it is in memory.
    #[inline]
    pub fn new(image: &'a Image, rows: Rows<'a>) -> Option<Self> {
        let Image::Mapped { scattered, .. } = image else { return None };
        Some(Self { map: scattered, rows, pages: Vec::new() })
    }

    /// Whether this thread has waited for the disk since the last call.
    pub fn has_waited() -> bool {
        let faults = major_faults();
        let has_waited = FAULTS.replace(faults) != faults;
        if has_waited {
            WARY.set(WARY_TESTS);
        }
        has_waited
    }

    /// Whether some of the rows seem to be on disk. `row_at` picks one of them for any number.
    pub fn is_cold(&self, row_at: impl Fn(usize) -> usize) -> bool {
        let touch = |probes: Range<usize>| {
            // The top bits of this product are spread evenly, however many probes there are.
            let rows = probes.map(|probe| row_at((probe + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32));
            std::hint::black_box(
                rows.filter_map(|row| self.rows.get(row).first()).fold(0, |all, byte| all ^ byte),
            );
            Self::has_waited()
        };
        if WARY.get() == 0 && !touch(0..FEW_PROBES) {
            return false;
        }
        WARY.set(WARY.get() - 1);
        // What has been counted so far may have had another cause.
        Self::has_waited();
        [FEW_PROBES..FEW_PROBES + 1, FEW_PROBES + 1..MANY_PROBES / 8, MANY_PROBES / 8..MANY_PROBES]
            .into_iter()
            .any(touch)
    }

    /// Notes rows, which lie one after another, for the next [`request`](Self::request).
    #[inline]
    pub fn add(&mut self, rows: Range<usize>) {
        let bytes = self.rows.span(rows.start, rows.len());
        let start = bytes.as_ptr().addr().wrapping_sub(self.map.as_ptr().addr());
        if start >= self.map.len() || bytes.is_empty() {
            return;
        }
        let pages = start / PAGE * PAGE..(start + bytes.len()).next_multiple_of(PAGE).min(self.map.len());
        match self.pages.last_mut() {
            Some(last) if (last.start..=last.end).contains(&pages.start) => {
                last.end = last.end.max(pages.end)
            }
            _ => self.pages.push(pages),
        }
    }

    /// Starts reading the noted rows, and returns their bytes on disk.
    pub fn request(&mut self) -> usize {
        self.pages.sort_unstable_by_key(|pages| pages.start);
        self.pages.dedup_by(|next, last| {
            let is_near = next.start <= last.end + MAX_GAP;
            if is_near {
                last.end = last.end.max(next.end);
            }
            is_near
        });
        #[cfg(unix)]
        for pages in &self.pages {
            for start in pages.clone().step_by(MAX_REQUEST) {
                // Without it, the pages come when they are touched.
                let _ = self.map.advise_range(
                    memmap2::Advice::WillNeed,
                    start,
                    MAX_REQUEST.min(pages.end - start),
                );
            }
        }
        self.pages.drain(..).map(|pages| pages.len()).sum()
    }

    /// Starts reading `rows`, if they seem to be on disk.
    pub fn fetch(mut self, rows: &[u32]) {
        if rows.len() > FEW_PROBES && self.is_cold(|at| rows[at % rows.len()] as usize) {
            rows.iter().for_each(|&row| self.add(row as usize..row as usize + 1));
            self.request();
        }
    }
}

//! Reading scattered rows while the next ones are on their way from memory.

use std::ops::Range;

use crate::backend::LINE;

/// How far reads are announced ahead. On Zen 5, searches are no faster with two or four times as much.
pub(crate) const PREFETCH_BYTES: usize = 8192;

/// Rows of one size, numbered through `first` and on through `second`.
#[derive(Clone, Copy, Debug)]
pub struct Rows<'a> {
    first: &'a [u8],
    second: &'a [u8],
    size: usize,
}

impl<'a> Rows<'a> {
    /// Rows of `size` bytes. `first` must hold whole rows.
    pub fn new(first: &'a [u8], second: &'a [u8], size: usize) -> Self {
        Self { first, second, size }
    }

    /// Rows of `dim` floats.
    pub fn of_floats(values: &'a [f32], dim: usize) -> Self {
        Self::new(bytemuck::cast_slice(values), &[], dim * size_of::<f32>())
    }

    /// The bytes of one row.
    #[inline(always)]
    pub fn get(&self, row: usize) -> &'a [u8] {
        self.span(row, 1)
    }

    /// The bytes of `count` rows that lie in the same part.
    #[inline(always)]
    pub fn span(&self, row: usize, count: usize) -> &'a [u8] {
        let start = row * self.size;
        match start.checked_sub(self.first.len()) {
            None => &self.first[start..start + count * self.size],
            Some(start) => &self.second[start..start + count * self.size],
        }
    }

    /// The bytes that a row takes.
    pub fn size(&self) -> usize {
        self.size
    }
}

/// A stretch of a longer list of rows to read. Working through the stretches in order keeps the
/// prefetching going across them.
#[derive(Clone, Debug)]
pub struct Gather<'a> {
    rows: Rows<'a>,
    picks: &'a [u32],
    span: Range<usize>,
    /// How many rows ahead to prefetch; 0 for none.
    ahead: usize,
}

impl<'a> Gather<'a> {
    /// All of `picks`, from memory.
    pub fn new(rows: Rows<'a>, picks: &'a [u32]) -> Self {
        Self { rows, picks, span: 0..picks.len(), ahead: PREFETCH_BYTES.div_ceil(rows.size.max(LINE)) }
    }

    /// Only this stretch of the picks.
    pub fn span(self, span: Range<usize>) -> Self {
        Self { span, ..self }
    }

    /// Without prefetching, for rows that are in the cache already.
    pub fn cached(self) -> Self {
        Self { ahead: 0, ..self }
    }

    pub(crate) fn len(&self) -> usize {
        self.span.len()
    }

    pub(crate) fn row_size(&self) -> usize {
        self.rows.size
    }

    /// Starts the first rows on their way, unless an earlier stretch has.
    #[inline(always)]
    pub(crate) fn prime(&self) {
        if self.span.start == 0 {
            for &row in self.picks.iter().take(self.ahead) {
                prefetch(self.rows.get(row as usize));
            }
        }
    }

    /// The bytes of the stretch's row `at`.
    #[inline(always)]
    pub(crate) fn fetch(&self, at: usize) -> &'a [u8] {
        let at = self.span.start + at;
        if self.ahead > 0
            && let Some(&later) = self.picks.get(at + self.ahead)
        {
            prefetch(self.rows.get(later as usize));
        }
        self.rows.get(self.picks[at] as usize)
    }
}

/// Asks for every cache line of `bytes`, without waiting for it.
#[inline(always)]
pub fn prefetch(bytes: &[u8]) {
    let span = bytes.as_ptr_range();
    let mut line = span.start.map_addr(|address| address & !(LINE - 1));
    while line < span.end {
        prefetch_line(line);
        line = line.wrapping_add(LINE);
    }
}

#[inline(always)]
pub(crate) fn prefetch_line(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 CPU has the instruction, and it neither reads nor faults.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: every aarch64 CPU has the instruction, and it neither reads nor faults.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{0}]", in(reg) address, options(readonly, nostack, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}

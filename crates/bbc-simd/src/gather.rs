//! Reading scattered rows while the next ones are on their way from memory.

use std::ops::Range;

use crate::backend::LINE;

/// How far reads are announced ahead. On an Ice Lake Xeon, rows are gathered fastest with 2 to 8 KB.
pub(crate) const PREFETCH_BYTES: usize = 6144;

/// Where some rows continue those before them.
#[derive(Clone, Copy, Debug)]
pub struct Piece {
    /// The bytes of all rows before it.
    pub start: usize,
    /// Its place in the bytes that hold the pieces.
    pub offset: usize,
}

/// Rows of one size, numbered through `first`, perhaps some pieces, and `last`.
#[derive(Clone, Copy, Debug)]
pub struct Rows<'a> {
    first: &'a [u8],
    pieces: (&'a [u8], &'a [Piece]),
    last: &'a [u8],
    /// The bytes of all rows before `last`.
    last_start: usize,
    size: usize,
}

impl<'a> Rows<'a> {
    /// Rows of `size` bytes. `first` must hold whole rows.
    #[inline]
    pub fn new(first: &'a [u8], last: &'a [u8], size: usize) -> Self {
        Self { first, pieces: (&[], &[]), last, last_start: first.len(), size }
    }

    /// Puts `pieces` of `bytes` between the first rows and the last, up to `last_start`.
    #[inline]
    pub fn with_pieces(self, bytes: &'a [u8], pieces: &'a [Piece], last_start: usize) -> Self {
        Self { pieces: (bytes, pieces), last_start, ..self }
    }

    /// Rows of `dim` floats.
    #[inline]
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
        let (bytes, start) = self.locate(start);
        &bytes[start..start + count * self.size]
    }

    /// The same bytes as rows of this size.
    #[inline(always)]
    pub fn with_size(self, size: usize) -> Self {
        Self { size, ..self }
    }

    /// Asks for the first cache line of a row.
    #[inline(always)]
    pub fn prefetch_start(&self, row: usize) {
        prefetch_line(self.address(row));
    }

    /// Where a row would lie, to prefetch it.
    #[inline(always)]
    fn address(&self, row: usize) -> *const u8 {
        let (bytes, start) = self.locate(row * self.size);
        bytes.as_ptr().wrapping_add(start)
    }

    #[inline(always)]
    fn locate(&self, start: usize) -> (&'a [u8], usize) {
        if start < self.first.len() {
            (self.first, start)
        } else if start >= self.last_start {
            (self.last, start - self.last_start)
        } else {
            (self.pieces.0, offset_in(self.pieces.1, start))
        }
    }

    /// The bytes that a row takes.
    #[inline]
    pub fn size(&self) -> usize {
        self.size
    }
}

#[cold]
fn offset_in(pieces: &[Piece], start: usize) -> usize {
    let piece = pieces[pieces.partition_point(|piece| piece.start <= start) - 1];
    piece.offset + (start - piece.start)
}

/// A stretch of a longer list of rows to read. Working through the stretches in order keeps the
/// prefetching going across them.
#[derive(Clone, Debug)]
pub struct Gather<'a> {
    rows: Rows<'a>,
    picks: &'a [u32],
    span: Range<usize>,
    /// For each pick, the row to prefetch while it is read.
    upcoming: &'a [u32],
    /// So many of the first picks are prefetched before any is read.
    primed: usize,
}

impl<'a> Gather<'a> {
    /// All of `picks`, from memory.
    #[inline]
    pub fn new(rows: Rows<'a>, picks: &'a [u32]) -> Self {
        let primed =
            PREFETCH_BYTES.div_ceil(rows.size.max(LINE)).next_multiple_of(TILE_ROWS).min(picks.len());
        Self { rows, picks, span: 0..picks.len(), upcoming: &picks[primed..], primed }
    }

    /// Only this stretch of the picks.
    #[inline]
    pub fn span(self, span: Range<usize>) -> Self {
        Self { span, ..self }
    }

    /// Without prefetching, which only slows the reading of rows that are in the cache already.
    #[inline]
    pub fn cached(self) -> Self {
        Self { upcoming: &[], primed: 0, ..self }
    }

    #[inline]
    pub(crate) fn is_cached(&self) -> bool {
        self.primed == 0
    }

    #[inline]
    pub(crate) fn picks(&self) -> &'a [u32] {
        &self.picks[self.span.clone()]
    }

    /// The rows of up to four picks. The last one fills what they leave of the tile.
    #[inline(always)]
    pub(crate) fn tile(&self, picks: &[u32]) -> [&'a [u8]; TILE_ROWS] {
        let last = picks.len() - 1;
        let [a, b, c, d] =
            picks.first_chunk().copied().unwrap_or([picks[0], picks[last.min(1)], picks[last], picks[last]]);
        [
            self.rows.get(a as usize),
            self.rows.get(b as usize),
            self.rows.get(c as usize),
            self.rows.get(d as usize),
        ]
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.span.len()
    }

    #[inline]
    pub(crate) fn row_size(&self) -> usize {
        self.rows.size
    }

    /// Starts the first rows on their way, unless an earlier stretch has.
    #[inline(always)]
    pub(crate) fn prime(&self) {
        if self.span.start == 0 {
            for &row in &self.picks[..self.primed] {
                prefetch(self.rows.get(row as usize));
            }
        }
    }

    /// The stretch's row `at`.
    #[inline(always)]
    pub(crate) fn fetch(&self, at: usize) -> Fetched<'a> {
        let at = self.span.start + at;
        let bytes = self.rows.get(self.picks[at] as usize);
        let later = self.upcoming.get(at).map_or(bytes.as_ptr(), |&later| self.rows.address(later as usize));
        // A row that does not start a line ends in one more.
        prefetch_line(later.wrapping_add(self.rows.size).wrapping_sub(1));
        Fetched { bytes, later }
    }

    /// The stretch's rows from `at` on. The last one fills what they leave of the tile.
    #[inline(always)]
    pub(crate) fn fetch_tile(&self, at: usize) -> [Fetched<'a>; TILE_ROWS] {
        let last = self.len() - 1;
        [
            self.fetch(at),
            self.fetch(last.min(at + 1)),
            self.fetch(last.min(at + 2)),
            self.fetch(last.min(at + 3)),
        ]
    }
}

/// The rows that a kernel works on at once. They share the query's loads, hide the latency of each other's sums,
/// and are summed up together.
pub(crate) const TILE_ROWS: usize = 4;

/// A row to read, and one to prefetch meanwhile.
#[derive(Clone, Copy)]
pub(crate) struct Fetched<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) later: *const u8,
}

/// Writes a tile's results to `out`, which may be shorter.
#[inline(always)]
pub(crate) fn write_tile(results: [f32; TILE_ROWS], out: &mut [f32]) {
    match out.first_chunk_mut() {
        Some(whole) => *whole = results,
        None => {
            let last = out.len() - 1;
            (out[0], out[last / 2], out[last]) = (results[0], results[last / 2], results[last]);
        }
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

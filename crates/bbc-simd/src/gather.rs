//! Reading scattered rows while the next ones are on their way from memory.

use std::ops::Range;

use crate::backend::{LINE, prefetch_line};

/// How far reads are announced ahead. On an Ice Lake Xeon, rows are gathered fastest with 2 to 8 KB.
pub(crate) const PREFETCH_BYTES: usize = 6144;
/// Where rows are read one at a time, the first line of each is asked for so many rows earlier still. That finds its page,
/// and doubles the rate for rows of 800 bytes in a virtual machine on an EPYC.
pub(crate) const PAGES_AHEAD: usize = 12;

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
        // A row's number has 32 bits and its size fewer, so these cannot overflow.
        let (start, size) = (row as u32 as usize * self.size as u32 as usize, self.size as u32 as usize);
        let first = if start + size <= self.first.len() {
            self.first[start..].as_ptr()
        } else {
            self.later_row(row).as_ptr()
        };
        // SAFETY: either branch has checked that `size` bytes follow. One length for both spares the kernels their checks.
        unsafe { std::slice::from_raw_parts(first, size) }
    }

    /// The bytes of a tile's rows, with one check for all.
    #[inline(always)]
    fn get_tile(&self, [a, b, c, d]: [u32; TILE_ROWS]) -> [&'a [u8]; TILE_ROWS] {
        let (first, size) = (self.first.as_ptr(), self.size as u32 as usize);
        let [a, b, c, d] = if (a.max(b).max(c.max(d)) as usize + 1) * size <= self.first.len() {
            let start = |row: u32| first.wrapping_add(row as usize * size);
            [start(a), start(b), start(c), start(d)]
        } else {
            self.later_tile(a, b, c, d)
        };
        // SAFETY: either branch has checked that `size` bytes follow each start.
        let row = |start| unsafe { std::slice::from_raw_parts(start, size) };
        [row(a), row(b), row(c), row(d)]
    }

    #[cold]
    fn later_tile(&self, a: u32, b: u32, c: u32, d: u32) -> [*const u8; TILE_ROWS] {
        [a, b, c, d].map(|row| self.span(row as usize, 1).as_ptr())
    }

    #[cold]
    fn later_row(&self, row: usize) -> &'a [u8] {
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
        prefetch_line(self.get(row).as_ptr());
    }

    /// Asks for all lines of these rows.
    fn prefetch_all(&self, rows: &[u32]) {
        for rows in rows.chunks(TILE_ROWS) {
            for offset in (0..self.size).step_by(LINE) {
                rows.iter().for_each(|&row| prefetch_line(self.get(row as usize)[offset..].as_ptr()));
            }
        }
    }

    /// Where a row lies, for a kernel that is to prefetch its lines. A row that does not start a line ends in one more.
    #[inline(always)]
    fn announce(&self, row: &[u8]) -> *const u8 {
        let start = row.as_ptr();
        if !self.size.is_multiple_of(LINE) {
            prefetch_line(start.wrapping_add(self.size - 1));
        }
        start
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

    /// All of `picks`, without prefetching, which only slows the reading of rows that are in the cache already.
    #[inline]
    pub fn cached(rows: Rows<'a>, picks: &'a [u32]) -> Self {
        Self { rows, picks, span: 0..picks.len(), upcoming: &[], primed: 0 }
    }

    /// Only this stretch of the picks.
    #[inline]
    pub fn span(self, span: Range<usize>) -> Self {
        Self { span, ..self }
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
        if self.span.start == 0 && self.primed > 0 {
            self.rows.prefetch_all(&self.picks[..self.primed]);
        }
    }

    /// The stretch's row `at`.
    #[inline(always)]
    pub(crate) fn fetch(&self, at: usize) -> Fetched<'a> {
        let at = self.span.start + at;
        let bytes = self.rows.get(self.picks[at] as usize);
        if let Some(&far) = self.upcoming.get(at + PAGES_AHEAD) {
            self.rows.prefetch_start(far as usize);
        }
        let later = match self.upcoming.get(at) {
            Some(&later) => self.rows.announce(self.rows.get(later as usize)),
            None => bytes.as_ptr(),
        };
        Fetched { bytes, later }
    }

    /// Fills `out`, which has a place for each row, with what `kernel` gives for tiles of them. It also gets the rows to
    /// prefetch meanwhile, if there are any.
    #[inline(always)]
    pub(crate) fn fill(
        &self,
        out: &mut [f32],
        mut kernel: impl FnMut([&'a [u8]; TILE_ROWS], Option<Later>) -> [f32; TILE_ROWS],
    ) {
        let (rows, picks) = (self.rows, &self.picks[self.span.clone()]);
        let (Some(&last), count) = (picks.last(), picks.len()) else { return };
        // The last tile overlaps the one before it, or repeats its last row.
        let (few, mut few_out) = ([picks[0], picks[1.min(count - 1)], last, last], [0.0; TILE_ROWS]);
        let (picks, results) =
            if count < TILE_ROWS { (&few[..], &mut few_out[..]) } else { (picks, &mut out[..count]) };
        let upcoming = self.upcoming.get(self.span.start..).unwrap_or_default().as_chunks().0;
        let (last_tile, mut at) = (picks.len() - TILE_ROWS, 0);
        let tile = |at: usize| *picks[at..].first_chunk().expect("a whole tile");
        self.prime();
        for &later in upcoming.iter().take(picks.len().div_ceil(TILE_ROWS)) {
            let (first, [a, b, c, d]) = (at.min(last_tile), rows.get_tile(later));
            let later = Later([rows.announce(a), rows.announce(b), rows.announce(c), rows.announce(d)]);
            *results[first..].first_chunk_mut().expect("a whole tile") =
                kernel(rows.get_tile(tile(first)), Some(later));
            at += TILE_ROWS;
        }
        while at < picks.len() {
            let first = at.min(last_tile);
            *results[first..].first_chunk_mut().expect("a whole tile") =
                kernel(rows.get_tile(tile(first)), None);
            at += TILE_ROWS;
        }
        if count < TILE_ROWS {
            (out[0], out[count / 2], out[count - 1]) = (few_out[0], few_out[count / 2], few_out[count - 1]);
        }
    }
}

/// The rows that a kernel works on at once. They share the query's loads, hide the latency of each other's sums,
/// and are summed up together.
pub(crate) const TILE_ROWS: usize = 4;

/// The rows that a tile prefetches.
#[derive(Clone, Copy)]
pub(crate) struct Later([*const u8; TILE_ROWS]);

impl Later {
    /// The prefetches that go with the reading of this line of a tile. Four rows at once come twice as fast as one.
    #[inline(always)]
    pub(crate) fn prefetch(&self, line: usize) {
        self.0.iter().for_each(|start| prefetch_line(start.wrapping_add(line * LINE)));
    }
}

/// A row to read, and one to prefetch meanwhile.
#[derive(Clone, Copy)]
pub(crate) struct Fetched<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) later: *const u8,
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

/// Asks for the cache line in which `value` starts, and for one more for each line that it is longer.
#[inline(always)]
pub fn prefetch_value<T>(value: &T) {
    let start = std::ptr::from_ref(value).cast::<u8>();
    (0..size_of::<T>()).step_by(LINE).for_each(|offset| prefetch_line(start.wrapping_add(offset)));
}

//! Keeping some values of an array, without a branch for each.

use std::mem::MaybeUninit;

use crate::Simd;
use crate::backend::{LANES, Lanes};
use crate::distance::padded;
use crate::gather::prefetch_line;

/// Rows with estimated costs, as three arrays of one length.
#[derive(Clone, Debug, Default)]
pub struct Candidates {
    /// Each row's estimate.
    pub estimates: Vec<f32>,
    /// The standard deviation of each estimate's error.
    pub deviations: Vec<f32>,
    /// The rows.
    pub rows: Vec<u32>,
}

impl Candidates {
    /// The bytes that a row takes.
    pub const ROW_BYTES: usize = 12;

    /// The number of rows.
    #[inline]
    pub fn len(&self) -> usize {
        self.rows.len()
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    /// Forgets the rows and keeps their memory.
    pub fn clear(&mut self) {
        self.estimates.clear();
        self.deviations.clear();
        self.rows.clear();
    }

    /// Drops the row at `at`.
    pub fn remove(&mut self, at: usize) {
        self.estimates.remove(at);
        self.deviations.remove(at);
        self.rows.remove(at);
    }

    /// Drops the last rows, or appends zeros.
    pub fn resize(&mut self, len: usize) {
        self.estimates.resize(len, 0.0);
        self.deviations.resize(len, 0.0);
        self.rows.resize(len, 0);
    }

    /// The memory held.
    pub fn capacity_bytes(&self) -> usize {
        4 * (self.estimates.capacity() + self.deviations.capacity() + self.rows.capacity())
    }

    #[inline(always)]
    pub(crate) fn appender(&mut self, most: usize) -> Appender<'_, 3> {
        Appender::new(
            [
                Column::Floats(&mut self.estimates),
                Column::Floats(&mut self.deviations),
                Column::Numbers(&mut self.rows),
            ],
            most,
        )
    }
}

/// A `Vec` of 32-bit values.
enum Column<'a> {
    Floats(&'a mut Vec<f32>),
    Numbers(&'a mut Vec<u32>),
}

/// Evaluates `$body` for the `Vec` in a column.
macro_rules! with_vec {
    ($column:expr, |$values:ident| $body:expr) => {
        match $column {
            Column::Floats($values) => $body,
            Column::Numbers($values) => $body,
        }
    };
}

/// Appends picked lanes to columns of one length: it stores all 16 lanes and counts only the picked ones.
pub(crate) struct Appender<'a, const N: usize> {
    columns: [Column<'a>; N],
    // Copies of the vectors' fields, which the compiler can keep in registers.
    starts: [*mut f32; N],
    len: usize,
    /// Every column has room for 16 values from here on.
    max_len: usize,
}

impl<'a, const N: usize> Appender<'a, N> {
    /// Makes room for `most` more values.
    #[inline(always)]
    fn new(mut columns: [Column<'a>; N], most: usize) -> Self {
        let (len, mut starts) = (with_vec!(&columns[0], |values| values.len()), [std::ptr::null_mut(); N]);
        for (column, start) in columns.iter_mut().zip(&mut starts) {
            with_vec!(column, |values| {
                assert!(values.len() == len, "columns have one length");
                values.reserve(most + LANES);
                *start = values.as_mut_ptr().cast();
            });
        }
        Self { columns, starts, len, max_len: len + most }
    }

    #[inline(always)]
    pub(crate) fn push<L: Lanes>(&mut self, lanes: L, mask: u16, values: [L::Floats; N]) {
        if !L::WIDE && N > 1 && mask == 0 {
            return;
        }
        assert!(self.len <= self.max_len);
        for (start, values) in self.starts.iter().zip(&values) {
            // SAFETY: the assertion keeps the 16 values of 4 bytes inside the allocation, which `self`
            // borrows exclusively. Any bits are valid for either kind of column.
            let out = unsafe { &mut *start.add(self.len).cast::<[MaybeUninit<f32>; LANES]>() };
            prefetch_line(start.wrapping_add(self.len + WRITE_AHEAD).cast());
            lanes.compress(mask, *values, out);
        }
        self.len += mask.count_ones() as usize;
    }
}

impl<const N: usize> Drop for Appender<'_, N> {
    #[inline(always)]
    fn drop(&mut self) {
        for column in &mut self.columns {
            // SAFETY: `push` has written every value up to `len`, within the capacity.
            with_vec!(column, |values| unsafe { values.set_len(self.len) });
        }
    }
}

/// Evaluates `$body` for each 16 values of the slices, which have one length. The last ones are
/// padded; `$valid` masks the real ones and `$at` is their position.
macro_rules! for_each_vector {
    ($len:expr, |$at:ident, $valid:ident, $($chunk:ident in $slice:ident),+| $body:block) => {{
        let whole = $len / LANES * LANES;
        for $at in (0..whole).step_by(LANES) {
            $(prefetch_line($slice.as_ptr().wrapping_add($at + STREAM_AHEAD).cast());)+
            $(let $chunk: &[_; LANES] = $slice[$at..$at + LANES].try_into().expect("16 values");)+
            let $valid = u16::MAX;
            $body
        }
        if whole < $len {
            let ($at, $valid) = (whole, (1_u16 << ($len - whole)) - 1);
            $(let $chunk: &[_; LANES] = &padded(&$slice[$at..]);)+
            $body
        }
    }};
}

/// The labels that go with an array of scores.
#[derive(Clone, Copy, Debug)]
pub enum Labels<'a> {
    /// This number for the first score, and the next ones for the others.
    From(u32),
    /// One for each score.
    Each(&'a [u32]),
}

/// Appends the scores that, times `sign`, are at most `limit` to `kept`, times `sign`, and their labels to
/// `kept_labels`. Returns false if a score is NaN; those are never kept.
pub fn keep_at_most(
    simd: Simd,
    (scores, labels): (&[f32], Labels<'_>),
    sign: f32,
    limit: f32,
    (kept, kept_labels): (&mut Vec<f32>, &mut Vec<u32>),
) -> bool {
    dispatch!(simd, |lanes| {
        let mut kept = Appender::new([Column::Floats(kept), Column::Numbers(kept_labels)], scores.len());
        let (sign, limit) = (lanes.splat(sign), lanes.splat(limit));
        let mut unordered = 0;
        for_each_vector!(scores.len(), |at, valid, chunk in scores| {
            let chunk = lanes.mul(lanes.load(chunk), sign);
            unordered |= !lanes.at_most(chunk, chunk);
            let mask = lanes.at_most(chunk, limit) & valid;
            let labels = match labels {
                Labels::From(first) => lanes.count_from(first.wrapping_add(at as u32)),
                Labels::Each(labels) => match labels[at..].first_chunk() {
                    Some(labels) => lanes.load_u32(labels),
                    None => lanes.load_u32(&padded(&labels[at..])),
                },
            };
            kept.push(lanes, mask, [chunk, labels]);
        });
        unordered == 0
    })
}

/// Appends the values from `low` to `high`, both included, to `kept`, and counts those below `low`.
pub fn keep_between(simd: Simd, values: &[f32], low: f32, high: f32, kept: &mut Vec<f32>) -> usize {
    dispatch!(simd, |lanes| {
        let mut kept = Appender::new([Column::Floats(kept)], values.len());
        let (low, high) = (lanes.splat(low), lanes.splat(high));
        let mut below = 0;
        for_each_vector!(values.len(), |at, valid, chunk in values| {
            let chunk = lanes.load(chunk);
            let (from_low, to_high) = (lanes.at_most(low, chunk), lanes.at_most(chunk, high) & valid);
            below += (to_high & !from_low).count_ones() as usize;
            kept.push(lanes, from_low & to_high, [chunk]);
        });
        below
    })
}

/// Replaces `counts` by how many `values` before each of `marks` are at most `limit`.
pub fn count_at_most(simd: Simd, values: &[f32], limit: f32, marks: &[u32], counts: &mut Vec<u32>) {
    counts.resize(marks.len(), 0);
    dispatch!(simd, |lanes| {
        let (limit, mut tally) = (lanes.splat(limit), Tally::new(marks, counts, 0));
        for (first, values) in (0..).step_by(STEP).zip(values.chunks(STEP)) {
            for_each_vector!(values.len(), |at, valid, chunk in values| {
                tally.note(at, lanes.at_most(lanes.load(chunk), limit) & valid);
            });
            tally.settle(first, values.len());
        }
        tally.finish();
    });
}

/// Counts picked values up to rising marks. It notes the picks of a step's values first, so that no branch in the loop
/// over those depends on the marks.
struct Tally<'a> {
    marks: &'a [u32],
    counts: &'a mut [u32],
    count: u32,
    /// For each 16 values of the step, the count before them, and which of them are picked.
    vectors: [(u32, u16); STEP / LANES],
}

impl<'a> Tally<'a> {
    #[inline(always)]
    fn new(marks: &'a [u32], counts: &'a mut [u32], count: u32) -> Self {
        Self { marks, counts, count, vectors: [(0, 0); STEP / LANES] }
    }

    #[inline(always)]
    fn note(&mut self, at: usize, picked: u16) {
        self.vectors[at % STEP / LANES] = (self.count, picked);
        self.count += picked.count_ones();
    }

    /// Fills in the counts of the marks among the step's `len` values, from `first` on.
    #[inline(always)]
    fn settle(&mut self, first: usize, len: usize) {
        while let Some(at) = self.marks.first().map(|&mark| mark as usize - first).filter(|&at| at < len) {
            let (before, picked) = self.vectors[at % STEP / LANES];
            self.counts[0] = before + (picked & !(u16::MAX << (at % LANES))).count_ones();
            (self.marks, self.counts) = (&self.marks[1..], &mut std::mem::take(&mut self.counts)[1..]);
        }
    }

    #[inline(always)]
    fn finish(self) {
        self.counts.fill(self.count);
    }
}

/// The estimates that are too close to a threshold to say on which side their rows lie.
#[derive(Clone, Copy, Debug, Default)]
pub struct Band {
    /// A row more than `below` deviations under `low` is inside. An infinite `below` takes no row as inside.
    pub low: f32,
    /// See `low`.
    pub below: f32,
    /// A row more than `above` deviations over `high` is outside.
    pub high: f32,
    /// See `high`.
    pub above: f32,
}

/// Keeps only the candidates within the band, and appends the rows under it to `inside`. `marks` are
/// places among the candidates, in rising order, and move with them. `inside_marks` gets each one's place in `inside`.
///
/// It works in place, so that it writes only to lines that it has just read.
pub fn split_band(
    simd: Simd,
    candidates: &mut Candidates,
    band: Band,
    marks: &mut [u32],
    (inside, inside_marks): (&mut Vec<u32>, &mut Vec<u32>),
) {
    let len = candidates.len();
    candidates.resize(len.next_multiple_of(LANES));
    let old_marks = marks.to_vec();
    inside_marks.resize(marks.len(), 0);
    let Candidates { estimates, deviations, rows } = candidates;
    let mut columns: [&mut [f32]; 3] = [estimates, deviations, bytemuck::cast_slice_mut(rows)];
    let kept = dispatch!(simd, |lanes| {
        let (below, above) = (lanes.splat(band.below), lanes.splat(-band.above));
        let (low, high) = (lanes.splat(band.low), lanes.splat(band.high));
        let may_be_inside = if band.below.is_finite() { u16::MAX } else { 0 };
        let mut tallies =
            [Tally::new(&old_marks, marks, 0), Tally::new(&old_marks, inside_marks, inside.len() as u32)];
        for first in (0..len).step_by(STEP) {
            let (mut inside, end) = (Appender::new([Column::Numbers(inside)], STEP), len.min(first + STEP));
            for at in (first..end).step_by(LANES) {
                let mut values = [lanes.splat(0.0); 3];
                for (values, column) in values.iter_mut().zip(&columns) {
                    prefetch_line(column.as_ptr().wrapping_add(at + STREAM_AHEAD).cast());
                    *values = lanes.load(column[at..].first_chunk().expect("padded to whole vectors"));
                }
                let ([estimate, deviation, row], valid) =
                    (values, u16::MAX >> (at + LANES).saturating_sub(len));
                let near = lanes.at_most(lanes.mul_add(deviation, above, estimate), high) & valid;
                let sure =
                    !lanes.at_most(low, lanes.mul_add(deviation, below, estimate)) & near & may_be_inside;
                let (unsure, kept) = (near & !sure, tallies[0].count as usize);
                inside.push(lanes, sure, [row]);
                for (values, column) in values.into_iter().zip(&mut columns) {
                    overwrite(
                        lanes,
                        unsure,
                        values,
                        column[kept..].first_chunk_mut().expect("behind what was read"),
                    );
                }
                tallies[0].note(at, unsure);
                tallies[1].note(at, sure);
            }
            tallies.iter_mut().for_each(|tally| tally.settle(first, end - first));
        }
        let kept = tallies[0].count as usize;
        tallies.into_iter().for_each(Tally::finish);
        kept
    });
    candidates.resize(kept);
}

/// Marks are settled, and room for the rows inside is made, after so many values.
const STEP: usize = 1024;
/// The values by which a pass over an array prefetches ahead. The CPU's own prefetcher stops at each page.
const STREAM_AHEAD: usize = 512;
/// The same for an array that is appended to. A batch appends to too many for the CPU to follow.
const WRITE_AHEAD: usize = 48;

#[inline(always)]
fn overwrite<L: Lanes>(lanes: L, mask: u16, values: L::Floats, out: &mut [f32; LANES]) {
    // SAFETY: the types have one layout, and `compress` writes only initialised values.
    lanes.compress(mask, values, unsafe { &mut *std::ptr::from_mut(out).cast() });
}

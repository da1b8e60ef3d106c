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

/// Replaces `counts` by how many `values` before each of `marks` are at most `limit`. The marks rise.
pub fn count_at_most(simd: Simd, values: &[f32], limit: f32, marks: &[u32], counts: &mut Vec<u32>) {
    // First the count before each 16 values, and which of those pass. Then no branch depends on the marks.
    let steps = values.len() / LANES + 1;
    counts.resize(marks.len() + 2 * steps, 0);
    let (out, steps) = counts.split_at_mut(marks.len());
    let steps = steps.as_chunks_mut::<2>().0;
    dispatch!(simd, |lanes| {
        let (limit, mut count) = (lanes.splat(limit), 0);
        for_each_vector!(values.len(), |at, valid, chunk in values| {
            let passed = lanes.at_most(lanes.load(chunk), limit) & valid;
            steps[at / LANES] = [count, passed.into()];
            count += passed.count_ones();
        });
        if values.len().is_multiple_of(LANES) {
            steps[values.len() / LANES] = [count, 0];
        }
        for (out, &mark) in out.iter_mut().zip(marks) {
            let [before, passed] = steps[mark as usize / LANES];
            *out = before + (passed & !(u32::MAX << (mark % LANES as u32))).count_ones();
        }
    });
    counts.truncate(marks.len());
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
    inside_marks.clear();
    let Candidates { estimates, deviations, rows } = candidates;
    let mut columns: [&mut [f32]; 3] = [estimates, deviations, bytemuck::cast_slice_mut(rows)];
    let (mut kept, mut marks) = (0, marks.iter_mut().peekable());
    dispatch!(simd, |lanes| {
        let (below, above) = (lanes.splat(band.below), lanes.splat(-band.above));
        let (low, high) = (lanes.splat(band.low), lanes.splat(band.high));
        let may_be_inside = if band.below.is_finite() { u16::MAX } else { 0 };
        for first in (0..len).step_by(SPLIT_STEP) {
            let mut inside = Appender::new([Column::Numbers(inside)], SPLIT_STEP);
            for at in (first..len.min(first + SPLIT_STEP)).step_by(LANES) {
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
                let unsure = near & !sure;
                while let Some(mark) = marks.next_if(|mark| (**mark as usize) < at + LANES) {
                    let before = !(u16::MAX << (*mark as usize - at));
                    *mark = kept as u32 + (unsure & before).count_ones();
                    inside_marks.push(inside.len as u32 + (sure & before).count_ones());
                }
                inside.push(lanes, sure, [row]);
                for (values, column) in values.into_iter().zip(&mut columns) {
                    overwrite(
                        lanes,
                        unsure,
                        values,
                        column[kept..].first_chunk_mut().expect("behind what was read"),
                    );
                }
                kept += unsure.count_ones() as usize;
            }
        }
    });
    for mark in marks {
        *mark = kept as u32;
        inside_marks.push(inside.len() as u32);
    }
    candidates.resize(kept);
}

/// Room for the rows inside is made so many at a time, as few of them may be.
const SPLIT_STEP: usize = 1024;
/// The values by which a pass over an array prefetches ahead. The CPU's own prefetcher stops at each page.
const STREAM_AHEAD: usize = 512;
/// The same for an array that is appended to. A batch appends to too many for the CPU to follow.
const WRITE_AHEAD: usize = 48;

#[inline(always)]
fn overwrite<L: Lanes>(lanes: L, mask: u16, values: L::Floats, out: &mut [f32; LANES]) {
    // SAFETY: the types have one layout, and `compress` writes only initialised values.
    lanes.compress(mask, values, unsafe { &mut *std::ptr::from_mut(out).cast() });
}

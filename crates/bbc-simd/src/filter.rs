//! Keeping some values of an array, without a branch for each.

use std::mem::MaybeUninit;

use crate::Simd;
use crate::backend::{LANES, Lanes, prefetch_line};
use crate::distance::padded;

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

    /// Makes all estimates finite, and all deviations finite and not negative, whatever damaged codes have given.
    pub fn mend(&mut self) {
        self.estimates.iter_mut().for_each(|estimate| *estimate = finite(*estimate));
        self.deviations.iter_mut().for_each(|deviation| *deviation = finite(*deviation).max(0.0));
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

/// Above any real cost, and far enough from overflow to add many deviations to it.
const LARGEST: f32 = 1e37;

/// Brings a value within ±1e37. NaN becomes the highest.
#[inline(always)]
pub fn finite(value: f32) -> f32 {
    let value = if value < LARGEST { value } else { LARGEST };
    if value > -LARGEST { value } else { -LARGEST }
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

    /// The last column gets `first` for the first lane, and the next numbers for the others, if `values` has none for it.
    #[inline(always)]
    pub(crate) fn push<L: Lanes>(&mut self, lanes: L, mask: u16, values: &[L::Floats], first: u32) {
        assert!(self.len <= self.max_len);
        for (column, start) in self.starts.iter().enumerate() {
            // SAFETY: the assertion keeps the 16 values of 4 bytes inside the allocation, which `self`
            // borrows exclusively. Any bits are valid for either kind of column.
            let out = unsafe { &mut *start.add(self.len).cast::<[MaybeUninit<f32>; LANES]>() };
            match values.get(column) {
                Some(values) => lanes.compress(mask, *values, out),
                None => lanes.compress_count(mask, first, out),
            }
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

/// Evaluates `$body` for each 16 values of the slices, which have one length. The last ones overlap
/// those before, or are padded; `$valid` masks the new ones and `$at` is their position.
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
            let $at = $len.saturating_sub(LANES);
            let $valid = ((1_u16 << ($len - whole)) - 1) << (whole - $at);
            $(let $chunk: &[_; LANES] = &$slice.last_chunk().copied().unwrap_or_else(|| padded($slice));)+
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
            match labels {
                Labels::From(first) => kept.push(lanes, mask, &[chunk], first.wrapping_add(at as u32)),
                Labels::Each(labels) => {
                    let labels = match labels[at..].first_chunk() {
                        Some(labels) => lanes.load_u32(labels),
                        None => lanes.load_u32(&padded(&labels[at..])),
                    };
                    kept.push(lanes, mask, &[chunk, labels], 0);
                }
            }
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
            kept.push(lanes, from_low & to_high, &[chunk], 0);
        });
        below
    })
}

/// The values by which a pass over an array prefetches ahead. The CPU's own prefetcher stops at each page.
const STREAM_AHEAD: usize = 512;

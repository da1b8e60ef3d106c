//! Keeping some values of an array, without a branch for each.

use std::ops::Range;

use crate::Simd;
use crate::backend::{LANES, Lanes};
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

    /// The memory held.
    pub fn capacity_bytes(&self) -> usize {
        4 * (self.estimates.capacity() + self.deviations.capacity() + self.rows.capacity())
    }

    #[inline(always)]
    pub(crate) fn appender(&mut self, most: usize) -> CandidateAppender<'_> {
        CandidateAppender(
            Appender::new(&mut self.estimates, most),
            Appender::new(&mut self.deviations, most),
            Appender::new(&mut self.rows, most),
        )
    }
}

pub(crate) struct CandidateAppender<'a>(Appender<'a, f32>, Appender<'a, f32>, Appender<'a, u32>);

impl CandidateAppender<'_> {
    #[inline(always)]
    pub(crate) fn push<L: Lanes>(
        &mut self,
        lanes: L,
        mask: u16,
        [estimates, deviations, rows]: [L::Floats; 3],
    ) {
        self.0.push(lanes, mask, estimates);
        self.1.push(lanes, mask, deviations);
        self.2.push(lanes, mask, rows);
    }
}

/// Appends picked lanes to a `Vec` of 32-bit values: it stores all 16 lanes and counts only the picked ones.
pub(crate) struct Appender<'a, T: bytemuck::Pod> {
    values: &'a mut Vec<T>,
    // Copies of the vector's fields, which the compiler can keep in registers.
    start: *mut T,
    len: usize,
    capacity: usize,
}

impl<'a, T: bytemuck::Pod> Appender<'a, T> {
    /// Makes room for `most` more values.
    #[inline(always)]
    fn new(values: &'a mut Vec<T>, most: usize) -> Self {
        const { assert!(size_of::<T>() == size_of::<f32>()) };
        values.reserve(most + LANES);
        Self { start: values.as_mut_ptr(), len: values.len(), capacity: values.capacity(), values }
    }

    #[inline(always)]
    fn push<L: Lanes>(&mut self, lanes: L, mask: u16, values: L::Floats) {
        if !L::WIDE && mask == 0 {
            return;
        }
        assert!(self.len + LANES <= self.capacity);
        // SAFETY: the assertion keeps the 16 values of 4 bytes inside the allocation, which `self`
        // borrows exclusively. Any bits are a valid `T`.
        unsafe { self.start.add(self.len).cast::<[f32; LANES]>().write(lanes.compress(mask, values)) };
        self.len += mask.count_ones() as usize;
    }
}

impl<T: bytemuck::Pod> Drop for Appender<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: `push` has written every value up to `len`, within the capacity.
        unsafe { self.values.set_len(self.len) };
    }
}

/// Evaluates `$body` for each 16 values of the slices, which have one length. The last ones are
/// padded; `$valid` masks the real ones and `$at` is their position.
macro_rules! for_each_vector {
    ($len:expr, |$at:ident, $valid:ident, $($chunk:ident in $slice:ident),+| $body:block) => {{
        let whole = $len / LANES * LANES;
        for $at in (0..whole).step_by(LANES) {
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
        let (mut kept, mut kept_labels) =
            (Appender::new(kept, scores.len()), Appender::new(kept_labels, scores.len()));
        let (sign, limit) = (lanes.splat(sign), lanes.splat(limit));
        let mut unordered = 0;
        for_each_vector!(scores.len(), |at, valid, chunk in scores| {
            let chunk = lanes.mul(lanes.load(chunk), sign);
            unordered |= !lanes.at_most(chunk, chunk);
            let mask = lanes.at_most(chunk, limit) & valid;
            kept.push(lanes, mask, chunk);
            let labels = match labels {
                Labels::From(first) => lanes.count_from(first.wrapping_add(at as u32)),
                Labels::Each(labels) => match labels[at..].first_chunk() {
                    Some(labels) => lanes.load_u32(labels),
                    None => lanes.load_u32(&padded(&labels[at..])),
                },
            };
            kept_labels.push(lanes, mask, labels);
        });
        unordered == 0
    })
}

/// Appends the values from `low` to `high`, both included, to `kept`, and counts those below `low`.
pub fn keep_between(simd: Simd, values: &[f32], low: f32, high: f32, kept: &mut Vec<f32>) -> usize {
    dispatch!(simd, |lanes| {
        let mut kept = Appender::new(kept, values.len());
        let (low, high) = (lanes.splat(low), lanes.splat(high));
        let mut below = 0;
        for_each_vector!(values.len(), |at, valid, chunk in values| {
            let chunk = lanes.load(chunk);
            let (from_low, to_high) = (lanes.at_most(low, chunk), lanes.at_most(chunk, high) & valid);
            below += (to_high & !from_low).count_ones() as usize;
            kept.push(lanes, from_low & to_high, chunk);
        });
        below
    })
}

/// The estimates that are too close to a threshold to say on which side their rows lie.
#[derive(Clone, Copy, Debug)]
pub struct Band {
    /// The threshold.
    pub threshold: f32,
    /// A row more than this many deviations below the threshold is inside. Infinity takes no row as inside.
    pub below: f32,
    /// A row more than this many deviations above the threshold is outside.
    pub above: f32,
}

/// Of `span` of the candidates, appends the rows inside the band's threshold to `inside` and those within the
/// band to `unsure`, and drops the rest.
pub fn split_band(
    simd: Simd,
    candidates: &Candidates,
    span: Range<usize>,
    band: Band,
    inside: &mut Vec<u32>,
    unsure: &mut Candidates,
) {
    let (estimates, deviations) = (&candidates.estimates[span.clone()], &candidates.deviations[span.clone()]);
    let rows = &candidates.rows[span];
    dispatch!(simd, |lanes| {
        let (mut inside, mut unsure) = (Appender::new(inside, rows.len()), unsure.appender(rows.len()));
        let (below, above) = (lanes.splat(band.below), lanes.splat(-band.above));
        let threshold = lanes.splat(band.threshold);
        let may_be_inside = if band.below.is_finite() { u16::MAX } else { 0 };
        for_each_vector!(rows.len(), |at, valid, estimate in estimates, deviation in deviations, row in rows| {
            let (estimate, deviation, row) = (lanes.load(estimate), lanes.load(deviation), lanes.load_u32(row));
            let near = lanes.at_most(lanes.mul_add(deviation, above, estimate), threshold) & valid;
            let sure = !lanes.at_most(threshold, lanes.mul_add(deviation, below, estimate)) & near & may_be_inside;
            inside.push(lanes, sure, row);
            unsure.push(lanes, near & !sure, [estimate, deviation, row]);
        });
    });
}

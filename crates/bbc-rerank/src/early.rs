//! Early re-ranking: the paper's Algorithm 4.
//!
//! It departs from the paper in these ways:
//!
//! - It keeps the rows of bucket τ too, since the k-th lies there.
//! - Vectors do not lie next to their codes. They would share no cache line, and would break the scan's stream.
//! - The threshold is predicted whenever the scanned rows have grown by a quarter, and not after every list. It moves
//!   slowly, and decides only when a row is read.
//! - A row that was re-ranked early keeps its estimate in the collector, which so never waits for a batch of exact
//!   distances. The paper's way re-ranks 4 to 5% more rows for the same recall, on 400,000 rows of `tokens`.

use bbc_collector::Collector;
use bbc_collector::internal::threshold_at_rank;

use crate::reranker::sealed::Sealed;
use crate::reranker::{Distances, Estimates, Reranker, Shortlist};

/// Predicted rows wait until they are this many, so that their reads can overlap.
const MIN_IN_BATCH: usize = 128;

/// Re-ranks a fixed number of candidates, for estimates without bounds.
///
/// Rows that are predicted to end among the candidates are re-ranked while the scan goes on.
#[derive(Clone, Debug, Default)]
pub struct Early {
    /// Collects the candidates, as places in `rows`.
    collector: Collector,
    candidates: usize,
    total: usize,
    scanned: usize,
    predicted_threshold: f32,
    /// The rows scanned when that was last predicted.
    predicted_at: usize,
    rows: Vec<u32>,
    /// One more for being a candidate in the end, one less for having been re-ranked early.
    owed: Vec<i8>,
    /// The rows before this place have been re-ranked if they were predicted to be candidates.
    settled: usize,
    /// How many of the later ones are so predicted.
    waiting: usize,
    batch: Vec<u32>,
    shortlist: Shortlist,
}

impl Early {
    /// Sets the number of buckets, within 8 to 255. See [`bbc_collector::bucket_count`].
    #[must_use]
    pub fn with_buckets(self, buckets: usize) -> Self {
        Self { collector: self.collector.with_buckets(buckets), ..self }
    }

    /// Begins a query for the top `k` among the best `candidates` (at least k) of `total` rows to be scanned.
    pub fn start(&mut self, k: usize, candidates: usize, total: usize) {
        (self.candidates, self.total) = (candidates.max(k), total);
        (self.scanned, self.predicted_at, self.predicted_threshold) = (0, 0, f32::NEG_INFINITY);
        (self.settled, self.waiting) = (0, 0);
        self.collector.reset(self.candidates);
        self.shortlist.reset(k);
        self.rows.clear();
        self.owed.clear();
    }

    /// Re-ranks the rows from place `start` on whose `owed` is `wanted`.
    fn rerank(&mut self, start: usize, wanted: i8, exact: &mut dyn Distances) {
        self.batch.resize(self.rows.len() - start, 0);
        let mut count = 0;
        for (&row, &owed) in self.rows[start..].iter().zip(&self.owed[start..]) {
            self.batch[count] = row;
            count += usize::from(owed == wanted);
        }
        self.shortlist.score(&self.batch[..count], exact);
    }
}

impl Sealed for Early {}

impl Reranker for Early {
    fn limit(&self) -> f32 {
        self.collector.threshold()
    }

    fn push(&mut self, estimates: Estimates<'_>, exact: &mut dyn Distances) {
        let start = self.rows.len();
        self.rows.extend_from_slice(estimates.rows);
        self.collector.push(estimates.values, start as u32);
        self.scanned += estimates.scanned;
        if self.scanned > self.predicted_at + self.predicted_at / 4 {
            // If the rows so far were typical, they would hold their share of the candidates. They are nearer
            // than typical, so the prediction errs on the side of re-ranking too few.
            let share = (self.scanned as f64 / self.total as f64).min(1.0);
            self.predicted_threshold =
                threshold_at_rank(&mut self.collector, (share * self.candidates as f64) as usize);
            self.predicted_at = self.scanned;
        }
        let threshold = self.predicted_threshold;
        self.owed.extend(estimates.values.iter().map(|&estimate| -i8::from(estimate < threshold)));
        self.waiting += estimates.values.iter().filter(|&&estimate| estimate < threshold).count();
        if self.waiting >= MIN_IN_BATCH {
            self.rerank(self.settled, -1, exact);
            (self.settled, self.waiting) = (self.rows.len(), 0);
        }
    }

    fn finish(&mut self, exact: &mut dyn Distances) -> &Shortlist {
        self.owed[self.settled..].fill(0);
        for candidate in self.collector.finish() {
            self.owed[candidate.id() as usize] += 1;
        }
        self.rerank(0, 1, exact);
        &self.shortlist
    }
}

/// The memory that `early` holds.
pub fn capacity_bytes(early: &Early) -> usize {
    4 * (early.rows.capacity() + early.batch.capacity())
        + early.owed.capacity()
        + bbc_collector::internal::capacity_bytes(&early.collector)
        + early.shortlist.capacity_bytes()
}

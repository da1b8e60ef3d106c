//! Greedy re-ranking: the paper's Algorithm 3.
//!
//! It departs from the paper in these ways:
//!
//! - It keeps the rows of bucket τ too, since the k-th lies there, and it resolves the last bucket, so the result has
//!   exactly k rows.
//! - The scan follows only the threshold. B_u and B_l are filled afterwards, since coarse buckets would re-rank more
//!   rows.

use bbc_collector::Collector;
use bbc_collector::internal::{Codebook, Kept, Selector, buckets_in_use, counts_to_starts};
use bbc_simd::Simd;
use bbc_simd::internal::Labels;

use crate::reranker::sealed::Sealed;
use crate::reranker::{Distances, Estimates, Reranker, Shortlist};

/// Re-ranks estimates that have bounds, a bucket at a time from both sides of the k-th distance.
///
/// It returns the true top k whenever the bounds hold, and re-ranks few more rows than [`Minimal`](crate::Minimal).
#[derive(Clone, Debug, Default)]
pub struct Greedy {
    /// Follows the k-th smallest upper bound during the scan.
    collector: Collector,
    rows: Vec<u32>,
    lower: Vec<f32>,
    upper: Vec<f32>,
    /// The rows with the k smallest upper bounds, by those: the paper's B_u. Rows in its buckets are "inside".
    by_upper: Buckets,
    /// All rows that can matter, by lower bound: the paper's B_l.
    by_lower: Buckets,
    /// For each place in `rows`, whether it is neither inside nor re-ranked.
    is_waiting: Vec<bool>,
    /// Its labels are the places that were re-ranked before any bucket was filled.
    middle: Kept,
    selector: Selector,
    batch: Vec<u32>,
    cells: Vec<u8>,
    shortlist: Shortlist,
}

/// Places in `Greedy::rows`, sorted by bucket.
#[derive(Clone, Debug, Default)]
struct Buckets {
    places: Vec<u32>,
    /// Where each bucket starts, and then where the last ends.
    starts: Vec<usize>,
    /// The bounds, labelled with their places.
    unsorted: Kept,
    buckets: Vec<u8>,
}

impl Buckets {
    /// Takes the places whose bound is at most `limit`.
    fn gather(&mut self, bounds: &[f32], limit: f32) {
        self.unsorted.clear();
        self.unsorted.offer(bounds, Labels::From(0), 1.0, limit);
    }

    fn sort(&mut self, codebook: &Codebook, cells: &mut Vec<u8>) {
        let mut next = [0; 256];
        self.buckets.clear();
        self.buckets.extend(codebook.buckets(Simd::default(), &self.unsorted.scores, cells).map(|bucket| {
            next[usize::from(bucket as u8)] += 1;
            bucket as u8
        }));
        counts_to_starts(&mut next);
        self.starts.clear();
        self.starts.extend(next.map(|start| start as usize));
        self.places.resize(self.buckets.len(), 0);
        let places = &mut self.places[..];
        for (&bucket, &place) in self.buckets.iter().zip(&self.unsorted.labels) {
            places[next[usize::from(bucket)] as usize] = place;
            next[usize::from(bucket)] += 1;
        }
    }

    fn get(&self, buckets: std::ops::Range<usize>) -> &[u32] {
        &self.places[self.starts[buckets.start]..self.starts[buckets.end]]
    }

    fn capacity_bytes(&self) -> usize {
        4 * self.places.capacity() + self.unsorted.capacity_bytes() + self.buckets.capacity()
    }
}

impl Greedy {
    /// Sets the number of buckets, within 8 to 255. See [`bbc_collector::bucket_count`].
    #[must_use]
    pub fn with_buckets(self, buckets: usize) -> Self {
        Self { collector: self.collector.with_buckets(buckets), ..self }
    }

    /// Begins a query for the top `k`.
    pub fn start(&mut self, k: usize) {
        self.collector.reset(k);
        self.shortlist.reset(k);
        self.rows.clear();
        self.lower.clear();
        self.upper.clear();
    }

    /// Re-ranks the rows whose bounds plainly enclose the k-th distance. They are most of
    /// the work, and in the order of the scan they are read faster than bucket by bucket.
    fn rerank_the_middle(&mut self, exact: &mut dyn Distances) {
        let scratch = &mut self.by_lower.unsorted.scores;
        scratch.clear();
        scratch.extend(self.lower.iter().zip(&self.upper).map(|(lower, upper)| lower / 2.0 + upper / 2.0));
        // Errors push the k-th estimate a little below the k-th distance, so the upper bound needs a margin.
        let kth = self.selector.kth_smallest(scratch, self.shortlist.k).unwrap_or(f32::INFINITY);
        for ((side, lower), upper) in scratch.iter_mut().zip(&self.lower).zip(&self.upper) {
            *side = (lower - kth).max(kth - (0.25 * lower + 0.75 * upper));
        }
        self.middle.clear();
        self.middle.offer(scratch, Labels::From(0), 1.0, 0.0);
        let places = &self.middle.labels;
        self.batch.clear();
        self.batch.extend(places.iter().map(|&place| self.rows[place as usize]));
        for (&place, &distance) in places.iter().zip(self.shortlist.score(&self.batch, exact)) {
            self.upper[place as usize] = distance;
        }
    }

    /// Sorts the other rows into buckets. The codebook is made afresh: the scan's has few buckets left below the
    /// threshold.
    fn fill_buckets(&mut self, buckets: usize) -> Codebook {
        let kth_upper = self.selector.kth_smallest(&self.upper, self.shortlist.k).unwrap_or(f32::INFINITY);
        self.by_upper.gather(&self.upper, kth_upper);
        let codebook = Codebook::new(&self.by_upper.unsorted.scores, buckets);
        for &place in &self.middle.labels {
            (self.lower[place as usize], self.upper[place as usize]) = (f32::NAN, f32::NAN);
        }
        self.by_upper.gather(&self.upper, kth_upper);
        self.by_lower.gather(&self.lower, kth_upper);
        self.by_upper.sort(&codebook, &mut self.cells);
        self.by_lower.sort(&codebook, &mut self.cells);
        self.is_waiting.clear();
        self.is_waiting.extend(self.upper.iter().map(|&upper| upper > kth_upper));
        codebook
    }
}

/// Appends the rows at those of `places` that `wanted` picks, without a branch for each.
fn append_rows(rows: &[u32], places: &[u32], batch: &mut Vec<u32>, mut wanted: impl FnMut(usize) -> bool) {
    let mut len = batch.len();
    batch.resize(len + places.len(), 0);
    for &place in places {
        batch[len] = rows[place as usize];
        len += usize::from(wanted(place as usize));
    }
    batch.truncate(len);
}

impl Sealed for Greedy {}

impl Reranker for Greedy {
    fn limit(&self) -> f32 {
        self.collector.threshold()
    }

    fn push(&mut self, estimates: Estimates<'_>, _: &mut dyn Distances) {
        let start = self.rows.len();
        self.rows.extend_from_slice(estimates.rows);
        self.lower.extend(estimates.bounds(-1.0));
        self.upper.extend(estimates.bounds(1.0));
        self.collector.push(&self.upper[start..], start as u32);
    }

    fn finish(&mut self, exact: &mut dyn Distances) -> &Shortlist {
        let k = self.shortlist.k;
        if k == 0 {
            return &self.shortlist;
        }
        let buckets = buckets_in_use(&self.collector);
        self.rerank_the_middle(exact);
        let codebook = self.fill_buckets(buckets);
        let Self { rows, lower, by_upper, by_lower, is_waiting, batch, cells, shortlist, .. } = self;
        let (mut exact_counts, mut counted) = ([0; 256], 0);
        // The buckets of `by_upper` before `inside` are still inside; those of `by_lower` before `passed` are done.
        let (mut inside, mut passed) = (buckets, 0);
        loop {
            let uncounted =
                &shortlist.distances[std::mem::replace(&mut counted, shortlist.distances.len())..];
            codebook.buckets(Simd::default(), uncounted, cells).for_each(|bucket| exact_counts[bucket] += 1);
            let mut scored = 0;
            let reaches_k = |&bucket: &usize| {
                scored += exact_counts[bucket];
                scored + by_upper.starts[inside.min(bucket + 1)] >= k
            };
            let threshold = (0..buckets).find(reaches_k).unwrap_or(buckets - 1);
            if threshold >= inside && threshold < passed {
                break;
            }

            batch.clear();
            // Rows beyond the threshold leave the inside. They wait for the turn of their lower bound, unless that
            // is past. Those in the threshold's own bucket are re-ranked now.
            let past = passed.checked_sub(1).map(|bucket| codebook.upper_edge(bucket));
            for bucket in threshold..inside {
                append_rows(rows, by_upper.get(bucket..bucket + 1), batch, |place| {
                    let is_due = (bucket == threshold) | past.is_some_and(|past| lower[place] <= past);
                    is_waiting[place] = !is_due;
                    is_due
                });
            }
            inside = inside.min(threshold);
            if passed <= threshold {
                append_rows(rows, by_lower.get(passed..passed + 1), batch, |place| is_waiting[place]);
                passed += 1;
            }
            shortlist.score(batch, exact);
        }
        shortlist.certain.extend(by_upper.get(0..inside).iter().map(|&place| rows[place as usize]));
        &self.shortlist
    }
}

/// The memory that `greedy` holds.
pub fn capacity_bytes(greedy: &Greedy) -> usize {
    let Greedy { rows, lower, upper, batch, cells, is_waiting, .. } = greedy;
    4 * (rows.capacity() + lower.capacity() + upper.capacity() + batch.capacity())
        + greedy.middle.capacity_bytes()
        + (cells.capacity() + is_waiting.capacity())
        + bbc_collector::internal::capacity_bytes(&greedy.collector)
        + (greedy.by_upper.capacity_bytes() + greedy.by_lower.capacity_bytes())
        + greedy.selector.capacity_bytes()
        + greedy.shortlist.capacity_bytes()
}

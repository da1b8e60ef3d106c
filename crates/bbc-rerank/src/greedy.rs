//! Greedy re-ranking: the paper's Algorithm 3.

use bbc_collector::internal::{Buckets, Codebook, Selector};
use bbc_collector::{Collector, bucket_count};
use bbc_simd::Simd;
use bbc_simd::internal::{Labels, keep_at_most};

use crate::reranker::{Distances, Estimates, Reranker, Shortlist};

/// Re-ranks estimates that have bounds, a bucket at a time from both sides of the k-th distance.
///
/// It returns the true top k whenever the bounds hold, and re-ranks few more rows than [`Minimal`](crate::Minimal).
#[derive(Clone, Debug, Default)]
pub struct Greedy {
    bucket_count: Option<usize>,
    /// Follows the k-th smallest upper bound during the scan.
    collector: Collector,
    rows: Vec<u32>,
    lower: Vec<f32>,
    upper: Vec<f32>,
    /// The places in `rows` of the k smallest upper bounds, by upper bound: the paper's B_u.
    inside: Buckets<u32>,
    /// The other rows, by lower bound: the paper's B_l.
    outside: Buckets<u32>,
    selector: Selector,
    bounds: Vec<f32>,
    places: Vec<u32>,
    cells: Vec<u8>,
    shortlist: Shortlist,
}

impl Greedy {
    /// Sets the number of buckets, within 8 to 255. See [`bbc_collector::bucket_count`].
    #[must_use]
    pub fn with_buckets(self, buckets: usize) -> Self {
        Self {
            bucket_count: Some(buckets.clamp(8, 255)),
            collector: self.collector.with_buckets(buckets),
            ..self
        }
    }

    /// Begins a query for the top `k`.
    pub fn start(&mut self, k: usize) {
        self.collector.reset(k);
        self.shortlist.reset(k);
        self.rows.clear();
        self.lower.clear();
        self.upper.clear();
    }

    /// Spreads the rows over `inside` and `outside`. The codebook is made afresh from the final upper bounds:
    /// the scan's has few buckets left this side of the threshold.
    fn fill_buckets(&mut self) -> Codebook {
        let (simd, k) = (Simd::default(), self.shortlist.k);
        let buckets = self.bucket_count.unwrap_or_else(|| bucket_count(0));
        let kth_upper = self.selector.kth_smallest(&self.upper, k).unwrap_or(f32::INFINITY);
        let within = |all: &[f32], bounds: &mut Vec<f32>, places: &mut Vec<u32>| {
            bounds.clear();
            places.clear();
            keep_at_most(simd, (all, Labels::From(0)), 1.0, kth_upper, (bounds, places));
        };

        within(&self.upper, &mut self.bounds, &mut self.places);
        let codebook = Codebook::new(&self.bounds, buckets);
        self.inside.reset(buckets, k);
        for (bucket, &place) in codebook.buckets(simd, &self.bounds, &mut self.cells).zip(&self.places) {
            self.inside[bucket].push(place);
        }

        within(&self.lower, &mut self.bounds, &mut self.places);
        self.outside.reset(buckets + 1, self.places.len());
        for (bucket, &place) in codebook.buckets(simd, &self.bounds, &mut self.cells).zip(&self.places) {
            // A spare bucket swallows the rows that are inside, without a branch.
            let bucket = if self.upper[place as usize] > kth_upper { bucket } else { buckets };
            self.outside[bucket].push(self.rows[place as usize]);
        }
        codebook
    }
}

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
        if self.shortlist.k == 0 {
            return &self.shortlist;
        }
        let codebook = self.fill_buckets();
        let mut exact_counts = [0; 256];
        let batch = &mut self.places;
        loop {
            let mut held = 0;
            let reaches_k = |bucket: &usize| {
                held += self.inside[*bucket].len() + exact_counts[*bucket];
                held >= self.shortlist.k
            };
            let threshold = (0..self.inside.len()).find(reaches_k).unwrap_or(self.inside.len() - 1);
            for place in self.inside[threshold + 1..].iter_mut().flat_map(|bucket| bucket.drain(..)) {
                self.outside[codebook.bucket(self.lower[place as usize])].push(self.rows[place as usize]);
            }

            batch.clear();
            if let Some(nearest) = self.outside[..=threshold].iter_mut().find(|bucket| !bucket.is_empty()) {
                batch.append(nearest);
            }
            batch.extend(self.inside[threshold].drain(..).map(|place| self.rows[place as usize]));
            if batch.is_empty() {
                break;
            }
            let distances = self.shortlist.score(batch, exact);
            for bucket in codebook.buckets(Simd::default(), distances, &mut self.cells) {
                exact_counts[bucket] += 1;
            }
        }
        self.shortlist.certain.extend(self.inside.iter().flatten().map(|&place| self.rows[place as usize]));
        &self.shortlist
    }
}

/// The memory that `greedy` holds.
pub fn capacity_bytes(greedy: &Greedy) -> usize {
    let Greedy { rows, lower, upper, bounds, places, cells, .. } = greedy;
    4 * (rows.capacity() + lower.capacity() + upper.capacity() + bounds.capacity() + places.capacity())
        + cells.capacity()
        + bbc_collector::internal::capacity_bytes(&greedy.collector)
        + greedy.inside.capacity_bytes()
        + greedy.outside.capacity_bytes()
        + greedy.selector.capacity_bytes()
        + greedy.shortlist.capacity_bytes()
}

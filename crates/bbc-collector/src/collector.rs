//! The result buffer: the paper's Algorithm 1.
//!
//! It departs from the paper in these ways:
//!
//! - The sample is the first k scores. Below ten million rows, the paper's 5 to 10 nearest lists often hold fewer.
//! - A score is compared with the upper edge of bucket τ, and only those that pass get a bucket. It is the same test,
//!   but a scan can apply it in registers.
//! - `Update` stops at s ≥ k, as the paper's text says. Its listing has s > k.
//! - `Collect` selects among all kept scores, since none is at hand by bucket. That is about one SIMD pass.

use bbc_simd::Simd;
use bbc_simd::internal::Labels;

use crate::bucket_count::{bucket_count, buckets_for};
use crate::codebook::Codebook;
use crate::kept::Kept;

/// The scores filtered at once: their survivors stay in the L1 cache.
const BLOCK: usize = 2048;

/// A score and the id that it was pushed with.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Entry {
    score: f32,
    id: u32,
}

impl Entry {
    /// The score.
    pub fn score(&self) -> f32 {
        self.score
    }

    /// The id.
    pub fn id(&self) -> u32 {
        self.id
    }
}

/// Collects the k smallest of the scores pushed into it. Among equal scores the lowest ids win; NaN never does.
///
/// The first scores serve as a sample, from which a codebook cuts the range of scores into buckets. From then
/// on a score is kept and counted in its bucket, unless it lies beyond the one that holds the k-th. If that bucket
/// grows too large, because the sample misled, the best k become the next sample: so any input takes linear
/// time, and memory follows k.
///
/// All buckets share one buffer. SIMD appends a block to that several times faster than its scores could be dealt
/// to a buffer each, and the counts are all that the threshold needs.
#[derive(Clone, Debug)]
pub struct Collector {
    simd: Simd,
    k: usize,
    bucket_count: usize,
    /// `None` while the sample is being gathered.
    codebook: Option<Codebook>,
    /// The scores in each bucket, up to the one that holds the k-th smallest.
    counts: Vec<usize>,
    /// The sum of `counts`.
    held: usize,
    threshold: f32,
    /// Scores and their ids: those that are counted, and some that the threshold has since passed.
    kept: Kept,
    cells: Vec<u8>,
    best: Vec<Entry>,
}

impl Collector {
    /// An empty collector for the `k` smallest scores.
    pub fn new(k: usize) -> Self {
        Self {
            simd: Simd::default(),
            k,
            bucket_count: bucket_count(0),
            codebook: None,
            counts: Vec::new(),
            held: 0,
            threshold: f32::INFINITY,
            kept: Kept::default(),
            cells: Vec::new(),
            best: Vec::new(),
        }
    }

    /// Sets the number of buckets, within 8 to 255, for the codebooks to come. See [`bucket_count`].
    #[must_use]
    pub fn with_buckets(mut self, buckets: usize) -> Self {
        self.bucket_count = buckets;
        self
    }

    /// Starts over for the `k` smallest scores, and keeps the memory.
    pub fn reset(&mut self, k: usize) {
        (self.k, self.codebook, self.threshold) = (k, None, f32::INFINITY);
        self.kept.clear();
    }

    /// Offers `scores`, whose ids count on from `first_id`. Long slices are the quickest.
    pub fn push(&mut self, scores: &[f32], first_id: u32) {
        self.push_signed(scores, first_id, 1.0);
    }

    /// Drops the scores above `threshold` from the start. If that leaves fewer than k, so will `finish`.
    pub(crate) fn assume_threshold(&mut self, threshold: f32) {
        self.threshold = threshold;
    }

    /// Offers `scores` times `sign`, and returns whether none was NaN.
    pub(crate) fn push_signed(&mut self, scores: &[f32], first_id: u32, sign: f32) -> bool {
        let mut all_numbers = true;
        for (number, block) in scores.chunks(BLOCK).enumerate() {
            let (ids, start) =
                (Labels::From(first_id.wrapping_add((number * BLOCK) as u32)), self.kept.count());
            all_numbers &= self.kept.offer(block, ids, sign, self.threshold);
            if self.k == 0 {
                self.reset(0);
            } else if self.codebook.is_some() {
                self.count_from(start);
            } else if self.kept.count() >= self.k {
                self.make_codebook();
            }
        }
        all_numbers
    }

    /// The relaxed threshold: a higher score cannot be among the k smallest, so it need not be pushed.
    pub fn threshold(&self) -> f32 {
        self.threshold
    }

    /// The k smallest scores so far, or all if they are fewer, in no order.
    pub fn finish(&mut self) -> &[Entry] {
        if self.kept.count() > self.k {
            // The counts no longer match, so the next push takes these scores as its sample.
            self.keep_best();
            self.codebook = None;
        }
        self.best.clear();
        self.best
            .extend(self.kept.scores.iter().zip(&self.kept.labels).map(|(&score, &id)| Entry { score, id }));
        &self.best
    }

    fn keep_best(&mut self) {
        self.threshold = self.kept.keep_best(self.k, |id| id);
    }

    fn make_codebook(&mut self) {
        self.keep_best();
        let buckets = buckets_in_use(self);
        self.codebook = Some(Codebook::new(&self.kept.scores, buckets));
        self.counts.clear();
        self.counts.resize(buckets, 0);
        self.held = 0;
        self.count_from(0);
    }

    /// The paper's `Push` for the scores kept from `start` on, then its `Update`.
    fn count_from(&mut self, start: usize) {
        let Some(codebook) = self.codebook.as_ref().filter(|_| start < self.kept.count()) else { return };
        let (new, counts) = (&self.kept.scores[start..], &mut self.counts[..]);
        codebook.buckets(self.simd, new, &mut self.cells).for_each(|bucket| counts[bucket] += 1);
        self.held += new.len();

        let buckets_before = self.counts.len();
        while let Some(last) = self.counts.pop_if(|&mut last| self.held - last >= self.k) {
            self.held -= last;
        }
        if self.counts.len() < buckets_before {
            self.threshold = self.threshold.min(codebook.upper_edge(self.counts.len() - 1));
        }
        if self.held > self.k + self.k / 2 + 64 {
            self.make_codebook();
        } else if self.kept.count() > 2 * self.held + BLOCK {
            self.kept.drop_above(self.threshold);
        }
    }
}

impl Default for Collector {
    /// A collector for no scores, to [`reset`](Self::reset).
    fn default() -> Self {
        Self::new(0)
    }
}

/// The buckets of a collector's codebooks at its present k.
pub fn buckets_in_use(collector: &Collector) -> usize {
    buckets_for(collector.k, collector.bucket_count)
}

/// A score just below the `rank`-th smallest so far, for a rank up to k.
pub fn threshold_at_rank(collector: &mut Collector, rank: usize) -> f32 {
    let threshold = match &collector.codebook {
        Some(codebook) => {
            let totals = collector
                .counts
                .iter()
                .scan(0, |total, count| Some(*total + count).inspect(|&sum| *total = sum));
            totals
                .take_while(|&total| total < rank)
                .count()
                .checked_sub(1)
                .map(|bucket| codebook.upper_edge(bucket))
        }
        None => collector.kept.kth_smallest(rank),
    };
    threshold.unwrap_or(f32::NEG_INFINITY)
}

/// The memory that a collector holds.
pub fn capacity_bytes(collector: &Collector) -> usize {
    let Collector { kept, cells, best, .. } = collector;
    kept.capacity_bytes() + cells.capacity() + size_of::<Entry>() * best.capacity()
}

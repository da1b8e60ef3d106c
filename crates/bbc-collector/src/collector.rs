//! The result buffer: the paper's Algorithm 1.

use bbc_simd::Simd;
use bbc_simd::internal::{Labels, keep_at_most};

use crate::bucket_count::{FEWEST_BUCKETS, MOST_BUCKETS, bucket_count};
use crate::codebook::{Buckets, Codebook};
use crate::ordered::ordered;
use crate::select::Selector;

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
/// on a score is appended to its bucket, unless it lies beyond the one that holds the k-th. Only that bucket
/// is ever selected from. If it grows too large, because the sample misled, the best k become the next sample:
/// so any input takes linear time, and memory follows k.
#[derive(Clone, Debug)]
pub struct Collector {
    simd: Simd,
    k: usize,
    bucket_count: usize,
    /// `None` while the sample is being gathered, in `scores` and `ids`.
    codebook: Option<Codebook>,
    buckets: Buckets<Entry>,
    /// The bucket of the k-th smallest score. Later buckets are out of use.
    last_bucket: usize,
    threshold: f32,
    /// The scores that passed the threshold and are in no bucket yet.
    scores: Vec<f32>,
    ids: Vec<u32>,
    cells: Vec<u8>,
    selector: Selector,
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
            buckets: Buckets::default(),
            last_bucket: 0,
            threshold: f32::INFINITY,
            scores: Vec::new(),
            ids: Vec::new(),
            cells: Vec::new(),
            selector: Selector::default(),
            best: Vec::new(),
        }
    }

    /// Sets the number of buckets, within 8 to 255, for the codebooks to come. See [`bucket_count`].
    #[must_use]
    pub fn with_buckets(mut self, buckets: usize) -> Self {
        self.bucket_count = buckets.clamp(FEWEST_BUCKETS, MOST_BUCKETS);
        self
    }

    /// Starts over for the `k` smallest scores, and keeps the memory.
    pub fn reset(&mut self, k: usize) {
        (self.k, self.codebook, self.threshold) = (k, None, f32::INFINITY);
        self.scores.clear();
        self.ids.clear();
    }

    /// Offers `scores`, whose ids count on from `first_id`. Long slices are the quickest.
    pub fn push(&mut self, scores: &[f32], first_id: u32) {
        self.push_signed(scores, first_id, 1.0);
    }

    /// Offers `scores` times `sign`, and returns whether none was NaN.
    pub(crate) fn push_signed(&mut self, scores: &[f32], first_id: u32, sign: f32) -> bool {
        let mut all_numbers = true;
        for (number, block) in scores.chunks(BLOCK).enumerate() {
            let ids = Labels::From(first_id.wrapping_add((number * BLOCK) as u32));
            let kept = (&mut self.scores, &mut self.ids);
            all_numbers &= keep_at_most(self.simd, (block, ids), sign, self.threshold, kept);
            if self.k == 0 {
                self.reset(0);
            } else if self.codebook.is_some() {
                self.fill_buckets();
            } else if self.scores.len() >= self.k {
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
        self.best.clear();
        let mut certain = 0;
        if self.codebook.is_none() {
            self.best.extend(self.scores.iter().zip(&self.ids).map(|(&score, &id)| Entry { score, id }));
        } else {
            for bucket in &self.buckets[..=self.last_bucket] {
                certain = self.best.len();
                self.best.extend_from_slice(bucket);
            }
        }
        if self.best.len() > self.k {
            let key = |entry: &Entry| u64::from(ordered(entry.score)) << 32 | u64::from(entry.id);
            self.best[certain..].select_nth_unstable_by_key(self.k - certain, key);
            self.best.truncate(self.k);
        }
        &self.best
    }

    fn make_codebook(&mut self) {
        self.threshold = self.selector.kth_smallest(&self.scores, self.k).unwrap_or(f32::INFINITY);
        let mut kept = 0;
        for at in 0..self.scores.len() {
            (self.scores[kept], self.ids[kept]) = (self.scores[at], self.ids[at]);
            kept += usize::from(self.scores[at] <= self.threshold);
        }
        self.scores.truncate(kept);
        self.ids.truncate(kept);
        self.codebook = Some(Codebook::new(&self.scores, self.bucket_count));
        self.buckets.reset(self.bucket_count, self.k);
        self.last_bucket = self.bucket_count - 1;
        self.fill_buckets();
    }

    /// The paper's `Push` for the waiting scores, then its `Update`.
    fn fill_buckets(&mut self) {
        let Some(codebook) = self.codebook.as_ref().filter(|_| !self.scores.is_empty()) else { return };
        let buckets = &mut self.buckets[..];
        let entries = self.scores.iter().zip(&self.ids);
        for (bucket, (&score, &id)) in codebook.buckets(self.simd, &self.scores, &mut self.cells).zip(entries)
        {
            buckets[bucket].push(Entry { score, id });
        }
        self.scores.clear();
        self.ids.clear();

        let (bucket, held) = self.bucket_at_rank(self.k);
        if bucket < self.last_bucket {
            self.last_bucket = bucket;
            self.threshold = self.threshold.min(codebook.upper_edge(bucket));
        }
        if held > self.k + self.k / 2 + 64 {
            self.finish();
            self.scores.extend(self.best.iter().map(Entry::score));
            self.ids.extend(self.best.iter().map(Entry::id));
            self.make_codebook();
        }
    }

    /// The bucket that holds the `rank`-th smallest score, and the scores up to its end.
    fn bucket_at_rank(&self, rank: usize) -> (usize, usize) {
        let mut held = 0;
        for (number, bucket) in self.buckets[..=self.last_bucket].iter().enumerate() {
            held += bucket.len();
            if held >= rank {
                return (number, held);
            }
        }
        (self.last_bucket, held)
    }
}

impl Default for Collector {
    /// A collector for no scores, to [`reset`](Self::reset).
    fn default() -> Self {
        Self::new(0)
    }
}

/// A score just below the `rank`-th smallest so far, for a rank up to k.
pub fn threshold_at_rank(collector: &mut Collector, rank: usize) -> f32 {
    let threshold = match &collector.codebook {
        Some(codebook) => {
            collector.bucket_at_rank(rank).0.checked_sub(1).map(|bucket| codebook.upper_edge(bucket))
        }
        None => collector.selector.kth_smallest(&collector.scores, rank),
    };
    threshold.unwrap_or(f32::NEG_INFINITY)
}

/// The memory that a collector holds.
pub fn capacity_bytes(collector: &Collector) -> usize {
    let Collector { scores, ids, cells, best, buckets, selector, .. } = collector;
    4 * (scores.capacity() + ids.capacity())
        + cells.capacity()
        + size_of::<Entry>() * best.capacity()
        + buckets.capacity_bytes()
        + selector.capacity_bytes()
}

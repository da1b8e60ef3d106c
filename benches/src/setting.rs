//! The methods that are compared, and their settings.

use std::fmt;

use bbc::{Index, Method, SearchOptions, Stats};
use serde::{Deserialize, Serialize};

/// The search parameter at which `auto` asks for recall 0.95. Twice as much asks for half the misses.
pub(crate) const AUTO_PARAM: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Pipeline {
    Auto,
    Greedy,
    RabitqHeap,
    Early,
    PqHeap,
    Flat,
    Minimal,
    BruteForce,
    Hnsw,
}

impl Pipeline {
    /// The default, and the paper's two methods, each followed by its baseline.
    pub(crate) const MAIN: [Self; 5] =
        [Self::Auto, Self::Greedy, Self::RabitqHeap, Self::Early, Self::PqHeap];
    /// The paper's methods with their baselines.
    pub(crate) const PAIRS: [(Self, Self); 2] =
        [(Self::Greedy, Self::RabitqHeap), (Self::Early, Self::PqHeap)];

    pub(crate) fn uses_pq(self) -> bool {
        matches!(self, Self::Early | Self::PqHeap)
    }
}

impl fmt::Display for Pipeline {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(&crate::names::name_of(self))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Setting {
    pub(crate) method: Pipeline,
    pub(crate) k: usize,
    /// What buys recall: nprobe, HNSW's ef, or for `auto` a recall target of 1 − 50 / this.
    #[serde(rename = "effort")] // Its name in the saved results.
    pub(crate) search_param: usize,
    pub(crate) candidates: Option<usize>,
    /// Whether the result is scored and ordered, or only a set of ids.
    pub(crate) scored: bool,
    /// The paper's m, in place of the one that follows from the L1 cache.
    pub(crate) buckets: Option<usize>,
    /// Whether the clock is read between stages, which costs a little time.
    pub(crate) staged: bool,
}

impl Setting {
    pub(crate) fn new(method: Pipeline, k: usize, search_param: usize) -> Self {
        Self { method, k, search_param, candidates: None, scored: false, buckets: None, staged: false }
    }

    /// A setting of lower or higher recall: the search parameter and the candidates beyond k, times `factor`.
    pub(crate) fn scaled(self, factor: f64) -> Self {
        let scale = |count: usize| (count as f64 * factor).ceil() as usize;
        let min = if self.method == Pipeline::Auto { AUTO_PARAM / 10 } else { 1 };
        let candidates = self.candidates.map(|candidates| self.k + scale(candidates - self.k));
        Self { search_param: scale(self.search_param).max(min), candidates, ..self }
    }

    /// The options of a search on one thread.
    fn options(&self) -> SearchOptions {
        let options = SearchOptions::top(self.k).threads(1).candidates(self.candidates);
        let probing = |method| options.clone().method(method).nprobe(self.search_param);
        let mut options = match self.method {
            Pipeline::Auto => options.recall(1.0 - 0.05 * AUTO_PARAM as f64 / self.search_param as f64),
            Pipeline::Greedy => probing(Method::Greedy),
            Pipeline::RabitqHeap | Pipeline::PqHeap => probing(Method::Heap),
            Pipeline::Early => probing(Method::Early),
            Pipeline::Flat => probing(Method::Flat),
            Pipeline::Minimal => probing(Method::Minimal),
            Pipeline::BruteForce => options.recall(1.0),
            Pipeline::Hnsw => unreachable!("HNSW searches its graph, not an index"),
        };
        if let Some(buckets) = self.buckets {
            options = bbc::internal::with_buckets(options, buckets);
        }
        if self.staged { bbc::internal::timed(options) } else { options }
    }

    pub(crate) fn search(&self, index: &Index, query: &[f32]) -> bbc::Result<(Vec<i64>, Stats)> {
        if self.scored {
            let found = index.search(query, &self.options())?;
            let stats = found.stats()[0];
            Ok((found.into_parts().1, stats))
        } else {
            let found = index.search_ids(query, &self.options())?;
            let stats = found.stats()[0];
            Ok((found.into_ids(), stats))
        }
    }
}

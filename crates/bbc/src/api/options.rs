//! The settings of each call. Every one has a default, and is checked by the call that takes it.

use std::sync::Arc;

use bbc_storage::internal::Lock;

use super::choices::{Method, Metric, MineBy, OnConflict, Quantizer, Store};
use super::exclusions::Exclusions;
use super::progress::Progress;
use super::selection::Selection;
use super::vectors::Vectors;

/// Settings for the calls that have few of their own: saving, calibrating, removing and compacting.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct WorkOptions {
    pub(crate) threads: Option<usize>,
    pub(crate) progress: Progress,
    /// The lock on the file to save to, if the caller holds it already.
    pub(crate) lock: Option<Arc<Lock>>,
    pub(crate) on_conflict: OnConflict,
}

/// The two settings that every long call has.
macro_rules! work_setters {
    ($($work:ident)?) => {
        /// The threads to use; by default, the cores that the process may use. Results do not depend on it.
        pub fn threads(mut self, threads: impl Into<Option<usize>>) -> Self {
            self$(.$work)?.threads = threads.into();
            self
        }

        /// Reports to `progress`, and stops when that is cancelled.
        pub fn progress(mut self, progress: &Progress) -> Self {
            self$(.$work)?.progress = progress.clone();
            self
        }
    };
}

impl WorkOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// What a save does if another writer has changed the index's file.
    pub fn on_conflict(self, on_conflict: OnConflict) -> Self {
        Self { on_conflict, ..self }
    }

    work_setters!();
}

/// Settings for [`Index::build`](crate::Index::build) and [`Index::build_file`](crate::Index::build_file).
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct BuildOptions {
    pub(crate) metric: Option<Metric>,
    pub(crate) quantizer: Quantizer,
    pub(crate) store: Store,
    pub(crate) nlist: Option<usize>,
    pub(crate) seed: u64,
    pub(crate) work: WorkOptions,
}

impl BuildOptions {
    /// The defaults: L2, or for documents the inner product; RaBitQ, vectors kept without loss, seed 0.
    pub fn new() -> Self {
        Self::default()
    }

    /// What "near" means.
    pub fn metric(self, metric: Metric) -> Self {
        Self { metric: Some(metric), ..self }
    }

    /// The codes that a search scans.
    pub fn quantizer(self, quantizer: Quantizer) -> Self {
        Self { quantizer, ..self }
    }

    /// How the full vectors are kept.
    pub fn store(self, store: Store) -> Self {
        Self { store, ..self }
    }

    /// The number of lists, lowered to what the rows allow. By default it follows the number of rows.
    pub fn nlist(self, nlist: impl Into<Option<usize>>) -> Self {
        Self { nlist: nlist.into(), ..self }
    }

    /// The same rows and seed give the same index.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    work_setters!(work);
}

/// Settings for [`Index::open_with`](crate::Index::open_with).
#[derive(Clone, Debug)]
#[must_use]
pub struct OpenOptions {
    pub(crate) mmap: bool,
    pub(crate) verify: bool,
    pub(crate) edit: bool,
    pub(crate) progress: Progress,
}

impl Default for OpenOptions {
    fn default() -> Self {
        Self { mmap: true, verify: false, edit: false, progress: Progress::new() }
    }
}

impl OpenOptions {
    /// The defaults: mapped, and not verified.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether to map the file, which opens at once and reads only what searches touch, or to load
    /// it, which searches faster.
    pub fn mmap(self, mmap: bool) -> Self {
        Self { mmap, ..self }
    }

    /// Whether to read the whole file and check every checksum. Without that, damage to the rows
    /// can give wrong results, but never a crash.
    pub fn verify(self, verify: bool) -> Self {
        Self { verify, ..self }
    }

    /// Whether to wait for the writers' lock, and to hold it until the index is dropped, as the command does. No other writer
    /// can then come between opening and saving.
    pub fn edit(self, edit: bool) -> Self {
        Self { edit, ..self }
    }

    /// Reports to `progress`, and stops when that is cancelled.
    pub fn progress(self, progress: &Progress) -> Self {
        Self { progress: progress.clone(), ..self }
    }
}

/// Settings for [`Index::add`](crate::Index::add).
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct AddOptions {
    pub(crate) replace: bool,
    pub(crate) work: WorkOptions,
}

impl AddOptions {
    /// The defaults: an id that is already in the index is an error.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether a row replaces the one that has its id.
    pub fn replace(self, replace: bool) -> Self {
        Self { replace, ..self }
    }

    work_setters!(work);
}

/// What all kinds of search share: which rows may be returned, and how many of the true ones must be.
#[derive(Clone, Debug)]
pub(crate) struct Scope {
    pub(crate) recall: f64,
    pub(crate) allow: Option<Selection>,
    pub(crate) deny: Option<Selection>,
}

impl Default for Scope {
    fn default() -> Self {
        Self { recall: 0.95, allow: None, deny: None }
    }
}

macro_rules! scope_setters {
    () => {
        /// The mean share of the true result to return, above 0 and at most 1; by default 0.95.
        /// 1 is exact search.
        pub fn recall(mut self, recall: f64) -> Self {
            self.scope.recall = recall;
            self
        }

        /// Returns only rows with these ids.
        pub fn allow(mut self, ids: &Selection) -> Self {
            self.scope.allow = Some(ids.clone());
            self
        }

        /// Returns no row with one of these ids, even if it is allowed.
        pub fn deny(mut self, ids: &Selection) -> Self {
            self.scope.deny = Some(ids.clone());
            self
        }
    };
}

/// Settings for [`Index::search`](crate::Index::search) and its relatives.
#[derive(Clone, Debug)]
#[must_use]
pub struct SearchOptions {
    pub(crate) k: usize,
    pub(crate) scope: Scope,
    pub(crate) exclusions: Option<Exclusions>,
    pub(crate) nprobe: Option<usize>,
    pub(crate) exact: bool,
    pub(crate) method: Method,
    pub(crate) candidates: Option<usize>,
    pub(crate) work: WorkOptions,
    /// Whether to fill in the time of each stage.
    pub(crate) timed: bool,
    /// The paper's m, in place of the one that follows from the L1 cache.
    pub(crate) buckets: Option<usize>,
    /// The working memory in bytes, in place of the usual.
    pub(crate) memory: Option<usize>,
}

impl SearchOptions {
    /// Asks for the `k` nearest rows, or all eligible rows if there are fewer.
    pub fn top(k: usize) -> Self {
        Self {
            k,
            scope: Scope::default(),
            exclusions: None,
            nprobe: None,
            exact: true,
            method: Method::Auto,
            candidates: None,
            work: WorkOptions::new(),
            timed: false,
            buckets: None,
            memory: None,
        }
    }

    scope_setters!();

    /// Leaves each query's own ids out of its result. All results are as long as the shortest can be.
    pub fn exclude(self, exclusions: &Exclusions) -> Self {
        Self { exclusions: Some(exclusions.clone()), ..self }
    }

    /// Replaces the recall target by a fixed number of lists (more only if those hold fewer than k rows).
    pub fn nprobe(self, nprobe: impl Into<Option<usize>>) -> Self {
        Self { nprobe: nprobe.into(), ..self }
    }

    /// Whether scores must be exact, as by default. If not, the search returns sooner, with scores
    /// whose mean error is under 1% of the k-th.
    pub fn exact(self, exact: bool) -> Self {
        Self { exact, ..self }
    }

    /// The pipeline.
    pub fn method(self, method: Method) -> Self {
        Self { method, ..self }
    }

    /// How many rows the `Early` and `Heap` methods re-rank on a PQ index: the paper's n_cand, at
    /// least k. By default it is interpolated from the paper's table.
    pub fn candidates(self, candidates: impl Into<Option<usize>>) -> Self {
        Self { candidates: candidates.into(), ..self }
    }

    work_setters!(work);
}

/// Settings for [`Index::search_range`](crate::Index::search_range).
#[derive(Clone, Debug)]
#[must_use]
pub struct RangeOptions {
    pub(crate) bound: f32,
    pub(crate) scope: Scope,
    pub(crate) limit: Option<usize>,
    pub(crate) work: WorkOptions,
}

impl RangeOptions {
    /// Asks for the rows whose score is `bound` or better.
    pub fn within(bound: f32) -> Self {
        Self { bound, scope: Scope::default(), limit: None, work: WorkOptions::new() }
    }

    scope_setters!();

    /// Returns at most this many rows, the best ones.
    pub fn limit(self, limit: impl Into<Option<usize>>) -> Self {
        Self { limit: limit.into(), ..self }
    }

    work_setters!(work);
}

/// Settings for [`Index::mine`](crate::Index::mine).
#[derive(Clone, Debug)]
#[must_use]
pub struct MineOptions {
    pub(crate) n: usize,
    pub(crate) by: MineBy,
    /// The values of the negatives, and the length of each.
    pub(crate) avoid: Option<(Arc<[f32]>, usize)>,
    pub(crate) distinct: Option<f32>,
    pub(crate) scope: Scope,
    pub(crate) work: WorkOptions,
}

impl MineOptions {
    /// Asks for the best `n` distinct rows, or all eligible rows if there are fewer.
    pub fn top(n: usize) -> Self {
        Self {
            n,
            by: MineBy::default(),
            avoid: None,
            distinct: None,
            scope: Scope::default(),
            work: WorkOptions::new(),
        }
    }

    /// What makes a row good; by default its rank.
    pub fn by(self, by: MineBy) -> Self {
        Self { by, ..self }
    }

    /// Counts a row for a seed only if it scores better against that seed than against every one of the `negatives`. Ranks
    /// count only such rows, and there may be fewer than n.
    pub fn avoid(self, negatives: Vectors<'_>) -> Self {
        Self { avoid: Some((negatives.values().into(), negatives.dim())), ..self }
    }

    /// Going down the result, passes over a row whose score with an earlier one is `bound` or better. The result is still
    /// filled to n.
    pub fn distinct(self, bound: impl Into<Option<f32>>) -> Self {
        Self { distinct: bound.into(), ..self }
    }

    scope_setters!();
    work_setters!(work);
}

/// Settings for [`Index::duplicates`](crate::Index::duplicates).
#[derive(Clone, Debug)]
#[must_use]
pub struct DuplicateOptions {
    pub(crate) bound: f32,
    pub(crate) order: Arc<[i64]>,
    pub(crate) scope: Scope,
    pub(crate) work: WorkOptions,
}

impl DuplicateOptions {
    /// Takes two rows for duplicates if their score is `bound` or better.
    pub fn within(bound: f32) -> Self {
        Self { bound, order: Arc::default(), scope: Scope::default(), work: WorkOptions::new() }
    }

    /// Goes through these ids first, so that they are the copies that stay. The others follow by id. Unknown ids are ignored,
    /// and a repeated one keeps its first place.
    pub fn order(self, ids: &[i64]) -> Self {
        Self { order: ids.into(), ..self }
    }

    scope_setters!();
    work_setters!(work);
}

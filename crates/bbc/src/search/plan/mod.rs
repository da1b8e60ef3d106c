//! Deciding what a query reads. Nothing here reads a row: it all goes from numbers to a [`Plan`].
//!
//! The `pilot` names a few lists at a time, the most promising by the `ranking`, and is told what a `sample` of each holds.
//! `narrow` then gives the plan as order statistics of that sample. An exact search needs only a cap, which `Plan::exact` finds.

mod narrow;
mod pilot;
mod ranking;
mod sample;
#[cfg(test)]
mod tests;
mod weighted;

use bbc_ivf::internal::ListId;
pub(super) use pilot::{Goal, Pilot, Round};
pub(super) use ranking::Forecasts;
pub(super) use sample::Refined;

/// From this k on, a result carries an estimate of its recall, so the pilot is always a sample. Under it, that takes a budget of
/// enough misses to count.
pub(crate) const MIN_MEASURED_K: usize = 1000;
/// Each sample of an exact search takes so many times the rows of the one before. The last costs 1/64 of the search.
const SAMPLE_GROWTH: usize = 64;
/// Its cap lies so many standard deviations above the k-th cost that a sample suggests. One query in 30,000 then has to be
/// searched again.
const CAP_DEVIATIONS: usize = 4;
/// Approximate scores promise a mean error of 1% of the k-th. A normal error's mean size is 0.8 of its deviation.
const MAX_SCORE_ERROR: f32 = 0.01;

/// The best `k` rows among those that cost at most `radius`.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Target {
    /// At most the rows that there are.
    pub(crate) k: usize,
    /// It may be infinite.
    pub(crate) radius: f32,
}

impl Target {
    /// The best `k` rows, whatever they cost.
    pub(crate) fn top(k: usize) -> Self {
        Self { k, radius: f32::INFINITY }
    }

    /// Whether the radius can leave a row out.
    pub(crate) fn has_radius(self) -> bool {
        self.radius < f32::MAX
    }
}

/// What a search returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Output {
    /// Rows with their exact costs.
    Exact,
    /// Rows with estimates of their costs.
    Approximate,
    /// Rows alone.
    Ids,
}

/// A list to scan.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Probe {
    pub(super) list: ListId,
    /// About the cost of its centroid.
    pub(super) base: f32,
}

/// Which scanned rows are refined: those whose estimates lie at most `margin` deviations above `limit`.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Cut {
    pub(super) limit: f32,
    pub(super) margin: f32,
    /// Whether they are refined by their vectors, and not by their finer codes.
    pub(super) is_exact: bool,
}

/// What a sweep reads. All queries of one sweep agree in it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Reading {
    /// The codes of the probed lists.
    #[default]
    Codes,
    /// The vector of one in so many rows of every list.
    Vectors { stride: usize },
}

/// How far refined costs can be trusted. Exact ones have zeros.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct FineError {
    pub(super) deviation: f32,
    /// Rows within this of the k-th refined cost may lie on its other side.
    pub(super) margin: f32,
}

/// The rows whose refined costs lie from `low` to `high` get exact ones. Higher ones are dropped, and lower ones stand.
#[derive(Clone, Copy, Debug)]
pub(super) struct Doubts {
    pub(super) low: f32,
    pub(super) high: f32,
}

impl Doubts {
    #[inline(always)]
    pub(super) fn contain(self, cost: f32) -> bool {
        (self.low <= cost) & (cost <= self.high)
    }
}

/// All that a sweep needs to know of a query.
#[derive(Clone, Debug, Default)]
pub(super) struct Plan {
    pub(super) reading: Reading,
    pub(super) probes: Vec<Probe>,
    pub(super) cut: Cut,
    /// Refined rows are kept as candidates up to this cost.
    pub(super) cap: f32,
    /// About how many that will be.
    pub(super) candidates: usize,
    pub(super) fine_error: FineError,
    /// The share of the neighbours that it is expected to find, if there are enough to say.
    pub(super) recall: Option<f32>,
    /// How many of the query's plans have proved wrong.
    pub(super) failures: u32,
}

impl Plan {
    /// The first step of an exact search among so many rows: the smallest sample that gives a cap.
    pub(super) fn exact(target: Target, rows: usize) -> Self {
        let mut stride = 1;
        while rows / (stride * SAMPLE_GROWTH)
            >= 2 * rank_in_sample(target.k.min(rows / 4), stride * SAMPLE_GROWTH)
        {
            stride *= SAMPLE_GROWTH;
        }
        Self::of_vectors(stride, target.radius, rows / stride)
    }

    /// The next step of an exact search, whose sample of one row in `stride` has given these `costs`.
    pub(super) fn after_sample(&self, target: Target, stride: usize, costs: &[f32]) -> Self {
        let cap = bbc_collector::kth_smallest(costs, rank_in_sample(target.k, stride)).unwrap_or(self.cap);
        let within = costs.iter().filter(|&&cost| cost <= cap).count();
        Self::of_vectors(stride / SAMPLE_GROWTH, cap, (within + 1) * SAMPLE_GROWTH)
    }

    pub(super) fn of_vectors(stride: usize, cap: f32, candidates: usize) -> Self {
        let cut = Cut { limit: cap, is_exact: true, ..Cut::default() };
        Self {
            reading: Reading::Vectors { stride },
            cut,
            cap,
            candidates,
            recall: Some(1.0),
            ..Self::default()
        }
    }

    /// Whether the plan was wrong, if it has found so many candidates.
    pub(super) fn falls_short(&self, target: Target, candidates: usize) -> bool {
        candidates < target.k && self.cut.limit < target.radius
    }

    /// The candidates that need exact costs, given the `kth` refined one; `None` if they have them.
    pub(super) fn doubts(&self, kth: f32, output: Output) -> Option<Doubts> {
        let FineError { deviation, margin } = self.fine_error;
        let trusts_estimates = match output {
            Output::Exact => false,
            Output::Approximate => deviation <= MAX_SCORE_ERROR * kth.abs(),
            Output::Ids => true,
        };
        let low = if trusts_estimates { kth - margin } else { f32::NEG_INFINITY };
        (!self.cut.is_exact).then_some(Doubts { low, high: kth + margin })
    }
}

/// The rank, among one row in `stride`, that very likely lies beyond the k-th of all rows.
fn rank_in_sample(k: usize, stride: usize) -> usize {
    let expected = k / stride + 1;
    expected + CAP_DEVIATIONS * (expected.isqrt() + 1)
}

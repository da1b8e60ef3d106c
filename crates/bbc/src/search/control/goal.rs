//! What all queries of a search are to find.

use bbc_rerank::internal::Output;

use super::super::plan::{Probing, Request};
use super::super::query::Query;
use crate::recall::Budget;

/// A smaller k has too few hits to measure. The search then controls the recall of so many neighbours, and the nearest
/// of those are found at least as often.
const MIN_DEPTH: usize = 128;
/// In a small index, that would be too large a part of the rows.
const MIN_ROWS_PER_DEPTH: usize = 48;
/// From this k on, a query has enough hits to estimate its own recall.
const MIN_MEASURED_K: usize = 1000;
/// From this k on, it has enough to go by them alone.
pub(super) const BOLD_K: f64 = 3000.0;

#[derive(Clone, Copy)]
pub(in crate::search) struct Goal<'a> {
    pub(in crate::search) request: &'a Request<'a>,
    pub(in crate::search) budget: Budget,
    pub(in crate::search) probing: Probing,
    /// The rows that may be returned.
    pub(in crate::search) eligible: usize,
}

impl Goal<'_> {
    /// The same for one of the queries, which may exclude rows.
    pub(in crate::search) fn of(self, query: &Query) -> Self {
        Self { eligible: self.eligible - query.excluded.len(), ..self }
    }

    /// The neighbours whose recall is controlled. Within a radius there may be more.
    pub(in crate::search) fn depth(&self) -> usize {
        let min_depth = if self.probing == Probing::Measured {
            MIN_DEPTH.min(self.request.data.len() / MIN_ROWS_PER_DEPTH)
        } else {
            1
        };
        let k = if self.has_radius() { 1 } else { self.request.target.k };
        k.max(min_depth).min(self.eligible)
    }

    /// How far to lean to the safe side: from 0 at `BOLD_K` to 1 where recall cannot be measured.
    pub(super) fn caution(&self) -> f64 {
        ((BOLD_K / self.depth() as f64).ln() / (BOLD_K / MIN_MEASURED_K as f64).ln()).clamp(0.0, 1.0)
    }

    /// The share that the coarse rounds leave in other lists. Scanned estimates make that look larger than it is, the more
    /// so for a small k.
    pub(super) fn coarse_misses(&self) -> f64 {
        1.0 - self.budget.coarse_recall().powf(1.0 + self.caution())
    }

    pub(super) fn has_radius(&self) -> bool {
        self.request.target.radius < f32::INFINITY
    }

    pub(super) fn is_radius(&self, threshold: f32) -> bool {
        threshold == self.request.target.radius
    }

    pub(super) fn has_estimate(&self) -> bool {
        self.depth() >= MIN_MEASURED_K
    }

    /// Whether a query that seems to have so many `neighbours` has enough to estimate its recall.
    pub(super) fn can_measure(&self, neighbours: f64) -> bool {
        self.has_estimate() || self.has_radius() && neighbours >= MIN_MEASURED_K as f64
    }

    /// Whether rows may be accepted by their scanned estimates. Approximate scores need every row refined, a radius
    /// needs every cost, and with fixed lists the true threshold may lie anywhere among the rows.
    pub(super) fn accepts(&self) -> bool {
        self.request.output != Output::Approximate && self.probing == Probing::Measured && self.has_estimate()
    }

    /// The threshold, if the rows that have been found are this share of the true neighbours.
    pub(super) fn threshold(&self, recall: f64, mut kth_estimate: impl FnMut(usize) -> f32) -> f32 {
        let mut kth = |k: usize| kth_estimate((recall * k as f64).round() as usize);
        let (at_depth, target) = (kth(self.depth()), self.request.target);
        if self.has_radius() { kth(target.k).min(target.radius).max(at_depth) } else { at_depth }
    }
}

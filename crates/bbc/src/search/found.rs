//! The last stage of every pipeline: from rows that are certain or scored to exactly k ids, in order if asked.

use bbc_collector::internal::{Kept, Sorter};

use super::clock::Stage;
use super::plan::{Goal, Output, Request};
use super::query::Query;
use crate::rows::Ids;

/// The top k are the `certain` rows, and then the best of the `scored` ones.
#[derive(Debug, Default)]
pub(crate) struct Found {
    pub(crate) certain: Vec<u32>,
    /// Costs, labelled with their slots.
    pub(crate) scored: Kept,
    ids: Vec<i64>,
    sorter: Sorter,
}

impl Found {
    pub(super) fn clear(&mut self) {
        self.certain.clear();
        self.scored.clear();
    }

    pub(super) fn extend(&mut self, certain: &[u32], scored: &[u32], costs: &[f32]) {
        self.certain.extend_from_slice(certain);
        self.scored.labels.extend_from_slice(scored);
        self.scored.scores.extend_from_slice(costs);
    }

    /// Drops the scored rows above the goal's ceiling, and returns the size of the result.
    pub(super) fn within(&mut self, goal: Goal) -> usize {
        self.scored.drop_above(goal.ceiling);
        self.scored.count().min(goal.k)
    }

    /// Keeps `k` rows in all, the lowest ids among equals, and returns the cost that a row must not exceed to
    /// join them.
    pub(crate) fn keep_best(&mut self, k: usize, ids: Ids<'_>) -> f32 {
        self.certain.truncate(k);
        self.scored.keep_best(k - self.certain.len(), |slot| ids.get(slot))
    }

    /// Fills `ids`, and unless only those are asked for, `scores`.
    pub(super) fn write(
        &mut self,
        request: &Request<'_>,
        query: &mut Query,
        scores: &mut [f32],
        ids: &mut [i64],
    ) {
        let (index, stored_ids, k) = (request.index, request.index.rows.ids(), ids.len());
        if request.output == Output::Ids {
            self.keep_best(k, stored_ids);
            query.stats.times.lap(Stage::Collect);
            let (certain, others) = ids.split_at_mut(self.certain.len());
            stored_ids.gather(&self.certain, certain);
            stored_ids.gather(&self.scored.labels, others);
        } else {
            let scored = &mut self.scored;
            scored.labels.extend_from_slice(&self.certain);
            query.rerank(index, &self.certain, &mut scored.scores);
            // Sorting a few too many is quicker than selecting first.
            if scored.count() > k + k / 8 {
                let worst = scored.kth_smallest(k);
                scored.drop_above(worst.unwrap_or(f32::NEG_INFINITY));
            }
            query.stats.times.lap(Stage::Collect);
            self.ids.resize(scored.count(), 0);
            stored_ids.gather(&scored.labels, &mut self.ids);
            let (order, settings) = (self.sorter.sort(&scored.scores, &self.ids), index.space.settings);
            for ((score, id), (cost, found_id)) in scores.iter_mut().zip(ids).zip(order) {
                (*score, *id) = (settings.flip(cost), found_id);
            }
        }
        query.stats.times.lap(Stage::Order);
    }

    pub(super) fn capacity_bytes(&self) -> usize {
        let Self { certain, scored, ids, sorter } = self;
        4 * certain.capacity() + scored.capacity_bytes() + 8 * ids.capacity() + sorter.capacity_bytes()
    }
}

//! The last stage of every pipeline: from rows that are accepted or scored to exactly k ids, in order if asked.

use bbc_collector::internal::{Kept, Sorter};
use bbc_rerank::internal::{Outcome, Output, Scored, Target};
use bbc_storage::internal::{Ids, Slot};

use super::plan::Request;
use super::query::Query;
use crate::api::Stage;

/// The top k are the `accepted` rows, and then the best of the `scored` ones.
#[derive(Debug, Default)]
pub(crate) struct Found {
    pub(crate) accepted: Vec<u32>,
    /// Costs, labelled with their slots.
    pub(crate) scored: Kept,
    ids: Vec<i64>,
    sorter: Sorter,
}

impl Found {
    pub(super) fn clear(&mut self) {
        self.accepted.clear();
        self.scored.clear();
    }

    pub(super) fn extend(&mut self, accepted: &[u32], scored: &[u32], costs: &[f32]) {
        self.accepted.extend_from_slice(accepted);
        self.scored.labels.extend_from_slice(scored);
        self.scored.scores.extend_from_slice(costs);
    }

    pub(super) fn take(&mut self, outcome: &Outcome) {
        for Scored { rows, costs } in outcome.parts() {
            let (scored, accepted) = rows.split_at(costs.len());
            self.extend(accepted, scored, costs);
        }
    }

    /// Drops the scored rows above the target's radius, and returns the size of the result.
    pub(super) fn within(&mut self, target: Target) -> usize {
        self.scored.drop_above(target.radius);
        self.scored.count().min(target.k)
    }

    /// Keeps `k` rows in all, the lowest ids among equals, and returns the cost that a row must not exceed to
    /// join them.
    pub(crate) fn keep_best(&mut self, k: usize, ids: Ids<'_>) -> f32 {
        self.accepted.truncate(k);
        self.scored.keep_best(k - self.accepted.len(), |slot| ids.get(Slot(slot)))
    }

    /// Fills `ids`, and unless only those are asked for, `scores`.
    pub(super) fn write(
        &mut self,
        request: &Request<'_>,
        query: &mut Query,
        scores: &mut [f32],
        ids: &mut [i64],
    ) {
        let (data, stored_ids, k) = (request.data, request.data.rows.ids(), ids.len());
        if request.output == Output::Ids {
            self.keep_best(k, stored_ids);
            query.stats.times.lap(Stage::Collect);
            let (accepted, others) = ids.split_at_mut(self.accepted.len());
            stored_ids.gather(Slot::from_numbers(&self.accepted), accepted);
            stored_ids.gather(Slot::from_numbers(&self.scored.labels), others);
        } else {
            let scored = &mut self.scored;
            scored.labels.extend_from_slice(&self.accepted);
            query.rerank(data, Slot::from_numbers(&self.accepted), &mut scored.scores);
            // Sorting a few too many is quicker than selecting first.
            if scored.count() > k + k / 8 {
                let worst = scored.kth_smallest(k);
                scored.drop_above(worst.unwrap_or(f32::NEG_INFINITY));
            }
            query.stats.times.lap(Stage::Collect);
            self.ids.resize(scored.count(), 0);
            stored_ids.gather(Slot::from_numbers(&scored.labels), &mut self.ids);
            let (order, settings) = (self.sorter.sort(&scored.scores, &self.ids), data.space.settings);
            for ((score, id), (cost, found_id)) in scores.iter_mut().zip(ids).zip(order) {
                (*score, *id) = (settings.flip(cost), found_id);
            }
        }
        query.stats.times.lap(Stage::Order);
    }

    pub(super) fn capacity_bytes(&self) -> usize {
        let Self { accepted, scored, ids, sorter } = self;
        4 * accepted.capacity() + scored.capacity_bytes() + 8 * ids.capacity() + sorter.capacity_bytes()
    }
}

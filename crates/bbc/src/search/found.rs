//! The last stage of every pipeline: from rows that are certain or scored to exactly k ids, in order if asked.

use bbc_collector::internal::{Selector, Sorter};
use bbc_simd::Simd;
use bbc_simd::internal::{Labels, keep_at_most};

use super::clock::Stage;
use super::plan::{Goal, Output, Request};
use super::query::Query;
use crate::rows::Ids;

/// The top k are the `certain` rows, and then the best of the scored ones.
#[derive(Debug, Default)]
pub(crate) struct Found {
    pub(crate) certain: Vec<u32>,
    /// The scored rows and their costs.
    pub(crate) slots: Vec<u32>,
    pub(crate) costs: Vec<f32>,
    spare_slots: Vec<u32>,
    spare_costs: Vec<f32>,
    ids: Vec<i64>,
    selector: Selector,
    sorter: Sorter,
}

impl Found {
    pub(super) fn clear(&mut self) {
        self.certain.clear();
        self.slots.clear();
        self.costs.clear();
    }

    /// Drops the scored rows above the goal's ceiling, and returns the size of the result.
    pub(super) fn within(&mut self, goal: Goal) -> usize {
        self.drop_above(goal.ceiling);
        self.slots.len().min(goal.k)
    }

    /// Keeps the best `count` scored rows, the lowest ids among equals, and returns the cost that a row must not
    /// exceed to join them.
    pub(crate) fn keep_best(&mut self, count: usize, ids: Ids<'_>) -> f32 {
        let Some(worst) = self.selector.kth_smallest(&self.costs, count) else {
            self.drop_above(if count == 0 { f32::NEG_INFINITY } else { f32::INFINITY });
            return f32::INFINITY;
        };
        self.drop_above(worst);
        if self.slots.len() > count {
            let is_tied = |at: &usize| self.costs[*at] == worst;
            let mut tied: Vec<_> =
                (0..self.slots.len()).filter(is_tied).map(|at| (ids.get(self.slots[at]), at)).collect();
            let winners = count - (self.slots.len() - tied.len());
            tied.select_nth_unstable(winners);
            tied[winners..].iter().for_each(|&(_, at)| self.costs[at] = f32::INFINITY);
            self.drop_above(worst);
        }
        worst
    }

    fn drop_above(&mut self, limit: f32) {
        self.spare_slots.clear();
        self.spare_costs.clear();
        let kept = (&mut self.spare_costs, &mut self.spare_slots);
        keep_at_most(Simd::default(), (&self.costs, Labels::Each(&self.slots)), 1.0, limit, kept);
        std::mem::swap(&mut self.slots, &mut self.spare_slots);
        std::mem::swap(&mut self.costs, &mut self.spare_costs);
    }

    /// Fills `ids`, and unless only those are asked for, `scores`.
    pub(super) fn write(
        &mut self,
        request: &Request<'_>,
        query: &mut Query,
        scores: &mut [f32],
        ids: &mut [i64],
    ) {
        let (index, stored_ids) = (request.index, request.index.rows.ids());
        if request.output == Output::Ids {
            let (certain, others) = ids.split_at_mut(self.certain.len().min(ids.len()));
            self.keep_best(others.len(), stored_ids);
            query.stats.times.lap(Stage::Collect);
            stored_ids.gather(&self.certain, certain);
            stored_ids.gather(&self.slots, others);
        } else {
            self.slots.extend_from_slice(&self.certain);
            query.rerank(index, &self.certain, &mut self.costs);
            // Sorting a few too many is quicker than selecting first.
            if self.slots.len() > ids.len() + ids.len() / 8 {
                let worst = self.selector.kth_smallest(&self.costs, ids.len());
                self.drop_above(worst.unwrap_or(f32::NEG_INFINITY));
            }
            query.stats.times.lap(Stage::Collect);
            self.ids.resize(self.slots.len(), 0);
            stored_ids.gather(&self.slots, &mut self.ids);
            let (order, settings) = (self.sorter.sort(&self.costs, &self.ids), index.space.settings);
            for ((score, id), (cost, found_id)) in scores.iter_mut().zip(ids).zip(order) {
                (*score, *id) = (settings.flip(cost), found_id);
            }
        }
        query.stats.times.lap(Stage::Order);
    }

    pub(super) fn capacity_bytes(&self) -> usize {
        let Self { certain, slots, costs, spare_slots, spare_costs, ids, selector, sorter } = self;
        4 * (certain.capacity()
            + slots.capacity()
            + costs.capacity()
            + spare_slots.capacity()
            + spare_costs.capacity())
            + 8 * ids.capacity()
            + selector.capacity_bytes()
            + sorter.capacity_bytes()
    }
}

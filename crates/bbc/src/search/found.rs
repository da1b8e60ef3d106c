//! The last stage of every search: from rows with costs to exactly k ids, in order if asked.

use bbc_collector::internal::{Kept, Sorter};
use bbc_simd::internal::Measure;
use bbc_storage::internal::{Column, Slot, prefault, zeroed};

use super::plan::Output;
use super::query::Query;
use super::request::Request;
use crate::api::{NeighborIds, Neighbors, Result, Stage};

/// The top k are the `certain` rows, and then the best of the `scored` ones.
#[derive(Debug, Default)]
pub(crate) struct Found {
    /// Rows that the bounds of the paper's methods put into the result.
    pub(super) certain: Vec<u32>,
    /// Costs, labelled with their slots.
    scored: Kept,
    /// The ids of the scored rows.
    scored_ids: Vec<i64>,
    sorter: Sorter,
}

impl Found {
    /// About the memory that a row takes here.
    pub(super) const ROW_BYTES: usize = 40;

    /// Begins a result, and returns the place for its scored rows.
    pub(super) fn start(&mut self) -> &mut Kept {
        self.certain.clear();
        self.scored.clear();
        &mut self.scored
    }

    /// The rows of a search with exact scores, in no order. They may be more than its target.
    pub(crate) fn scored(&mut self) -> &mut Kept {
        &mut self.scored
    }

    /// The result of a search with exact scores, of however many rows lie within its target.
    pub(crate) fn within_target(&mut self, request: &Request<'_>, query: &mut Query) -> Result<Neighbors> {
        self.scored.drop_above(request.target.radius);
        let k = self.scored.count().min(request.target.k);
        let (mut scores, mut ids) = (zeroed(k, 1)?, zeroed(k, 1)?);
        self.write(request, query, &mut scores, &mut ids)?;
        Ok(Neighbors { found: NeighborIds { k, ids, stats: vec![query.stats] }, scores })
    }

    /// Fills `ids`, and unless only those are asked for, `scores`.
    pub(crate) fn write(
        &mut self,
        request: &Request<'_>,
        query: &mut Query,
        scores: &mut [f32],
        ids: &mut [i64],
    ) -> Result<()> {
        let (Self { certain, scored, scored_ids, sorter }, data, k) = (self, request.data, ids.len());
        let (stored_ids, settings) = (data.rows.ids(), data.space.settings);
        for slots in [&*certain, &scored.labels] {
            data.rows.fetch(Column::Ids, slots);
        }
        if request.output == Output::Ids {
            certain.truncate(k);
            scored.keep_best(k - certain.len(), |slot| stored_ids.get(Slot(slot)));
            query.stats.times.lap(Stage::Collect);
            prefault(ids);
            let (first, rest) = ids.split_at_mut(certain.len());
            stored_ids.gather(Slot::from_numbers(certain), first);
            stored_ids.gather(Slot::from_numbers(&scored.labels), rest);
        } else {
            scored.labels.extend_from_slice(certain);
            query.rerank(data, Slot::from_numbers(certain), &mut scored.scores);
            // Sorting a few too many is quicker than selecting first.
            if scored.count() > k + k / 8 {
                let worst = scored.kth_smallest(k);
                scored.drop_above(worst.unwrap_or(f32::NEG_INFINITY));
            }
            if request.output == Output::Approximate && settings.measure() == Measure::SquaredDistance {
                scored.scores.iter_mut().for_each(|cost| *cost = cost.max(0.0));
            }
            query.stats.times.lap(Stage::Collect);
            scored_ids.resize(scored.count(), 0);
            stored_ids.gather(Slot::from_numbers(&scored.labels), scored_ids);
            prefault(scores);
            prefault(ids);
            let sorted = sorter.sort(&scored.scores, scored_ids);
            for ((score, id), (cost, sorted_id)) in scores.iter_mut().zip(ids).zip(sorted) {
                (*score, *id) = (settings.flip(cost), sorted_id);
            }
        }
        query.stats.times.lap(Stage::Order);
        Ok(())
    }

    pub(super) fn capacity_bytes(&self) -> usize {
        let ordering = size_of::<i64>() * self.scored_ids.capacity() + self.sorter.capacity_bytes();
        size_of::<u32>() * self.certain.capacity() + self.scored.capacity_bytes() + ordering
    }
}

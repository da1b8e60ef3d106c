//! The last stage of every pipeline: from rows that are accepted or scored to exactly k ids, in order if asked.

use bbc_collector::internal::Kept;
use bbc_rerank::internal::{Output, Scored};
use bbc_storage::internal::{Column, Slot, zeroed};

use super::order::{Orderer, write_in_order};
use super::plan::Request;
use super::query::Query;
use crate::api::{NeighborIds, Neighbors, Result, Stage};
use crate::data::Data;

/// Slots are ordered through a bit for each of the index, unless that is more than so many for each result.
const MAX_BITS_PER_SLOT: usize = 1024;

/// The top k are the `accepted` rows, and then the best of the `scored` ones.
#[derive(Debug, Default)]
pub(crate) struct Found {
    accepted: Vec<u32>,
    /// Costs, labelled with their slots.
    pub(crate) scored: Kept,
    /// One for each thread that may order the result.
    orderers: Vec<Orderer>,
    /// A bit for each slot, all clear between uses.
    marks: Vec<u64>,
}

impl Found {
    /// Begins a result, which so many threads may put in order.
    pub(super) fn start(&mut self, threads: usize) {
        self.orderers.resize_with(threads, Orderer::default);
        self.accepted.clear();
        self.scored.clear();
    }

    pub(super) fn extend(&mut self, accepted: &[u32], scored: &[u32], costs: &[f32]) {
        self.accepted.extend_from_slice(accepted);
        self.scored.labels.extend_from_slice(scored);
        self.scored.scores.extend_from_slice(costs);
    }

    pub(super) fn take(&mut self, parts: &[Scored]) {
        for Scored { rows, costs } in parts {
            let (scored, accepted) = rows.split_at(costs.len());
            self.extend(accepted, scored, costs);
        }
    }

    /// The result of a search with exact scores, of however many rows lie within its target.
    pub(crate) fn within_target(&mut self, request: &Request<'_>, query: &mut Query) -> Result<Neighbors> {
        self.scored.drop_above(request.target.radius);
        let k = (self.accepted.len() + self.scored.count()).min(request.target.k);
        let (mut scores, mut ids) = (zeroed(k, 1)?, zeroed(k, 1)?);
        self.write(request, query, &mut scores, &mut ids)?;
        Ok(Neighbors { found: NeighborIds { k, ids, stats: vec![query.stats] }, scores })
    }

    /// The slots of the best `k` rows, the lowest ids among equals. They come in rising order, since the order in
    /// which they were found depends on the threads.
    pub(crate) fn best_slots(&mut self, data: &Data, k: usize) -> &[Slot] {
        let (slots, ids) = (&mut self.accepted, data.rows.ids());
        slots.truncate(k);
        self.scored.keep_best(k - slots.len(), |slot| ids.get(Slot(slot)));
        slots.extend_from_slice(&self.scored.labels);
        if data.rows.slots() > MAX_BITS_PER_SLOT * slots.len() {
            slots.sort_unstable();
            return Slot::from_numbers(slots);
        }
        self.marks.resize(data.rows.slots().div_ceil(64), 0);
        slots.drain(..).for_each(|slot| self.marks[slot as usize / 64] |= 1 << (slot % 64));
        for (first, marks) in (0..).step_by(64).zip(&mut self.marks) {
            let mut marks = std::mem::take(marks);
            while marks != 0 {
                slots.push((first + u64::from(marks.trailing_zeros())) as u32);
                marks &= marks - 1;
            }
        }
        Slot::from_numbers(slots)
    }

    /// Fills `ids`, and unless only those are asked for, `scores`.
    pub(crate) fn write(
        &mut self,
        request: &Request<'_>,
        query: &mut Query,
        scores: &mut [f32],
        ids: &mut [i64],
    ) -> Result<()> {
        let (data, stored_ids, k) = (request.data, request.data.rows.ids(), ids.len());
        for slots in [&self.accepted, &self.scored.labels] {
            data.rows.fetch(Column::Ids, slots);
        }
        if request.output == Output::Ids {
            let slots = self.best_slots(data, k);
            query.stats.times.lap(Stage::Collect);
            stored_ids.gather(slots, ids);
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
            write_in_order(data, scored, &mut self.orderers, (scores, ids))?;
        }
        query.stats.times.lap(Stage::Order);
        Ok(())
    }

    pub(super) fn capacity_bytes(&self) -> usize {
        let Self { accepted, scored, orderers, marks } = self;
        4 * accepted.capacity()
            + scored.capacity_bytes()
            + 8 * marks.capacity()
            + orderers.iter().map(Orderer::capacity_bytes).sum::<usize>()
    }
}

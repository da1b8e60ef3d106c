//! From scored slots to scores and ids, best first. Several threads each take a range of the costs.

use bbc_collector::internal::{Kept, Sorter};
use bbc_storage::internal::{Slot, prefault};

use crate::api::Result;
use crate::data::Data;
use crate::threads::share_out;

/// One thread's memory.
#[derive(Debug, Default)]
pub(super) struct Orderer {
    costs: Vec<f32>,
    slots: Vec<u32>,
    ids: Vec<i64>,
    sorter: Sorter,
}

/// Fills `scores` and `ids` with the best of `scored`.
pub(super) fn write_in_order(
    data: &Data,
    scored: &mut Kept,
    orderers: &mut [Orderer],
    (mut scores, mut ids): (&mut [f32], &mut [i64]),
) -> Result<()> {
    if let [Orderer { ids: found_ids, sorter, .. }] = orderers {
        write(data, (&scored.scores, &scored.labels), (found_ids, sorter), (scores, ids));
        return Ok(());
    }
    let (k, mut ranges, mut low) = (ids.len(), Vec::new(), f32::NEG_INFINITY);
    for number in 1..=orderers.len() {
        let Some(high) = scored.kth_smallest(number * k / orderers.len()) else { continue };
        let end = scored.scores.iter().filter(|&&cost| cost <= high).count().min(k);
        let len = end - (k - ids.len());
        ranges.push((
            low..=high,
            scores.split_off_mut(..len).unwrap_or_default(),
            ids.split_off_mut(..len).unwrap_or_default(),
        ));
        low = high.next_up();
    }
    share_out(
        orderers,
        ranges.into_iter(),
        |Orderer { costs, slots, ids: found_ids, sorter }, (range, scores, ids)| {
            costs.resize(scored.count(), 0.0);
            slots.resize(scored.count(), 0);
            let mut count = 0;
            for (&cost, &slot) in scored.scores.iter().zip(&scored.labels) {
                (costs[count], slots[count]) = (cost, slot);
                count += usize::from((*range.start() <= cost) & (cost <= *range.end()));
            }
            write(data, (&costs[..count], &slots[..count]), (found_ids, sorter), (scores, ids));
            Ok(())
        },
    )
}

fn write(
    data: &Data,
    (costs, slots): (&[f32], &[u32]),
    (found_ids, sorter): (&mut Vec<i64>, &mut Sorter),
    (scores, ids): (&mut [f32], &mut [i64]),
) {
    found_ids.resize(slots.len(), 0);
    data.rows.ids().gather(Slot::from_numbers(slots), found_ids);
    prefault(scores);
    prefault(ids);
    let settings = data.space.settings;
    for ((score, id), (cost, found_id)) in scores.iter_mut().zip(ids).zip(sorter.sort(costs, found_ids)) {
        (*score, *id) = (settings.flip(cost), found_id);
    }
}

impl Orderer {
    pub(super) fn capacity_bytes(&self) -> usize {
        8 * (self.costs.capacity() + self.ids.capacity()) + self.sorter.capacity_bytes()
    }
}

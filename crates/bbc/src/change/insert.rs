//! Giving new rows slots in their lists.

use bbc_ivf::internal::ListId;
use bbc_simd::Simd;
use bbc_storage::internal::{Slot, reserve};

use crate::api::{Generation, Result};
use crate::build::{Batch, Placement};
use crate::data::{Data, Location};
use crate::threads::Workers;

/// The fewest slots that a list is given at once: one block's worth.
pub(super) const MIN_SLOTS: usize = 16;

/// A row that lies far from its list counts for up to so many changes, so that a new topic is noticed early.
const MAX_WEIGHT: u32 = 16;

/// The changes that a new `row` counts for: as many as it adds to the list's variance, in ordinary rows.
fn weight(data: &Data, list: ListId, row: &[f32]) -> u32 {
    let squared_distance = Simd::default().squared_distance(row, data.lists.centroid(list));
    ((squared_distance / data.lists.moments(list).radius.powi(2)) as u32).clamp(1, MAX_WEIGHT)
}

/// The slots to give a list that needs `needed` more. Half of what it was given before keeps its extents few.
fn next_extent(data: &Data, list: ListId, needed: usize) -> usize {
    let given: usize = data.lists[list].extents.iter().skip(1).map(|extent| extent.len()).sum();
    needed.max(given / 2).max(MIN_SLOTS)
}

/// Makes sure that rows can be inserted into `lists`, after which nothing can fail.
pub(super) fn reserve_for(data: &mut Data, lists: &[ListId]) -> Result<()> {
    let mut sorted = lists.to_vec();
    sorted.sort_unstable();
    let lacking = |rows: &[ListId]| match rows.len().saturating_sub(data.lists[rows[0]].spare.len()) {
        0 => 0,
        needed => next_extent(data, rows[0], needed),
    };
    let slots = sorted.chunk_by(ListId::eq).map(lacking).sum();
    data.id_lookup.reserve(lists.len())?;
    reserve(&mut data.journal, lists.len())?;
    data.reserve(slots)
}

/// Gives prepared rows reserved slots in their lists, and encodes them there.
pub(super) fn insert(data: &mut Data, rows: &[f32], ids: &[i64], lists: &[ListId], workers: &Workers) {
    let mut placements: Vec<_> =
        lists.iter().enumerate().map(|(row, &list)| Placement { slot: Slot(0), list, row }).collect();
    placements.sort_by_key(|placement| placement.list);
    for placements in placements.chunk_by_mut(|a, b| a.list == b.list) {
        let number = placements[0].list;
        let fresh = match placements.len().saturating_sub(data.lists[number].spare.len()) {
            0 => 0..0,
            needed => data.rows.take(next_extent(data, number, needed)),
        };
        let weight =
            |placement: &Placement| weight(data, number, &rows[placement.row * data.dim()..][..data.dim()]);
        let changes = placements.iter().map(weight).fold(data.lists[number].changes, u32::saturating_add);
        data.lists[number].changes = changes;
        for placement in placements {
            if data.lists[number].spare.is_empty() {
                data.lists[number].spare = fresh.clone();
                data.lists.extend(number, fresh.start..fresh.start);
            }
            let list = &mut data.lists[number];
            (placement.slot, list.spare.start) = (Slot(list.spare.start), list.spare.start + 1);
            list.extents.last_mut().expect("spare slots follow an extent").end += 1;
        }
    }

    data.live.resize(data.rows.slots(), data.lists.len());
    for &Placement { slot, list, row } in &placements {
        data.toggle(Location { slot, list });
        data.id_lookup.note(ids[row], slot);
    }
    data.generation = Generation::next();
    let (batch, mut out) =
        (Batch { space: &data.space, lists: &data.lists, rows, ids }, data.rows.added_mut());
    workers.run(|| batch.encode(placements, &mut out));
}

//! The rows that one query leaves out.
//!
//! Queries share the masks of a scan, so these are struck from what it keeps, before anything counts them.

use bbc_simd::internal::Candidates;
use bbc_storage::internal::{SlotSet, reserve};

use crate::api::Result;
use crate::data::{Data, Location};

#[derive(Debug, Default)]
pub(crate) struct Excluded {
    /// Distinct eligible rows, by rising slot.
    rows: Vec<Location>,
}

impl Excluded {
    pub(super) fn clear(&mut self) {
        self.rows = Vec::new();
    }

    /// Becomes those of the `eligible` rows that have these ids.
    pub(super) fn set(&mut self, data: &Data, eligible: &SlotSet, ids: &[i64]) -> Result<()> {
        self.clear();
        if ids.is_empty() {
            return Ok(());
        }
        let id_map = data.id_map()?;
        reserve(&mut self.rows, ids.len())?;
        self.rows.extend(ids.iter().filter_map(|id| id_map.get(id)));
        self.rows.retain(|row| eligible.contains(row.slot));
        self.rows.sort_unstable_by_key(|row| row.slot);
        self.rows.dedup_by_key(|row| row.slot);
        Ok(())
    }

    pub(super) fn len(&self) -> usize {
        self.rows.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    /// Replaces `counts` by the eligible rows of each list less these. It is left empty if there are none.
    pub(super) fn count_rest(&self, eligible: &SlotSet, counts: &mut Vec<u32>) {
        counts.clear();
        if !self.is_empty() {
            counts.extend_from_slice(eligible.counts());
            self.rows.iter().for_each(|row| counts[row.list.index()] -= 1);
        }
    }

    /// Passes `visit` the places of the excluded among rising `slots`.
    fn find(&self, slots: &[u32], mut visit: impl FnMut(usize)) {
        let (mut rows, mut at) = (&self.rows[..], 0);
        // Each side skips ahead to the other in turn.
        while let Some(&slot) = slots.get(at) {
            if rows.first().is_some_and(|row| row.slot.0 < slot) {
                rows = &rows[rows.partition_point(|row| row.slot.0 < slot)..];
            }
            let Some(next) = rows.split_off_first().map(|row| row.slot.0) else { return };
            at += slots[at..].partition_point(|&slot| slot < next);
            if slots.get(at) == Some(&next) {
                visit(at);
            }
        }
    }

    /// Drops the excluded from the candidates after the first `start`, which are those of one list. `places` is scratch.
    pub(super) fn strike(&self, candidates: &mut Candidates, start: usize, places: &mut Vec<usize>) {
        places.clear();
        self.find(&candidates.rows[start..], |at| places.push(start + at));
        let Some(&(mut kept)) = places.first() else { return };
        places.push(candidates.len());
        for between in
            places.windows(2).map(|pair| pair[0] + 1..pair[1]).filter(|between| !between.is_empty())
        {
            candidates.estimates.copy_within(between.clone(), kept);
            candidates.deviations.copy_within(between.clone(), kept);
            candidates.rows.copy_within(between.clone(), kept);
            kept += between.len();
        }
        candidates.resize(kept);
    }

    /// Makes the costs of the excluded among `slots` NaN, which no collector keeps.
    pub(super) fn spoil(&self, slots: &[u32], mut costs: &mut [f32]) {
        for rising in slots.chunk_by(|a, b| a < b) {
            let costs = costs.split_off_mut(..rising.len()).unwrap_or_default();
            self.find(rising, |at| costs[at] = f32::NAN);
        }
    }
}

/// The eligible rows of each list for one query, given what [`Excluded::count_rest`] has left in `own`.
pub(super) fn rows_of_lists<'a>(eligible: &'a SlotSet, own: &'a [u32]) -> &'a [u32] {
    if own.is_empty() { eligible.counts() } else { own }
}

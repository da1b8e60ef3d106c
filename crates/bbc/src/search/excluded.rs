//! The rows that one query leaves out.
//!
//! Queries share the masks of a scan, so these are struck from what it keeps, before anything counts them.

use std::borrow::Cow;

use bbc_storage::internal::{SlotSet, reserve};

use crate::api::Result;
use crate::data::{Data, Location};

#[derive(Debug, Default)]
pub(super) struct Excluded {
    /// Distinct eligible rows, by rising slot.
    rows: Vec<Location>,
}

impl Excluded {
    /// Those of the `eligible` rows that have these ids.
    pub(super) fn new(data: &Data, eligible: &SlotSet, ids: &[i64]) -> Result<Self> {
        let mut rows: Vec<Location> = Vec::new();
        if !ids.is_empty() {
            let id_map = data.id_map()?;
            reserve(&mut rows, ids.len())?;
            rows.extend(ids.iter().filter_map(|id| id_map.get(id)));
            rows.retain(|row| eligible.contains(row.slot));
            rows.sort_unstable_by_key(|row| row.slot);
            rows.dedup_by_key(|row| row.slot);
        }
        Ok(Self { rows })
    }

    pub(super) fn len(&self) -> usize {
        self.rows.len()
    }

    /// The eligible rows of each list, less these.
    pub(super) fn rows_left<'a>(&self, eligible: &'a SlotSet) -> Cow<'a, [u32]> {
        let mut counts = Cow::Borrowed(eligible.counts());
        self.rows.iter().for_each(|row| counts.to_mut()[row.list.index()] -= 1);
        counts
    }

    /// Makes the costs of the excluded among `slots` NaN, which no collector keeps.
    #[inline]
    pub(super) fn spoil(&self, slots: &[u32], mut costs: &mut [f32]) {
        if self.rows.is_empty() {
            return;
        }
        for slots in slots.chunk_by(|a, b| a < b) {
            let costs = costs.split_off_mut(..slots.len()).unwrap_or_default();
            let first = self.rows.partition_point(|row| row.slot.0 < slots[0]);
            for row in self.rows[first..].iter().take_while(|row| row.slot.0 <= slots[slots.len() - 1]) {
                if let Ok(at) = slots.binary_search(&row.slot.0) {
                    costs[at] = f32::NAN;
                }
            }
        }
    }
}

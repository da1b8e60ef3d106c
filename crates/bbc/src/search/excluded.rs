//! The rows that one query leaves out.
//!
//! Queries share the masks of a scan, so these are struck from what it keeps, before anything counts them.

use std::borrow::Cow;

use bbc_storage::internal::{Slot, SlotSet};

use crate::api::Result;
use crate::data::{Data, Keyed};

#[derive(Debug, Default)]
pub(super) struct Excluded {
    /// Distinct eligible rows, rising.
    rows: Vec<Slot>,
}

impl Excluded {
    /// Those of the `eligible` rows that have these ids.
    pub(super) fn new(data: &Data, eligible: &SlotSet, [common, own]: [&[i64]; 2]) -> Result<Self> {
        let ids = if common.is_empty() { Cow::Borrowed(own) } else { [common, own].concat().into() };
        data.slots_among(eligible, &ids).map(|rows| Self { rows })
    }

    pub(super) fn len(&self) -> usize {
        self.rows.len()
    }

    /// The eligible rows of each list, less these.
    pub(super) fn rows_left<'a>(&self, data: &Data, eligible: &'a SlotSet) -> Cow<'a, [u32]> {
        let mut counts = Cow::Borrowed(eligible.counts());
        self.rows.iter().for_each(|&row| counts.to_mut()[data.lists.list_of(row).index()] -= 1);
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
            let first = self.rows.partition_point(|row| row.0 < slots[0]);
            for row in self.rows[first..].iter().take_while(|row| row.0 <= slots[slots.len() - 1]) {
                if let Ok(at) = slots.binary_search(&row.0) {
                    costs[at] = f32::NAN;
                }
            }
        }
    }
}

//! The best place that each row has under any seed so far.
//!
//! Rows that can no longer be among the best n are dropped now and then. When that happens depends on the threads, so
//! nothing here shows what lies beyond the n-th row.

use std::collections::hash_map::Entry;

use bbc_storage::internal::{check_room, reserve};
use foldhash::HashMap;

use crate::api::{Error, MineBy, Result};

/// Lower is better.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    /// 0 for all rows if they go by score.
    pub(super) rank: u32,
    /// As [`bbc_collector::internal::ordered`] gives it.
    pub(super) cost: u32,
    pub(super) seed: u32,
}

impl Place {
    /// What a search can be limited to: the rank or the cost.
    fn level(self, by: MineBy) -> u32 {
        if by == MineBy::Rank { self.rank } else { self.cost }
    }
}

pub(super) struct Places {
    by: MineBy,
    n: usize,
    rows: HashMap<i64, Place>,
    /// At least n rows have this level or a lower one.
    bound: u32,
    /// The number of rows from which the others are dropped.
    max_rows: usize,
}

impl Places {
    pub(super) fn new(by: MineBy, n: usize) -> Self {
        Self { by, n, rows: HashMap::default(), bound: u32::MAX, max_rows: n.saturating_mul(2) }
    }

    /// Whether an [`offer`](Self::offer) of this would change anything.
    pub(super) fn improves(&self, id: i64, place: Place) -> bool {
        place.level(self.by) <= self.bound && self.rows.get(&id).is_none_or(|&held| place < held)
    }

    pub(super) fn offer(&mut self, id: i64, place: Place) -> Result<()> {
        if self.rows.len() >= self.max_rows {
            let (bound, by) = (self.last_level()?, self.by);
            self.rows.retain(|_, place| place.level(by) <= bound);
            self.max_rows = self.rows.len().saturating_add(self.n);
        }
        let bytes = 4 * (self.rows.len() * size_of::<(i64, Place)>()) as u128;
        self.rows.try_reserve(1).map_err(|_| Error::OutOfMemory { bytes })?;
        match self.rows.entry(id) {
            Entry::Occupied(mut held) => *held.get_mut() = place.min(*held.get()),
            Entry::Vacant(free) => drop(free.insert(place)),
        }
        Ok(())
    }

    /// The level of the n-th row, which more seeds can only lower.
    pub(super) fn last_level(&mut self) -> Result<u32> {
        if let Some(last) = self.n.checked_sub(1).filter(|&last| last < self.rows.len()) {
            check_room(size_of::<u32>() * self.rows.len())?;
            let mut levels: Vec<_> = self.rows.values().map(|place| place.level(self.by)).collect();
            self.bound = *levels.select_nth_unstable(last).1;
        }
        Ok(self.bound)
    }

    /// The rising levels of those rows under the [`last_level`](Self::last_level) that are `drawn`.
    pub(super) fn levels(&self, drawn: impl Fn(i64) -> bool) -> Vec<u32> {
        let levels = self.rows.iter().filter(|&(&id, _)| drawn(id)).map(|(_, place)| place.level(self.by));
        let mut levels: Vec<_> = levels.filter(|&level| level < self.bound).collect();
        levels.sort_unstable();
        levels
    }

    /// The best n rows, best first, and equals by id.
    pub(super) fn into_best(mut self) -> Result<Vec<(i64, Place)>> {
        let (bound, mut best) = (self.last_level()?, Vec::new());
        reserve(&mut best, self.rows.len())?;
        best.extend(self.rows.into_iter().filter(|(_, place)| place.level(self.by) <= bound));
        best.sort_unstable_by_key(|&(id, place)| (place.rank, place.cost, id));
        best.truncate(self.n);
        Ok(best)
    }
}

//! The best place that each row has under any seed so far.
//!
//! Rows that can no longer be among the best n are dropped now and then. When that happens depends on the threads, so
//! nothing here shows what lies beyond the n-th row.

use std::collections::hash_map::Entry;

use bbc_storage::internal::{check_room, reserve};
use foldhash::HashMap;

use super::forecast::Census;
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

#[derive(Clone, Copy, PartialEq, Eq)]
struct Row {
    best: Place,
    /// Its lowest level under any other seed.
    second: u32,
}

impl Row {
    fn with(self, place: Place, by: MineBy) -> Self {
        let second = if place.seed == self.best.seed { u32::MAX } else { place.max(self.best).level(by) };
        Self { best: place.min(self.best), second: second.min(self.second) }
    }
}

pub(super) struct Places {
    by: MineBy,
    n: usize,
    rows: HashMap<i64, Row>,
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
        place.level(self.by) <= self.bound
            && self.rows.get(&id).is_none_or(|&row| row.with(place, self.by) != row)
    }

    pub(super) fn offer(&mut self, id: i64, place: Place) -> Result<()> {
        if self.rows.len() >= self.max_rows {
            let (bound, by) = (self.last_level()?, self.by);
            self.rows.retain(|_, row| row.best.level(by) <= bound);
            self.max_rows = self.rows.len().saturating_add(self.n);
        }
        let bytes = 4 * (self.rows.len() * size_of::<(i64, Row)>()) as u128;
        self.rows.try_reserve(1).map_err(|_| Error::OutOfMemory { bytes })?;
        match self.rows.entry(id) {
            Entry::Occupied(mut held) => *held.get_mut() = held.get().with(place, self.by),
            Entry::Vacant(free) => drop(free.insert(Row { best: place, second: u32::MAX })),
        }
        Ok(())
    }

    /// The level of the n-th row, which more seeds can only lower.
    pub(super) fn last_level(&mut self) -> Result<u32> {
        if let Some(last) = self.n.checked_sub(1).filter(|&last| last < self.rows.len()) {
            check_room(size_of::<u32>() * self.rows.len())?;
            let mut levels: Vec<_> = self.rows.values().map(|row| row.best.level(self.by)).collect();
            self.bound = *levels.select_nth_unstable(last).1;
        }
        Ok(self.bound)
    }

    /// Of the rows that are `drawn`, up to a `limit` that is no higher than the [`last_level`](Self::last_level).
    pub(super) fn census(&self, limit: u32, drawn: impl Fn(i64) -> bool) -> Result<Census> {
        let mut census = Census::default();
        for (_, row) in self.rows.iter().filter(|&(&id, _)| drawn(id)) {
            for (level, levels) in
                [(row.best.level(self.by), &mut census.firsts), (row.second, &mut census.seconds)]
            {
                if level <= limit {
                    reserve(levels, 1)?;
                    levels.push(level);
                }
            }
        }
        census.firsts.sort_unstable();
        census.seconds.sort_unstable();
        Ok(census)
    }

    /// The best n rows, best first, and equals by id.
    pub(super) fn into_best(mut self) -> Result<Vec<(i64, Place)>> {
        let (bound, mut best) = (self.last_level()?, Vec::new());
        reserve(&mut best, self.rows.len())?;
        let places = self.rows.into_iter().map(|(id, row)| (id, row.best));
        best.extend(places.filter(|(_, place)| place.level(self.by) <= bound));
        best.sort_unstable_by_key(|&(id, place)| (place.rank, place.cost, id));
        best.truncate(self.n);
        Ok(best)
    }
}

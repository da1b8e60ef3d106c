//! The vectors that mining keeps away from.
//!
//! A row's *bar* is its lowest cost under any of them, and it counts for a seed only if it costs less than that. A bar is found
//! when a seed first meets the row.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use bbc_collector::internal::{Kept, from_ordered, ordered};
use bbc_storage::internal::check_room;

use super::examples::{Examples, TILE_ROWS};
use crate::api::{Error, MAX_MAGNITUDE, Progress, Result, Vectors};
use crate::data::Data;

/// Bars take memory for so many neighbouring slots at a time.
const PAGE_SLOTS: usize = 1024;
/// What no cost is [`ordered`] as.
const UNKNOWN: u32 = 0;

pub(super) struct Negatives<'a> {
    pub(super) examples: Examples<'a>,
    bars: Vec<OnceLock<Box<[AtomicU32]>>>,
}

impl<'a> Negatives<'a> {
    /// `None` if there are none.
    pub(super) fn new(data: &'a Data, vectors: Vectors<'_>) -> Result<Option<Self>> {
        vectors
            .check(data.dim(), MAX_MAGNITUDE, 0)
            .map_err(|error| Error::invalid(format!("avoid: {error}")))?;
        if vectors.is_empty() {
            return Ok(None);
        }
        let bars = (0..data.rows.slots().div_ceil(PAGE_SLOTS)).map(|_| OnceLock::new()).collect();
        Ok(Some(Self { examples: Examples::new(data, vectors, None)?, bars }))
    }

    fn bar(&self, slot: u32) -> &AtomicU32 {
        let page = self.bars[slot as usize / PAGE_SLOTS]
            .get_or_init(|| (0..PAGE_SLOTS).map(|_| UNKNOWN.into()).collect());
        &page[slot as usize % PAGE_SLOTS]
    }

    /// Leaves those of a seed's rows, which are slots with their costs, that count for it.
    pub(super) fn strike_from(&self, rows: &mut Kept, progress: &Progress) -> Result<()> {
        check_room(2 * size_of_val(&rows.labels[..]))?;
        let new = Vec::from_iter(
            rows.labels.iter().copied().filter(|&slot| self.bar(slot).load(Relaxed) == UNKNOWN),
        );
        for slots in new.chunks(TILE_ROWS) {
            let bars = self.examples.lowest_costs(slots);
            slots.iter().zip(bars).for_each(|(&slot, bar)| self.bar(slot).store(ordered(bar), Relaxed));
            progress.check()?;
        }
        for (cost, &slot) in rows.scores.iter_mut().zip(&rows.labels) {
            *cost = if *cost < from_ordered(self.bar(slot).load(Relaxed)) { *cost } else { f32::NAN };
        }
        rows.drop_above(f32::INFINITY);
        Ok(())
    }
}

//! From an id to its slot, without a pass over the rows.

use std::sync::OnceLock;

use bbc_storage::internal::{Lookup, RowStore, Slot, SlotSet, check_room, hash_of_id};
use foldhash::HashMap;

use crate::api::{Error, Result};

/// What the map takes for each id, when it is at its emptiest.
const MAP_BYTES_PER_ID: usize = 39;

/// An id may be in several slots, of which at most one holds a row.
#[derive(Debug, Default)]
pub(crate) struct IdLookup {
    /// Those of the image's segments, each with its first slot. Unless the file has them, the first call that takes an id makes
    /// one for all.
    stored: OnceLock<Vec<(u32, Lookup)>>,
    /// The last slot of each id that has been added since.
    added: OnceLock<HashMap<i64, Slot>>,
}

impl IdLookup {
    pub(crate) fn of_segments(segments: Vec<(u32, Lookup)>) -> Self {
        Self { stored: segments.into(), added: OnceLock::new() }
    }

    /// Passes `take` the slot of each id, if it has one. `N` ids are looked up together.
    pub(crate) fn find<const N: usize>(
        &self,
        (rows, live): (&RowStore, &SlotSet),
        wanted: &[i64],
        mut take: impl FnMut(Option<Slot>),
    ) -> Result<()> {
        if wanted.is_empty() {
            return Ok(());
        }
        let (ids, first_added) = (rows.ids(), rows.image_slots() as u32);
        let is_live = |slot: &Slot| slot.index() < live.slots() && live.contains(*slot);
        if self.stored.get().is_none() {
            let all = Lookup::new(
                rows.image_slots(),
                (0..first_added).map(|slot| hash_of_id(ids.get(Slot(slot)))),
            )?;
            self.stored.get_or_init(|| vec![(0, all)]);
        }
        if self.added.get().is_none() {
            check_room(MAP_BYTES_PER_ID * (rows.slots() - rows.image_slots()))?;
        }
        let slots = (first_added..rows.slots() as u32).map(Slot);
        let added =
            self.added.get_or_init(|| slots.filter(is_live).map(|slot| (ids.get(slot), slot)).collect());
        for wanted in wanted.chunks(N) {
            let hashes: [_; N] = std::array::from_fn(|at| hash_of_id(*wanted.get(at).unwrap_or(&wanted[0])));
            let mut found: [_; N] =
                std::array::from_fn(|at| added.get(wanted.get(at)?).copied().filter(is_live));
            for (first, lookup) in self.stored.get().into_iter().flatten() {
                let near = lookup.guess(hashes);
                let slots = |at: usize| {
                    lookup
                        .find_near(hashes[at], near[at])
                        .map(|place| Slot(first.saturating_add(place)))
                        .filter(is_live)
                };
                let likely: [_; N] =
                    std::array::from_fn(|at| slots(at).next().inspect(|&slot| ids.prefetch(slot)));
                for (at, &id) in wanted.iter().enumerate().filter(|&(at, _)| likely[at].is_some()) {
                    let has_id = |slot: &Slot| ids.get(*slot) == id;
                    found[at] = found[at].or(likely[at].filter(has_id)).or_else(|| slots(at).find(has_id));
                }
            }
            found[..wanted.len()].iter().copied().for_each(&mut take);
        }
        Ok(())
    }

    /// Makes sure that so many more rows can be [noted](Self::note).
    pub(crate) fn reserve(&mut self, rows: usize) -> Result<()> {
        let Some(added) = self.added.get_mut() else { return Ok(()) };
        let bytes = (MAP_BYTES_PER_ID * (added.len() + rows)) as u128;
        added.try_reserve(rows).map_err(|_| Error::OutOfMemory { bytes })
    }

    pub(crate) fn note(&mut self, id: i64, slot: Slot) {
        if let Some(added) = self.added.get_mut() {
            added.insert(id, slot);
        }
    }

    /// Says that a change has been undone.
    pub(crate) fn forget_added(&mut self) {
        self.added.take();
    }
}

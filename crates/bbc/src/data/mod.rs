//! What an index is made of, and how to read it.

mod id_lookup;
mod keyed;
mod lists;
mod own_file;
mod space;
mod text_ids;

use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

use bbc_ivf::internal::ListId;
use bbc_quant::internal::decode_bytes;
use bbc_simd::Simd;
use bbc_simd::internal::{Element, Gather, vectorize, widen, write_costs};
use bbc_storage::internal::{Access, Column, Encoding, RowStore, Slot, SlotSet, reserve};
pub(crate) use id_lookup::IdLookup;
pub(crate) use keyed::Keyed;
pub(crate) use lists::{List, Lists};
pub(crate) use own_file::{Contents, OwnFile, SavedRows, SavedSlots};
pub(crate) use space::{Settings, Space, normalize};
pub(crate) use text_ids::TextIds;

use crate::api::{Error, Generation, MAX_MAGNITUDE, Result};
use crate::recall::Calibration;

pub(crate) struct Data {
    pub(crate) space: Space,
    pub(crate) lists: Lists,
    pub(crate) rows: RowStore,
    /// The slots that hold a row.
    pub(crate) live: SlotSet,
    /// `None` if the ids are plain numbers.
    pub(crate) text_ids: Option<TextIds>,
    pub(crate) calibration: Calibration,
    pub(crate) history: History,
    /// The folder of a mapped index's file. Rows are rewritten there, since they may not fit in memory.
    pub(crate) spill_directory: Option<PathBuf>,
    /// Saving takes `&self`, and never waits for this: a fork may have left it locked for good.
    pub(crate) own_file: Mutex<Option<OwnFile<SavedRows>>>,
    pub(crate) generation: Generation,
    pub(crate) id_lookup: IdLookup,
    /// The rows that have come or gone during the current change, in order.
    pub(crate) journal: Vec<Location>,
}

/// The counts that decide the next id, and when maintenance is due.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct History {
    pub(crate) highest_id: Option<i64>,
    /// The rows that the lists were made for.
    pub(crate) clustered_rows: u64,
    /// The rows added or removed since then.
    pub(crate) changes_since_clustering: u64,
    pub(crate) changes_since_calibration: u64,
}

/// Where a row lies.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Location {
    pub(crate) slot: Slot,
    pub(crate) list: ListId,
}

/// Fibonacci hashing, which spreads consecutive numbers evenly. Twice, so that no period of the numbers survives.
pub(crate) fn scatter(number: u64) -> u64 {
    const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
    let once = number.wrapping_add(1).wrapping_mul(GOLDEN);
    (once ^ once >> 32).wrapping_mul(GOLDEN)
}

impl Data {
    /// Without text ids, a calibration or a file.
    pub(crate) fn new(
        space: Space,
        lists: Lists,
        (rows, live): (RowStore, SlotSet),
        history: History,
    ) -> Self {
        Self {
            live,
            space,
            lists,
            rows,
            text_ids: None,
            calibration: Calibration::default(),
            history,
            spill_directory: None,
            own_file: Mutex::default(),
            generation: Generation::next(),
            id_lookup: IdLookup::default(),
            journal: Vec::new(),
        }
    }

    /// Says that the rows have moved to other slots, so that the next save writes them all.
    pub(crate) fn forget_saved_slots(&mut self) {
        if let Some(file) = self.own_file.get_mut().unwrap_or_else(PoisonError::into_inner) {
            file.layout = None;
        }
    }

    /// Makes sure that so many more slots can be taken.
    pub(crate) fn reserve(&mut self, slots: usize) -> Result<()> {
        Ok(self.rows.reserve(slots, self.spill_directory.as_deref())?)
    }

    pub(crate) fn len(&self) -> usize {
        self.live.len()
    }

    pub(crate) fn dim(&self) -> usize {
        self.space.settings.dim
    }

    /// The number of a list's rows.
    pub(crate) fn rows_in(&self, list: ListId) -> u32 {
        self.live.counts()[list.index()]
    }

    /// The slots of a list's rows.
    pub(crate) fn slots_of(&self, list: ListId) -> Vec<Slot> {
        self.slots_in(&self.live, list)
    }

    /// Those of them that are in `set`.
    pub(crate) fn slots_in(&self, set: &SlotSet, list: ListId) -> Vec<Slot> {
        let mut slots = Vec::with_capacity(set.counts()[list.index()] as usize);
        if set.counts()[list.index()] > 0 {
            set.append(&self.lists[list].extents, &mut slots);
        }
        slots
    }

    /// The same for each of the [`lists_in`](Self::lists_in) it.
    pub(crate) fn slots_by_list(&self, set: &SlotSet) -> impl Iterator<Item = Vec<Slot>> {
        self.lists_in(set).map(|list| self.slots_in(set, list))
    }

    /// The lists that have any slot in `set`.
    pub(crate) fn lists_in(&self, set: &SlotSet) -> impl Iterator<Item = ListId> {
        self.lists.ids().zip(set.counts()).filter(|&(_, &rows)| rows > 0).map(|(list, _)| list)
    }

    /// How the kernels are to read a stored vector.
    pub(crate) fn element(&self) -> Element<'_> {
        match self.space.encoding {
            Encoding::U8 => Element::U8,
            Encoding::F16 => Element::F16,
            Encoding::F32 => Element::F32,
            Encoding::Residual => Element::Residual(self.lists.rotated_centroids()),
        }
    }

    pub(crate) fn get(&self, ids: &[i64]) -> Result<Vec<f32>> {
        let (mut slots, mut values) = (Vec::new(), Vec::new());
        reserve(&mut slots, ids.len())?;
        let mut unknown = None;
        self.slots_of_ids(ids, &mut |slot| match slot {
            Some(slot) => slots.push(slot),
            None => unknown = unknown.or(Some(ids[slots.len()])),
        })?;
        unknown.map_or(Ok(()), |id| Err(Error::UnknownId { id }))?;
        reserve(&mut values, slots.len() * self.dim())?;
        self.rows.fetch(Column::Vectors, Slot::numbers(&slots));
        self.read_vectors(&slots, Access::Scattered, &mut values);
        Ok(values)
    }

    /// Replaces `values` by the vectors in `slots`. What damage has made unusable is read as 0, so that it
    /// cannot spread into centroids.
    pub(crate) fn read_vectors(&self, slots: &[Slot], access: Access, values: &mut Vec<f32>) {
        let vectors = self.rows.column(Column::Vectors, access);
        if self.space.encoding == Encoding::Residual {
            values.resize(slots.len() * self.dim(), 0.0);
            slots
                .iter()
                .zip(values.chunks_exact_mut(self.dim()))
                .for_each(|(slot, vector)| self.decode(vectors.get(slot.index()), vector));
        } else {
            let rows = Gather::new(vectors, Slot::numbers(slots));
            widen(Simd::default(), self.dim(), self.element(), &rows, (values, &mut Vec::new()));
        }
        vectorize(
            Simd::default(),
            #[inline(always)]
            || {
                values
                    .iter_mut()
                    .for_each(|value| *value = if value.abs() <= 2.0 * MAX_MAGNITUDE { *value } else { 0.0 });
            },
        );
    }

    /// One that is stored as a residual.
    fn decode(&self, stored: &[u8], vector: &mut [f32]) {
        let mut residual = Vec::new();
        let list = ListId(decode_bytes(stored, &mut residual).min(self.lists.len() as u32 - 1));
        self.space.codec.rotation().invert(&mut residual);
        for ((value, centroid), residual) in vector.iter_mut().zip(self.lists.centroid(list)).zip(residual) {
            *value = centroid + residual;
        }
    }

    /// Replaces `values` by the vectors in `slots`, in the form in which a query is compared with the stored ones.
    pub(crate) fn read_as_queries(&self, slots: &[Slot], values: &mut Vec<f32>) {
        self.rows.fetch(Column::Vectors, Slot::numbers(slots));
        self.read_vectors(slots, Access::Scattered, values);
        self.space.make_comparable(values);
    }

    /// Writes the exact costs of a few rows, which were read a moment ago, for a query in that form.
    pub(crate) fn write_costs(&self, query: &[f32], slots: &[u32], costs: &mut [f32]) {
        let rows = Gather::cached(self.rows.column(Column::Vectors, Access::Scattered), slots);
        write_costs(Simd::default(), self.space.settings.measure(), query, self.element(), &rows, costs);
    }

    /// Puts a row into a free slot or takes it out, in a way that can be undone.
    pub(crate) fn toggle(&mut self, location: Location) {
        self.live.toggle(location.slot, location.list.index());
        self.journal.push(location);
    }

    /// The ids of these rows, rising.
    pub(crate) fn sorted_ids(&self, rows: &SlotSet) -> Result<Vec<i64>> {
        let (stored, mut ids) = (self.rows.ids(), Vec::new());
        reserve(&mut ids, rows.len())?;
        ids.extend(self.slots_by_list(rows).flatten().map(|slot| stored.get(slot)));
        ids.sort_unstable();
        Ok(ids)
    }
}

impl Keyed for Data {
    fn text_ids(&self) -> Option<&TextIds> {
        self.text_ids.as_ref()
    }

    fn highest_id(&self) -> Option<i64> {
        self.history.highest_id
    }

    fn live(&self) -> &SlotSet {
        &self.live
    }

    fn generation(&self) -> Generation {
        self.generation
    }

    fn slot_of(&self, id: i64) -> Result<Option<Slot>> {
        let mut found = None;
        self.id_lookup.find::<1>((&self.rows, &self.live), &[id], |slot| found = slot).map(|()| found)
    }

    fn slots_of_ids(&self, ids: &[i64], take: &mut dyn FnMut(Option<Slot>)) -> Result<()> {
        self.id_lookup.find::<32>((&self.rows, &self.live), ids, take)
    }

    fn slot_set(&self, masks: Vec<u16>) -> SlotSet {
        self.lists.slot_set(masks)
    }
}

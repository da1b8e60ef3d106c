//! What an index is made of, and how to read it.

mod lists;
mod own_file;
mod space;
mod text_ids;

use std::path::PathBuf;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use bbc_ivf::internal::ListId;
use bbc_quant::internal::decode_bytes;
use bbc_simd::internal::{BLOCK_ROWS, Element};
use bbc_storage::internal::{Access, Column, Encoding, RowStore, Slot, SlotSet, check_room, reserve};
pub(crate) use lists::{List, Lists};
pub(crate) use own_file::{Contents, OwnFile, SavedSlots};
pub(crate) use space::{Settings, Space, normalize};
pub(crate) use text_ids::TextIds;

use crate::api::{Error, Generation, MAX_MAGNITUDE, Result, Scope, SelectedIds, Selection};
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
    pub(crate) own_file: Mutex<Option<OwnFile>>,
    pub(crate) generation: Generation,
    pub(crate) id_map: OnceLock<IdMap>,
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

pub(crate) type IdMap = foldhash::HashMap<i64, Location>;
/// What that takes for each id, when it is at its emptiest.
pub(crate) const ID_MAP_BYTES_PER_ID: usize = 39;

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
            id_map: OnceLock::new(),
        }
    }

    /// Says that the rows have moved to other slots, so that the next save writes them all.
    pub(crate) fn forget_saved_slots(&mut self) {
        if let Some(file) = self.own_file.get_mut().unwrap_or_else(PoisonError::into_inner) {
            file.contents = None;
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
        set.append(&self.lists[list].extents, &mut slots);
        slots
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
        let (id_map, mut slots, mut values) = (self.id_map()?, Vec::new(), Vec::new());
        reserve(&mut slots, ids.len())?;
        for &id in ids {
            slots.push(id_map.get(&id).ok_or(Error::UnknownId { id })?.slot);
        }
        reserve(&mut values, slots.len() * self.dim())?;
        self.rows.fetch(Column::Vectors, Slot::numbers(&slots));
        self.read_vectors(&slots, Access::Scattered, &mut values);
        Ok(values)
    }

    /// Replaces `values` by the vectors in `slots`. What damage has made unusable is read as 0, so that it
    /// cannot spread into centroids.
    pub(crate) fn read_vectors(&self, slots: &[Slot], access: Access, values: &mut Vec<f32>) {
        values.resize(slots.len() * self.dim(), 0.0);
        let vectors = self.rows.column(Column::Vectors, access);
        for (slot, vector) in slots.iter().zip(values.chunks_exact_mut(self.dim())) {
            self.decode(vectors.get(slot.index()), vector);
            vector
                .iter_mut()
                .for_each(|value| *value = if value.abs() <= 2.0 * MAX_MAGNITUDE { *value } else { 0.0 });
        }
    }

    fn decode(&self, stored: &[u8], vector: &mut [f32]) {
        if self.space.encoding != Encoding::Residual {
            return self.space.encoding.read(stored, vector);
        }
        let mut residual = Vec::new();
        let list = ListId(decode_bytes(stored, &mut residual).min(self.lists.len() as u32 - 1));
        self.space.codec.rotation().invert(&mut residual);
        for ((value, centroid), residual) in vector.iter_mut().zip(self.lists.centroid(list)).zip(residual) {
            *value = centroid + residual;
        }
    }

    /// Where each id lies. Only calls that take ids need this, so the first of them makes it.
    pub(crate) fn id_map(&self) -> Result<&IdMap> {
        if self.id_map.get().is_none() {
            check_room(ID_MAP_BYTES_PER_ID * self.len())?;
        }
        Ok(self.id_map.get_or_init(|| {
            let (mut map, ids) =
                (IdMap::with_capacity_and_hasher(self.len(), Default::default()), self.rows.ids());
            for list in self.lists.ids() {
                map.extend(
                    self.slots_of(list).into_iter().map(|slot| (ids.get(slot), Location { slot, list })),
                );
            }
            map
        }))
    }

    /// The id of the row that has this text id.
    pub(crate) fn id_of(&self, text: &str) -> Result<Option<i64>> {
        let Some(text_ids) = &self.text_ids else {
            return match self.history.highest_id {
                Some(_) => Err(Error::text_for_numbers(text)),
                None => Ok(None),
            };
        };
        let id_map = self.id_map()?;
        Ok(text_ids.latest_id(text)?.filter(|id| id_map.contains_key(id)))
    }

    /// The ids of these rows, rising.
    pub(crate) fn sorted_ids(&self, rows: &SlotSet) -> Result<Vec<i64>> {
        let (stored, mut ids) = (self.rows.ids(), Vec::new());
        reserve(&mut ids, rows.len())?;
        ids.extend(self.lists.ids().flat_map(|list| self.slots_in(rows, list)).map(|slot| stored.get(slot)));
        ids.sort_unstable();
        Ok(ids)
    }

    /// The rows that the filters of `scope` let through; `None` if it has none.
    pub(crate) fn filtered(&self, scope: &Scope) -> Result<Option<Arc<SlotSet>>> {
        let allowed = scope.allow.as_ref().map(|ids| self.resolve(ids, true)).transpose()?;
        let not_denied = scope.deny.as_ref().map(|ids| self.resolve(ids, false)).transpose()?;
        let (Some(allowed), Some(not_denied)) = (&allowed, &not_denied) else {
            return Ok(allowed.or(not_denied));
        };
        check_room(size_of_val(allowed.masks()))?;
        let both = allowed.masks().iter().zip(not_denied.masks()).map(|(a, b)| a & b).collect();
        Ok(Some(Arc::new(self.lists.slot_set(both))))
    }

    /// The rows that have these ids, or those that do not.
    fn resolve(&self, selection: &Selection, with_ids: bool) -> Result<Arc<SlotSet>> {
        selection.resolve(self.generation, with_ids, |ids| {
            let (live, id_map) = (self.live.masks(), self.id_map()?);
            check_room(size_of_val(live))?;
            let mut masks = if with_ids { vec![0; live.len()] } else { live.to_vec() };
            let mut flip = |id: &i64| {
                if let Some(Location { slot, .. }) = id_map.get(id) {
                    masks[slot.index() / BLOCK_ROWS] ^= 1 << (slot.index() % BLOCK_ROWS);
                }
            };
            match ids {
                SelectedIds::Numbers(ids) => ids.iter().for_each(flip),
                SelectedIds::Texts(texts) => {
                    texts
                        .iter()
                        .try_for_each(|text| self.id_of(text).map(|id| id.iter().for_each(&mut flip)))?;
                }
            }
            Ok(self.lists.slot_set(masks))
        })
    }
}

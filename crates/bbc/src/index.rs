//! The index and what it is made of. Building, searching, changing and saving each have a module of their own.

use std::path::PathBuf;
use std::sync::OnceLock;

use bbc_simd::Simd;

use crate::calibration::Calibration;
use crate::filter::{Generation, Places};
use crate::lists::Lists;
use crate::memory::Access;
use crate::rows::{Column, RowStore};
use crate::search::GroupPool;
use crate::slots::SlotSet;
use crate::space::Space;
use crate::vectors::MAX_MAGNITUDE;
use crate::{Error, Metric, Quantizer, Result, Selection, Store};

/// Vectors with ids, arranged for large-k search.
///
/// Any number of threads may search one index. To change it while they do, put it behind a `RwLock`.
pub struct Index {
    pub(crate) space: Space,
    pub(crate) lists: Lists,
    pub(crate) rows: RowStore,
    /// The slots that hold a row.
    pub(crate) live: SlotSet,
    pub(crate) calibration: Calibration,
    pub(crate) history: History,
    /// The folder of a mapped index's file. Rows are rewritten there, since they may not fit in memory.
    pub(crate) home: Option<PathBuf>,
    pub(crate) generation: Generation,
    pub(crate) places: OnceLock<Places>,
    pub(crate) groups: GroupPool,
}

/// The counts that decide the next id, and when upkeep is due.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct History {
    pub(crate) highest_id: Option<i64>,
    /// The rows that the lists were made for.
    pub(crate) clustered_rows: u64,
    /// The rows added or removed since then.
    pub(crate) changes_since_clustering: u64,
    pub(crate) changes_since_calibration: u64,
}

/// The name of the SIMD backend in use: `avx512`, `avx2`, `neon` or `scalar`.
///
/// # Errors
/// If the variable `BBC_SIMD` forces one that this CPU lacks. No index can be built or opened then.
pub fn simd_backend() -> Result<&'static str> {
    Simd::from_env().map(Simd::name).map_err(|error| Error::invalid(error.to_string()))
}

impl Index {
    /// An index whose lists lie one after another in `rows`, without a calibration.
    pub(crate) fn new(space: Space, lists: Lists, rows: RowStore, history: History) -> Self {
        Self {
            live: SlotSet::first(lists.iter().map(|list| list.slot_count()).sum(), &lists),
            space,
            lists,
            rows,
            calibration: Calibration::default(),
            history,
            home: None,
            generation: Generation::next(),
            places: OnceLock::new(),
            groups: GroupPool::default(),
        }
    }

    /// The number of rows.
    pub fn len(&self) -> usize {
        self.live.len()
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The length of each vector.
    pub fn dim(&self) -> usize {
        self.space.settings.dim
    }

    /// The number of lists, at least 1.
    pub fn nlist(&self) -> usize {
        self.lists.len()
    }

    /// What "near" means.
    pub fn metric(&self) -> Metric {
        self.space.settings.metric
    }

    /// The codes that a search scans.
    pub fn quantizer(&self) -> Quantizer {
        self.space.settings.quantizer
    }

    /// How the full vectors are kept.
    pub fn store(&self) -> Store {
        self.space.settings.store
    }

    /// The stored vectors with these ids, row after row. Under cosine they have unit length.
    ///
    /// # Errors
    /// If an id is not in the index.
    pub fn get(&self, ids: &[i64]) -> Result<Vec<f32>> {
        let slot = |&id: &i64| self.places().get(&id).map(|place| place.slot).ok_or(Error::UnknownId { id });
        let slots = ids.iter().map(slot).collect::<Result<Vec<_>>>()?;
        let (mut values, len) = (Vec::new(), slots.len() * self.dim());
        values.try_reserve_exact(len).map_err(|_| Error::OutOfMemory { bytes: 4 * len as u128 })?;
        self.read_vectors(&slots, Access::Scattered, &mut values);
        Ok(values)
    }

    /// Prepares a set of ids to [`allow`](crate::SearchOptions::allow) or [`deny`](crate::SearchOptions::deny).
    /// Ids that are not in the index are ignored.
    pub fn select(&self, ids: &[i64]) -> Selection {
        Selection::new(ids)
    }

    /// Replaces `values` by the vectors in `slots`. What damage has made unusable is read as 0, so that it
    /// cannot spread into centroids.
    pub(crate) fn read_vectors(&self, slots: &[u32], access: Access, values: &mut Vec<f32>) {
        values.clear();
        let vectors = self.rows.column(Column::Vectors, access);
        slots.iter().for_each(|&slot| self.space.decode(&self.lists, vectors.get(slot as usize), values));
        values
            .iter_mut()
            .for_each(|value| *value = if value.abs() <= 2.0 * MAX_MAGNITUDE { *value } else { 0.0 });
    }

    /// The slots of a list's rows.
    pub(crate) fn slots_of(&self, list: usize) -> Vec<u32> {
        let mut slots = Vec::with_capacity(self.live.counts()[list] as usize);
        self.live.append_list(&self.lists, list, &mut slots);
        slots
    }
}

impl std::fmt::Debug for Index {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_struct("Index")
            .field("len", &self.len())
            .field("dim", &self.dim())
            .field("metric", &self.metric())
            .field("quantizer", &self.quantizer())
            .field("store", &self.store())
            .field("nlist", &self.nlist())
            .finish()
    }
}

//! From ids to slots: the lookup table, prepared sets of ids, and the rows that a search may return.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use bbc_simd::internal::BLOCK_ROWS;

use crate::Index;
use crate::options::Scope;
use crate::slots::SlotSet;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Place {
    pub(crate) slot: u32,
    pub(crate) list: u32,
}

pub(crate) type Places = foldhash::HashMap<i64, Place>;

/// Names one state of one index's slots; no two are alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Generation(u64);

impl Generation {
    pub(crate) fn next() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

/// A set of ids to allow or deny in many searches, from [`Index::select`]. Clones are cheap.
///
/// It stands for its ids, not for rows: it stays right when the index changes, and works with any index.
#[derive(Clone)]
pub struct Selection(Arc<Selected>);

struct Selected {
    ids: Vec<i64>,
    /// The rows without and with these ids, as of the index that was last searched.
    resolved: [Mutex<Option<Resolved>>; 2],
}

type Resolved = (Generation, Arc<SlotSet>);

impl Selection {
    pub(crate) fn new(ids: &[i64]) -> Self {
        let mut ids = ids.to_vec();
        ids.sort_unstable();
        ids.dedup();
        Self(Arc::new(Selected { ids, resolved: Default::default() }))
    }

    /// The number of distinct ids, whether or not an index has them.
    pub fn len(&self) -> usize {
        self.0.ids.len()
    }

    /// Whether there are no ids.
    pub fn is_empty(&self) -> bool {
        self.0.ids.is_empty()
    }

    /// The rows of `index` that have these ids, or those that do not.
    fn resolve(&self, index: &Index, with_ids: bool) -> Arc<SlotSet> {
        // The cache is never waited for: a fork may have left it locked for good.
        let cache = &self.0.resolved[usize::from(with_ids)];
        if let Ok(Some((generation, slots))) = cache.try_lock().as_deref()
            && *generation == index.generation
        {
            return slots.clone();
        }
        let mut masks =
            if with_ids { vec![0; index.live.masks().len()] } else { index.live.masks().to_vec() };
        let places = index.places();
        for place in self.0.ids.iter().filter_map(|id| places.get(id)) {
            masks[place.slot as usize / BLOCK_ROWS] ^= 1 << (place.slot as usize % BLOCK_ROWS);
        }
        let slots = Arc::new(SlotSet::new(masks, &index.lists));
        if let Ok(mut cached) = cache.try_lock() {
            *cached = Some((index.generation, slots.clone()));
        }
        slots
    }
}

impl std::fmt::Debug for Selection {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Selection").field("len", &self.len()).finish()
    }
}

impl Index {
    /// Where each id lies. Only calls that take ids need this, so the first of them makes it.
    pub(crate) fn places(&self) -> &Places {
        self.places.get_or_init(|| {
            let mut places = Places::with_capacity_and_hasher(self.len(), Default::default());
            let ids = self.rows.ids();
            for list in 0..self.lists.len() {
                let slots = self.slots_of(list);
                places.extend(slots.iter().map(|&slot| (ids.get(slot), Place { slot, list: list as u32 })));
            }
            places
        })
    }

    /// The rows that the filters of `scope` let through; `None` if it has none.
    pub(crate) fn filtered(&self, scope: &Scope) -> Option<Arc<SlotSet>> {
        let allowed = scope.allow.as_ref().map(|ids| ids.resolve(self, true));
        let not_denied = scope.deny.as_ref().map(|ids| ids.resolve(self, false));
        let (Some(allowed), Some(not_denied)) = (&allowed, &not_denied) else {
            return allowed.or(not_denied);
        };
        let both = allowed.masks().iter().zip(not_denied.masks()).map(|(a, b)| a & b).collect();
        Some(Arc::new(SlotSet::new(both, &self.lists)))
    }
}

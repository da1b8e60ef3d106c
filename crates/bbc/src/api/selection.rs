//! Prepared sets of ids.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use bbc_storage::internal::SlotSet;

use super::error::Result;

/// Names one state of one index's slots; no two are alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Generation(u64);

impl Generation {
    pub(crate) fn next() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

/// A set of ids to allow or deny in many searches, from [`Index::select`](crate::Index::select) or
/// [`Index::select_text`](crate::Index::select_text). Clones are cheap.
///
/// It stands for its ids, not for rows: it stays right when the index changes, and works with any index.
#[derive(Clone)]
pub struct Selection(Arc<Selected>);

/// Distinct ids.
#[derive(Debug)]
pub enum SelectedIds {
    /// Integer ids.
    Numbers(Vec<i64>),
    /// Text ids.
    Texts(Vec<String>),
}

struct Selected {
    ids: SelectedIds,
    /// The rows without and with these ids, as of the index that was last searched.
    resolved: [Mutex<Option<Resolved>>; 2],
}

type Resolved = (Generation, Arc<SlotSet>);

impl Selection {
    pub(crate) fn new(mut ids: SelectedIds) -> Self {
        fn make_distinct(ids: &mut Vec<impl Ord>) {
            ids.sort_unstable();
            ids.dedup();
        }
        match &mut ids {
            SelectedIds::Numbers(ids) => make_distinct(ids),
            SelectedIds::Texts(ids) => make_distinct(ids),
        }
        Self(Arc::new(Selected { ids, resolved: Default::default() }))
    }

    /// The number of distinct ids, whether or not an index has them.
    pub fn len(&self) -> usize {
        match self.ids() {
            SelectedIds::Numbers(ids) => ids.len(),
            SelectedIds::Texts(ids) => ids.len(),
        }
    }

    /// Whether there are no ids.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub(crate) fn ids(&self) -> &SelectedIds {
        &self.0.ids
    }

    /// The rows that have these ids, or those that do not, in an index of this generation. `find` is asked for
    /// them unless they are cached.
    pub(crate) fn resolve(
        &self,
        generation: Generation,
        with_ids: bool,
        find: impl FnOnce(&SelectedIds) -> Result<SlotSet>,
    ) -> Result<Arc<SlotSet>> {
        // The cache is never waited for: a fork may have left it locked for good.
        let cache = &self.0.resolved[usize::from(with_ids)];
        if let Ok(Some((cached_for, slots))) = cache.try_lock().as_deref()
            && *cached_for == generation
        {
            return Ok(slots.clone());
        }
        let slots = Arc::new(find(self.ids())?);
        if let Ok(mut cached) = cache.try_lock() {
            *cached = Some((generation, slots.clone()));
        }
        Ok(slots)
    }
}

impl std::fmt::Debug for Selection {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Selection").field("len", &self.len()).finish()
    }
}

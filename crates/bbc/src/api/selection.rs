//! Prepared sets of ids.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use bbc_storage::internal::SlotSet;

/// Names one state of one index's slots; no two are alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Generation(u64);

impl Generation {
    pub(crate) fn next() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

/// A set of ids to allow or deny in many searches, from [`Index::select`](crate::Index::select). Clones are cheap.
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

    /// The rows that have these ids, or those that do not, in an index of this generation. `find` is asked for
    /// them unless they are cached.
    pub(crate) fn resolve(
        &self,
        generation: Generation,
        with_ids: bool,
        find: impl FnOnce(&[i64]) -> SlotSet,
    ) -> Arc<SlotSet> {
        // The cache is never waited for: a fork may have left it locked for good.
        let cache = &self.0.resolved[usize::from(with_ids)];
        if let Ok(Some((cached_for, slots))) = cache.try_lock().as_deref()
            && *cached_for == generation
        {
            return slots.clone();
        }
        let slots = Arc::new(find(&self.0.ids));
        if let Ok(mut cached) = cache.try_lock() {
            *cached = Some((generation, slots.clone()));
        }
        slots
    }
}

impl std::fmt::Debug for Selection {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Selection").field("len", &self.len()).finish()
    }
}

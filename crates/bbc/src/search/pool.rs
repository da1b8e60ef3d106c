//! The memory of queries, kept between calls.

use std::sync::Mutex;

use bbc_storage::internal::return_free_memory;

use super::group::Group;

/// Groups that have grown beyond this are freed after their call. One query at k = 100,000 stays under it.
const MAX_KEPT_BYTES: usize = 64 << 20;

/// The groups of an index that no call is using. The lock is never waited for: a fork may have left it
/// locked for good, and a new group will do.
#[derive(Debug, Default)]
pub(crate) struct GroupPool {
    idle: Mutex<Vec<Group>>,
}

impl GroupPool {
    pub(super) fn with<R>(&self, count: usize, work: impl FnOnce(&mut [Group]) -> R) -> R {
        let take = |_| self.idle.try_lock().ok().and_then(|mut idle| idle.pop()).unwrap_or_default();
        let mut groups: Vec<_> = (0..count).map(take).collect();
        let result = work(&mut groups);
        if groups.iter().map(Group::capacity_bytes).sum::<usize>() > MAX_KEPT_BYTES {
            drop(groups);
            return_free_memory();
        } else if let Ok(mut idle) = self.idle.try_lock() {
            idle.append(&mut groups);
        }
        result
    }

    pub(crate) fn capacity_bytes(&self) -> usize {
        self.idle.try_lock().map_or(0, |idle| idle.iter().map(Group::capacity_bytes).sum())
    }

    pub(crate) fn release(&self) {
        if let Ok(mut idle) = self.idle.try_lock() {
            idle.clear();
        }
    }
}

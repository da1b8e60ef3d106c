//! The memory of queries, kept between calls.

use std::sync::Mutex;

use super::group::Group;

/// A group that has grown beyond this is freed after its call.
const MAX_KEPT_BYTES: usize = 256 << 20;

/// The groups of an index that no call is using. The lock is never waited for: a fork may have left it
/// locked for good, and a new group will do.
#[derive(Debug, Default)]
pub(crate) struct GroupPool(Mutex<Vec<Group>>);

impl GroupPool {
    pub(crate) fn with<R>(&self, work: impl FnOnce(&mut Group) -> R) -> R {
        let mut group = self.0.try_lock().ok().and_then(|mut idle| idle.pop()).unwrap_or_default();
        let result = work(&mut group);
        if group.capacity_bytes() <= MAX_KEPT_BYTES
            && let Ok(mut idle) = self.0.try_lock()
        {
            idle.push(group);
        }
        result
    }

    pub(crate) fn capacity_bytes(&self) -> usize {
        self.0.try_lock().map_or(0, |idle| idle.iter().map(Group::capacity_bytes).sum())
    }

    pub(crate) fn release(&self) {
        if let Ok(mut idle) = self.0.try_lock() {
            idle.clear();
        }
    }
}

//! Lets one command at a time change an index file.

use std::path::Path;

use anyhow::Context;
pub(crate) use bbc_storage::internal::Lock;

use crate::terminal::note;

/// Waits for the lock on `path`, and says so if another command holds it.
pub(crate) fn acquire(path: &Path) -> anyhow::Result<Lock> {
    let on_wait = || note(format_args!("Waiting for another command that is changing {}", path.display()));
    Lock::acquire(path, on_wait).with_context(|| format!("{}: cannot lock it", path.display()))
}

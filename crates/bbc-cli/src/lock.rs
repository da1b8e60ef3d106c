//! Lets one command at a time change an index file.

use std::io;
use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
pub(crate) use bbc_storage::internal::Lock;

use crate::terminal::note;

/// Waits for the lock on `path`, and says so if another writer holds it.
pub(crate) fn acquire(path: &Path) -> anyhow::Result<Arc<Lock>> {
    let mut message = Some(format!("Waiting for another program that is changing {}", path.display()));
    let on_wait = || {
        message.take().into_iter().for_each(note);
        io::Result::Ok(())
    };
    Lock::acquire(path, on_wait).map(Arc::new).with_context(|| format!("{}: cannot lock it", path.display()))
}

//! Lets one command at a time change an index file.

use std::fs::{File, TryLockError};
use std::io;
use std::path::Path;

use anyhow::Context;
use same_file::Handle;

use crate::terminal::note;

/// An advisory lock on the index file itself, held until it is dropped or the process ends.
/// Readers need none, as a save renames a whole new file into place.
pub(crate) struct Lock {
    _file: Option<Handle>,
}

impl Lock {
    /// Waits for the lock on `path`. If there is no such file, there is no update to lose.
    pub(crate) fn acquire(path: &Path) -> anyhow::Result<Self> {
        let file = lock_current_file(path).with_context(|| format!("{}: cannot lock it", path.display()))?;
        Ok(Self { _file: file })
    }
}

fn lock_current_file(path: &Path) -> io::Result<Option<Handle>> {
    let mut has_waited = false;
    while path.is_file() {
        // NFS locks only files that are open for writing; elsewhere a read-only index can be replaced.
        let file = File::options().read(true).write(true).open(path).or_else(|_| File::open(path))?;
        match file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::Error(error)) => return Err(error),
            Err(TryLockError::WouldBlock) => {
                if !std::mem::replace(&mut has_waited, true) {
                    note(format_args!("Waiting for another command that is changing {}", path.display()));
                }
                file.lock()?;
            }
        }
        // The holder before us may have put a new file in the place of the one that we locked.
        let locked = Handle::from_file(file)?;
        if locked == Handle::from_path(path)? {
            return Ok(Some(locked));
        }
    }
    Ok(None)
}

//! Lets one writer at a time change an index file.

use std::fs::{File, TryLockError};
use std::io;
use std::path::Path;

use same_file::Handle;

/// An advisory lock on the index file itself, held until it is dropped or the process ends.
/// Readers need none, as a save renames a whole new file into place.
pub struct Lock {
    _file: Option<Handle>,
}

impl Lock {
    /// Waits for the lock on `path`. If there is no such file, there is no update to lose.
    /// `on_wait` is called before the first wait.
    pub fn acquire(path: &Path, on_wait: impl FnOnce()) -> io::Result<Self> {
        Ok(Self { _file: lock_current_file(path, Some(on_wait))? })
    }
}

fn lock_current_file(path: &Path, mut on_wait: Option<impl FnOnce()>) -> io::Result<Option<Handle>> {
    while path.is_file() {
        // NFS locks only files that are open for writing; elsewhere a read-only index can be replaced.
        let file = File::options().read(true).write(true).open(path).or_else(|_| File::open(path))?;
        match file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::Error(error)) => return Err(error),
            Err(TryLockError::WouldBlock) => {
                if let Some(on_wait) = on_wait.take() {
                    on_wait();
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

//! Lets one writer at a time change an index file.

use std::fs::{File, TryLockError};
use std::io;
use std::path::Path;
use std::time::Duration;

use same_file::Handle;

/// A waiting writer tries again so often. Unlike a blocking call, that can be cancelled.
const RETRY: Duration = Duration::from_millis(10);

/// An advisory lock on the index file itself, held until it is dropped or the process ends.
/// Readers need none, since no writer touches what they use.
#[derive(Debug)]
pub struct Lock {
    file: Option<Handle>,
}

impl Lock {
    /// Waits for the lock on `path`, for as long as `on_wait` agrees. Nothing is locked if there is no such file, and so no
    /// update to lose, or if its file system has no locks.
    pub fn acquire<E: From<io::Error>>(
        path: &Path,
        mut on_wait: impl FnMut() -> Result<(), E>,
    ) -> Result<Self, E> {
        while path.is_file() {
            // NFS locks only files that are open for writing; elsewhere a read-only index can be replaced.
            let file = File::options().read(true).write(true).open(path).or_else(|_| File::open(path))?;
            match file.try_lock() {
                Ok(()) => {
                    let lock = Self { file: Some(Handle::from_file(file)?) };
                    // The holder before us may have put a new file in the place of the one that we locked.
                    if lock.file == Some(Handle::from_path(path)?) {
                        return Ok(lock);
                    }
                }
                Err(TryLockError::Error(error)) if lacks_locks(&error) => break,
                Err(TryLockError::Error(error)) => return Err(error.into()),
                Err(TryLockError::WouldBlock) => {
                    on_wait()?;
                    std::thread::sleep(RETRY);
                }
            }
        }
        Ok(Self { file: None })
    }

    /// Whether this keeps other writers from that very file.
    pub fn guards(&self, file: &Handle) -> bool {
        self.file.as_ref() == Some(file)
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing would not do: a forked child may share the file.
        let _ = self.file.as_ref().map(|file| file.as_file().unlock());
    }
}

fn lacks_locks(error: &io::Error) -> bool {
    #[cfg(unix)]
    if matches!(error.raw_os_error(), Some(libc::ENOLCK | libc::EOPNOTSUPP)) {
        return true;
    }
    error.kind() == io::ErrorKind::Unsupported
}

//! Replacing a file in one step: whoever opens the path finds the whole old file or the whole new one.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

/// A new file beside its destination. Dropping it removes it.
pub struct Replacement {
    temporary: NamedTempFile,
    destination: PathBuf,
}

/// The folder that really holds `path`.
pub fn folder_of(path: &Path) -> io::Result<PathBuf> {
    Ok(resolve(path)?.parent().unwrap_or(Path::new("/")).to_owned())
}

/// Follows links, so that the file is replaced and not a link to it.
pub fn resolve(path: &Path) -> io::Result<PathBuf> {
    fs::canonicalize(path).or_else(|_| std::path::absolute(path))
}

pub fn require_regular_file(metadata: &fs::Metadata) -> io::Result<()> {
    match metadata.is_file() {
        true => Ok(()),
        false if metadata.is_dir() => Err(io::ErrorKind::IsADirectory.into()),
        false => Err(io::Error::other("not a regular file")),
    }
}

impl Replacement {
    pub fn new(path: &Path) -> io::Result<Self> {
        let old = fs::metadata(path).ok();
        old.as_ref().map_or(Ok(()), require_regular_file)?;
        // Opened by hand, the file gets the usual permissions, and an error keeps its number.
        let create = |path: &Path| File::options().read(true).write(true).create_new(true).open(path);
        let temporary =
            tempfile::Builder::new().prefix(".bbc-").suffix(".tmp").make_in(folder_of(path)?, create)?;
        if let Some(old) = old {
            temporary.as_file().set_permissions(old.permissions())?;
        }
        Ok(Self { temporary, destination: resolve(path)? })
    }

    pub fn file(&self) -> &File {
        self.temporary.as_file()
    }

    /// Puts the new file in place for good, and returns it. `may_go_on` is asked once the file is on disk, which is the last
    /// moment to give up. What it returns is held until the file is in place.
    pub fn commit<T, E: From<io::Error>>(self, may_go_on: impl FnOnce() -> Result<T, E>) -> Result<File, E> {
        self.file().sync_all()?;
        let _held = may_go_on()?;
        let folder = folder_of(&self.destination)?;
        let file = self.temporary.persist(&self.destination).map_err(|error| error.error)?;
        // Not every system can sync a folder, and the file is whole either way.
        let _ = File::open(&folder).and_then(|folder| folder.sync_all());
        Ok(file)
    }
}

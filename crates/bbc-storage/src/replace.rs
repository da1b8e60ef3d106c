//! Replacing a file in one step: whoever opens the path finds the whole old file or the whole new one.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

/// A new file beside its destination, with the owner, group and mode of the file there. Dropping it removes it.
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
    /// As many as Linux follows.
    const MAX_LINKS: usize = 40;
    let mut path = std::path::absolute(path)?;
    for _ in 0..MAX_LINKS {
        // A link may lead to a file that is yet to be written.
        let Ok(target) = fs::read_link(&path) else { return Ok(fs::canonicalize(&path).unwrap_or(path)) };
        path = path.parent().unwrap_or(&path).join(target);
    }
    fs::canonicalize(path)
}

pub fn require_regular_file(metadata: &fs::Metadata) -> io::Result<()> {
    match metadata.is_file() {
        true => Ok(()),
        false if metadata.is_dir() => Err(io::ErrorKind::IsADirectory.into()),
        false => Err(io::Error::other("not a regular file")),
    }
}

/// Only root may give a file away, but its owner may still choose among their groups.
fn take_over_access(file: &File, old: &fs::Metadata) -> io::Result<()> {
    #[cfg(unix)]
    {
        use std::os::unix::fs::{MetadataExt, fchown};
        let _ =
            fchown(file, Some(old.uid()), Some(old.gid())).or_else(|_| fchown(file, None, Some(old.gid())));
    }
    file.set_permissions(old.permissions())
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
            take_over_access(temporary.as_file(), &old)?;
        }
        Ok(Self { temporary, destination: resolve(path)? })
    }

    pub fn file(&self) -> &File {
        self.temporary.as_file()
    }

    /// Where the file lies until it is committed.
    pub fn path(&self) -> &Path {
        self.temporary.path()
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

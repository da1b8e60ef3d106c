//! A file that takes its name only when it is whole.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use crate::{Error, Result};

pub(super) struct StagedFile {
    temporary: NamedTempFile,
    destination: PathBuf,
}

impl StagedFile {
    pub(super) fn new(destination: &Path) -> Result<Self> {
        if destination.is_dir() {
            return Err(io::Error::from(io::ErrorKind::IsADirectory).into());
        }
        // Creating the file ourselves gives it the usual permissions, and errors without the temporary name.
        let create = |path: &Path| File::options().read(true).write(true).create_new(true).open(path);
        let temporary = tempfile::Builder::new()
            .prefix(".bbc-")
            .suffix(".partial")
            .make_in(folder(destination), create)?;
        Ok(Self { temporary, destination: destination.to_owned() })
    }

    pub(super) fn destination(&self) -> &Path {
        &self.destination
    }

    #[cfg(feature = "hdf5")]
    pub(super) fn temporary_path(&self) -> &Path {
        self.temporary.path()
    }

    pub(super) fn handle(&self) -> Result<File> {
        Ok(self.temporary.as_file().try_clone()?)
    }

    /// A nameless file on the same disk.
    pub(super) fn scratch(&self) -> Result<File> {
        Ok(tempfile::tempfile_in(folder(&self.destination))?)
    }

    pub(super) fn commit(self) -> Result<()> {
        let Self { temporary, destination } = self;
        let synced = temporary.as_file().sync_all();
        let renamed = synced.and_then(|()| temporary.persist(&destination).map_err(|failure| failure.error));
        renamed.map(drop).map_err(|error| Error::from(error).in_file(&destination))
    }
}

fn folder(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

//! A file that can be read many times. A pipe is copied into one first.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use tempfile::TempPath;

use crate::{Error, Result};

/// A file's size and time of last change. Passes that saw different contents would corrupt what is built from them.
type Stamp = (u64, Option<SystemTime>);

#[derive(Clone)]
pub(crate) struct Input {
    /// What the user called it.
    pub(crate) name: PathBuf,
    pub(crate) path: PathBuf,
    stamp: Stamp,
    /// Keeps the copy of a pipe.
    copy: Option<Arc<dyn Send + Sync>>,
}

/// A file that takes a copy of what can be read only once.
pub(crate) struct Copy {
    pub(crate) file: File,
    path: PathBuf,
    named: Option<TempPath>,
}

impl Copy {
    /// In this `folder`, or in the system's for temporary files.
    pub(crate) fn new(folder: Option<&Path>) -> Result<Self> {
        let folder = folder.map_or_else(std::env::temp_dir, Path::to_owned);
        let created = tempfile::NamedTempFile::with_prefix_in(".bbc-", &folder);
        let (file, named) = created.map_err(|error| Error::from(error).in_file(&folder))?.into_parts();
        // Where an open file can be reached without its name, no signal can leave the copy behind.
        #[cfg(unix)]
        let by_handle = PathBuf::from(format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&file)));
        #[cfg(not(unix))]
        let by_handle = PathBuf::new();
        if by_handle.exists() {
            return Ok(named.close().map(|()| Self { file, path: by_handle, named: None })?);
        }
        Ok(Self { file, path: named.to_path_buf(), named: Some(named) })
    }

    pub(crate) fn into_input(self, name: &Path) -> Result<Input> {
        let Self { file, path, named } = self;
        Ok(Input { name: name.to_owned(), stamp: stamp(&path)?, path, copy: Some(Arc::new((file, named))) })
    }
}

fn stamp(path: &Path) -> Result<Stamp> {
    let metadata = fs::metadata(path)?;
    if !metadata.is_file() {
        return Err(Error::usage("is not a regular file"));
    }
    Ok((metadata.len(), metadata.modified().ok()))
}

pub(crate) fn is_standard_input(path: &Path) -> bool {
    path == Path::new("-") && !path.exists()
}

impl Input {
    pub(crate) fn file(path: &Path) -> Result<Self> {
        if is_standard_input(path) {
            return Err(Error::usage("cannot come from a pipe here"));
        }
        Ok(Self { name: path.to_owned(), path: path.to_owned(), stamp: stamp(path)?, copy: None })
    }

    /// A pipe is copied into this `folder`.
    pub(crate) fn or_pipe(path: &Path, folder: Option<&Path>) -> Result<Self> {
        let copied = |pipe: &mut dyn Read| {
            let mut copy = Copy::new(folder)?;
            io::copy(pipe, &mut copy.file)?;
            copy.into_input(path)
        };
        if is_standard_input(path) {
            return copied(&mut io::stdin().lock());
        }
        #[cfg(unix)]
        if std::os::unix::fs::FileTypeExt::is_fifo(&fs::metadata(path)?.file_type()) {
            return copied(&mut File::open(path)?);
        }
        Self::file(path)
    }

    pub(crate) fn is_copy(&self) -> bool {
        self.copy.is_some()
    }

    pub(crate) fn check_unchanged(&self) -> Result<()> {
        if stamp(&self.path)? == self.stamp { Ok(()) } else { Err(Error::changed()) }
    }
}

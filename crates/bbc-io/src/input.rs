//! A file that can be read many times. A pipe is copied into one first.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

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
    _copy: Option<Arc<dyn Send + Sync>>,
}

fn stamp(path: &Path) -> Result<Stamp> {
    let metadata = fs::metadata(path)?;
    if !metadata.is_file() {
        return Err(Error::usage("is not a regular file; only queries and ids can come from a pipe"));
    }
    Ok((metadata.len(), metadata.modified().ok()))
}

pub(crate) fn is_standard_input(path: &Path) -> bool {
    path == Path::new("-") && !path.exists()
}

impl Input {
    pub(crate) fn file(path: &Path) -> Result<Self> {
        if is_standard_input(path) {
            return Err(Error::usage("only queries and ids can come from a pipe"));
        }
        Ok(Self { name: path.to_owned(), path: path.to_owned(), stamp: stamp(path)?, _copy: None })
    }

    pub(crate) fn or_pipe(path: &Path) -> Result<Self> {
        if is_standard_input(path) {
            return Self::copied(path, io::stdin().lock());
        }
        #[cfg(unix)]
        if std::os::unix::fs::FileTypeExt::is_fifo(&fs::metadata(path)?.file_type()) {
            return Self::copied(path, File::open(path)?);
        }
        Self::file(path)
    }

    fn copied(name: &Path, mut pipe: impl Read) -> Result<Self> {
        let (mut file, named) = tempfile::NamedTempFile::with_prefix("bbc-")?.into_parts();
        // Where an open file can be reached without its name, no signal can leave the copy behind.
        #[cfg(unix)]
        let by_handle = PathBuf::from(format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&file)));
        #[cfg(not(unix))]
        let by_handle = PathBuf::new();
        let (path, named) = if by_handle.exists() {
            (by_handle, named.close().map(|()| None)?)
        } else {
            (named.to_path_buf(), Some(named))
        };
        io::copy(&mut pipe, &mut file)?;
        Ok(Self { name: name.to_owned(), stamp: stamp(&path)?, path, _copy: Some(Arc::new((file, named))) })
    }

    pub(crate) fn check_unchanged(&self) -> Result<()> {
        if stamp(&self.path)? == self.stamp { Ok(()) } else { Err(Error::changed()) }
    }
}

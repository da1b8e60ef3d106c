//! Getting an index into a file: by an update where that is the file that it came from, and otherwise by a new one.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

use bbc_storage::internal::{FileState, Handle, Lock, Replacement, resolve};

use crate::api::{Error, OnConflict, Progress, Result, WorkOptions};
use crate::data::{Contents, OwnFile};

/// An index of either kind, as saving sees it.
pub(crate) trait Savable {
    /// Where its parts lie in its own file.
    type Layout;

    fn own_file(&self) -> &Mutex<Option<OwnFile<Self::Layout>>>;

    /// Writes a whole file. If that `is_own`, it must be fit for updates.
    fn write(&self, file: &File, is_own: bool, progress: &Progress) -> Result<Contents<Self::Layout>>;

    /// Brings a file with this state and layout up to date, unless it is time to write it anew.
    fn append(
        &self,
        contents: (&FileState, &Self::Layout),
        file: &mut File,
        progress: &Progress,
    ) -> Result<Option<Contents<Self::Layout>>>;
}

pub(crate) fn save(index: &impl Savable, path: &Path, options: &WorkOptions) -> Result<()> {
    let write = || {
        let (mut guard, real_path) = (index.own_file().try_lock().ok(), resolve(path)?);
        let Some(own) = guard.as_mut().and_then(|file| file.as_mut()).filter(|file| file.path == real_path)
        else {
            let replacement = Replacement::new(path)?;
            let contents = index.write(replacement.file(), false, &options.progress)?;
            return replace((path, replacement), contents, options, || Ok(())).map(drop);
        };
        let options = &WorkOptions { lock: own.lock.clone().or(options.lock.clone()), ..options.clone() };
        if update(index, own, options)? {
            return Ok(());
        }
        let replacement = Replacement::new(path)?;
        let contents = index.write(replacement.file(), true, &options.progress)?;
        // An editor must hold the new file before anyone else can find it.
        let lock =
            own.lock.as_ref().map(|_| wait_for_lock(replacement.path(), &options.progress)).transpose()?;
        *own = OwnFile {
            lock,
            ..replace((path, replacement), contents, options, || check_conflict(own, options))?
        };
        Ok(())
    };
    write().map_err(|error: Error| error.in_file(path))
}

/// Puts a whole new file with these `contents` in its place, if `check` agrees while the lock is held.
pub(crate) fn replace<Layout>(
    (path, replacement): (&Path, Replacement),
    Contents { state, layout }: Contents<Layout>,
    options: &WorkOptions,
    check: impl FnOnce() -> Result<()>,
) -> Result<OwnFile<Layout>> {
    options.progress.begin("syncing", 0);
    let file = replacement.commit(|| {
        let lock = lock(path, options)?;
        check().and_then(|()| options.progress.last_check()).map(|()| lock)
    })?;
    Ok(OwnFile { path: resolve(path)?, handle: Handle::from_file(file)?, state, layout, lock: None })
}

fn lock(path: &Path, options: &WorkOptions) -> Result<Arc<Lock>> {
    options.progress.check()?;
    options.lock.clone().map_or_else(|| wait_for_lock(path, &options.progress), Ok)
}

pub(super) fn wait_for_lock(path: &Path, progress: &Progress) -> Result<Arc<Lock>> {
    let wait = || {
        progress.begin("waiting for another writer", 0);
        progress.check()
    };
    Lock::acquire(path, wait).map(Arc::new)
}

/// A header has the checksum of every section, so a file with the same one has lost nothing. Nor has one that is gone.
fn check_conflict<Layout>(own: &OwnFile<Layout>, options: &WorkOptions) -> Result<()> {
    let is_unchanged =
        |file: File| FileState::of_file(&file).is_ok_and(|state| state.header == own.state.header);
    match options.on_conflict == OnConflict::Fail
        && own.path.is_file()
        && !File::open(&own.path).is_ok_and(is_unchanged)
    {
        true => Err(Error::Conflict { path: own.path.clone() }),
        false => Ok(()),
    }
}

/// Appends the changes, and returns false if a whole file has to be written instead.
fn update<Index: Savable>(
    index: &Index,
    own: &mut OwnFile<Index::Layout>,
    options: &WorkOptions,
) -> Result<bool> {
    let lock = lock(&own.path, options)?;
    check_conflict(own, options)?;
    let Some(layout) = own.layout.as_ref().filter(|_| own.state.takes_updates()) else { return Ok(false) };
    let Ok(mut file) = File::options().read(true).write(true).open(&own.path) else { return Ok(false) };
    let is_ours = lock.guards(&own.handle) && Handle::from_file(file.try_clone()?)? == own.handle;
    if !is_ours || has_other_names(&file)? || FileState::of_file(&file).ok().as_ref() != Some(&own.state) {
        return Ok(false);
    }
    let appended = index.append((&own.state, layout), &mut file, &options.progress)?;
    Ok(appended.map(|new| (own.state, own.layout) = (new.state, new.layout)).is_some())
}

/// Lets go of the lock of an index that was opened to be edited.
pub(crate) fn unlock(index: &impl Savable) {
    index
        .own_file()
        .lock()
        .unwrap_or_else(PoisonError::into_inner)
        .iter_mut()
        .for_each(|own| own.lock = None);
}

/// Whether a hard link may lead to the file. Its owner would take it for a copy.
fn has_other_names(file: &File) -> io::Result<bool> {
    #[cfg(unix)]
    return Ok(std::os::unix::fs::MetadataExt::nlink(&file.metadata()?) > 1);
    #[cfg(not(unix))]
    file.metadata().map(|_| true)
}

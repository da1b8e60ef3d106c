//! Getting an index into a file: by an update where that is the file that it came from, and otherwise by a new one.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::Path;
use std::sync::{Arc, Mutex};

use bbc_storage::internal::{
    Access, FileState, Handle, HugeWrites, Image, Lock, PAGE, Replacement, folder_of, resolve,
};

use super::append::{append_to, saved_slots};
use super::write::{write_columns, write_tables_and_header};
use crate::api::{Error, Result, WorkOptions};
use crate::data::{Contents, Data, OwnFile};

pub(crate) fn save(data: &Data, path: &Path, options: &WorkOptions) -> Result<()> {
    let write = || {
        let (mut guard, real_path) = (data.own_file.try_lock().ok(), resolve(path)?);
        let mut own = guard.as_mut().and_then(|file| file.as_mut()).filter(|file| file.path == real_path);
        if let Some(own) = &mut own
            && update(data, own, options)?
        {
            return Ok(());
        }
        let replacement = Replacement::new(path)?;
        let mut out = HugeWrites::new(replacement.file());
        let columns = write_columns(data, (&data.live, PAGE), &mut out, &options.progress)?;
        let state = write_tables_and_header(data, columns, &mut out)?;
        drop(out);
        let file = replace(path, replacement, options)?;
        if let Some(own) = own {
            *own = own_file(data, (path, file), state)?;
        }
        Ok(())
    };
    write().map_err(|error: Error| error.in_file(path))
}

/// Completes the file that a build has written this index's columns into.
pub(crate) fn finish_file(
    data: &mut Data,
    (path, replacement): (&Path, Replacement),
    options: &WorkOptions,
) -> Result<()> {
    let columns = write_columns(data, (&data.live, PAGE), &mut io::empty(), &options.progress)?;
    let state = write_tables_and_header(data, columns, &mut replacement.file())?;
    let file = replace(path, replacement, options)?;
    data.own_file = Mutex::new(Some(own_file(data, (path, file), state)?));
    data.spill_directory = Some(folder_of(path)?);
    Ok(())
}

/// What there is to remember of a file into which all rows have just been packed.
fn own_file(data: &Data, (path, file): (&Path, File), state: FileState) -> Result<OwnFile> {
    let contents = Contents {
        state,
        first_rows: data.live.counts().to_vec(),
        segments: vec![saved_slots(data, &data.live)],
    };
    Ok(OwnFile { path: resolve(path)?, handle: Handle::from_file(file)?, contents: Some(contents) })
}

fn replace(path: &Path, replacement: Replacement, options: &WorkOptions) -> Result<File> {
    options.progress.begin("syncing", 0);
    replacement.commit(|| lock(path, options).and_then(|lock| options.progress.last_check().map(|()| lock)))
}

fn lock(path: &Path, options: &WorkOptions) -> Result<Arc<Lock>> {
    options.progress.check()?;
    let wait = || {
        options.progress.begin("waiting for another writer", 0);
        options.progress.check()
    };
    options.lock.clone().map_or_else(|| Lock::acquire(path, wait).map(Arc::new), Ok)
}

/// Appends the changes, and returns false if a whole file has to be written instead.
fn update(data: &Data, own: &mut OwnFile, options: &WorkOptions) -> Result<bool> {
    let Some(contents) = own.contents.as_mut().filter(|contents| contents.state.takes_updates()) else {
        return Ok(false);
    };
    let lock = lock(&own.path, options)?;
    let Ok(mut file) = File::options().read(true).write(true).open(&own.path) else { return Ok(false) };
    let is_ours = lock.guards(&own.handle) && Handle::from_file(file.try_clone()?)? == own.handle;
    if !is_ours
        || has_other_names(&file)?
        || read_state(&file).ok().is_none_or(|(state, _)| state != contents.state)
    {
        return Ok(false);
    }
    Ok(append_to(data, contents, &mut file, &options.progress)?.map(|new| *contents = new).is_some())
}

/// Maps a file, and reads its state.
pub(super) fn read_state(mut file: &File) -> Result<(FileState, Image)> {
    let mut first_page = Vec::with_capacity(PAGE);
    file.take(PAGE as u64).read_to_end(&mut first_page)?;
    file.rewind()?;
    let image = Image::map(file)?;
    Ok((FileState::read(&first_page, image.bytes(Access::Scattered))?, image))
}

/// Whether a hard link may lead to the file. Its owner would take it for a copy.
fn has_other_names(file: &File) -> io::Result<bool> {
    #[cfg(unix)]
    return Ok(std::os::unix::fs::MetadataExt::nlink(&file.metadata()?) > 1);
    #[cfg(not(unix))]
    file.metadata().map(|_| true)
}

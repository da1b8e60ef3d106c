//! Saving and opening. `docs/index-format.md` describes the bytes.

mod append;
mod open;
mod read;
mod save;
mod write;

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex};

pub(crate) use append::{LIVE_BYTES_PER_DEAD, append_to};
pub use bbc_storage::internal::FORMAT_VERSION;
use bbc_storage::internal::{FileState, HugeWrites, Image, PAGE, Replacement, folder_of};
pub(crate) use open::{Opened, STEP, misfit};
pub(crate) use read::read;
pub(crate) use save::{Savable, replace, save, unlock};
use write::write_tables_and_header;
pub(crate) use write::{
    common_header, file_size, next_offset, to_bytes, write_columns, write_table, write_text_ids,
};

use crate::api::{Progress, Result, WorkOptions};
use crate::data::{Contents, Data, OwnFile, SavedRows};

impl Savable for Data {
    type Layout = SavedRows;

    fn own_file(&self) -> &Mutex<Option<OwnFile<SavedRows>>> {
        &self.own_file
    }

    fn write(&self, file: &File, is_own: bool, progress: &Progress) -> Result<Contents<SavedRows>> {
        let mut out = HugeWrites::new(file);
        let columns = write_columns(self, (&self.live, PAGE), &mut out, progress)?;
        let state = write_tables_and_header(self, columns, &mut out)?;
        Ok(Contents { state, layout: is_own.then(|| packed_layout(self)) })
    }

    fn append(
        &self,
        contents: (&FileState, &SavedRows),
        file: &mut File,
        progress: &Progress,
    ) -> Result<Option<Contents<SavedRows>>> {
        append_to(self, contents, file, progress)
    }
}

/// Completes the file that a build has written this index's columns into.
pub(crate) fn finish_file(
    data: &mut Data,
    (path, replacement): (&Path, Replacement),
    options: &WorkOptions,
) -> Result<()> {
    let columns = write_columns(data, (&data.live, PAGE), &mut io::empty(), &options.progress)?;
    let state = write_tables_and_header(data, columns, &mut replacement.file())?;
    let image = Arc::new(Image::map(replacement.file(), state.end() as usize)?);
    let written = Opened::of_image(state.clone(), image);
    (data.id_lookup, data.text_ids) = (written.id_lookup(&[data.len()])?, written.text_ids(&[data.len()])?);
    let contents = Contents { state, layout: Some(packed_layout(data)) };
    data.own_file = Mutex::new(Some(replace((path, replacement), contents, options, || Ok(()))?));
    data.spill_directory = Some(folder_of(path)?);
    Ok(())
}

/// What there is to remember of a file into which all rows have just been packed.
fn packed_layout(data: &Data) -> SavedRows {
    SavedRows {
        first_rows: data.live.counts().to_vec(),
        segments: vec![append::saved_slots(data, &data.live)],
    }
}

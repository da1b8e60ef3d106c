//! Checks on a file that a command is to write, and writing a small one whole or not at all.

use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use bbc_storage::internal::{Replacement, folder_of};
use same_file::is_same_file;

use crate::interrupt;
use crate::terminal::note;
use crate::text::grouped;

/// Refuses, before any work is done, a path that cannot be written or is one of `inputs`.
pub(crate) fn check<'a>(path: &Path, inputs: impl IntoIterator<Item = &'a Path>) -> Result<()> {
    let name = path.display();
    ensure!(!path.is_dir(), "{name}: the output is a folder; name a file");
    // Renaming over a device or a pipe would remove it.
    ensure!(path.is_file() || !path.exists(), "{name}: the output is not a regular file");
    let is_input = |input: &Path| input.is_file() && is_same_file(input, path).unwrap_or(false);
    ensure!(!inputs.into_iter().any(is_input), "{name}: the output would overwrite an input");
    folder_of(path)
        .and_then(tempfile::tempfile_in)
        .with_context(|| format!("{name}: cannot write in its folder"))?;
    Ok(())
}

pub(crate) fn write(path: &Path, content: &[u8]) -> io::Result<()> {
    interrupt::defer(|| {
        let replacement = Replacement::new(path)?;
        replacement.file().write_all(content)?;
        replacement.commit(|| io::Result::Ok(())).map(drop)
    })
}

pub(crate) fn report_apostrophes(cells: u64) {
    if cells > 0 {
        note(format_args!(
            "Put an apostrophe before {} cell(s) that a spreadsheet would run; --raw-text leaves it out",
            grouped(cells as usize)
        ));
    }
}

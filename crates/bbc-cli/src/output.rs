//! Checks on a file that a command is to write, and writing a small one whole or not at all.

use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use same_file::is_same_file;

use crate::interrupt;

/// Refuses, before any work is done, a path that cannot be written or is one of `inputs`.
pub(crate) fn check<'a>(path: &Path, inputs: impl IntoIterator<Item = &'a Path>) -> Result<()> {
    let name = path.display();
    ensure!(!path.is_dir(), "{name}: the output is a folder; name a file");
    // Renaming over a device or a pipe would remove it.
    ensure!(path.is_file() || !path.exists(), "{name}: the output is not a regular file");
    let is_input = |input: &Path| input.is_file() && is_same_file(input, path).unwrap_or(false);
    ensure!(!inputs.into_iter().any(is_input), "{name}: the output would overwrite an input");
    tempfile::tempfile_in(folder_of(path)).with_context(|| format!("{name}: cannot write in its folder"))?;
    Ok(())
}

pub(crate) fn write(path: &Path, content: &[u8]) -> io::Result<()> {
    interrupt::defer(|| {
        // Opened by hand, to get the permissions of an ordinary file.
        let mut file =
            tempfile::Builder::new().make_in(folder_of(path), |path| std::fs::File::create_new(path))?;
        file.as_file_mut().write_all(content)?;
        file.persist(path)?;
        Ok(())
    })
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

//! Checks on a file that a command is to write, and writing one whole or not at all.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bbc_io::internal::{Destination, TableWriter};
use bbc_storage::internal::{Replacement, folder_of};
use same_file::is_same_file;

use crate::interrupt;
use crate::terminal::note;
use crate::text::grouped;

/// Where a table of rows goes.
#[derive(clap::Args)]
pub(crate) struct TableOutput {
    /// The result file: .parquet, .arrow, .csv, .tsv, .npz or .npy [default: TSV on standard output]
    #[arg(short, long, value_name = "OUT")]
    output: Option<PathBuf>,

    /// In CSV and TSV, put no apostrophe before text that a spreadsheet would run
    #[arg(long)]
    raw_text: bool,
}

impl TableOutput {
    /// Writes the table that `fill` makes, whole or not at all. `fill` should start its writer first, so that a wrong format is
    /// refused before the work.
    pub(crate) fn write<'a, 'b, T>(
        &'a self,
        inputs: impl IntoIterator<Item = &'b Path>,
        fill: impl FnOnce(Destination<'a>) -> Result<(TableWriter<'a>, T)>,
    ) -> Result<T> {
        let write = |destination| {
            let (writer, result) = fill(destination)?;
            let guarded_cells = writer.guarded_cells();
            interrupt::check()?;
            writer.finish()?;
            report_apostrophes(guarded_cells);
            Ok(result)
        };
        match &self.output {
            Some(path) => check(path, inputs)
                .and_then(|()| interrupt::defer(|| write(Destination::File(path, self.raw_text)))),
            None => write(Destination::Stream(Box::new(io::stdout().lock()))),
        }
    }
}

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

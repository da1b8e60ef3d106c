//! `bbc dedup`.

use std::path::PathBuf;

use anyhow::Result;
use bbc::internal::AnyIndex;
use bbc::{DuplicateOptions, Index};
use bbc_io::internal::TableWriter;

use crate::ids::{self, Filters, check_one_pipe};
use crate::output::TableOutput;
use crate::terminal::{note, watch};
use crate::text::grouped;

/// The rows that are written at a time.
const BATCH_ROWS: usize = 1 << 16;

#[derive(clap::Args)]
pub(super) struct Dedup {
    /// The index file
    index: PathBuf,

    /// The score from which two rows are duplicates: the largest squared distance, or the smallest product or cosine
    #[arg(long, value_name = "BOUND", allow_negative_numbers = true)]
    within: f32,

    /// Ids in the order in which their rows are to stay; the others follow by id
    #[arg(long, value_name = "FILE")]
    order: Option<PathBuf>,

    /// The share of the true duplicates to find; 1 compares all pairs
    #[arg(long, value_name = "R", default_value_t = 0.95)]
    recall: f64,

    #[command(flatten)]
    output: TableOutput,

    #[command(flatten)]
    filters: Filters,
}

impl Dedup {
    pub(super) fn run(self, threads: Option<usize>) -> Result<()> {
        let index = AnyIndex::from(Index::open(&self.index)?);
        let id_files = || self.filters.paths().chain(self.order.as_deref());
        check_one_pipe(id_files())?;
        let order = self.order.as_ref().map(|path| self.filters.column.rows(&index, path)).transpose()?;
        let (allow, deny) = self.filters.read(&index, Vec::new())?;
        let options = DuplicateOptions::within(self.within).order(&order.unwrap_or_default());
        let options =
            deny.iter().fold(allow.iter().fold(options, DuplicateOptions::allow), DuplicateOptions::deny);
        let options = options.recall(self.recall).threads(threads);

        let count = self.output.write(id_files().chain([&*self.index]), |destination| {
            let mut writer = TableWriter::for_duplicates(destination, index.has_text_ids())?;
            let found = watch(|progress| index.rows()?.duplicates(&options.progress(progress)))?;
            let [ids, originals] = [found.ids(), found.originals()].map(|ids| ids.chunks(BATCH_ROWS));
            for ((ids, originals), scores) in ids.zip(originals).zip(found.scores().chunks(BATCH_ROWS)) {
                writer.write_duplicates(ids::own(&index, ids), ids::own(&index, originals), scores)?;
            }
            Ok((writer, found.ids().len()))
        })?;
        note(format_args!(
            "Found {} duplicate(s) in an index of {}",
            grouped(count),
            crate::text::rows(index.len())
        ));
        Ok(())
    }
}

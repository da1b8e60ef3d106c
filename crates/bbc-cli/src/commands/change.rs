//! The commands that change an index file: `calibrate`, `add`, `remove` and `compact`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use bbc::internal::{AnyIndex, check_distinct, saving_under};
use bbc::{AddOptions, FileSource, Index, OpenOptions, Progress, VectorSource, Vectors, WorkOptions};
use indicatif::DecimalBytes;

use crate::ids::IdColumn;
use crate::input::{QueryFile, RowFiles};
use crate::lock::{self, Lock};
use crate::terminal::{note, watch};
use crate::text::{entries, grouped};
use crate::{interrupt, output};

/// `add` holds about so many values of its input at a time.
const ADDED_VALUES: usize = 1 << 24;

/// An index that no other command changes between its opening and its saving.
struct Edit<'a> {
    index: AnyIndex,
    path: &'a Path,
    threads: Option<usize>,
    lock: Arc<Lock>,
}

impl<'a> Edit<'a> {
    fn open(path: &'a Path, threads: Option<usize>) -> Result<Self> {
        let lock = lock::acquire(path)?;
        let index = AnyIndex::open(path, &OpenOptions::new())?;
        output::check(path, [])?;
        Ok(Self { index, path, threads, lock })
    }

    fn apply<T>(
        &mut self,
        change: impl FnOnce(&mut AnyIndex, &WorkOptions) -> bbc::Result<T>,
    ) -> bbc::Result<T> {
        let options = |progress: &Progress| {
            saving_under(&self.lock, WorkOptions::new().threads(self.threads).progress(progress))
        };
        watch(|progress| change(&mut self.index, &options(progress)))
    }

    fn save(mut self) -> Result<AnyIndex> {
        let path = self.path;
        interrupt::defer(|| self.apply(|index, options| index.save_with(path, options)))?;
        Ok(self.index)
    }
}

#[derive(clap::Args)]
pub(super) struct Calibrate {
    /// The index file
    index: PathBuf,

    #[command(flatten)]
    queries: QueryFile,
}

impl Calibrate {
    pub(super) fn run(self, threads: Option<usize>) -> Result<()> {
        // A pipe or a long file is read before the lock is taken.
        let source = self.queries.open(&Index::open(&self.index)?.into())?;
        let mut edit = Edit::open(&self.index, threads)?;
        let queries = source.load(&edit.index, None)?.values;
        let queries = Vectors::new(&queries, edit.index.dim())?;
        edit.apply(|index, options| index.rows_mut()?.calibrate(queries, options))?;
        edit.save()?;
        note(format_args!("Calibrated {}", self.index.display()));
        Ok(())
    }
}

#[derive(clap::Args)]
pub(super) struct Add {
    /// The index file
    index: PathBuf,

    #[command(flatten)]
    rows: RowFiles,

    /// Replace a row that has the same id, which is otherwise an error
    #[arg(long)]
    replace: bool,
}

impl Add {
    pub(super) fn run(self, threads: Option<usize>) -> Result<()> {
        // A pipe or a long file is read before the lock is taken.
        let seen = AnyIndex::open(&self.index, &OpenOptions::new())?;
        let source = self.rows.open(&self.index, seen.has_text_ids(), seen.documents().is_some())?;
        let mut edit = Edit::open(&self.index, threads)?;
        let before = edit.index.len();
        let added = watch(|progress| {
            let options = AddOptions::new().replace(self.replace).threads(threads).progress(progress);
            match &mut edit.index {
                AnyIndex::Rows(index) => add_all(index, &source, &options),
                AnyIndex::Documents(index) => index.add(&source.documents(), &options),
            }
        });
        let ids = added.map_err(|error| self.rows.blame(&source, error))?;
        let after = edit.save()?.len();

        let detail = match (ids.first(), ids.last()) {
            (Some(first), Some(last)) if !self.rows.has_ids() => format!(" as ids {first} to {last}"),
            _ if self.replace => format!(", replacing {}", grouped(before + ids.len() - after)),
            _ => String::new(),
        };
        note(format_args!(
            "Added {}{detail}; {} has {}",
            entries(&seen, ids.len()),
            self.index.display(),
            entries(&seen, after)
        ));
        Ok(())
    }
}

/// Adds all rows, a part at a time. Returns their ids in rising order.
fn add_all(index: &mut Index, source: &FileSource, options: &AddOptions) -> bbc::Result<Vec<i64>> {
    let (mut part, mut added) = (Part::default(), Vec::new());
    let mut add = |part: Part| {
        let texts: Vec<_> = part.texts.iter().map(String::as_str).collect();
        let rows = match Vectors::new(&part.values, source.dim())? {
            rows if !part.ids.is_empty() => rows.with_ids(&part.ids)?,
            rows if !texts.is_empty() => rows.with_text_ids(&texts)?,
            rows => rows,
        };
        added.extend(
            index.add(rows, options).map_err(|error| source.restate_from(added.len() as u64, error))?,
        );
        Ok(())
    };
    source.for_each_chunk(&mut |chunk| {
        part.values.extend_from_slice(chunk.values());
        part.ids.extend_from_slice(chunk.ids().unwrap_or_default());
        part.texts.extend(chunk.text_ids().unwrap_or_default().iter().map(|&text| text.to_owned()));
        if part.values.len() < ADDED_VALUES { Ok(()) } else { add(std::mem::take(&mut part)) }
    })?;
    add(part)?;
    // With `--replace`, a later part would quietly replace the rows of an earlier one.
    check_distinct(&mut added).map_err(|error| match error {
        bbc::Error::DuplicateId { id, .. } if let Some(text) = index.text_id(id) => {
            bbc::Error::InvalidArgument(format!("id {text:?} is used more than once; ids must be distinct"))
        }
        other => other,
    })?;
    Ok(added)
}

#[derive(Default)]
struct Part {
    values: Vec<f32>,
    ids: Vec<i64>,
    texts: Vec<String>,
}

#[derive(clap::Args)]
pub(super) struct Remove {
    /// The index file
    index: PathBuf,

    /// A file of ids, such as a result of `bbc search`, or - for standard input; unknown ids are ignored
    ids: PathBuf,

    #[command(flatten)]
    column: IdColumn,
}

impl Remove {
    pub(super) fn run(self, threads: Option<usize>) -> Result<()> {
        let mut edit = Edit::open(&self.index, threads)?;
        let ids = self.column.rows(&edit.index, &self.ids)?;
        let removed = edit.apply(|index, options| index.remove(&ids, options))?;
        let index = if removed == 0 { edit.index } else { edit.save()? };
        note(format_args!(
            "Removed {}; {} has {}",
            entries(&index, removed),
            self.index.display(),
            entries(&index, index.len())
        ));
        Ok(())
    }
}

#[derive(clap::Args)]
pub(super) struct Compact {
    /// The index file
    index: PathBuf,
}

impl Compact {
    pub(super) fn run(self, threads: Option<usize>) -> Result<()> {
        let mut edit = Edit::open(&self.index, threads)?;
        let size = || std::fs::metadata(&self.index).map(|file| DecimalBytes(file.len()));
        let before = size()?;
        edit.apply(AnyIndex::compact)?;
        edit.save()?;
        let after = size()?;
        note(format_args!("Compacted {} from {before} to {after}", self.index.display()));
        Ok(())
    }
}

//! Files of ids, read as the kind that an index has.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use bbc::internal::{SelectedIds, selection};
use bbc::{Index, Selection};
use bbc_io::internal::{IdList, IdOptions, Ids};

use crate::terminal::note;

#[derive(clap::Args)]
pub(crate) struct IdColumn {
    /// The column that holds the ids, in a table of several
    #[arg(long, value_name = "NAME")]
    pub(crate) id_column: Option<String>,
}

impl IdColumn {
    fn read(&self, index: &Index, path: &Path, by_query: bool) -> Result<IdList> {
        let options = IdOptions { text: index.has_text_ids(), column: self.id_column.as_deref(), by_query };
        let list = IdList::read(path, options)?;
        list.notes.iter().for_each(note);
        Ok(list)
    }

    /// The numbers of the rows that a file names.
    pub(crate) fn rows(&self, index: &Index, path: &Path) -> Result<Vec<i64>> {
        Ok(numbers(index, self.read(index, path, false)?.ids)?.into_iter().flatten().collect())
    }

    /// The same for each of so many `queries`.
    pub(crate) fn rows_by_query(&self, index: &Index, path: &Path, queries: u64) -> Result<Vec<Vec<i64>>> {
        let (list, mut rows) = (self.read(index, path, true)?, Vec::new());
        rows.try_reserve_exact(queries as usize)?;
        rows.resize(queries as usize, Vec::new());
        for (query, number) in list.queries.into_iter().zip(numbers(index, list.ids)?) {
            ensure!(
                (query as u64) < queries,
                "{}: it names query {query}, but there are {queries}, from 0",
                path.display()
            );
            rows[query as usize].extend(number);
        }
        Ok(rows)
    }
}

#[derive(clap::Args)]
pub(crate) struct Filters {
    /// Return only rows whose ids are in this file
    #[arg(long, value_name = "FILE")]
    allow: Option<PathBuf>,

    /// Return no row whose id is in this file
    #[arg(long, value_name = "FILE")]
    deny: Option<PathBuf>,

    #[command(flatten)]
    pub(crate) column: IdColumn,
}

impl Filters {
    pub(crate) fn paths(&self) -> impl Iterator<Item = &Path> {
        self.allow.iter().chain(&self.deny).map(PathBuf::as_path)
    }

    /// The rows to allow, and those to deny.
    pub(crate) fn read(&self, index: &Index) -> Result<(Option<Selection>, Option<Selection>)> {
        let read =
            |path: &PathBuf| self.column.rows(index, path).map(|rows| selection(SelectedIds::Numbers(rows)));
        Ok((self.allow.as_ref().map(read).transpose()?, self.deny.as_ref().map(read).transpose()?))
    }
}

/// The number that each id has in the index. A text that it lacks has none.
pub(crate) fn numbers(index: &Index, ids: Ids) -> bbc::Result<Vec<Option<i64>>> {
    match ids {
        Ids::Integers(ids) => Ok(ids.into_iter().map(Some).collect()),
        Ids::Texts(ids) => ids.iter().map(|id| index.id_of(id)).collect(),
    }
}

pub(crate) fn texts<'a>(index: &'a Index, numbers: &[i64]) -> Vec<&'a str> {
    numbers.iter().map(|&number| index.text_id(number).unwrap_or_default()).collect()
}

//! Files of ids, read as the kind that an index has.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bbc::Selection;
use bbc::internal::{AnyIndex, SelectedIds, selection};
use bbc_io::internal::{IdList, IdOptions, Ids};

use crate::terminal::note;

#[derive(clap::Args)]
pub(crate) struct IdColumn {
    /// The column that holds the ids, in a table of several
    #[arg(long, value_name = "NAME")]
    pub(crate) id_column: Option<String>,
}

impl IdColumn {
    fn read(&self, index: &AnyIndex, path: &Path, by_query: bool) -> Result<IdList> {
        let options = IdOptions { text: index.has_text_ids(), column: self.id_column.as_deref(), by_query };
        let list = IdList::read(path, options)?;
        list.notes.iter().for_each(note);
        Ok(list)
    }

    /// The numbers of the rows that a file names.
    pub(crate) fn rows(&self, index: &AnyIndex, path: &Path) -> Result<Vec<i64>> {
        Ok(numbers(index, self.read(index, path, false)?.ids)?.into_iter().flatten().collect())
    }

    /// Those numbers and their vectors. The index must have them all.
    pub(crate) fn rows_with_vectors(&self, index: &AnyIndex, path: &Path) -> Result<(Vec<i64>, Vec<f32>)> {
        let name = || path.display().to_string();
        let number = |id: &String| index.id_of(id)?.with_context(|| format!("id {id:?} is not in the index"));
        let numbers = match self.read(index, path, false)?.ids {
            Ids::Integers(ids) => ids,
            Ids::Texts(ids) => ids.iter().map(number).collect::<Result<_>>().with_context(name)?,
        };
        index.rows()?.get(&numbers).with_context(name).map(|vectors| (numbers, vectors))
    }

    /// The numbers of the rows that a file names for each of so many `queries`.
    pub(crate) fn rows_by_query(&self, index: &AnyIndex, path: &Path, queries: u64) -> Result<Vec<Vec<i64>>> {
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

    /// The rows to allow, and those to deny, among which are the rows that are `also_denied`.
    pub(crate) fn read(
        &self,
        index: &AnyIndex,
        also_denied: Vec<i64>,
    ) -> Result<(Option<Selection>, Option<Selection>)> {
        let read =
            |path: &Option<PathBuf>| path.as_ref().map(|path| self.column.rows(index, path)).transpose();
        let denied = [read(&self.deny)?.unwrap_or_default(), also_denied].concat();
        let select = |rows| selection(SelectedIds::Numbers(rows));
        Ok((read(&self.allow)?.map(select), Some(denied).filter(|rows| !rows.is_empty()).map(select)))
    }
}

/// Refuses files that would read standard input again, and find it empty.
pub(crate) fn check_one_pipe<'a>(paths: impl Iterator<Item = &'a Path>) -> Result<()> {
    let readers = paths.filter(|path| ["-", "/dev/stdin", "/dev/fd/0"].map(Path::new).contains(path)).count();
    ensure!(readers < 2, "only one file can come from standard input");
    Ok(())
}

/// The ids that the user knows these rows by.
pub(crate) fn own(index: &AnyIndex, numbers: &[i64]) -> Ids {
    match index.has_text_ids() {
        true => Ids::Texts(texts(index, numbers).into_iter().map(str::to_owned).collect()),
        false => Ids::Integers(numbers.to_vec()),
    }
}

/// The number that each id has in the index. A text that it lacks has none.
pub(crate) fn numbers(index: &AnyIndex, ids: Ids) -> bbc::Result<Vec<Option<i64>>> {
    match ids {
        Ids::Integers(ids) => Ok(ids.into_iter().map(Some).collect()),
        Ids::Texts(ids) => ids.iter().map(|id| index.id_of(id)).collect(),
    }
}

pub(crate) fn texts<'a>(index: &'a AnyIndex, numbers: &[i64]) -> Vec<&'a str> {
    numbers.iter().map(|&number| index.text_id(number).unwrap_or_default()).collect()
}

//! The results of a search, query by query.

use std::fmt;
use std::io::Write;
use std::path::Path;
use std::sync::Arc;

use arrow_array::{ArrayRef, Float32Array, Int64Array, LargeStringArray};
use arrow_schema::SchemaRef;

use super::{Shape, TableWriter, schema_of};
use crate::Result;

/// What a result holds for each neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ResultColumns {
    /// Only its id.
    Ids,
    /// Its id and its score. `.npy` and `.ivecs` keep only the id.
    IdsAndScores,
    /// Only its text id.
    TextIds,
    /// Its text id and its score. `.npy` keeps only the id.
    TextIdsAndScores,
}

impl ResultColumns {
    fn schema(self) -> SchemaRef {
        let count = if matches!(self, Self::Ids | Self::TextIds) { 3 } else { 4 };
        schema_of(
            &["query", "rank", "id", "score"][..count],
            matches!(self, Self::TextIds | Self::TextIdsAndScores),
        )
    }
}

/// Writes search results, one query at a time.
///
/// A file appears under its name only when [`finish`](Self::finish) succeeds. Dropping the writer before that
/// leaves nothing behind, and an older file of that name untouched.
pub struct ResultWriter<'a> {
    table: TableWriter<'a>,
    queries: i64,
}

impl<'a> ResultWriter<'a> {
    /// Starts a file in the format that its extension names.
    ///
    /// | Extension | Contents |
    /// | --- | --- |
    /// | `.npy`, `.ivecs` | The ids, a row for each query |
    /// | `.npz` | The matrices `ids` and `scores` |
    /// | `.parquet`, `.arrow`, `.csv`, `.tsv` | The columns `query`, `rank`, `id` and `score`, counted from 0 |
    ///
    /// In CSV and TSV, a text id that a spreadsheet would run gets a leading apostrophe, which this crate's readers undo.
    pub fn create(path: impl AsRef<Path>, columns: ResultColumns) -> Result<Self> {
        TableWriter::create(path.as_ref(), false, columns.schema(), Some(Shape::Matrix)).map(Self::of)
    }

    /// [`create`](Self::create), without those apostrophes.
    pub fn create_raw(path: impl AsRef<Path>, columns: ResultColumns) -> Result<Self> {
        TableWriter::create(path.as_ref(), true, columns.schema(), Some(Shape::Matrix)).map(Self::of)
    }

    /// Starts TSV on any stream, such as standard output. The stream needs no buffer of its own.
    pub fn tsv(stream: impl Write + 'a, columns: ResultColumns) -> Self {
        Self::of(TableWriter::tsv(stream, columns.schema()))
    }

    fn of(table: TableWriter<'a>) -> Self {
        Self { table, queries: 0 }
    }

    /// Appends the next query's neighbours, with `scores` exactly if the columns include them.
    ///
    /// `.npy` and `.npz` need the same number of neighbours for every query, and `.ivecs` needs ids that fit
    /// 32 bits. After an error, every later call fails too.
    pub fn write_query(&mut self, ids: &[i64], scores: Option<&[f32]>) -> Result<()> {
        self.write(Arc::new(Int64Array::from(ids.to_vec())), scores)
    }

    /// [`write_query`](Self::write_query) for text ids.
    pub fn write_text_query(&mut self, ids: &[&str], scores: Option<&[f32]>) -> Result<()> {
        self.write(Arc::new(LargeStringArray::from_iter_values(ids)), scores)
    }

    fn write(&mut self, ids: ArrayRef, scores: Option<&[f32]>) -> Result<()> {
        let (queries, ranks) = (
            Int64Array::from_value(self.queries, ids.len()),
            Int64Array::from_iter_values(0..ids.len() as i64),
        );
        let mut columns = vec![Arc::new(queries) as ArrayRef, Arc::new(ranks), ids];
        columns.extend(scores.map(|scores| Arc::new(Float32Array::from(scores.to_vec())) as ArrayRef));
        self.queries += 1;
        self.table.write(columns)
    }

    /// The ids so far that were given an apostrophe.
    pub fn guarded_cells(&self) -> u64 {
        self.table.guarded_cells()
    }

    /// Completes the output, and gives a file its name.
    pub fn finish(self) -> Result<()> {
        self.table.finish()
    }
}

impl fmt::Debug for ResultWriter<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = self.table.file.as_ref().map(|(path, _)| path);
        out.debug_struct("ResultWriter")
            .field("path", &path)
            .field("queries", &self.queries)
            .finish_non_exhaustive()
    }
}

//! Parquet or Arrow files whose rows are to be copied with all their columns.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow_array::{ArrayRef, Float32Array, Int64Array, RecordBatch, UInt64Array};
use arrow_schema::{DataType, Field, Schema, SchemaRef};

use crate::arrow::{Batches, looked_up, unreadable};
use crate::choose::{Choice, choose};
use crate::ids::{IdList, IdOptions, Ids};
use crate::listing::list_files;
use crate::source::Source;
use crate::table::{Holds, Table};
use crate::write::{Destination, TableWriter};
use crate::{Error, ReadOptions, Result, format};

/// Files with the same columns, in the order in which a build reads them.
pub struct Corpus {
    paths: Vec<PathBuf>,
    files: Vec<Batches>,
    first: Table,
    /// The files' columns, a score and a seed.
    subset: SchemaRef,
}

/// Columns that make vectors, and the length of those.
#[derive(Clone, Debug)]
pub struct VectorColumn(Choice, usize);

/// Consecutive rows of one file.
pub struct Batch<'a> {
    path: &'a Path,
    file_row: u64,
    rows: RecordBatch,
}

impl Corpus {
    /// Opens files and folders, and reads their footers.
    pub fn open(paths: &[PathBuf]) -> Result<Self> {
        let paths = list_files(paths)?.0;
        let open = |path: &PathBuf| format::open_batches(path).map_err(|error| error.in_file(path));
        let files = paths.iter().map(open).collect::<Result<Vec<_>>>()?;
        let first = files.iter().position(|file| file.rows > 0).unwrap_or(0);
        let columns = |file: &Batches| -> Vec<_> {
            file.schema
                .fields()
                .iter()
                .map(|field| (field.name().clone(), field.data_type().clone()))
                .collect()
        };
        if let Some(odd) =
            files.iter().position(|file| file.rows > 0 && columns(file) != columns(&files[first]))
        {
            let cause =
                format!("its columns differ in name or type from those of {}", paths[first].display());
            return Err(Error::usage(cause).in_file(&paths[odd]));
        }
        let mut fields: Vec<_> = files[first].schema.fields().iter().map(|field| plain(field)).collect();
        for (name, data_type) in [("score", DataType::Float32), ("seed", DataType::Int64)] {
            let mut name = name.to_owned();
            while fields.iter().any(|field| *field.name() == name) {
                name.insert_str(0, "mined_");
            }
            fields.push(Field::new(name, data_type, false));
        }
        Ok(Self { first: files[first].clone().table(), paths, files, subset: Arc::new(Schema::new(fields)) })
    }

    /// The files.
    pub fn paths(&self) -> &[PathBuf] {
        &self.paths
    }

    /// The rows of all files.
    pub fn rows(&self) -> u64 {
        self.files.iter().fold(0, |rows, file| rows.saturating_add(file.rows))
    }

    /// The columns that could hold ids of this kind.
    pub fn id_columns(&self, text: bool) -> Vec<&str> {
        let fits = |holds: Holds| if text { holds == Holds::Text } else { holds.is_number() };
        self.first
            .columns
            .iter()
            .filter(|column| fits(column.holds))
            .map(|column| column.name.as_str())
            .collect()
    }

    /// Every way to read vectors: the one that a build takes unasked, and each column of floats in lists.
    pub fn vector_columns(&self) -> Vec<VectorColumn> {
        let Some(file) = self.files.iter().find(|file| file.rows > 0) else { return Vec::new() };
        let lists = self.first.positions(|column| matches!(column.holds, Holds::FloatList | Holds::Tensor));
        let mut choices: Vec<_> = choose(&self.first, &ReadOptions::new()).into_iter().collect();
        choices.retain(|choice| !lists.contains(&choice.vector[0]));
        choices.extend(lists.into_iter().map(|index| Choice { vector: vec![index], ..Choice::default() }));
        let with_dim = |choice: Choice| {
            Some(VectorColumn(choice.clone(), Source::new(file.clone().table(), choice, false).ok()?.dim?))
        };
        choices.into_iter().filter_map(with_dim).collect()
    }

    /// Passes the rows to `visit` in order, until that returns false.
    pub fn for_each_batch<E: From<Error>>(
        &self,
        mut visit: impl FnMut(&Batch<'_>) -> Result<bool, E>,
    ) -> Result<(), E> {
        for (path, file) in self.paths.iter().zip(&self.files) {
            let mut file_row = 0;
            for rows in file.all().map_err(|error| error.in_file(path))? {
                let batch = Batch { path, file_row, rows: rows.map_err(|error| error.in_file(path))? };
                if batch.rows() > 0 && !visit(&batch)? {
                    return Ok(());
                }
                file_row += batch.rows() as u64;
            }
        }
        Ok(())
    }

    /// Starts a file for rows of this corpus.
    pub fn writer<'a>(&self, destination: Destination<'a>) -> Result<TableWriter<'a>> {
        TableWriter::new(destination, self.subset.clone(), None)
    }
}

/// Each batch may have a dictionary of its own, and an Arrow file only one, so a subset holds the values.
fn plain(field: &Field) -> Field {
    let data_type =
        if let DataType::Dictionary(_, values) = field.data_type() { values } else { field.data_type() };
    Field::new(field.name(), data_type.clone(), true).with_metadata(field.metadata().clone())
}

impl VectorColumn {
    /// The length of the vectors.
    pub fn dim(&self) -> usize {
        self.1
    }

    /// Whether each coordinate has a column. Such columns may as well be other numbers.
    pub fn is_wide(&self) -> bool {
        self.0.is_wide
    }
}

impl Batch<'_> {
    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.rows.num_rows()
    }

    /// The file, and the number there of one of the rows.
    pub fn locate(&self, row: usize) -> (&Path, u64) {
        (self.path, self.file_row + row as u64)
    }

    fn read<T>(&self, read: impl FnOnce(Table) -> Result<T>) -> Result<T> {
        let table = Batches::held(self.rows.schema(), vec![self.rows.clone()]).table();
        read(table).map_err(|error| error.after_rows(self.file_row).in_file(self.path))
    }

    /// The id of each row.
    pub fn ids(&self, column: &str, text: bool) -> Result<Ids> {
        self.read(|table| {
            let ids = IdList::of_columns(
                &table,
                &[table.by_name(column)?],
                None,
                IdOptions { text, ..IdOptions::default() },
            )?
            .ids;
            if ids.len() == self.rows() {
                Ok(ids)
            } else {
                Err(Error::format("does not have one id for each row").in_column(column))
            }
        })
    }

    /// The vectors, one after another.
    pub fn vectors(&self, VectorColumn(choice, dim): &VectorColumn) -> Result<Vec<f32>> {
        self.read(|table| {
            let source = Source { table, choice: choice.clone(), rows: self.rows() as u64, dim: Some(*dim) };
            let mut values = Vec::new();
            values.try_reserve_exact(self.rows().saturating_mul(*dim))?;
            values.resize(self.rows() * dim, 0.0);
            source.fill(source.reader()?.as_mut(), &mut values, &mut Ids::new(false)).map(|()| values)
        })
    }

    /// Writes some rows, each given by its number here, its score and its seed.
    pub fn copy(&self, rows: &[(usize, f32, usize)], writer: &mut TableWriter<'_>) -> Result<()> {
        let numbers = UInt64Array::from_iter_values(rows.iter().map(|row| row.0 as u64));
        let taken = arrow_select::take::take_arrays(self.rows.columns(), &numbers, None);
        let columns = taken.map_err(unreadable).and_then(|taken| taken.iter().map(looked_up).collect());
        let mut columns: Vec<_> = columns.map_err(|error| error.in_file(self.path))?;
        columns.push(Arc::new(Float32Array::from_iter_values(rows.iter().map(|row| row.1))) as ArrayRef);
        columns.push(Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| row.2 as i64))));
        writer.write(columns)
    }
}

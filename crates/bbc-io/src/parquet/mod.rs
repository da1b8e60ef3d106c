//! Parquet, through the column reader alone: Arrow would add much to the build and nothing to the speed.

mod column;
mod spark;

use std::fmt::Display;
use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use parquet::basic::Type;
use parquet::file::reader::{FileReader, SerializedFileReader};

use self::column::{LeafReader, ParquetFile};
use self::spark::{SparkLeaves, SparkReader};
use crate::columns::{self, Column, Holds, VectorColumns};
use crate::guard::guarded;
use crate::source::{RowReader, Source, checked_dim};
use crate::{Error, ReadOptions, Result};

const FORMAT: &str = "Parquet";

/// Values decoded at a time. They and their levels then stay in the second-level cache.
const BATCH_VALUES: usize = 1 << 15;

fn unreadable(cause: impl Display) -> Error {
    Error::damaged(FORMAT, cause.to_string().trim_start_matches("Parquet error: "))
}

/// Opens a file, checks its footer against its size, and counts its rows.
fn open_file(path: &Path) -> Result<(ParquetFile, u64)> {
    let file = File::open(path)?;
    let file_size = file.metadata()?.len();
    let reader = SerializedFileReader::new(file).map_err(unreadable)?;
    let mut rows = 0_i64;
    for group in reader.metadata().row_groups() {
        let fits = group.columns().iter().all(|chunk| {
            let (start, length) = chunk.byte_range();
            start.saturating_add(length) <= file_size && (0..=chunk.num_values()).contains(&group.num_rows())
        });
        if !fits {
            return Err(unreadable("the footer claims more than the file holds"));
        }
        rows = rows.saturating_add(group.num_rows());
    }
    if rows != reader.metadata().file_metadata().num_rows() {
        return Err(unreadable("the footer's row counts disagree"));
    }
    Ok((Arc::new(reader), rows as u64))
}

/// The columns as a user thinks of them, and the first leaf of each.
fn describe(file: &ParquetFile) -> (Vec<Column>, Vec<usize>) {
    let schema = file.metadata().file_metadata().schema_descr();
    let (mut columns, mut leaves) = (Vec::new(), Vec::new());
    let mut index = 0;
    while let Some(leaf) = schema.columns().get(index) {
        leaves.push(index);
        let parts = leaf.path().parts();
        if SparkLeaves::starting_at(schema, index).is_some() {
            columns.push(Column { name: parts[0].clone(), holds: Holds::FloatList });
            index += 4;
            continue;
        }
        let is_float = column::element(leaf).map(|element| element.scalar.is_float());
        let holds = match (leaf.max_rep_level(), is_float) {
            (0, Some(true)) => Holds::Float,
            (0, Some(false)) => Holds::Integer,
            (1, Some(true)) => Holds::FloatList,
            (1, Some(false)) => Holds::IntegerList,
            _ if matches!(leaf.physical_type(), Type::BYTE_ARRAY | Type::FIXED_LEN_BYTE_ARRAY) => Holds::Text,
            _ => Holds::Other,
        };
        // The name leaves out the levels that only wrap a list, whatever the writer called them.
        let mut node = schema.get_column_root(index);
        let mut depth = 1;
        while depth < parts.len()
            && node.get_basic_info().converted_type() != parquet::basic::ConvertedType::LIST
        {
            node = node
                .get_fields()
                .iter()
                .find(|field| field.name() == parts[depth])
                .map_or(node, |field| field);
            depth += 1;
        }
        let has_siblings = node.is_group() && leaf_count(node) > 1;
        columns
            .push(Column { name: parts[..if has_siblings { parts.len() } else { depth }].join("."), holds });
        index += 1;
    }
    (columns, leaves)
}

fn leaf_count(node: &parquet::schema::types::Type) -> usize {
    if node.is_group() { node.get_fields().iter().map(|field| leaf_count(field)).sum() } else { 1 }
}

#[derive(Clone)]
enum Layout {
    List(usize),
    Spark(SparkLeaves),
    Wide(Vec<usize>),
}

pub(crate) fn open(path: &Path, options: &ReadOptions) -> Result<Source> {
    guarded(FORMAT, || {
        let (file, rows) = open_file(path)?;
        if rows == 0 {
            return Ok(Source::empty());
        }
        let (columns, leaves) = describe(&file);
        let id = columns::id_column(&columns, options)?;
        let (vector, note) = columns::vector_columns(&columns, id, options)?;
        let (notes, coordinates) = (Vec::from_iter(note), vector.coordinate_names(&columns));
        let layout = match vector {
            VectorColumns::List(index) => {
                let schema = file.metadata().file_metadata().schema_descr();
                SparkLeaves::starting_at(schema, leaves[index])
                    .map_or(Layout::List(leaves[index]), Layout::Spark)
            }
            VectorColumns::Wide(taken) => {
                // One column of numbers beside others is a score or a year far more often than a vector.
                if taken.len() == 1 && columns.len() > 1 && options.column.is_none() {
                    return Err(columns::no_vectors(&columns));
                }
                Layout::Wide(taken.iter().map(|&index| leaves[index]).collect())
            }
        };
        let dim = match &layout {
            Layout::List(leaf) => list_dim(&file, *leaf, rows)?,
            Layout::Spark(leaves) => checked_dim(SparkReader::new(&file, *leaves)?.first_dim()?)?,
            Layout::Wide(leaves) => leaves.len(),
        };
        let (path, id) = (path.to_owned(), id.map(|index| leaves[index]));
        let open = move || guarded(FORMAT, || ParquetReader::boxed(&open_file(&path)?.0, &layout, id, dim));
        Ok(Source { notes, coordinates, ..Source::new(rows, dim as u64, Box::new(open))? })
    })
}

/// The length of the first list. If the footer shows that others differ, this finds the first that does.
fn list_dim(file: &ParquetFile, leaf: usize, rows: u64) -> Result<usize> {
    let mut reader = LeafReader::new(file, leaf)?;
    reader.read(1)?;
    let length = reader.lengths()[0].ok_or_else(|| reader.null("is null", 0))?;
    let dim = checked_dim(length as u64).map_err(|error| error.at_row(0))?;
    let mut groups = file.metadata().row_groups().iter();
    if groups.all(|group| group.num_rows().checked_mul(dim as i64) == Some(group.column(leaf).num_values())) {
        return Ok(dim);
    }
    let step = BATCH_VALUES.div_ceil(dim);
    let mut values = vec![0.0; step * dim];
    for row in (1..rows).step_by(step) {
        let count = (rows - row).min(step as u64) as usize;
        reader.read_values(dim, &mut values[..count * dim]).map_err(|error| error.after_rows(row))?;
    }
    Ok(dim)
}

enum VectorReader {
    List(Box<LeafReader>),
    Spark(Box<SparkReader>),
    Wide(Vec<LeafReader>),
}

struct ParquetReader {
    vectors: VectorReader,
    ids: Option<LeafReader>,
    dim: usize,
}

impl ParquetReader {
    fn boxed(
        file: &ParquetFile,
        layout: &Layout,
        id: Option<usize>,
        dim: usize,
    ) -> Result<Box<dyn RowReader>> {
        let open = |leaf| LeafReader::new(file, leaf);
        let vectors = match layout {
            Layout::List(leaf) => VectorReader::List(Box::new(open(*leaf)?)),
            Layout::Spark(leaves) => VectorReader::Spark(Box::new(SparkReader::new(file, *leaves)?)),
            Layout::Wide(leaves) => {
                VectorReader::Wide(leaves.iter().copied().map(open).collect::<Result<_>>()?)
            }
        };
        Ok(Box::new(Self { vectors, ids: id.map(open).transpose()?, dim }))
    }

    fn fill_vectors(&mut self, out: &mut [f32]) -> Result<()> {
        let dim = self.dim;
        match &mut self.vectors {
            VectorReader::List(reader) => in_batches(out, dim, |batch| reader.read_values(dim, batch)),
            VectorReader::Spark(reader) => in_batches(out, dim, |batch| reader.read_values(dim, batch)),
            VectorReader::Wide(readers) => {
                let mut column = vec![0.0; out.len() / dim];
                for (index, reader) in readers.iter_mut().enumerate() {
                    reader.read_values(1, &mut column)?;
                    out.chunks_exact_mut(dim).zip(&column).for_each(|(row, &value)| row[index] = value);
                }
                Ok(())
            }
        }
    }
}

fn in_batches(out: &mut [f32], dim: usize, mut read: impl FnMut(&mut [f32]) -> Result<()>) -> Result<()> {
    let step = BATCH_VALUES.div_ceil(dim);
    let mut batches = out.chunks_mut(step * dim).enumerate();
    batches
        .try_for_each(|(index, batch)| read(batch).map_err(|error| error.after_rows((index * step) as u64)))
}

impl RowReader for ParquetReader {
    fn fill(&mut self, values: &mut [f32], ids: &mut [i64]) -> Result<()> {
        guarded(FORMAT, || {
            self.fill_vectors(values)?;
            self.ids.as_mut().map_or(Ok(()), |reader| reader.read_ids(ids))
        })
    }
}

pub(crate) fn read_ids(path: &Path) -> Result<Vec<i64>> {
    guarded(FORMAT, || {
        let (file, rows) = open_file(path)?;
        let mut ids = Vec::new();
        if rows == 0 {
            return Ok(ids);
        }
        let (columns, leaves) = describe(&file);
        let mut reader = LeafReader::new(&file, leaves[columns::only_id_column(&columns)?])?;
        for row in (0..rows).step_by(BATCH_VALUES) {
            let mut read = || {
                reader.read((rows - row).min(BATCH_VALUES as u64) as usize)?;
                match reader.lengths().iter().position(Option::is_none) {
                    Some(null) => Err(reader.null("is null", null)),
                    None => reader.integers(),
                }
            };
            ids.extend(read().map_err(|error| error.after_rows(row))?);
        }
        Ok(ids)
    })
}

//! Tables of Arrow batches: Parquet, Arrow IPC, and tables in memory.

mod cells;
pub(crate) mod ipc;
pub(crate) mod parquet;

use std::fmt::Display;
use std::ops::Range;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::{DataType, Field, SchemaRef};

use self::cells::Cells;
pub(crate) use self::cells::{item_type, list_at, looked_up, scalar, text_at};
use crate::guard::guarded;
use crate::table::{Column, Form, Holds, Reader, Table, Visit};
use crate::{Error, Result};

const FORMAT: &str = "Arrow";

pub(crate) fn unreadable(cause: impl Display) -> Error {
    Error::damaged(FORMAT, cause)
}

/// The top-level columns to read, in order. A format that can may read only these leaves of them.
pub(crate) struct Projection {
    roots: Vec<usize>,
    leaves: Vec<usize>,
}

pub(crate) type Stream = Box<dyn Iterator<Item = Result<RecordBatch>> + Send>;
type StreamOpener = dyn Fn(&Projection) -> Result<Stream> + Send + Sync;

/// Batches that can be read any number of times.
#[derive(Clone)]
pub(crate) struct Batches {
    pub(crate) schema: SchemaRef,
    pub(crate) rows: u64,
    open: Arc<StreamOpener>,
}

/// Where a column, as a user thinks of it, lies in the schema.
#[derive(Clone)]
struct Place {
    name: String,
    root: usize,
    /// The field to take of each struct on the way.
    path: Vec<String>,
    leaves: Range<usize>,
    holds: Holds,
}

/// A Spark ML vector, in which each row is dense or sparse.
fn is_spark_vector(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Struct(fields) if fields.iter().map(|field| field.name()).eq(["type", "size", "indices", "values"]))
}

fn leaf_count(data_type: &DataType) -> usize {
    match (data_type, item_type(data_type)) {
        (DataType::Struct(fields), _) => fields.iter().map(|field| leaf_count(field.data_type())).sum(),
        (DataType::Map(entries, _), _) => leaf_count(entries.data_type()),
        (_, item) => item.map_or(1, leaf_count),
    }
}

/// Appends the columns within `field`, which lies inside so many `axes` of lists, and below the fields in `path`.
fn describe(field: &Field, root: usize, mut path: Vec<String>, mut axes: usize, places: &mut Vec<Place>) {
    path.push(field.name().clone());
    let mut data_type = field.data_type();
    while let Some(item) = item_type(data_type) {
        (data_type, axes) = (item, axes + 1);
    }
    let plain = if let DataType::Dictionary(_, values) = data_type { values } else { data_type };
    let holds = match plain {
        _ if is_spark_vector(plain) && axes == 0 => Holds::FloatList,
        DataType::Struct(fields) => {
            return fields.iter().for_each(|field| describe(field, root, path.clone(), axes, places));
        }
        DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View => Holds::Text,
        DataType::Decimal128(_, scale) => Holds::numbers(*scale != 0, axes),
        _ => scalar(plain).map_or(Holds::Other, |scalar| Holds::numbers(scalar.is_float(), axes)),
    };
    let first = places.last().map_or(0, |place| place.leaves.end);
    let leaves = first..first + leaf_count(data_type);
    places.push(Place { name: path.join("."), root, path: path.split_off(1), leaves, holds });
}

impl Batches {
    pub(crate) fn held(schema: SchemaRef, batches: Vec<RecordBatch>) -> Self {
        let rows = batches.iter().map(|batch| batch.num_rows() as u64).sum();
        let open = move |projection: &Projection| -> Result<Stream> {
            let roots = projection.roots.clone();
            Ok(Box::new(
                batches.clone().into_iter().map(move |batch| batch.project(&roots).map_err(unreadable)),
            ))
        };
        Self { schema, rows, open: Arc::new(open) }
    }

    pub(crate) fn all(&self) -> Result<Stream> {
        let fields = self.schema.fields();
        let leaves = fields.iter().map(|field| leaf_count(field.data_type())).sum();
        (self.open)(&Projection { roots: (0..fields.len()).collect(), leaves: (0..leaves).collect() })
    }

    pub(crate) fn table(self) -> Table {
        let mut places = Vec::new();
        for (root, field) in self.schema.fields().iter().enumerate() {
            describe(field, root, Vec::new(), 0, &mut places);
        }
        let column = |place: &Place| Column {
            name: place.name.clone(),
            holds: place.holds,
            rows: self.rows,
            width: None,
        };
        let columns = places.iter().map(column).collect();
        let open = move |columns: &[usize]| -> Result<Box<dyn Reader>> {
            let mut places: Vec<_> = columns.iter().map(|&index| places[index].clone()).collect();
            let mut roots: Vec<_> = places.iter().map(|place| place.root).collect();
            roots.sort_unstable();
            roots.dedup();
            places.iter_mut().for_each(|place| place.root = roots.partition_point(|&root| root < place.root));
            let leaves = places.iter().flat_map(|place| place.leaves.clone()).collect();
            let stream = (self.open)(&Projection { roots, leaves })?;
            Ok(Box::new(BatchReader { stream, places, columns: Vec::new(), unread: 0..0 }))
        };
        Table::new(Form::Named, columns, Box::new(open))
    }
}

/// Reports a panic or an error of another's reader as damage.
fn guarded_stream<E: Display>(
    format: &'static str,
    mut batches: impl Iterator<Item = Result<RecordBatch, E>> + Send + 'static,
) -> Stream {
    let next = move || {
        guarded(format, || batches.next().transpose().map_err(|error| Error::damaged(format, error)))
            .transpose()
    };
    Box::new(std::iter::from_fn(next))
}

struct BatchReader {
    stream: Stream,
    places: Vec<Place>,
    /// The current batch, and its rows that are still to come.
    columns: Vec<Cells>,
    unread: Range<usize>,
}

impl Reader for BatchReader {
    fn read(&mut self, rows: usize, visit: &mut Visit<'_>) -> Result<()> {
        guarded(FORMAT, || {
            for row in 0..rows {
                while self.unread.is_empty() {
                    self.columns.clear();
                    let batch = self
                        .stream
                        .next()
                        .ok_or_else(|| Error::format("holds fewer rows than it claims"))??;
                    let cells = |place: &Place| Cells::new(batch.column(place.root), place);
                    (self.columns, self.unread) =
                        (self.places.iter().map(cells).collect::<Result<_>>()?, 0..batch.num_rows());
                }
                for (column, (cells, place)) in self.columns.iter().zip(&self.places).enumerate() {
                    let visited =
                        cells.visit(self.unread.start, &place.name, &mut |cell| visit(column, row, cell));
                    visited.map_err(|error| error.at_row(row as u64))?;
                }
                self.unread.start += 1;
            }
            Ok(())
        })
    }
}

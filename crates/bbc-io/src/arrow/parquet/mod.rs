//! Parquet files as batches.

mod checked;
mod float_lists;

use std::path::Path;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::{ArrowError, Fields};
use parquet::arrow::arrow_reader::{ParquetRecordBatchReader, RowGroups};
use parquet::arrow::{ProjectionMask, parquet_to_arrow_field_levels, parquet_to_arrow_schema};
use parquet::errors::ParquetError;

use self::checked::{CheckedFile, FORMAT, unreadable};
use super::{Batches, Projection, Stream, guarded_stream};
use crate::Result;
use crate::guard::guarded;

/// Values decoded at a time. They and their levels then stay in the second-level cache.
const BATCH_VALUES: u64 = 1 << 15;
/// Each batch costs something for every column, which would tell on a table of hundreds.
const MIN_BATCH_ROWS: u64 = 64;

/// Without `saved_types`, columns come in the plainest Arrow type that holds them, and a batch may lack their names.
pub(crate) fn open(path: &Path, saved_types: bool) -> Result<Batches> {
    let (schema, rows) = guarded(FORMAT, || {
        let file = CheckedFile::open(path)?;
        let footer = file.metadata().file_metadata();
        let schema = parquet_to_arrow_schema(
            footer.schema_descr(),
            footer.key_value_metadata().filter(|_| saved_types),
        );
        Ok((Arc::new(schema.map_err(unreadable)?), file.num_rows() as u64))
    })?;
    let (path, fields) = (path.to_owned(), schema.fields().clone());
    let open = move |projection: &Projection| {
        guarded(FORMAT, || {
            stream(&CheckedFile::open(&path)?, &fields, saved_types, projection).map_err(unreadable)
        })
    };
    Ok(Batches { schema, rows, open: Arc::new(open) })
}

fn stream(
    file: &CheckedFile,
    fields: &Fields,
    saved_types: bool,
    projection: &Projection,
) -> Result<Stream, ParquetError> {
    let schema = file.metadata().file_metadata().schema_descr();
    // Lists of floats, each with its place in a batch, and the leaves of all other columns.
    let (mut lists, mut others) = (Vec::new(), Vec::new());
    for &leaf in &projection.leaves {
        let root = schema.get_column_root_idx(leaf);
        let read =
            float_lists::open(fields[root].data_type(), schema.column(leaf), file.column_chunks(leaf)?);
        match read.filter(|_| !saved_types) {
            Some(read) => lists.push((projection.roots.partition_point(|&other| other < root), read)),
            None => others.push(leaf),
        }
    }
    lists.sort_by_key(|&(place, _)| place);
    lists.dedup_by_key(|&mut (place, _)| place);
    let levels = parquet_to_arrow_field_levels(
        schema,
        ProjectionMask::leaves(schema, others),
        saved_types.then_some(fields),
    )?;
    let reader = ParquetRecordBatchReader::try_new_with_row_groups(
        &levels,
        file,
        batch_rows(file, &projection.leaves),
        None,
    )?;
    let complete = move |batch: Result<RecordBatch, ArrowError>| {
        if lists.is_empty() {
            return batch;
        }
        let (_, mut columns, rows) = batch?.into_parts();
        for (place, read) in &mut lists {
            columns.insert(*place, read(rows)?);
        }
        RecordBatch::try_from_iter(columns.into_iter().map(|column| ("", column)))
    };
    Ok(guarded_stream(FORMAT, reader.map(complete)))
}

fn batch_rows(file: &CheckedFile, leaves: &[usize]) -> usize {
    let chunks = file.row_groups().flat_map(|group| leaves.iter().map(|&leaf| group.column(leaf)));
    let values: f64 = chunks.map(|chunk| chunk.num_values().max(chunk.uncompressed_size() / 8) as f64).sum();
    let rows = (BATCH_VALUES as f64 * file.num_rows() as f64 / values.max(1.0)) as u64;
    rows.clamp(MIN_BATCH_ROWS, BATCH_VALUES) as usize
}

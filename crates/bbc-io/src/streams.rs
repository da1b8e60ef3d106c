//! Arrow streams that another library hands over, as vectors or as ids.

use std::io::{self, BufWriter};
use std::path::Path;

use arrow_array::{RecordBatch, RecordBatchReader};
use arrow_ipc::writer::StreamWriter;
use arrow_schema::ArrowError;

use crate::arrow::Batches;
use crate::ids::{IdList, IdOptions, Ids};
use crate::input::Copy;
use crate::table::{Holds, Subject};
use crate::{Error, ReadOptions, Result, VectorFiles, format};

/// What errors call a stream.
const NAME: &str = "the table";

fn named(error: Error) -> Error {
    error.in_file(NAME.as_ref())
}

/// Passes each batch to `take`, and then the rows so far to `watch`.
fn drain<E: From<Error>>(
    stream: impl RecordBatchReader,
    mut take: impl FnMut(RecordBatch) -> Result<()>,
    mut watch: impl FnMut(u64) -> Result<(), E>,
) -> Result<(), E> {
    let mut rows = 0;
    for batch in stream {
        let broken = |cause| io::Error::other(format!("its stream broke after {rows} rows: {cause}"));
        let batch = batch.map_err(|cause| named(broken(cause).into()))?;
        let count = batch.num_rows() as u64;
        take(batch).map_err(|error| named(error.after_rows(rows)))?;
        rows += count;
        watch(rows)?;
    }
    Ok(())
}

/// The vectors of a stream. Its batches are held, or if the options have a folder for pipes, copied into a file there.
pub fn vectors_of_stream<E: From<Error>>(
    stream: impl RecordBatchReader,
    options: &ReadOptions,
    watch: impl FnMut(u64) -> Result<(), E>,
) -> Result<VectorFiles, E> {
    let (schema, paths) = (stream.schema(), vec![NAME.into()]);
    let Some(folder) = &options.pipe_folder else {
        let mut held = Vec::new();
        drain(stream, |batch| Ok(held.try_reserve(1).map(|()| held.push(batch))?), watch)?;
        let batches = Batches::held(schema, held);
        return Ok(VectorFiles::of(paths, Vec::new(), options, |_| Ok(batches.clone().table()))?);
    };
    let (copy, unwritten) = (Copy::new(Some(folder))?, |error| unwritten(error, folder));
    let mut writer = StreamWriter::try_new(BufWriter::new(&copy.file), &schema).map_err(unwritten)?;
    drain(stream, |batch| writer.write(&batch).map_err(unwritten), watch)?;
    writer.finish().map_err(unwritten)?;
    drop(writer);
    let input = copy.into_input(NAME.as_ref())?;
    Ok(VectorFiles::of(paths, Vec::new(), options, |_| format::open(&input, Subject::Vectors(options)))?)
}

fn unwritten(error: ArrowError, folder: &Path) -> Error {
    match error {
        ArrowError::IoError(_, cause) => Error::from(cause).in_file(folder),
        other => named(Error::usage(other.to_string())),
    }
}

/// The ids in a stream's only column, or in its column `id`.
pub fn ids_of_stream<E: From<Error>>(
    stream: impl RecordBatchReader,
    watch: impl FnMut(u64) -> Result<(), E>,
) -> Result<Ids, E> {
    let schema = stream.schema();
    let blank = Batches::held(schema.clone(), Vec::new()).table();
    let column = if blank.columns.len() == 1 { 0 } else { blank.by_name("id").map_err(named)? };
    let options = IdOptions { text: blank.columns[column].holds == Holds::Text, ..IdOptions::default() };
    let mut all = Ids::new(options.text);
    let take = |batch| {
        let table = Batches::held(schema.clone(), vec![batch]).table();
        match (&mut all, IdList::of_columns(&table, &[column], None, options)?.ids) {
            (Ids::Integers(all), Ids::Integers(ids)) => {
                all.try_reserve(ids.len()).map(|()| all.extend(ids))?
            }
            (Ids::Texts(all), Ids::Texts(ids)) => all.try_reserve(ids.len()).map(|()| all.extend(ids))?,
            _ => unreachable!("both follow the options"),
        }
        Ok(())
    };
    drain(stream, take, watch).map(|()| all)
}

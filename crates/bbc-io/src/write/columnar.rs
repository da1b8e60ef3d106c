//! Parquet and Arrow files.

use std::fs::File;
use std::io::{self, BufWriter};

use arrow_array::RecordBatch;
use arrow_ipc::writer::FileWriter;
use arrow_schema::{ArrowError, SchemaRef};
use arrow_select::concat::concat_batches;
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::errors::ParquetError;
use parquet::file::properties::WriterProperties;

use super::Sink;
use crate::{Error, Result};

/// Small batches are joined until they have about this size.
const BATCH_BYTES: usize = 4 << 20;
const ROW_GROUP_BYTES: usize = 64 << 20;

enum Writer {
    Parquet(Box<ArrowWriter<File>>),
    Ipc(Box<FileWriter<BufWriter<File>>>),
}

struct Columnar {
    writer: Writer,
    pending: Vec<RecordBatch>,
    pending_bytes: usize,
}

fn parquet_error(error: ParquetError) -> Error {
    match error {
        ParquetError::External(cause) => {
            cause.downcast().map_or_else(io::Error::other, |cause| *cause).into()
        }
        other => Error::usage(other.to_string()),
    }
}

fn arrow_error(error: ArrowError) -> Error {
    match error {
        ArrowError::IoError(_, cause) => cause.into(),
        other => Error::usage(other.to_string()),
    }
}

pub(super) fn parquet(file: File, schema: &SchemaRef) -> Result<Box<dyn Sink>> {
    // Ids, scores and vectors hardly repeat, so a dictionary would only cost time.
    let properties =
        WriterProperties::builder().set_compression(Compression::SNAPPY).set_dictionary_enabled(false);
    let writer =
        ArrowWriter::try_new(file, schema.clone(), Some(properties.build())).map_err(parquet_error)?;
    Ok(Box::new(Columnar { writer: Writer::Parquet(writer.into()), pending: Vec::new(), pending_bytes: 0 }))
}

pub(super) fn ipc(file: File, schema: &SchemaRef) -> Result<Box<dyn Sink>> {
    let writer = FileWriter::try_new_buffered(file, schema).map_err(arrow_error)?;
    Ok(Box::new(Columnar { writer: Writer::Ipc(writer.into()), pending: Vec::new(), pending_bytes: 0 }))
}

impl Columnar {
    fn flush(&mut self) -> Result<()> {
        let Some(first) = self.pending.first() else { return Ok(()) };
        let batch = concat_batches(first.schema_ref(), &self.pending).map_err(arrow_error)?;
        (self.pending, self.pending_bytes) = (Vec::new(), 0);
        match &mut self.writer {
            Writer::Ipc(writer) => writer.write(&batch).map_err(arrow_error),
            Writer::Parquet(writer) => {
                writer.write(&batch).map_err(parquet_error)?;
                if writer.in_progress_size() < ROW_GROUP_BYTES {
                    Ok(())
                } else {
                    writer.flush().map_err(parquet_error)
                }
            }
        }
    }
}

impl Sink for Columnar {
    fn write(&mut self, batch: RecordBatch) -> Result<()> {
        self.pending_bytes += batch.get_array_memory_size();
        self.pending.push(batch);
        if self.pending_bytes < BATCH_BYTES { Ok(()) } else { self.flush() }
    }

    fn finish(mut self: Box<Self>) -> Result<()> {
        self.flush()?;
        match self.writer {
            Writer::Parquet(writer) => writer.close().map(drop).map_err(parquet_error),
            Writer::Ipc(mut writer) => writer.finish().map_err(arrow_error),
        }
    }
}

//! Parquet results.

use std::fs::File;
use std::io;
use std::sync::Arc;

use parquet::basic::Compression;
use parquet::data_type::{FloatType, Int64Type};
use parquet::errors::ParquetError;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;

use super::{ResultColumns, Sink};
use crate::{Error, Result};

/// A row group ends with the first query that takes it past this many rows.
const GROUP_ROWS: usize = 1 << 20;

pub(super) struct Parquet {
    writer: SerializedFileWriter<File>,
    /// The pending `query`, `rank` and `id`.
    integers: [Vec<i64>; 3],
    scores: Vec<f32>,
}

fn write_error(error: ParquetError) -> Error {
    match error {
        ParquetError::External(cause) => cause.downcast().map_or_else(io::Error::other, |cause| *cause),
        other => io::Error::other(other),
    }
    .into()
}

impl Parquet {
    pub(super) fn new(file: File, columns: ResultColumns) -> Result<Self> {
        let score = if columns == ResultColumns::IdsAndScores { "required float score;" } else { "" };
        let schema = format!(
            "message hits {{ required int64 query; required int64 rank; required int64 id; {score} }}"
        );
        let schema = Arc::new(parse_message_type(&schema).map_err(write_error)?);
        // Ids and scores hardly repeat, so a dictionary would only cost time.
        let properties =
            WriterProperties::builder().set_compression(Compression::SNAPPY).set_dictionary_enabled(false);
        let writer =
            SerializedFileWriter::new(file, schema, Arc::new(properties.build())).map_err(write_error)?;
        Ok(Self { writer, integers: Default::default(), scores: Vec::new() })
    }

    fn write_group(&mut self) -> Result<(), ParquetError> {
        let mut group = self.writer.next_row_group()?;
        let mut integers = self.integers.iter();
        while let Some(mut column) = group.next_column()? {
            match integers.next() {
                Some(values) => column.typed::<Int64Type>().write_batch(values, None, None)?,
                None => column.typed::<FloatType>().write_batch(&self.scores, None, None)?,
            };
            column.close()?;
        }
        group.close()?;
        self.integers.iter_mut().for_each(Vec::clear);
        self.scores.clear();
        Ok(())
    }
}

impl Sink for Parquet {
    fn write(&mut self, query: u64, ids: &[i64], scores: &[f32]) -> Result<()> {
        let [queries, ranks, pending] = &mut self.integers;
        queries.resize(queries.len() + ids.len(), query as i64);
        ranks.extend(0..ids.len() as i64);
        pending.extend_from_slice(ids);
        self.scores.extend_from_slice(scores);
        if pending.len() >= GROUP_ROWS {
            self.write_group().map_err(write_error)?;
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>) -> Result<()> {
        if !self.integers[0].is_empty() {
            self.write_group().map_err(write_error)?;
        }
        self.writer.close().map(drop).map_err(write_error)
    }
}

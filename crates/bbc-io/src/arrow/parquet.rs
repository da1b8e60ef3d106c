//! Parquet, with checks on the counts that its decoders allocate by.

use std::fmt::Display;
use std::fs::File;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use parquet::arrow::arrow_reader::{ParquetRecordBatchReader, RowGroups};
use parquet::arrow::{ProjectionMask, parquet_to_arrow_field_levels, parquet_to_arrow_schema};
use parquet::column::page::{Page, PageIterator, PageMetadata, PageReader};
use parquet::errors::ParquetError;
use parquet::file::metadata::{ParquetMetaData, RowGroupMetaData};
use parquet::file::reader::{FileReader, SerializedFileReader};

use super::{Batches, Projection, guarded_stream};
use crate::guard::guarded;
use crate::{Error, Result};

const FORMAT: &str = "Parquet";

/// Values decoded at a time. They and their levels then stay in the second-level cache.
const BATCH_VALUES: u64 = 1 << 15;
/// Each batch costs something for every column, which would tell on a table of hundreds.
const MIN_BATCH_ROWS: u64 = 64;

fn unreadable(cause: impl Display) -> Error {
    Error::damaged(FORMAT, cause.to_string().trim_start_matches("Parquet error: "))
}

/// Without `saved_types`, columns come in the plainest Arrow type that holds them.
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
    let open = move |Projection { leaves, .. }: &Projection| {
        guarded(FORMAT, || {
            let file = CheckedFile::open(&path)?;
            let schema = file.metadata().file_metadata().schema_descr();
            let mask = ProjectionMask::leaves(schema, leaves.iter().copied());
            let levels = parquet_to_arrow_field_levels(schema, mask, saved_types.then_some(&fields));
            let chunks = file.row_groups().flat_map(|group| leaves.iter().map(|&leaf| group.column(leaf)));
            let values: f64 =
                chunks.map(|chunk| chunk.num_values().max(chunk.uncompressed_size() / 8) as f64).sum();
            let batch_rows = ((BATCH_VALUES * rows.min(1 << 40)) as f64 / values.max(1.0)) as u64;
            let batch_rows = batch_rows.clamp(MIN_BATCH_ROWS, BATCH_VALUES) as usize;
            let reader = levels.and_then(|levels| {
                ParquetRecordBatchReader::try_new_with_row_groups(&levels, &file, batch_rows, None)
            });
            Ok(guarded_stream(FORMAT, reader.map_err(unreadable)?))
        })
    };
    Ok(Batches { schema, rows, open: Arc::new(open) })
}

/// A file whose footer fits its size.
#[derive(Clone)]
struct CheckedFile(Arc<SerializedFileReader<File>>);

impl CheckedFile {
    fn open(path: &Path) -> Result<Self> {
        let file = File::open(path)?;
        let file_size = file.metadata()?.len();
        let reader = SerializedFileReader::new(file).map_err(unreadable)?;
        let mut rows = 0_i64;
        for group in reader.metadata().row_groups() {
            let fits = group.columns().iter().all(|chunk| {
                let (start, length) = chunk.byte_range();
                start.saturating_add(length) <= file_size && group.num_rows() <= chunk.num_values()
            });
            if !fits || group.num_rows() < 0 {
                return Err(unreadable("the footer claims more than the file holds"));
            }
            rows = rows.saturating_add(group.num_rows());
        }
        if rows != reader.metadata().file_metadata().num_rows() {
            return Err(unreadable("the footer's row counts disagree"));
        }
        Ok(Self(Arc::new(reader)))
    }
}

impl RowGroups for CheckedFile {
    fn num_rows(&self) -> usize {
        self.metadata().file_metadata().num_rows() as usize
    }

    fn column_chunks(&self, leaf: usize) -> Result<Box<dyn PageIterator>, ParquetError> {
        Ok(Box::new(Chunks { file: self.clone(), leaf, groups: 0..self.0.num_row_groups() }))
    }

    fn row_groups(&self) -> Box<dyn Iterator<Item = &RowGroupMetaData> + '_> {
        Box::new(self.metadata().row_groups().iter())
    }

    fn metadata(&self) -> &ParquetMetaData {
        self.0.metadata()
    }
}

/// One leaf's pages, row group after row group.
struct Chunks {
    file: CheckedFile,
    leaf: usize,
    groups: Range<usize>,
}

impl Iterator for Chunks {
    type Item = Result<Box<dyn PageReader>, ParquetError>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.file.0.get_row_group(self.groups.next()?).and_then(|group| {
            let values_left = group.metadata().column(self.leaf).num_values();
            Ok(Box::new(CheckedPages { pages: group.get_column_page_reader(self.leaf)?, values_left }) as _)
        }))
    }
}

impl PageIterator for Chunks {}

/// Refuses pages whose counts are impossible, since the decoders allocate by those counts.
struct CheckedPages {
    pages: Box<dyn PageReader>,
    values_left: i64,
}

impl Iterator for CheckedPages {
    type Item = Result<Page, ParquetError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.get_next_page().transpose()
    }
}

impl PageReader for CheckedPages {
    fn get_next_page(&mut self) -> Result<Option<Page>, ParquetError> {
        let Some(page) = self.pages.get_next_page()? else { return Ok(None) };
        let possible = if page.is_dictionary_page() {
            page.num_values() as usize <= page.buffer().len()
        } else {
            self.values_left = self.values_left.saturating_sub(page.num_values().into());
            self.values_left >= 0
        };
        possible
            .then_some(Some(page))
            .ok_or_else(|| ParquetError::General("a page claims too many values".into()))
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>, ParquetError> {
        self.pages.peek_next_page()
    }

    fn skip_next_page(&mut self) -> Result<(), ParquetError> {
        self.pages.skip_next_page()
    }

    fn at_record_boundary(&mut self) -> Result<bool, ParquetError> {
        self.pages.at_record_boundary()
    }
}

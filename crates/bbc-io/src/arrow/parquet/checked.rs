//! Checks on the counts that Parquet's decoders allocate by.

use std::fmt::Display;
use std::fs::File;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use parquet::arrow::arrow_reader::RowGroups;
use parquet::column::page::{Page, PageIterator, PageMetadata, PageReader};
use parquet::errors::ParquetError;
use parquet::file::metadata::{ParquetMetaData, RowGroupMetaData};
use parquet::file::reader::{FileReader, SerializedFileReader};

use crate::{Error, Result};

pub(super) const FORMAT: &str = "Parquet";

pub(super) fn unreadable(cause: impl Display) -> Error {
    Error::damaged(FORMAT, cause.to_string().trim_start_matches("Parquet error: "))
}

/// A file whose footer fits its size.
#[derive(Clone)]
pub(super) struct CheckedFile(Arc<SerializedFileReader<File>>);

impl CheckedFile {
    pub(super) fn open(path: &Path) -> Result<Self> {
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

//! Reads one leaf column of numbers, row by row, across row groups.

use std::fs::File;
use std::sync::Arc;

use parquet::basic::{ConvertedType, LogicalType, Type};
use parquet::column::page::{Page, PageMetadata, PageReader};
use parquet::column::reader::{ColumnReader, get_column_reader};
use parquet::data_type::FixedLenByteArray;
use parquet::errors::ParquetError;
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::schema::types::ColumnDescriptor;

use super::unreadable;
use crate::element::{Element, Scalar};
use crate::error::quoted;
use crate::{Error, Result};

pub(super) type ParquetFile = Arc<SerializedFileReader<File>>;

/// The type of a leaf's values as they are decoded, if they are plain numbers.
pub(super) fn element(leaf: &ColumnDescriptor) -> Option<Element> {
    use ConvertedType::{INT_8, INT_16, INT_32, INT_64, NONE, UINT_8, UINT_16, UINT_32, UINT_64};
    let scalar = match (leaf.physical_type(), leaf.converted_type(), leaf.logical_type_ref()) {
        (Type::FLOAT, ..) => Scalar::F32,
        (Type::DOUBLE, ..) => Scalar::F64,
        (Type::INT32, INT_8 | INT_16 | INT_32 | UINT_8 | UINT_16, _) | (Type::INT32, NONE, None) => {
            Scalar::I32
        }
        (Type::INT32, UINT_32, _) => Scalar::U32,
        (Type::INT64, INT_64, _) | (Type::INT64, NONE, None) => Scalar::I64,
        (Type::INT64, UINT_64, _) => Scalar::U64,
        (Type::FIXED_LEN_BYTE_ARRAY, _, Some(LogicalType::Float16)) if leaf.type_length() == 2 => {
            return Some(Element::little(Scalar::F16));
        }
        _ => return None,
    };
    Some(Element::native(scalar))
}

/// The decoded values of some rows. Only the vector of the column's own type is used.
#[derive(Default)]
struct Values {
    f32s: Vec<f32>,
    f64s: Vec<f64>,
    i32s: Vec<i32>,
    i64s: Vec<i64>,
    halves: Vec<FixedLenByteArray>,
    half_bytes: Vec<u8>,
}

pub(super) struct LeafReader {
    file: ParquetFile,
    leaf: usize,
    descriptor: Arc<ColumnDescriptor>,
    element: Element,
    next_group: usize,
    left_in_group: usize,
    reader: Option<ColumnReader>,
    values: Values,
    definitions: Vec<i16>,
    repetitions: Vec<i16>,
    /// How many values each row read has, or `None` for a null.
    lengths: Vec<Option<usize>>,
}

impl LeafReader {
    pub(super) fn new(file: &ParquetFile, leaf: usize) -> Result<Self> {
        let descriptor = file.metadata().file_metadata().schema_descr().column(leaf);
        let element = element(&descriptor).ok_or_else(Error::changed)?;
        Ok(Self {
            file: Arc::clone(file),
            leaf,
            descriptor,
            element,
            next_group: 0,
            left_in_group: 0,
            reader: None,
            values: Values::default(),
            definitions: Vec::new(),
            repetitions: Vec::new(),
            lengths: Vec::new(),
        })
    }

    /// Decodes the next `rows` rows, in place of those held.
    pub(super) fn read(&mut self, rows: usize) -> Result<()> {
        let Values { f32s, f64s, i32s, i64s, half_bytes, .. } = &mut self.values;
        f32s.clear();
        f64s.clear();
        i32s.clear();
        i64s.clear();
        half_bytes.clear();
        self.lengths.clear();
        while self.lengths.len() < rows {
            if self.left_in_group == 0 {
                self.open_next_group()?;
                continue;
            }
            let count = self.left_in_group.min(rows - self.lengths.len());
            let expected = self.lengths.len() + count;
            if self.decode(count).map_err(unreadable)? == count {
                self.measure_rows(count)?;
            }
            if self.lengths.len() != expected {
                return Err(unreadable("a column holds fewer rows than the footer claims"));
            }
            self.left_in_group -= count;
        }
        if self.bytes().len() != self.lengths.iter().flatten().sum::<usize>() * self.element.size() {
            return Err(unreadable("a column holds fewer values than it claims"));
        }
        Ok(())
    }

    fn open_next_group(&mut self) -> Result<()> {
        if self.next_group == self.file.num_row_groups() {
            return Err(Error::changed());
        }
        let group = self.file.get_row_group(self.next_group).map_err(unreadable)?;
        let pages = group.get_column_page_reader(self.leaf).map_err(unreadable)?;
        let values_left = group.metadata().column(self.leaf).num_values();
        let pages = Box::new(CheckedPages { pages, values_left });
        self.reader = Some(get_column_reader(Arc::clone(&self.descriptor), pages));
        self.left_in_group = usize::try_from(group.metadata().num_rows()).map_err(unreadable)?;
        self.next_group += 1;
        Ok(())
    }

    fn decode(&mut self, rows: usize) -> Result<usize, ParquetError> {
        self.definitions.clear();
        self.repetitions.clear();
        let (def, rep, values) = (Some(&mut self.definitions), Some(&mut self.repetitions), &mut self.values);
        let (read, ..) = match &mut self.reader {
            Some(ColumnReader::FloatColumnReader(r)) => r.read_records(rows, def, rep, &mut values.f32s)?,
            Some(ColumnReader::DoubleColumnReader(r)) => r.read_records(rows, def, rep, &mut values.f64s)?,
            Some(ColumnReader::Int32ColumnReader(r)) => r.read_records(rows, def, rep, &mut values.i32s)?,
            Some(ColumnReader::Int64ColumnReader(r)) => r.read_records(rows, def, rep, &mut values.i64s)?,
            Some(ColumnReader::FixedLenByteArrayColumnReader(r)) => {
                let counts = r.read_records(rows, def, rep, &mut values.halves)?;
                values.halves.drain(..).for_each(|half| values.half_bytes.extend_from_slice(half.data()));
                counts
            }
            _ => (0, 0, 0),
        };
        Ok(read)
    }

    /// Appends the lengths of the rows whose levels were just decoded.
    fn measure_rows(&mut self, rows: usize) -> Result<()> {
        let present = self.descriptor.max_def_level();
        if present == 0 {
            self.lengths.resize(self.lengths.len() + rows, Some(1));
            return Ok(());
        }
        if self.descriptor.max_rep_level() == 0 {
            self.lengths.extend(self.definitions.iter().map(|&level| (level == present).then_some(1)));
            return Ok(());
        }
        let has_elements = self.descriptor.repeated_ancestor_def_level();
        let (mut start, mut length) = (0, 1);
        while start < self.repetitions.len() {
            length = row_length(&self.repetitions[start..], length);
            let levels = &self.definitions[start..][..length];
            self.lengths.push(match *levels {
                _ if levels.iter().fold(true, |all, &level| all & (level == present)) => Some(length),
                [level] if level == has_elements - 1 => Some(0),
                [level] if level < has_elements => None,
                _ => return Err(self.null("holds a null value", self.lengths.len())),
            });
            start += length;
        }
        Ok(())
    }

    pub(super) fn null(&self, what: &str, row: usize) -> Error {
        Error::format(format!("column {} {what}", quoted(&self.descriptor.path().parts()[0])))
            .at_row(row as u64)
    }

    pub(super) fn lengths(&self) -> &[Option<usize>] {
        &self.lengths
    }

    fn bytes(&self) -> &[u8] {
        match self.element.scalar {
            Scalar::F32 => bytemuck::cast_slice(&self.values.f32s),
            Scalar::F64 => bytemuck::cast_slice(&self.values.f64s),
            Scalar::I32 | Scalar::U32 => bytemuck::cast_slice(&self.values.i32s),
            Scalar::I64 | Scalar::U64 => bytemuck::cast_slice(&self.values.i64s),
            _ => &self.values.half_bytes,
        }
    }

    fn expect_length(&self, expected: usize) -> Result<()> {
        match self.lengths.iter().enumerate().find(|(_, length)| **length != Some(expected)) {
            None => Ok(()),
            Some((row, None)) => Err(self.null("is null", row)),
            Some((row, Some(length))) => Err(Error::wrong_length(*length, expected).at_row(row as u64)),
        }
    }

    /// Reads rows that must each have `dim` values.
    pub(super) fn read_values(&mut self, dim: usize, out: &mut [f32]) -> Result<()> {
        self.read(out.len() / dim)?;
        self.expect_length(dim)?;
        self.element.to_values(self.bytes(), dim, out)
    }

    /// Reads rows that must each have one id.
    pub(super) fn read_ids(&mut self, out: &mut [i64]) -> Result<()> {
        self.read(out.len())?;
        self.expect_length(1)?;
        self.element.to_ids(self.bytes(), 1, out)
    }

    /// The values held, from position `start` on, whatever their rows.
    pub(super) fn values_at(&self, start: usize, out: &mut [f32]) -> Result<()> {
        let bytes = &self.bytes()[start * self.element.size()..][..out.len() * self.element.size()];
        self.element.to_values(bytes, usize::MAX, out)
    }

    /// All the values held, as integers.
    pub(super) fn integers(&self) -> Result<Vec<i64>> {
        let mut integers = vec![0; self.bytes().len() / self.element.size()];
        let width = self.lengths.first().copied().flatten().unwrap_or(1).max(1);
        self.element.to_ids(self.bytes(), width, &mut integers)?;
        Ok(integers)
    }
}

/// The number of levels before the next row starts. Checking a `guess` is much faster than searching.
fn row_length(repetitions: &[i16], guess: usize) -> usize {
    let continues = |levels: &[i16]| levels.iter().fold(true, |all, &level| all & (level != 0));
    if repetitions.get(guess) == Some(&0) && continues(&repetitions[1..guess]) {
        return guess;
    }
    1 + repetitions[1..].iter().take_while(|&&level| level != 0).count()
}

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

//! Results as arrays: `.npy`, `.npz` and `.ivecs`.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Seek, Write};
use std::path::Path;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::{DataType, Schema};
use bbc_storage::internal::folder_of;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

use super::Sink;
use crate::array::npy::MAGIC;
use crate::error::quoted;
use crate::{Error, Result};

const BUFFER_BYTES: usize = 1 << 18;
/// Room for the longest shape, and a multiple of 64 as NumPy asks.
const HEADER_BYTES: usize = 128;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Shape {
    /// Each batch is a row.
    Matrix,
    /// The batches follow each other along one axis.
    Flat,
}

/// One column, in a nameless file until its shape is known. Each text there ends with a zero.
struct Pending {
    name: String,
    data_type: DataType,
    file: BufWriter<File>,
    /// The code points of the longest text.
    longest: usize,
}

impl Pending {
    fn push(&mut self, array: &ArrayRef) -> Result<()> {
        let Some(texts) = array.as_string_opt::<i64>() else {
            return Ok(self.file.write_all(&array.to_data().buffers()[0])?);
        };
        for text in texts.iter().flatten() {
            if text.contains('\0') {
                return Err(Error::usage(format!(
                    "NumPy cannot hold the zero in the id {}; use .parquet",
                    quoted(text)
                )));
            }
            self.longest = self.longest.max(text.chars().count());
            self.file.write_all(text.as_bytes()).and_then(|()| self.file.write_all(&[0]))?;
        }
        Ok(())
    }

    fn write_npy(self, shape: &str, out: &mut impl Write) -> Result<()> {
        let descr = match self.data_type {
            DataType::Int64 => "<i8".to_owned(),
            DataType::Float32 => "<f4".to_owned(),
            _ => format!("<U{}", self.longest),
        };
        let dictionary = format!("{{'descr': '{descr}', 'fortran_order': False, 'shape': {shape}, }}");
        let length = HEADER_BYTES - MAGIC.len() - 4;
        let padded = format!("{dictionary:<0$}\n", length - 1);
        out.write_all(&[MAGIC, &[1, 0], &(length as u16).to_le_bytes(), padded.as_bytes()].concat())?;

        let mut file = self.file.into_inner().map_err(io::IntoInnerError::into_error)?;
        file.rewind()?;
        let (mut input, mut out) =
            (BufReader::with_capacity(BUFFER_BYTES, file), BufWriter::with_capacity(BUFFER_BYTES, out));
        if self.data_type.is_numeric() {
            io::copy(&mut input, &mut out)?;
        }
        for text in input.split(0) {
            let mut points: Vec<_> = String::from_utf8_lossy(&text?).chars().map(u32::from).collect();
            points.resize(self.longest, 0);
            out.write_all(bytemuck::cast_slice(&points))?;
        }
        Ok(out.flush()?)
    }
}

pub(super) struct Arrays {
    file: BufWriter<File>,
    /// None for `.ivecs`, which needs no shape.
    columns: Vec<Pending>,
    is_archive: bool,
    shape: Shape,
    batches: u64,
    /// The length of each batch of a matrix, or of all flat ones together.
    width: usize,
}

impl Arrays {
    pub(super) fn new(
        file: File,
        (path, extension): (&Path, &str),
        schema: &Schema,
        shape: Shape,
    ) -> Result<Self> {
        let names: &[&str] = match extension {
            "npz" => &["id", "original", "score", "seed"],
            "npy" => &["id"],
            _ if schema.fields().iter().all(|field| field.data_type().is_numeric()) => &[],
            _ => return Err(Error::usage(".ivecs cannot hold text ids; use .parquet")),
        };
        let mut columns = Vec::new();
        for field in names.iter().filter_map(|name| schema.field_with_name(name).ok()) {
            let file = BufWriter::with_capacity(BUFFER_BYTES, tempfile::tempfile_in(folder_of(path)?)?);
            columns.push(Pending {
                name: field.name().clone(),
                data_type: field.data_type().clone(),
                file,
                longest: 1,
            });
        }
        let file = BufWriter::with_capacity(BUFFER_BYTES, file);
        Ok(Self { file, columns, is_archive: extension == "npz", shape, batches: 0, width: 0 })
    }
}

impl Sink for Arrays {
    fn write(&mut self, batch: RecordBatch) -> Result<()> {
        let rows = batch.num_rows();
        if self.columns.is_empty() {
            return [rows as i64]
                .iter()
                .chain(batch["id"].as_primitive::<Int64Type>().values())
                .try_for_each(|&value| {
                    let too_large =
                        |_| Error::usage(format!("id {value} does not fit the 32 bits of .ivecs; use .npy"));
                    Ok(self.file.write_all(&i32::try_from(value).map_err(too_large)?.to_le_bytes())?)
                });
        }
        if self.shape == Shape::Flat || self.batches == 0 {
            self.width += rows;
        } else if rows != self.width {
            return Err(Error::usage(format!(
                "query {} has {rows} results and the first has {}; only .parquet, .arrow, .csv and .tsv allow that",
                self.batches, self.width
            )));
        }
        self.batches += 1;
        self.columns.iter_mut().try_for_each(|column| column.push(&batch[column.name.as_str()]))
    }

    fn finish(self: Box<Self>) -> Result<()> {
        let Self { mut file, columns, batches, width, .. } = *self;
        let shape =
            if self.shape == Shape::Flat { format!("({width},)") } else { format!("({batches}, {width})") };
        if !self.is_archive {
            columns.into_iter().try_for_each(|column| column.write_npy(&shape, &mut file))?;
            return Ok(file.flush()?);
        }
        let options =
            SimpleFileOptions::DEFAULT.compression_method(CompressionMethod::Stored).large_file(true);
        let mut archive = ZipWriter::new(file);
        for column in columns {
            archive.start_file(format!("{}s.npy", column.name), options).map_err(io::Error::from)?;
            column.write_npy(&shape, &mut archive)?;
        }
        Ok(archive.finish().map_err(io::Error::from)?.flush()?)
    }
}

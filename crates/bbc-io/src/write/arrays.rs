//! Results as matrices: `.npy`, `.npz` and `.ivecs`.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Seek, Write};

use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

use super::staged::StagedFile;
use super::{ResultColumns, Sink};
use crate::array::npy::MAGIC;
use crate::{Error, Result};

const BUFFER_BYTES: usize = 1 << 18;

/// A `.npy` matrix whose header is written last, when its shape is known.
pub(super) struct Npy {
    file: BufWriter<File>,
    rows: u64,
    width: Option<usize>,
}

impl Npy {
    /// Room for the longest shape, and a multiple of 64 as NumPy asks.
    const HEADER_BYTES: usize = 128;

    pub(super) fn new(file: File) -> Result<Self> {
        let mut file = BufWriter::with_capacity(BUFFER_BYTES, file);
        file.write_all(&[0; Self::HEADER_BYTES])?;
        Ok(Self { file, rows: 0, width: None })
    }

    fn push<T: Copy, const N: usize>(&mut self, row: &[T], to_bytes: impl Fn(T) -> [u8; N]) -> Result<()> {
        let width = *self.width.get_or_insert(row.len());
        if row.len() != width {
            return Err(Error::usage(format!(
                "query {} has {} results and the first has {width}; only .parquet, .csv and .tsv allow that",
                self.rows,
                row.len()
            )));
        }
        self.rows += 1;
        Ok(row.iter().try_for_each(|&value| self.file.write_all(&to_bytes(value)))?)
    }

    /// Writes the header, and returns the file at its start.
    fn complete(self, descr: &str) -> Result<File> {
        let shape = (self.rows, self.width.unwrap_or(0));
        let dictionary = format!("{{'descr': '{descr}', 'fortran_order': False, 'shape': {shape:?}, }}");
        let length = Self::HEADER_BYTES - MAGIC.len() - 4;
        let padded = format!("{dictionary:<0$}\n", length - 1);
        let mut file = self.file.into_inner().map_err(io::IntoInnerError::into_error)?;
        file.rewind()?;
        file.write_all(&[MAGIC, &[1, 0], &(length as u16).to_le_bytes(), padded.as_bytes()].concat())?;
        file.rewind()?;
        Ok(file)
    }
}

impl Sink for Npy {
    fn write(&mut self, _query: u64, ids: &[i64], _scores: &[f32]) -> Result<()> {
        self.push(ids, i64::to_le_bytes)
    }

    fn finish(self: Box<Self>) -> Result<()> {
        self.complete("<i8").map(drop)
    }
}

/// The members of an archive cannot interleave, so each waits in a file of its own.
pub(super) struct Npz {
    archive: File,
    ids: Npy,
    scores: Option<Npy>,
}

impl Npz {
    pub(super) fn new(file: &StagedFile, columns: ResultColumns) -> Result<Self> {
        let member = || Npy::new(file.scratch()?);
        let scores = (columns == ResultColumns::IdsAndScores).then(member).transpose()?;
        Ok(Self { archive: file.handle()?, ids: member()?, scores })
    }
}

impl Sink for Npz {
    fn write(&mut self, _query: u64, ids: &[i64], scores: &[f32]) -> Result<()> {
        self.ids.push(ids, i64::to_le_bytes)?;
        self.scores.as_mut().map_or(Ok(()), |matrix| matrix.push(scores, f32::to_le_bytes))
    }

    fn finish(self: Box<Self>) -> Result<()> {
        let options =
            SimpleFileOptions::DEFAULT.compression_method(CompressionMethod::Stored).large_file(true);
        let mut archive = ZipWriter::new(self.archive);
        for (name, descr, matrix) in [("ids.npy", "<i8", Some(self.ids)), ("scores.npy", "<f4", self.scores)]
        {
            let Some(matrix) = matrix else { continue };
            archive.start_file(name, options).map_err(io::Error::from)?;
            io::copy(&mut BufReader::with_capacity(BUFFER_BYTES, matrix.complete(descr)?), &mut archive)?;
        }
        archive.finish().map_err(io::Error::from)?;
        Ok(())
    }
}

pub(super) struct Ivecs(BufWriter<File>);

impl Ivecs {
    pub(super) fn new(file: File) -> Self {
        Self(BufWriter::with_capacity(BUFFER_BYTES, file))
    }
}

impl Sink for Ivecs {
    fn write(&mut self, _query: u64, ids: &[i64], _scores: &[f32]) -> Result<()> {
        for &value in [ids.len() as i64].iter().chain(ids) {
            let too_large =
                |_| Error::usage(format!("id {value} does not fit the 32 bits of .ivecs; use .npy"));
            self.0.write_all(&i32::try_from(value).map_err(too_large)?.to_le_bytes())?;
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>) -> Result<()> {
        Ok(self.0.flush()?)
    }
}

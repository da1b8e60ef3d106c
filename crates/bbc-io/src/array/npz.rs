//! NumPy's `.npz`: a ZIP archive of `.npy` files, stored or deflated.

use std::fs::File;
use std::io::{self, BufReader, Cursor, Read};
use std::path::{Path, PathBuf};

use flate2::CrcReader;
use flate2::read::DeflateDecoder;
use zip::result::ZipError;
use zip::{CompressionMethod, ZipArchive};

use super::npy::{ColumnMajor, Header, stored_array};
use super::{Array, Contents, Contiguous, MAX_INFLATION, RowBytes, open_at};
use crate::conversions::TORCH;
use crate::element::Element;
use crate::guard::guarded;
use crate::{Error, Result};

const FORMAT: &str = "a .npz archive";

pub(crate) fn open(path: &Path) -> Result<Contents> {
    let entries = guarded(FORMAT, || entries(path))?;
    if entries.is_empty() {
        return Err(Error::format(
            "is a ZIP archive without NumPy arrays; unpack it, or export a sheet as CSV",
        ));
    }
    let array =
        |entry: Entry| entry.header()?.array(entry.size, |header, element| entry.into_array(header, element));
    Ok(Contents {
        members: entries.into_iter().map(|(name, entry)| (name, array(entry))).collect(),
        metric: None,
    })
}

fn entries(path: &Path) -> Result<Vec<(String, Entry)>> {
    let damaged = |error: ZipError| Error::damaged(FORMAT, error);
    let file = File::open(path)?;
    let file_size = file.metadata()?.len();
    let mut archive = ZipArchive::new(BufReader::new(file)).map_err(damaged)?;
    let mut entries = Vec::new();
    for index in 0..archive.len() {
        let member = archive.by_index_raw(index).map_err(damaged)?;
        let name = member.name().map_err(damaged)?;
        if name.ends_with("/data.pkl") {
            return Err(Error::format(format!("is {TORCH}")));
        }
        let Some(name) = name.strip_suffix(".npy").map(str::to_owned) else { continue };
        let deflated = member.compression() == CompressionMethod::DEFLATE;
        if member.encrypted() || !(deflated || member.compression() == CompressionMethod::STORE) {
            return Err(Error::damaged(FORMAT, "it is encrypted, or compressed otherwise than by NumPy"));
        }
        let offset = member.data_start().unwrap_or(file_size);
        let held = member.compressed_size().min(file_size.saturating_sub(offset));
        if member.size() > held.saturating_mul(if deflated { MAX_INFLATION } else { 1 }) {
            return Err(Error::damaged(FORMAT, "a member claims more than the file holds"));
        }
        let (size, checksum) = (member.size(), member.crc32());
        entries.push((name, Entry { path: path.to_owned(), offset, size, checksum, deflated }));
    }
    Ok(entries)
}

/// Where a member lies. The `zip` crate's readers borrow their archive, so none can outlive a call.
struct Entry {
    path: PathBuf,
    offset: u64,
    size: u64,
    checksum: u32,
    deflated: bool,
}

impl Entry {
    fn reader(&self) -> Result<Checked> {
        let file = open_at(&self.path, self.offset)?;
        let input: Box<dyn Read + Send> =
            if self.deflated { Box::new(DeflateDecoder::new(file)) } else { Box::new(file) };
        Ok(Checked { input: CrcReader::new(input.take(self.size)), checksum: self.checksum })
    }

    fn header(&self) -> Result<Header> {
        Header::read(&mut self.reader()?)
    }

    fn into_array(self, header: Header, element: Element) -> Array {
        if header.is_column_major() && !self.deflated {
            return stored_array(&self.path, self.offset, header, element);
        }
        let shape = header.shape.clone();
        let open = move || -> Result<Box<dyn RowBytes>> {
            let mut reader = self.reader()?;
            Header::read(&mut reader)?;
            if !header.is_column_major() {
                return Ok(Box::new(Contiguous(reader)));
            }
            // The first row ends near the end of a stream that cannot seek.
            let mut bytes = Vec::new();
            reader.read_to_end(&mut bytes)?;
            Ok(ColumnMajor::boxed(Cursor::new(bytes), 0, &header.shape, element))
        };
        Array::new(shape, element, Box::new(open))
    }
}

/// Compares a member's checksum as its last byte is read.
struct Checked {
    input: CrcReader<io::Take<Box<dyn Read + Send>>>,
    checksum: u32,
}

impl Read for Checked {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(out)?;
        if self.input.get_ref().limit() == 0 && self.input.crc().sum() != self.checksum {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "a checksum does not match"));
        }
        Ok(count)
    }
}

//! NumPy's `.npy`: a magic number, a Python dictionary, and the elements.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::Path;

use super::{Array, BLOCK_BYTES, Elements, RowBytes, Texts, byte_size, size_mismatch, squeezed};
use crate::conversions::RAW;
use crate::element::{Element, Scalar};
use crate::error::quoted;
use crate::{Error, Result};

pub(crate) const MAGIC: &[u8] = b"\x93NUMPY";

/// NumPy's own limit is 10,000 bytes.
const MAX_HEADER_BYTES: u32 = 1 << 16;

pub(super) struct Header {
    descr: String,
    fortran_order: bool,
    pub(super) shape: Vec<u64>,
    stated_shape: Vec<u64>,
    /// Where the elements start.
    pub(super) length: u64,
}

impl Header {
    pub(super) fn read(input: &mut impl Read) -> Result<Self> {
        let mut start = [0; 8];
        input.read_exact(&mut start)?;
        let length_bytes = match start.strip_prefix(MAGIC) {
            Some([1, _]) => 2,
            Some([2 | 3, _]) => 4,
            Some(_) => return Err(Error::format(format!("has unknown .npy version {}", start[6]))),
            None => {
                return Err(Error::format(format!(
                    "is not a NumPy array: the magic number is missing; {RAW}"
                )));
            }
        };
        let mut length = [0; 4];
        input.read_exact(&mut length[..length_bytes])?;
        let length = u32::from_le_bytes(length);
        if length > MAX_HEADER_BYTES {
            return Err(Error::format(format!("the .npy header claims to take {length} bytes")));
        }
        let mut text = vec![0; length as usize];
        input.read_exact(&mut text)?;
        Self::parse(&String::from_utf8_lossy(&text), (start.len() + length_bytes + text.len()) as u64)
            .ok_or_else(|| Error::format(format!("the .npy header is damaged: {}", quoted(&text))))
    }

    fn parse(text: &str, length: u64) -> Option<Self> {
        let text = text.replace('"', "'");
        let value = |key: &str| Some(text.split_once(key)?.1.trim_start().strip_prefix(':')?.trim_start());
        let descr = value("'descr'")?;
        let descr =
            if descr.starts_with('[') { "record" } else { descr.strip_prefix('\'')?.split_once('\'')?.0 };
        let order = value("'fortran_order'")?;
        let fortran_order = order.starts_with("True");
        let extents = value("'shape'")?.strip_prefix('(')?.split_once(')')?.0.trim();
        // Python 2 wrote `1000L`.
        let shape =
            extents.split_terminator(',').map(|extent| extent.trim().trim_end_matches('L').parse().ok());
        let stated_shape: Vec<_> = shape.collect::<Option<_>>()?;
        (fortran_order || order.starts_with("False")).then(|| Self {
            descr: descr.to_owned(),
            fortran_order,
            shape: squeezed(stated_shape.clone()),
            stated_shape,
            length,
        })
    }

    /// Checks that the elements fill a file of `file_size` bytes, and has `make` turn them into an array of numbers.
    pub(super) fn array(
        mut self,
        file_size: u64,
        make: impl FnOnce(Self, Element) -> Array,
    ) -> Result<Array> {
        let mut code = self.descr.trim_start_matches(['<', '>', '|', '=']).chars();
        let (kind, size) = (code.next().unwrap_or('?'), code.as_str().parse().unwrap_or(0));
        let is_text = matches!(kind, 'U' | 'S') && size > 0 && !self.is_column_major();
        let scalar = match kind {
            'U' if is_text => Scalar::U32,
            'S' if is_text => Scalar::U8,
            'O' => {
                return Err(Error::usage(
                    "holds pickled objects; if you trust it, convert it with \
                     numpy.save(OUT, numpy.array(numpy.load(FILE, allow_pickle=True).tolist()))",
                ));
            }
            _ => Scalar::from_code(kind, size).ok_or_else(|| {
                Error::usage(format!(
                    "holds elements of type {}; save vectors as a float32 matrix",
                    quoted(&self.descr)
                ))
            })?,
        };
        let (element, shape) =
            (Element { scalar, big_endian: self.descr.starts_with('>') }, self.shape.clone());
        if is_text {
            (self.shape, self.fortran_order) = ([&shape[..], &[size as u64]].concat(), false);
        }
        let held = file_size.saturating_sub(self.length);
        if byte_size(&self.shape, element) != held {
            return Err(size_mismatch(&self.shape, element, held));
        }
        let stated_shape = std::mem::take(&mut self.stated_shape);
        match make(self, element) {
            Array { elements: Elements::Numbers(_, open), .. } if is_text => {
                let open = move || open().map(|letters| texts(letters, element, size));
                Ok(Array { shape, stated_shape, elements: Elements::Texts(Box::new(open)) })
            }
            numbers => Ok(Array { stated_shape, ..numbers }),
        }
    }

    pub(super) fn is_column_major(&self) -> bool {
        self.fortran_order && self.shape.len() > 1
    }
}

/// Strings of `size` bytes or code points, padded with zeros.
fn texts(mut letters: Box<dyn RowBytes>, element: Element, size: usize) -> Box<Texts> {
    Box::new(std::iter::repeat_with(move || {
        let mut bytes = vec![0; size * element.size()];
        letters.fill(&mut bytes)?;
        if element.scalar == Scalar::U32 {
            let mut points = vec![0; size];
            element.to_ids(&bytes, &mut points)?;
            let text: Option<String> = points.into_iter().map(|point| char::from_u32(point as u32)).collect();
            bytes = text.ok_or_else(|| Error::format("a string is not valid Unicode"))?.into_bytes();
        }
        bytes.truncate(bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1));
        Ok(bytes)
    }))
}

pub(crate) fn open(path: &Path) -> Result<Array> {
    let mut file = File::open(path)?;
    let header = Header::read(&mut file)?;
    header.array(file.metadata()?.len(), |header, element| stored_array(path, 0, header, element))
}

/// The array whose `.npy` bytes lie uncompressed at `offset` in a file.
pub(super) fn stored_array(path: &Path, offset: u64, header: Header, element: Element) -> Array {
    let start = offset + header.length;
    if !header.is_column_major() {
        return Array::contiguous(path, start, header.shape, element);
    }
    let (path, shape) = (path.to_owned(), header.shape.clone());
    let open = move || Ok(ColumnMajor::boxed(File::open(&path)?, start, &shape, element));
    Array::new(header.shape, element, Box::new(open))
}

/// Gathers rows from an array in Fortran order, with one read for each column.
pub(super) struct ColumnMajor<R> {
    input: R,
    start: u64,
    shape: Vec<u64>,
    size: usize,
    next_row: u64,
    column: Vec<u8>,
}

impl<R: Read + Seek + Send + 'static> ColumnMajor<R> {
    pub(super) fn boxed(input: R, start: u64, shape: &[u64], element: Element) -> Box<dyn RowBytes> {
        let (shape, size) = (shape.to_vec(), element.size());
        Box::new(Self { input, start, shape, size, next_row: 0, column: Vec::new() })
    }
}

impl<R: Read + Seek + Send> RowBytes for ColumnMajor<R> {
    fn fill(&mut self, out: &mut [u8]) -> Result<()> {
        let width: u64 = self.shape[1..].iter().product();
        let row_bytes = width as usize * self.size;
        let rows = out.len() / row_bytes;
        self.column.resize(rows * self.size, 0);
        for column in 0..width {
            // The stored position has the same digits as the row-major one, in reverse order.
            let digits = self.shape[1..].iter().rev();
            let (stored, _) = digits.fold((0, column), |(stored, rest), n| (stored * n + rest % n, rest / n));
            let first = stored * self.shape[0] + self.next_row;
            self.input.seek(SeekFrom::Start(self.start + first * self.size as u64))?;
            self.input.read_exact(&mut self.column)?;
            for (row, element) in out.chunks_exact_mut(row_bytes).zip(self.column.chunks_exact(self.size)) {
                row[column as usize * self.size..][..self.size].copy_from_slice(element);
            }
        }
        self.next_row += rows as u64;
        Ok(())
    }

    fn block_bytes(&self) -> usize {
        16 * BLOCK_BYTES
    }
}

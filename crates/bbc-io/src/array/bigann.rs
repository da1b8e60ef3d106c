//! `.fbin` and its kin: the numbers of rows and of dimensions as `u32`, then the elements.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::{Array, byte_size, size_mismatch};
use crate::conversions::RAW;
use crate::element::{Element, Scalar};
use crate::table::Subject;
use crate::{Error, Result};

const HEADER_BYTES: u64 = 8;

struct Header {
    shape: [u64; 2],
    /// The bytes after the header.
    held: u64,
}

impl Header {
    fn read(path: &Path) -> Result<Self> {
        let mut file = File::open(path)?;
        let mut extents = [[0; 4]; 2];
        file.read_exact(extents.as_flattened_mut())?;
        let shape = extents.map(|extent| u32::from_le_bytes(extent).into());
        Ok(Self { shape, held: file.metadata()?.len().saturating_sub(HEADER_BYTES) })
    }

    fn fits(&self, scalar: Scalar) -> bool {
        self.held == byte_size(&self.shape, Element::little(scalar))
    }

    /// Ground truth is all the `i32` ids and then all the `f32` distances.
    fn is_ground_truth(&self) -> bool {
        self.held > 0 && self.fits(Scalar::I64)
    }
}

/// Published ground truth often has no extension.
pub(crate) fn has_ground_truth_size(path: &Path) -> Result<bool> {
    Ok(path.metadata()?.len() > HEADER_BYTES && Header::read(path)?.is_ground_truth())
}

/// The `subject` is all that tells floats from integers in a plain `.bin`.
pub(crate) fn open(path: &Path, named: Option<Scalar>, subject: Subject<'_>) -> Result<Array> {
    let wants_ids = !matches!(subject, Subject::Vectors(_));
    let header = Header::read(path)?;
    let array =
        |scalar| Array::contiguous(path, HEADER_BYTES, header.shape.to_vec(), Element::little(scalar));
    let scalar = named.unwrap_or(if wants_ids { Scalar::I32 } else { Scalar::F32 });
    if header.fits(scalar) {
        return Ok(array(scalar));
    }
    if header.is_ground_truth() && scalar.size() == 4 {
        return match wants_ids {
            true => Ok(array(Scalar::I32)),
            false => Err(Error::format("has the size of ground truth (ids and distances), not vectors")),
        };
    }
    if named.is_none() && (header.fits(Scalar::U8) || header.fits(Scalar::F16)) {
        return Err(Error::format(
            "does not say what its elements are; rename it to .u8bin, .i8bin or .f16bin",
        ));
    }
    let [rows, dim] = header.shape;
    let start = header.shape.map(|extent| (extent as u32).to_le_bytes());
    let first_line = start.as_flattened().split(|&byte| byte == b'\n').next().unwrap_or_default();
    if first_line.len() > 2 && first_line.iter().all(|&byte| byte.is_ascii_digit() || byte == b' ') {
        return Err(Error::format(
            "is in word2vec's binary format; convert it with \
             numpy.save(OUT, gensim.models.KeyedVectors.load_word2vec_format(FILE, binary=True).vectors)",
        ));
    }
    let row_bytes = dim * scalar.size() as u64;
    if row_bytes > 0 && header.held % row_bytes == 0 && (1..rows).contains(&(header.held / row_bytes)) {
        let held = header.held / row_bytes;
        return Err(Error::format(format!(
            "the file is cut short: it claims {rows} rows and holds {held}; if it is meant as a prefix, write \
             {held} into its first four bytes"
        )));
    }
    let mismatch = size_mismatch(&header.shape, Element::little(scalar), header.held);
    Err(Error::format(format!("{mismatch}; {RAW}")))
}

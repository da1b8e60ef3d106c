//! `.fvecs`, `.ivecs` and `.bvecs`: each row is its length as an `i32`, then its elements.

use std::fs::File;
use std::io::{BufReader, Read};
use std::path::Path;

use super::{Array, RowBytes};
use crate::element::{Element, Scalar};
use crate::{Error, Result};

const PREFIX_BYTES: u64 = 4;

pub(crate) fn open(path: &Path, scalar: Scalar) -> Result<Array> {
    let element = Element::little(scalar);
    let mut file = File::open(path)?;
    let file_size = file.metadata()?.len();
    let dim = if file_size == 0 { 0 } else { read_length(&mut file)? };
    let row_bytes = u64::from(dim) * element.size() as u64;
    let rows = file_size / (PREFIX_BYTES + row_bytes);
    let rest = file_size % (PREFIX_BYTES + row_bytes);
    if rest != 0 {
        let cause = format!(
            "the file is cut short, or its rows differ in length: {rest} bytes remain after {rows} rows of \
             {dim} values"
        );
        return Err(Error::format(cause).at_row(rows));
    }
    let path = path.to_owned();
    let open = move || -> Result<Box<dyn RowBytes>> {
        let input = BufReader::with_capacity(1 << 18, File::open(&path)?);
        Ok(Box::new(Prefixed { input, dim, row_bytes: row_bytes as usize }))
    };
    Ok(Array::new(vec![rows, dim.into()], element, Box::new(open)))
}

fn read_length(input: &mut impl Read) -> Result<u32> {
    let mut bytes = [0; PREFIX_BYTES as usize];
    input.read_exact(&mut bytes)?;
    Ok(u32::from_le_bytes(bytes))
}

struct Prefixed {
    input: BufReader<File>,
    dim: u32,
    row_bytes: usize,
}

impl RowBytes for Prefixed {
    fn fill(&mut self, out: &mut [u8]) -> Result<()> {
        for (row, bytes) in out.chunks_exact_mut(self.row_bytes).enumerate() {
            let length = read_length(&mut self.input)?;
            if length != self.dim {
                return Err(Error::wrong_length(length as usize, self.dim as usize).at_row(row as u64));
            }
            self.input.read_exact(bytes)?;
        }
        Ok(())
    }
}

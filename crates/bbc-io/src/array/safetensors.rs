//! safetensors: the length of a JSON header, the header, and the tensors.

use std::fs::File;
use std::io::{BufReader, Read};
use std::path::Path;

use ::safetensors::tensor::{Dtype, Metadata};

use super::{Array, Contents};
use crate::element::{Element, Scalar};
use crate::error::quoted;
use crate::guard::guarded;
use crate::{Error, Result};

const FORMAT: &str = "safetensors";
const MAX_HEADER_BYTES: u64 = 100_000_000;

pub(crate) fn open(path: &Path) -> Result<Contents> {
    let mut file = File::open(path)?;
    let file_size = file.metadata()?.len();
    let mut length = [0; 8];
    file.read_exact(&mut length)?;
    let header_bytes = u64::from_le_bytes(length);
    if header_bytes > MAX_HEADER_BYTES.min(file_size.saturating_sub(8)) {
        return Err(Error::damaged(FORMAT, format!("the header claims to take {header_bytes} bytes")));
    }
    // Deserializing checks that the tensors match their shapes and leave no gaps.
    let header = BufReader::new(file.take(header_bytes));
    let metadata: Metadata =
        guarded(FORMAT, || serde_json::from_reader(header).map_err(|error| Error::damaged(FORMAT, error)))?;
    let start = 8 + header_bytes;
    let (needed, held) = (metadata.data_len() as u64, file_size - start);
    if needed != held {
        return Err(Error::damaged(FORMAT, format!("the tensors take {needed} bytes, and it holds {held}")));
    }
    let mut tensors: Vec<_> = metadata.tensors().into_iter().collect();
    tensors.sort_by(|a, b| a.0.cmp(&b.0));
    let members = tensors.into_iter().map(|(name, tensor)| {
        let shape = tensor.shape.iter().map(|&extent| extent as u64).collect();
        let offset = start + tensor.data_offsets.0 as u64;
        let array = scalar(tensor.dtype)
            .map(|scalar| Array::contiguous(path, offset, shape, Element::little(scalar)))
            .ok_or_else(|| Error::usage(format!("{} has unsupported type {}", quoted(&name), tensor.dtype)));
        (name, array)
    });
    Ok(Contents { members: members.collect(), metric: None })
}

fn scalar(dtype: Dtype) -> Option<Scalar> {
    let kind = match dtype {
        Dtype::BF16 => return Some(Scalar::Bf16),
        Dtype::BOOL => 'b',
        Dtype::U8 | Dtype::U16 | Dtype::U32 | Dtype::U64 => 'u',
        Dtype::I8 | Dtype::I16 | Dtype::I32 | Dtype::I64 => 'i',
        Dtype::F16 | Dtype::F32 | Dtype::F64 => 'f',
        _ => return None,
    };
    Scalar::from_code(kind, dtype.bitsize() / 8)
}

//! HDF5 access in pure Rust.

use std::path::Path;

use hdf5_pure::{Datatype, DatatypeByteOrder, ReadSeekSource};

use super::layout_5::OlderLayouts;
use super::{Description, FORMAT, Kind};
use crate::element::{Element, Scalar};
use crate::{Error, Result};

fn unreadable(error: hdf5_pure::Error) -> Error {
    let advice = "if the file is sound, a build with the `hdf5` feature and a recent libhdf5 may read it";
    Error::damaged(FORMAT, format!("{error}; {advice}"))
}

pub(super) struct File(hdf5_pure::File);

impl File {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let bytes =
            ReadSeekSource::new(std::fs::File::open(path)?).map_err(|error| Error::damaged(FORMAT, error))?;
        hdf5_pure::File::from_source(OlderLayouts(bytes)).map(Self).map_err(unreadable)
    }

    /// A string attribute of the root group.
    pub(super) fn attribute(&self, name: &str) -> Option<String> {
        self.0.root().attrs().ok()?.get(name)?.as_str().map(str::to_owned)
    }

    /// The names of a group's datasets, and of its groups.
    pub(super) fn children(&self, group: &str) -> Result<(Vec<String>, Vec<String>)> {
        let group = self.0.group(group).map_err(unreadable)?;
        Ok((group.datasets().map_err(unreadable)?, group.groups().map_err(unreadable)?))
    }

    pub(super) fn dataset(&self, name: &str) -> Result<Dataset> {
        let dataset = self.0.dataset(name).map_err(unreadable)?;
        // The reader allocates a chunk's stored size before it compares that with the file.
        let chunks = if dataset.is_chunked() { dataset.chunks().map_err(unreadable)? } else { Vec::new() };
        if chunks.iter().any(|chunk| chunk.storage_size > self.0.file_size()) {
            return Err(Error::damaged(FORMAT, "a chunk claims more than the file holds"));
        }
        Ok(Dataset(dataset, chunks.len() as u64))
    }
}

/// A dataset, and the chunks of it that have been written.
pub(super) struct Dataset(hdf5_pure::Dataset, u64);

impl Dataset {
    pub(super) fn kind(&self) -> Result<Kind> {
        let (code, size, order) = match self.0.datatype().map_err(unreadable)? {
            Datatype::FixedPoint { size, byte_order, layout }
                if u64::from(layout.bit_precision) == 8 * u64::from(size) =>
            {
                (if layout.signed { 'i' } else { 'u' }, size, byte_order)
            }
            // The mantissa tells IEEE types from others of their size, such as bfloat16.
            Datatype::FloatingPoint { size, byte_order, layout }
                if matches!((size, layout.mantissa_size), (2, 10) | (4, 23) | (8, 52)) =>
            {
                ('f', size, byte_order)
            }
            Datatype::String { .. } | Datatype::VariableLength { is_string: true, .. } => {
                return self.0.shape().map(Kind::Text).map_err(unreadable);
            }
            _ => return Ok(Kind::Other),
        };
        let scalar = Scalar::from_code(code, size as usize).filter(|_| order != DatatypeByteOrder::Vax);
        let Some(scalar) = scalar else { return Ok(Kind::Other) };
        Ok(Kind::Numbers(Description {
            shape: self.0.shape().map_err(unreadable)?,
            element: Element { scalar, big_endian: order == DatatypeByteOrder::BigEndian },
            chunk_shape: self.0.chunk_shape().map_err(unreadable)?,
            stored_chunks: Some(self.1),
            compressed: !self.0.filters().is_empty(),
        }))
    }

    pub(super) fn read_texts(&self, first: u64, count: u64) -> Result<Vec<Vec<u8>>> {
        Ok(self
            .0
            .read_string_rows(first, count)
            .map_err(unreadable)?
            .into_iter()
            .map(String::into_bytes)
            .collect())
    }

    pub(super) fn read_rows(&self, first: u64, count: u64) -> Result<Vec<u8>> {
        self.0.read_raw_rows(first, count).map_err(unreadable)
    }
}

//! HDF5 access through the C library.

use std::path::Path;

use hdf5::types::{FixedAscii, FixedUnicode, TypeDescriptor, VarLenAscii, VarLenUnicode};
use hdf5::{H5Type, Hyperslab, SliceOrIndex};

use super::{Description, FORMAT, Kind};
use crate::element::{Element, Scalar};
use crate::{Error, Result};

fn unreadable(error: hdf5::Error) -> Error {
    Error::damaged(
        FORMAT,
        format!("{error}; if the file is sound, the `hdf5` feature may need a newer libhdf5"),
    )
}

pub(super) struct File(hdf5::File);

impl File {
    pub(super) fn open(path: &Path) -> Result<Self> {
        hdf5::File::open(path).map(Self).map_err(unreadable)
    }

    /// A string attribute of the root group.
    pub(super) fn attribute(&self, name: &str) -> Option<String> {
        let attribute = self.0.attr(name).ok()?;
        let unicode = attribute.read_scalar::<VarLenUnicode>().map(|text| text.as_bytes().to_vec());
        let ascii = |_| attribute.read_scalar::<VarLenAscii>().map(|text| text.as_bytes().to_vec());
        let fixed = |_| attribute.read_scalar::<FixedAscii<64>>().map(|text| text.as_bytes().to_vec());
        String::from_utf8(unicode.or_else(ascii).or_else(fixed).ok()?).ok()
    }

    /// The names of a group's datasets, and of its groups.
    pub(super) fn children(&self, group: &str) -> Result<(Vec<String>, Vec<String>)> {
        let group = self.0.group(group).map_err(unreadable)?;
        let names = group.member_names().map_err(unreadable)?;
        Ok(names.into_iter().partition(|name| group.group(name).is_err()))
    }

    pub(super) fn dataset(&self, name: &str) -> Result<Dataset> {
        self.0.dataset(name).map(Dataset).map_err(unreadable)
    }
}

pub(super) struct Dataset(hdf5::Dataset);

impl Dataset {
    /// The library's description of the stored type, and its size.
    fn stored_type(&self) -> Result<(Option<TypeDescriptor>, usize)> {
        let stored = self.0.dtype().map_err(unreadable)?;
        Ok((stored.to_descriptor().ok(), stored.size()))
    }

    /// The type that numbers are read as. The library converts to it, and to this machine's byte order.
    fn scalar(&self) -> Result<Option<Scalar>> {
        Ok(match self.stored_type()? {
            (Some(TypeDescriptor::Float(_)), size) => Scalar::from_code('f', size),
            (Some(TypeDescriptor::Integer(_)), size) => Scalar::from_code('i', size),
            (Some(TypeDescriptor::Unsigned(_)), size) => Scalar::from_code('u', size),
            _ => None,
        })
    }

    pub(super) fn kind(&self) -> Result<Kind> {
        use TypeDescriptor::{FixedAscii, FixedUnicode, VarLenAscii, VarLenUnicode};
        let widen = |shape: Vec<usize>| shape.into_iter().map(|extent| extent as u64).collect();
        let Some(scalar) = self.scalar()? else {
            let stored = self.stored_type()?.0;
            let is_text =
                matches!(stored, Some(FixedAscii(_) | FixedUnicode(_) | VarLenAscii | VarLenUnicode));
            return Ok(if is_text { Kind::Text(widen(self.0.shape())) } else { Kind::Other });
        };
        Ok(Kind::Numbers(Description {
            shape: widen(self.0.shape()),
            element: Element::native(scalar),
            chunk_shape: self.0.chunk().map(widen),
            stored_chunks: self.0.num_chunks().map(|chunks| chunks as u64),
            compressed: !self.0.filters().is_empty(),
        }))
    }

    pub(super) fn read_texts(&self, first: u64, count: u64) -> Result<Vec<Vec<u8>>> {
        const LONGEST: usize = 1 << 10;
        let read = match self.stored_type()? {
            (Some(TypeDescriptor::VarLenUnicode), _) => Self::texts_as::<VarLenUnicode>,
            (Some(TypeDescriptor::VarLenAscii), _) => Self::texts_as::<VarLenAscii>,
            (Some(TypeDescriptor::FixedUnicode(_)), ..=LONGEST) => Self::texts_as::<FixedUnicode<LONGEST>>,
            (Some(TypeDescriptor::FixedAscii(_)), ..=LONGEST) => Self::texts_as::<FixedAscii<LONGEST>>,
            _ => {
                return Err(Error::usage(format!(
                    "holds strings that are padded to more than {LONGEST} bytes"
                )));
            }
        };
        read(self, first as usize..(first + count) as usize).map_err(unreadable)
    }

    fn texts_as<T: H5Type + AsRef<[u8]>>(&self, rows: std::ops::Range<usize>) -> hdf5::Result<Vec<Vec<u8>>> {
        Ok(self.0.read_slice_1d::<T, _>(rows)?.iter().map(|text| text.as_ref().to_vec()).collect())
    }

    pub(super) fn read_rows(&self, first: u64, count: u64) -> Result<Vec<u8>> {
        let read = match self.scalar()?.ok_or_else(Error::changed)? {
            Scalar::Bool | Scalar::U8 => Self::read_as::<u8>,
            Scalar::U16 => Self::read_as::<u16>,
            Scalar::U32 => Self::read_as::<u32>,
            Scalar::U64 => Self::read_as::<u64>,
            Scalar::I8 => Self::read_as::<i8>,
            Scalar::I16 => Self::read_as::<i16>,
            Scalar::I32 => Self::read_as::<i32>,
            Scalar::I64 => Self::read_as::<i64>,
            Scalar::F16 | Scalar::Bf16 => Self::read_as::<half::f16>,
            Scalar::F32 => Self::read_as::<f32>,
            Scalar::F64 => Self::read_as::<f64>,
        };
        read(self, first as usize, count as usize).map_err(unreadable)
    }

    fn read_as<T: H5Type + bytemuck::Pod>(&self, first: usize, count: usize) -> hdf5::Result<Vec<u8>> {
        let mut slices = vec![SliceOrIndex::from(..); self.0.ndim()];
        let window = match slices.first_mut() {
            None => self.0.read_dyn::<T>()?,
            Some(rows) => {
                *rows = SliceOrIndex::from(first..first + count);
                self.0.read_slice(Hyperslab::from(slices))?
            }
        };
        Ok(bytemuck::cast_slice(window.as_slice().unwrap_or_default()).to_vec())
    }
}

//! Stored number types, and their conversion to vector values and ids.

use half::{bf16, f16};

use crate::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scalar {
    Bool,
    U8,
    U16,
    U32,
    U64,
    I8,
    I16,
    I32,
    I64,
    F16,
    Bf16,
    F32,
    F64,
}

impl Scalar {
    /// From NumPy's letter for the kind, and the size in bytes.
    pub(crate) fn from_code(kind: char, size: usize) -> Option<Self> {
        Some(match (kind, size) {
            ('b', 1) => Self::Bool,
            ('u', 1) => Self::U8,
            ('u', 2) => Self::U16,
            ('u', 4) => Self::U32,
            ('u', 8) => Self::U64,
            ('i', 1) => Self::I8,
            ('i', 2) => Self::I16,
            ('i', 4) => Self::I32,
            ('i', 8) => Self::I64,
            ('f', 2) => Self::F16,
            ('f', 4) => Self::F32,
            ('f', 8) => Self::F64,
            _ => return None,
        })
    }

    pub(crate) fn size(self) -> usize {
        match self {
            Self::Bool | Self::U8 | Self::I8 => 1,
            Self::U16 | Self::I16 | Self::F16 | Self::Bf16 => 2,
            Self::U32 | Self::I32 | Self::F32 => 4,
            Self::U64 | Self::I64 | Self::F64 => 8,
        }
    }

    pub(crate) fn is_float(self) -> bool {
        matches!(self, Self::F16 | Self::Bf16 | Self::F32 | Self::F64)
    }
}

/// A number type with its byte order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Element {
    pub(crate) scalar: Scalar,
    pub(crate) big_endian: bool,
}

impl Element {
    pub(crate) fn little(scalar: Scalar) -> Self {
        Self { scalar, big_endian: false }
    }

    pub(crate) fn native(scalar: Scalar) -> Self {
        Self { scalar, big_endian: cfg!(target_endian = "big") }
    }

    pub(crate) fn size(self) -> usize {
        self.scalar.size()
    }

    pub(crate) fn to_values(self, bytes: &[u8], out: &mut [f32]) -> Result<()> {
        if bytes.len() != out.len() * self.size() {
            return Err(Error::wrong_length(bytes.len() / self.size(), out.len()));
        }
        match self.scalar {
            Scalar::Bool => self.map(bytes, out, |[byte]| f32::from(byte != 0)),
            Scalar::U8 => self.map(bytes, out, |b| u8::from_le_bytes(b).into()),
            Scalar::U16 => self.map(bytes, out, |b| u16::from_le_bytes(b).into()),
            Scalar::U32 => self.map(bytes, out, |b| u32::from_le_bytes(b) as f32),
            Scalar::U64 => self.map(bytes, out, |b| u64::from_le_bytes(b) as f32),
            Scalar::I8 => self.map(bytes, out, |b| i8::from_le_bytes(b).into()),
            Scalar::I16 => self.map(bytes, out, |b| i16::from_le_bytes(b).into()),
            Scalar::I32 => self.map(bytes, out, |b| i32::from_le_bytes(b) as f32),
            Scalar::I64 => self.map(bytes, out, |b| i64::from_le_bytes(b) as f32),
            Scalar::F16 => self.map(bytes, out, |b| f16::from_le_bytes(b).to_f32_const()),
            Scalar::Bf16 => self.map(bytes, out, |b| bf16::from_le_bytes(b).to_f32()),
            Scalar::F32 if self == Self::native(Scalar::F32) => {
                bytemuck::cast_slice_mut(out).copy_from_slice(bytes)
            }
            Scalar::F32 => self.map(bytes, out, f32::from_le_bytes),
            Scalar::F64 => {
                self.map(bytes, out, |b| f64::from_le_bytes(b) as f32);
                if out.iter().fold(false, |any, value| any | value.is_infinite()) {
                    self.each(bytes).try_for_each(|value| narrow(f64::from_le_bytes(value)).map(drop))?;
                }
            }
        }
        Ok(())
    }

    pub(crate) fn to_ids(self, bytes: &[u8], out: &mut [i64]) -> Result<()> {
        match self.scalar {
            Scalar::U8 => self.map(bytes, out, |b| u8::from_le_bytes(b).into()),
            Scalar::U16 => self.map(bytes, out, |b| u16::from_le_bytes(b).into()),
            Scalar::U32 => self.map(bytes, out, |b| u32::from_le_bytes(b).into()),
            Scalar::I8 => self.map(bytes, out, |b| i8::from_le_bytes(b).into()),
            Scalar::I16 => self.map(bytes, out, |b| i16::from_le_bytes(b).into()),
            Scalar::I32 => self.map(bytes, out, |b| i32::from_le_bytes(b).into()),
            Scalar::I64 => self.map(bytes, out, i64::from_le_bytes),
            Scalar::U64 => {
                self.map(bytes, out, i64::from_le_bytes);
                if let Some(&id) = out.iter().find(|&&id| id < 0) {
                    return Err(Error::format(format!(
                        "id {} does not fit a signed 64-bit integer",
                        id as u64
                    )));
                }
            }
            Scalar::F64 => {
                for (id, value) in out.iter_mut().zip(self.each(bytes)) {
                    *id = whole(f64::from_le_bytes(value))?;
                }
            }
            Scalar::Bool => {
                return Err(Error::usage("holds a mask, not ids; save numpy.flatnonzero of it instead"));
            }
            Scalar::F16 | Scalar::Bf16 | Scalar::F32 => {
                return Err(Error::usage("holds floats where integer ids are expected"));
            }
        }
        Ok(())
    }

    /// The bytes of each element, least significant first.
    fn each<const N: usize>(self, bytes: &[u8]) -> impl Iterator<Item = [u8; N]> {
        bytes.as_chunks::<N>().0.iter().map(move |&(mut element)| {
            if self.big_endian {
                element.reverse();
            }
            element
        })
    }

    fn map<const N: usize, T>(self, bytes: &[u8], out: &mut [T], convert: impl Fn([u8; N]) -> T) {
        for (slot, element) in out.iter_mut().zip(self.each(bytes)) {
            *slot = convert(element);
        }
    }
}

/// Rounds to `f32`, but never from a finite value to an infinite one.
pub(crate) fn narrow(value: f64) -> Result<f32> {
    if value.is_finite() && (value as f32).is_infinite() {
        return Err(Error::format(format!("{value:e} is too large for float32")));
    }
    Ok(value as f32)
}

/// An id stored as a float, as `numpy.savetxt` and pandas leave it. From 2^53 it may have been rounded.
pub(crate) fn whole(value: f64) -> Result<i64> {
    if value.fract() == 0.0 && value.abs() < (1_u64 << f64::MANTISSA_DIGITS) as f64 {
        Ok(value as i64)
    } else {
        Err(Error::format(format!("{value:?} is not an exact integer id")))
    }
}

//! How the full vectors are written down.

use half::f16;
use half::slice::HalfFloatSliceExt;

/// The type of a stored value. Among the first three, each holds all values of those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Encoding {
    U8,
    F16,
    F32,
    /// The rotated residual from the list's centroid, rounded to bytes.
    Residual,
}

impl Encoding {
    pub const NAMES: [(Self, &str); 4] =
        [(Self::U8, "u8"), (Self::F16, "f16"), (Self::F32, "f32"), (Self::Residual, "residual")];

    /// The narrowest encoding, from this one on, that loses nothing of `values`.
    pub fn widened_for(self, values: &[f32]) -> Self {
        // Folds, unlike searches, compile to SIMD.
        match self {
            Self::U8 if values.iter().fold(true, |all, &value| all & fits_u8(value)) => Self::U8,
            Self::U8 | Self::F16 if values.iter().fold(true, |all, &value| all & fits_f16(value)) => {
                Self::F16
            }
            _ => self.max(Self::F32),
        }
    }

    /// Writes `values` in any encoding but `Residual`.
    pub fn write(self, values: &[f32], row: &mut [u8]) {
        match self {
            Self::U8 => row
                .iter_mut()
                .zip(values)
                .for_each(|(byte, &value)| *byte = bbc_simd::internal::round_to_byte(value)),
            Self::F16 => bytemuck::cast_slice_mut::<_, f16>(row).convert_from_f32_slice(values),
            Self::F32 | Self::Residual => row.copy_from_slice(bytemuck::cast_slice(values)),
        }
    }

    /// Reads `values` in any encoding but `Residual`.
    pub fn read(self, row: &[u8], values: &mut [f32]) {
        match self {
            Self::U8 => values.iter_mut().zip(row).for_each(|(value, &byte)| *value = byte.into()),
            Self::F16 => bytemuck::cast_slice::<_, f16>(row).convert_to_f32_slice(values),
            Self::F32 | Self::Residual => bytemuck::cast_slice_mut(values).copy_from_slice(row),
        }
    }
}

fn is_whole(value: f32) -> bool {
    // Adding 2^23 rounds the fraction away.
    value + 8_388_608.0 - 8_388_608.0 == value
}

fn fits_u8(value: f32) -> bool {
    // The bits of a negative number, and of -0.0, compare as large.
    (value.to_bits() <= 255.0_f32.to_bits()) & is_whole(value)
}

fn fits_f16(value: f32) -> bool {
    let size = value.abs();
    let is_normal = (size >= f16::MIN_POSITIVE.to_f32_const()) & (size <= f16::MAX.to_f32_const());
    let is_subnormal = (size < f16::MIN_POSITIVE.to_f32_const()) & is_whole(size * 16_777_216.0);
    is_normal & (size.to_bits() & 0x1fff == 0) | is_subnormal
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_encoding_is_chosen_only_if_it_keeps_every_bit() {
        for half in (0..=u16::MAX).map(f16::from_bits).filter(|half| half.is_finite()) {
            let value = half.to_f32();
            let is_byte = f32::from(value as u8).to_bits() == value.to_bits();
            assert_eq!(
                Encoding::U8.widened_for(&[value]),
                if is_byte { Encoding::U8 } else { Encoding::F16 }
            );
            assert_eq!(Encoding::U8.widened_for(&[0.0, value.next_up()]), Encoding::F32, "{value}");
        }
        assert_eq!(Encoding::U8.widened_for(&[65_536.0]), Encoding::F32);
        assert_eq!(Encoding::Residual.widened_for(&[1.0]), Encoding::Residual);
    }
}

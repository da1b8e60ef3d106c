//! What an index of documents does to every vector. That never changes once it has documents, so no vector is rounded twice.

use bbc_quant::internal::Rotation;
use bbc_simd::Simd;
use bbc_simd::internal::{Reach, Rounding};
use bbc_storage::internal::Encoding;

use super::segment::Column;
use crate::api::{MAX_MAGNITUDE, Store};
use crate::data::Settings;

#[derive(Debug)]
pub(super) struct Coder {
    pub(super) settings: Settings,
    /// Taken off every vector before it is rotated and rounded: the mean of the first ones.
    pub(super) origin: Vec<f32>,
    pub(super) rotation: Rotation,
}

impl Coder {
    pub(super) fn new(settings: Settings, origin: Vec<f32>) -> Self {
        Self { settings, origin, rotation: Rotation::random(settings.dim, settings.seed) }
    }

    pub(super) fn rotated_dim(&self) -> usize {
        self.rotation.dim()
    }

    pub(super) fn rounding(&self) -> Rounding {
        if self.encoding().is_some() { Rounding::Bytes } else { Rounding::Nibbles }
    }

    /// That of the full vectors; `None` if the codes are all that is stored.
    pub(super) fn encoding(&self) -> Option<Encoding> {
        match self.settings.store {
            Store::F32 => Some(Encoding::F32),
            Store::F16 => Some(Encoding::F16),
            Store::FourBit | Store::None => None,
        }
    }

    /// The one that holds the vectors as they count for exact scores.
    pub(super) fn exact_column(&self) -> Column {
        if self.encoding().is_some() { Column::Vectors } else { Column::Codes }
    }

    /// The bytes of a vector's codes, and of the full vector.
    pub(super) fn widths(&self) -> [usize; 2] {
        let value_bytes = self.encoding().map_or(0, |encoding| if encoding == Encoding::F16 { 2 } else { 4 });
        [self.rounding().row_bytes(self.rotated_dim()), value_bytes * self.settings.dim]
    }

    /// Writes the codes of a prepared vector, and returns their reach.
    pub(super) fn encode(
        &self,
        vector: &[f32],
        [rotated, rounded]: &mut [Vec<f32>; 2],
        codes: &mut [u8],
    ) -> Reach {
        let simd = Simd::default();
        self.rotation.apply(vector, &self.origin, rotated);
        self.rounding().write(simd, rotated, codes);
        rounded.resize(rotated.len(), 0.0);
        self.rounding().read(codes, rounded);
        Reach::of(simd, if self.encoding().is_some() { rotated } else { rounded }, rounded)
    }

    /// Appends the rotated vectors that `codes` stand for. What damage has made unusable is read as 0.
    pub(super) fn read_codes(&self, codes: &[u8], values: &mut Vec<f32>) {
        let rounding = self.rounding();
        for row in codes.chunks_exact(rounding.row_bytes(self.rotated_dim())) {
            let start = values.len();
            values.resize(start + self.rotated_dim(), 0.0);
            rounding.read(row, &mut values[start..]);
            // A rotation can gather a vector's whole length in one value.
            let limit = 2.0 * MAX_MAGNITUDE * (self.rotated_dim() as f32).sqrt();
            values[start..]
                .iter_mut()
                .for_each(|value| *value = if value.abs() <= limit { *value } else { 0.0 });
        }
    }

    /// Writes the stored vectors of a document, given its bytes in the [exact column](Self::exact_column).
    pub(super) fn decode(&self, stored: &[u8], values: &mut [f32]) {
        if let Some(encoding) = self.encoding() {
            return encoding.read(stored, values);
        }
        let mut rotated = Vec::new();
        for (row, vector) in stored.chunks(self.widths()[0]).zip(values.chunks_mut(self.settings.dim)) {
            rotated.clear();
            self.read_codes(row, &mut rotated);
            self.rotation.invert(&mut rotated);
            for ((value, origin), residual) in vector.iter_mut().zip(&self.origin).zip(&rotated) {
                *value = origin + residual;
            }
        }
    }
}

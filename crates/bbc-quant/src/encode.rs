//! From a rotated residual to its codes.
//!
//! With c the centroid and q the query, both measures have the cost `base + α·w − γ⟨q − αc, r⟩`:
//!
//! | Measure | base | α | w | γ |
//! | --- | --- | --- | --- | --- |
//! | Squared distance | ‖q − c‖² | 1 | ‖r‖² | 2 |
//! | Negated dot | −⟨q, c⟩ | ⟨q, c⟩ / ‖c‖² | −⟨c, r⟩ | 1 |
//!
//! Only the last product is estimated. A row's bias is w + γs⟨b, c⟩, so that one LUT, of q itself,
//! serves all lists.
//!
//! RaBitQ's bound uses each row's own a, the cosine between its residual and its code. After the rotation a² hardly
//! strays from 2/π, so all rows share that value here. A row's factors then take 4 bytes, or a cache line for a block.
//! The bound counts their rounding, and that of the LUT to 8 bits, which takes the place of RaBitQ's rounding of the
//! query.

use bbc_simd::Simd;
use bbc_simd::internal::{
    BlockLayout, Measure, RESIDUAL_TRAILER, SUB_DIM, nearest_codewords, quantize, reciprocal, round_to_byte,
    vectorize,
};
use half::bf16;

use crate::codec::Codec;
use crate::rotation::Rotation;

/// The finer codes count from 0 to 15, around this.
pub(crate) const FINE_MIDDLE: f32 = 7.5;

/// The centroid of a list, rotated.
#[derive(Clone, Copy, Debug)]
pub struct Centre<'a> {
    /// Its values.
    pub values: &'a [f32],
    /// Whether the list is scanned with a LUT of its own, of q − αc, so that its biases are just w.
    /// A tight list far from the origin needs that: the shared LUT's rounding would swamp its distances.
    pub per_list_lut: bool,
}

/// γ.
pub fn dot_weight(measure: Measure) -> f32 {
    match measure {
        Measure::SquaredDistance => 2.0,
        Measure::NegatedDot => 1.0,
    }
}

/// The term w, which needs no query.
pub(crate) fn known_term(simd: Simd, measure: Measure, residual: &[f32], centre: &[f32]) -> f32 {
    match measure {
        Measure::SquaredDistance => simd.dot(residual, residual),
        Measure::NegatedDot => -simd.dot(centre, residual),
    }
}

/// Encodes rows one at a time.
#[derive(Clone, Debug)]
pub struct Encoder<'a> {
    simd: Simd,
    pub(crate) codec: &'a Codec,
    pub(crate) codes: Vec<u8>,
    /// The codewords b of the last row.
    pub(crate) decoded: Vec<f32>,
    /// The scale s of the last row, as stored.
    pub(crate) scale: f32,
    steps: Vec<u8>,
    per_fine_step: Vec<f32>,
}

impl<'a> Encoder<'a> {
    /// An encoder for `codec`.
    pub fn new(codec: &'a Codec) -> Self {
        let dim = codec.rotation.dim();
        Self {
            simd: Simd::default(),
            codec,
            codes: vec![0; dim / SUB_DIM],
            decoded: vec![0.0; dim],
            scale: 0.0,
            steps: vec![0; 2 * codec.fine_bytes()],
            per_fine_step: codec.fine_steps.iter().map(|&step| reciprocal(step)).collect(),
        }
    }

    /// Writes the row that is scanned into `row`, and the finer codes into `fine`, unless that is empty.
    pub fn encode(
        &mut self,
        measure: Measure,
        residual: &[f32],
        centre: Centre<'_>,
        row: &mut [u8],
        fine: &mut [u8],
    ) {
        let known = known_term(self.simd, measure, residual, centre.values);
        self.encode_with(measure, known, residual, centre, row);
        if !fine.is_empty() {
            self.encode_error(residual, fine);
        }
    }

    /// Writes the row that is scanned, for any `known` term w.
    pub(crate) fn encode_with(
        &mut self,
        measure: Measure,
        known: f32,
        residual: &[f32],
        centre: Centre<'_>,
        row: &mut [u8],
    ) {
        self.choose_codewords(residual);
        let mut bias = known;
        if !centre.per_list_lut {
            bias += dot_weight(measure) * self.scale * self.simd.dot(&self.decoded, centre.values);
        }
        BlockLayout::pack(bf16::from_f32(bias), bf16::from_f32(self.scale), &self.codes, row);
    }

    /// Sets the codes, their codewords and the scale.
    pub(crate) fn choose_codewords(&mut self, residual: &[f32]) {
        let (simd, dim) = (self.simd, residual.len() as f32);
        let squared_norm = simd.dot(residual, residual);
        let typical = (squared_norm / dim).sqrt();
        if self.codec.signs {
            self.choose_signs(residual);
        } else {
            // Codewords are trained on directions: residuals whose values have a mean square of 1.
            let per_typical = reciprocal(typical);
            self.decoded.iter_mut().zip(residual).for_each(|(scaled, value)| *scaled = value * per_typical);
            nearest_codewords(simd, &self.codec.codebook, &self.decoded, &mut self.codes);
            let parts = self.decoded.as_chunks_mut::<SUB_DIM>().0.iter_mut();
            for ((part, codewords), &code) in parts.zip(&self.codec.codebook).zip(&self.codes) {
                *part = codewords.each_ref().map(|values| values[usize::from(code & 15)]);
            }
        }
        // A residual unlike all training rows may barely agree with its codewords, and a zero one gives 0/0.
        let agreement = simd.dot(&self.decoded, residual).max(0.2 * typical * dim);
        self.scale = bf16::from_f32(squared_norm * reciprocal(agreement)).to_f32();
    }

    fn choose_signs(&mut self, residual: &[f32]) {
        vectorize(
            self.simd,
            #[inline(always)]
            || {
                for (sign, &value) in self.decoded.iter_mut().zip(residual) {
                    *sign = if value > 0.0 { 1.0 } else { -1.0 };
                }
                for (positive, &value) in self.steps.iter_mut().zip(residual) {
                    *positive = u8::from(value > 0.0);
                }
                for (code, four) in self.codes.iter_mut().zip(self.steps.as_chunks::<SUB_DIM>().0) {
                    // The product moves the low bit of each byte into the top byte.
                    *code = (u32::from_le_bytes(*four).wrapping_mul(0x0102_0408) >> 24) as u8;
                }
            },
        );
    }

    /// Rounds r − s·b, the part that the codewords miss, to four bits a value.
    fn encode_error(&mut self, residual: &[f32], fine: &mut [u8]) {
        let per_scale = reciprocal(self.scale);
        vectorize(
            self.simd,
            #[inline(always)]
            || {
                let values = residual.iter().zip(&self.decoded).zip(&self.per_fine_step);
                for (steps, ((value, decoded), per_step)) in self.steps.iter_mut().zip(values) {
                    *steps = round_to_byte((value * per_scale - decoded) * per_step + FINE_MIDDLE).min(15);
                }
                let (low, high) = self.steps.split_at(fine.len());
                for ((byte, low), high) in fine.iter_mut().zip(low).zip(high) {
                    *byte = low | high << 4;
                }
            },
        );
    }
}

/// Writes a rotated residual as an `Element::Residual` row: a byte a value, their step, its list's number, and
/// the squared rounding error that falls into the padding beyond `dim`, where the row has no values.
pub fn encode_bytes(rotation: &Rotation, dim: usize, residual: &[f32], list: u32, row: &mut [u8]) {
    let simd = Simd::default();
    let (bytes, trailer) = row.split_at_mut(row.len() - RESIDUAL_TRAILER);
    let step = vectorize(
        simd,
        #[inline(always)]
        || quantize(residual, i8::MAX, bytemuck::cast_slice_mut(bytes)),
    );
    bytes.iter_mut().for_each(|byte| *byte ^= 128);
    trailer[..4].copy_from_slice(&step.to_le_bytes());
    trailer[4..8].copy_from_slice(&list.to_le_bytes());
    let mut excess = 0.0;
    if dim < residual.len() {
        let mut decoded = Vec::new();
        decode_bytes(row, &mut decoded);
        rotation.invert(&mut decoded);
        excess = simd.dot(&decoded[dim..], &decoded[dim..]);
    }
    row[residual.len() + 8..].copy_from_slice(&excess.to_le_bytes());
}

/// Replaces `residual` by that of a row from [`encode_bytes`], and returns its list's number.
pub fn decode_bytes(row: &[u8], residual: &mut Vec<f32>) -> u32 {
    let (bytes, trailer) = row.split_at(row.len() - RESIDUAL_TRAILER);
    let [step, list, _]: [u32; 3] = bytemuck::pod_read_unaligned(trailer);
    residual.clear();
    residual.extend(bytes.iter().map(|&byte| (f32::from(byte) - 128.0) * f32::from_bits(step)));
    list
}

//! What an index does to every vector: the settings that were asked for, and the codec that was made.

use bbc_quant::internal::Codec;
use bbc_simd::internal::{Measure, RESIDUAL_TRAILER};
use bbc_storage::internal::{Encoding, Widths};
use half::f16;
use rayon::prelude::*;

use crate::api::{MAX_MAGNITUDE, Metric, Quantizer, Store};
use crate::threads::FEW_ROWS;

/// The choices that stay with an index through every rebuild.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    pub(crate) dim: usize,
    pub(crate) metric: Metric,
    pub(crate) quantizer: Quantizer,
    pub(crate) store: Store,
    pub(crate) nlist: Option<usize>,
    pub(crate) seed: u64,
}

impl Settings {
    /// Inside, every metric is a cost, and lower is better. Cosine is the inner product of unit vectors.
    pub(crate) fn measure(&self) -> Measure {
        if self.metric == Metric::L2 { Measure::SquaredDistance } else { Measure::NegatedDot }
    }

    /// The score of a cost, and the cost of a score.
    pub(crate) fn flip(&self, value: f32) -> f32 {
        if self.metric == Metric::L2 { value } else { 0.0 - value }
    }

    /// The encoding of an index without rows.
    pub(crate) fn narrowest_encoding(&self) -> Encoding {
        if self.store == Store::None { Encoding::Residual } else { Encoding::U8 }
    }

    /// The largest value that a row may hold.
    pub(crate) fn value_limit(&self) -> f32 {
        if self.store == Store::F16 && self.metric != Metric::Cosine {
            f16::MAX.to_f32()
        } else {
            MAX_MAGNITUDE
        }
    }

    /// Whether [`prepare`](Self::prepare) makes a copy.
    pub(crate) fn changes_rows(&self) -> bool {
        self.metric == Metric::Cosine || self.store == Store::F16
    }

    /// `rows` as they are to be stored: of unit length under cosine, and rounded for half floats.
    pub(crate) fn prepare<'a>(&self, rows: &'a [f32], scratch: &'a mut Vec<f32>) -> &'a [f32] {
        if !self.changes_rows() {
            return rows;
        }
        scratch.resize(rows.len(), 0.0);
        let prepare = |(out, rows): (&mut [f32], &[f32])| {
            out.copy_from_slice(rows);
            if self.metric == Metric::Cosine {
                out.chunks_mut(self.dim).for_each(normalize);
            }
            if self.store == Store::F16 {
                out.iter_mut().for_each(|value| *value = f16::from_f32(*value).to_f32());
            }
        };
        match FEW_ROWS * self.dim {
            piece if rows.len() > piece => {
                scratch.par_chunks_mut(piece).zip(rows.par_chunks(piece)).for_each(prepare)
            }
            _ => prepare((scratch, rows)),
        }
        scratch
    }
}

/// Scales a vector to unit length, unless it is zero. Doubles keep tiny vectors from vanishing.
pub(crate) fn normalize(vector: &mut [f32]) {
    let mut sums = [0.0; 8];
    for chunk in vector.chunks(8) {
        sums.iter_mut().zip(chunk).for_each(|(sum, &value)| *sum += f64::from(value).powi(2));
    }
    let scale = 1.0 / sums.iter().sum::<f64>().sqrt();
    if scale.is_finite() {
        vector.iter_mut().for_each(|value| *value = (f64::from(*value) * scale) as f32);
    }
}

#[derive(Debug)]
pub(crate) struct Space {
    pub(crate) settings: Settings,
    pub(crate) encoding: Encoding,
    /// Taken off every vector before it is rotated: the rows' mean under L2, and zero otherwise.
    pub(crate) origin: Vec<f32>,
    pub(crate) codec: Codec,
    pub(crate) has_fine_codes: bool,
}

impl Space {
    pub(crate) fn new(settings: Settings, encoding: Encoding, origin: Vec<f32>, codec: Codec) -> Self {
        let mut space = Self { settings, encoding, origin, codec, has_fine_codes: false };
        // A vector of two cache lines is read about as quickly as finer codes are.
        space.has_fine_codes =
            space.vector_bytes() > (2 * space.codec.fine_bytes()).max(128) && encoding != Encoding::Residual;
        space
    }

    pub(crate) fn rotated_dim(&self) -> usize {
        self.codec.rotation().dim()
    }

    pub(crate) fn rotate(&self, vector: &[f32], rotated: &mut Vec<f32>) {
        self.codec.rotation().apply(vector, &self.origin, rotated);
    }

    /// Gives prepared vectors the form in which a query is compared with the stored ones.
    pub(crate) fn make_comparable(&self, vectors: &mut Vec<f32>) {
        if self.encoding == Encoding::Residual {
            let mut rotated = Vec::new();
            for vector in std::mem::take(vectors).chunks_exact(self.settings.dim) {
                self.rotate(vector, &mut rotated);
                vectors.extend_from_slice(&rotated);
            }
        }
    }

    pub(crate) fn widths(&self) -> Widths {
        let fine_bytes = if self.has_fine_codes { self.codec.fine_bytes() } else { 0 };
        Widths([self.codec.layout().row_bytes(), fine_bytes, self.vector_bytes(), size_of::<i64>()])
    }

    fn vector_bytes(&self) -> usize {
        match self.encoding {
            Encoding::U8 => self.settings.dim,
            Encoding::F16 => 2 * self.settings.dim,
            Encoding::F32 => 4 * self.settings.dim,
            Encoding::Residual => self.rotated_dim() + RESIDUAL_TRAILER,
        }
    }
}

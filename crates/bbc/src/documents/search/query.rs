//! A query's vectors, in the forms that the stages need.

use bbc_simd::Simd;
use bbc_simd::internal::Matcher;
use bbc_storage::internal::check_room;

use super::super::coder::Coder;
use crate::api::{Metric, Result};
use crate::data::normalize;

/// It has at least one vector, and no padding. Each vector has the rotation's length.
pub(super) struct Query {
    /// As the stored vectors are: filled up with zeros.
    pub(super) plain: Vec<f32>,
    /// As the codes are.
    pub(super) rotated: Vec<f32>,
    /// What a score lacks that comes from the codes, which are relative to the origin.
    pub(super) offset: f32,
    /// The sum of the vectors' lengths.
    pub(super) norm: f32,
    pub(super) matcher: Matcher,
}

impl Query {
    pub(super) fn new(coder: &Coder, values: &[f32]) -> Result<Self> {
        let (simd, dim, rotated_dim) = (Simd::default(), coder.settings.dim, coder.rotated_dim());
        check_room(values.len() / dim * rotated_dim * 3 * size_of::<f32>())?;
        let mut vectors =
            Vec::from_iter(values.chunks(dim).filter(|vector| vector.iter().any(|&value| value != 0.0)));
        if vectors.is_empty() {
            vectors.push(&values[..dim]);
        }
        let (mut plain, mut rotated) = (vec![0.0; vectors.len() * rotated_dim], Vec::new());
        let (zeros, mut one, mut offset, mut norm) = (vec![0.0; dim], Vec::new(), 0.0, 0.0);
        for (given, padded) in vectors.into_iter().zip(plain.chunks_mut(rotated_dim)) {
            let vector = &mut padded[..dim];
            vector.copy_from_slice(given);
            if coder.settings.metric == Metric::Cosine {
                normalize(vector);
            }
            coder.rotation.apply(vector, &zeros, &mut one);
            rotated.extend_from_slice(&one);
            offset += f64::from(simd.dot(vector, &coder.origin));
            norm += simd.dot(vector, vector).sqrt();
        }
        Ok(Self {
            matcher: Matcher::new(simd, &rotated, rotated_dim),
            plain,
            rotated,
            offset: offset as f32,
            norm,
        })
    }
}

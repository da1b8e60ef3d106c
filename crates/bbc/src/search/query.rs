//! One query, in the forms that the pipelines need, and the exact costs of rows for it.

use bbc_simd::Simd;
use bbc_simd::internal::{Gather, Lut, costs};
use bbc_storage::internal::{Access, Column, Encoding, Slot};

use super::excluded::Excluded;
use super::plan::Request;
use crate::api::{Metric, Stage, StageTimes, Stats};
use crate::data::{Data, normalize};

#[derive(Debug, Default)]
pub(crate) struct Query {
    pub(super) simd: Simd,
    /// Of unit length under cosine.
    vector: Vec<f32>,
    pub(super) rotated: Vec<f32>,
    pub(super) squared_norm: f32,
    /// Filled by routing.
    pub(super) lut: Lut,
    pub(super) excluded: Excluded,
    pub(crate) stats: Stats,
}

impl Query {
    /// About the memory of one.
    pub(super) fn bytes(dim: usize) -> usize {
        size_of::<Self>() + 3 * size_of::<f32>() * dim
    }

    pub(crate) fn prepare(&mut self, request: &Request<'_>, vector: &[f32]) {
        self.stats = Stats { times: StageTimes::start(request.timed), ..Stats::default() };
        self.vector.clear();
        self.vector.extend_from_slice(vector);
        if request.data.space.settings.metric == Metric::Cosine {
            normalize(&mut self.vector);
        }
        request.data.space.rotate(&self.vector, &mut self.rotated);
        self.squared_norm = self.simd.dot(&self.rotated, &self.rotated);
    }

    /// The form in which it is compared with the stored vectors.
    pub(super) fn as_stored(&self, data: &Data) -> &[f32] {
        if data.space.encoding == Encoding::Residual { &self.rotated } else { &self.vector }
    }

    /// Appends the exact costs of the rows in `slots` to `out`.
    pub(crate) fn rerank(&mut self, data: &Data, slots: &[Slot], out: &mut Vec<f32>) {
        self.stats.times.lap(Stage::Collect);
        self.stats.reranked += slots.len();
        data.rows.fetch(Column::Vectors, Slot::numbers(slots));
        let vectors = data.rows.column(Column::Vectors, Access::Scattered);
        self.exact_costs(data, &Gather::new(vectors, Slot::numbers(slots)), out);
        self.stats.times.lap(Stage::Rerank);
    }

    pub(super) fn exact_costs(&self, data: &Data, vectors: &Gather<'_>, out: &mut Vec<f32>) {
        costs(self.simd, data.space.settings.measure(), self.as_stored(data), data.element(), vectors, out);
    }
}

/// Counts the time since each query's last lap as spent on `stage`.
pub(super) fn lap(queries: &mut [Query], stage: Stage) {
    queries.iter_mut().for_each(|query| query.stats.times.lap(stage));
}

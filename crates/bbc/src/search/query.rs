//! One query on its way through a search: the forms in which it is compared with rows, its plan and its candidates.

use bbc_simd::Simd;
use bbc_simd::internal::{Gather, Lut, write_costs};
use bbc_storage::internal::{Access, Column, Encoding, Slot};

use super::excluded::Excluded;
use super::log::{Entry, Log, Span};
use super::plan::{Doubts, Plan, Reading};
use super::request::Request;
use crate::api::{Metric, Result, Stage, StageTimes, Stats};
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
    pub(super) plan: Plan,
    /// Where a sweep has logged its candidates, and which of those need exact costs.
    pub(super) spans: Vec<Span>,
    pub(super) doubts: Option<Doubts>,
    pub(crate) stats: Stats,
}

impl Query {
    pub(super) fn new(request: &Request<'_>, vector: &[f32], excluded_ids: &[i64]) -> Result<Self> {
        let stats = Stats { times: StageTimes::start(request.timed), ..Stats::default() };
        let excluded = Excluded::new(request.data, request.eligible, [request.denied, excluded_ids])?;
        let mut query = Self { vector: vector.to_vec(), excluded, stats, ..Self::default() };
        if request.data.space.settings.metric == Metric::Cosine {
            normalize(&mut query.vector);
        }
        request.data.space.rotate(&query.vector, &mut query.rotated);
        query.squared_norm = query.simd.dot(&query.rotated, &query.rotated);
        Ok(query)
    }

    /// A random number that depends only on the query's values. Adding 0 makes both zeros the same.
    pub(super) fn seed(&self) -> u64 {
        let bits = self.vector.iter().map(|value| u64::from((value + 0.0).to_bits()));
        let hash = bits.fold(0_u64, |hash, bits| hash.rotate_left(7) ^ bits);
        hash.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32
    }

    /// About the memory that it takes in a sweep.
    pub(super) fn sweep_bytes(&self, request: &Request<'_>) -> usize {
        let entries = match self.plan.reading {
            Reading::Codes => self.plan.probes.len(),
            // An entry for each tile of rows that holds a candidate.
            Reading::Vectors { stride } => self.plan.candidates.min(request.eligible.len() / stride / 256),
        };
        let own = size_of::<Self>() + 3 * size_of_val(&self.rotated[..]) + 8 * self.excluded.len();
        own + Log::ROW_BYTES * self.plan.candidates + Log::ENTRY_BYTES * entries
    }

    /// Takes note of an entry of the log with this number.
    #[inline]
    pub(super) fn note(&mut self, log: usize, entry: &Entry) {
        self.count_refined(entry.refined as usize);
        if !entry.places().is_empty() {
            self.spans.push(entry.span(log));
        }
    }

    #[inline]
    pub(super) fn count_refined(&mut self, rows: usize) {
        *if self.plan.cut.is_exact { &mut self.stats.reranked } else { &mut self.stats.refined } += rows;
    }

    /// Completes the statistics from the plan that has found the result.
    pub(super) fn count_lists(&mut self, request: &Request<'_>) {
        let (Self { plan, stats, .. }, rows) = (self, request.eligible.counts());
        stats.recall = plan.recall.unwrap_or(f32::NAN);
        if plan.reading == Reading::Codes {
            stats.lists = plan.probes.len();
            stats.scanned = plan.probes.iter().map(|probe| rows[probe.list.index()] as usize).sum();
        } else {
            (stats.lists, stats.scanned, stats.reranked) =
                (rows.len(), request.eligible.len(), request.eligible.len());
        }
    }

    /// The form in which it is compared with the stored vectors.
    #[inline]
    pub(super) fn as_stored(&self, data: &Data) -> &[f32] {
        if data.space.encoding == Encoding::Residual { &self.rotated } else { &self.vector }
    }

    /// Appends the exact costs of the rows in `slots` to `out`.
    pub(super) fn rerank(&mut self, data: &Data, slots: &[Slot], out: &mut Vec<f32>) {
        self.stats.times.lap(Stage::Collect);
        self.stats.reranked += slots.len();
        data.rows.fetch(Column::Vectors, Slot::numbers(slots));
        let (vectors, start) = (data.rows.column(Column::Vectors, Access::Scattered), out.len());
        out.resize(start + slots.len(), 0.0);
        self.write_exact_costs(data, &Gather::new(vectors, Slot::numbers(slots)), &mut out[start..]);
        self.stats.times.lap(Stage::Rerank);
    }

    #[inline]
    pub(super) fn write_exact_costs(&self, data: &Data, vectors: &Gather<'_>, out: &mut [f32]) {
        write_costs(
            self.simd,
            data.space.settings.measure(),
            self.as_stored(data),
            data.element(),
            vectors,
            out,
        );
    }
}

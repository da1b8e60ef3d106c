//! What a query's candidates show. No figure depends on how they are divided among parts, or on their slots.

use bbc_collector::internal::Selector;
use bbc_ivf::internal::{Hits, PlannerScratch};
use bbc_quant::internal::SketchReader;
use bbc_rerank::internal::{Cascade, STRIP, Witness, steepness};
use bbc_simd::internal::Gather;
use bbc_storage::internal::{Access, Column};

use super::super::query::Query;
use super::super::scan::Scanned;
use crate::data::Data;

/// At least so many candidates stand for all in a coarse round, which puts a quantile within a sixth.
const SURVEYED_ROWS: usize = 128;
/// At least so many refined rows are held against their exact costs, which puts their error within a fifth.
const CHECKED_ROWS: usize = 16;

/// A query's candidates in all parts: those of the probed lists, and those of the sample.
pub(in crate::search) trait Parts: Copy {
    fn probed(&self) -> impl Iterator<Item = &Cascade<Scanned>> + Clone;
    fn sampled(&self) -> impl Iterator<Item = &Cascade<Scanned>>;

    /// The rows of the probed lists within `threshold`.
    fn count(&self, threshold: f32) -> usize {
        self.probed().map(|part| part.count(threshold)).sum()
    }
}

/// What the estimates are like around a threshold.
#[derive(Clone, Copy, Debug)]
pub(super) struct Surroundings {
    pub(super) threshold: f32,
    /// The standard deviation of a typical one's error.
    pub(super) deviation: f32,
    pub(super) steepness: f64,
}

/// One thread's memory for controlling queries.
#[derive(Debug, Default)]
pub(in crate::search) struct ControlScratch {
    pub(super) planner: PlannerScratch,
    pub(super) sketches: SketchReader,
    pub(super) hits: Hits,
    selector: Selector,
    counts: Vec<u32>,
    witnesses: Vec<Witness>,
    /// The candidates that each witness stands for.
    stride: usize,
    rows: Vec<u32>,
    costs: Vec<f32>,
}

impl ControlScratch {
    pub(super) fn kth(&mut self, parts: impl Parts, k: usize) -> f32 {
        Cascade::kth(parts.probed(), k, &mut self.selector)
    }

    /// About the `k`-th estimate at the last [`survey`](Self::survey).
    pub(super) fn rough_kth(&mut self, k: usize) -> f32 {
        self.select((k / self.stride).max(1) - 1, |witness| witness.estimate).unwrap_or(f32::INFINITY)
    }

    /// Draws witnesses, and returns what they alone show.
    pub(super) fn survey(&mut self, parts: impl Parts, threshold: f32) -> Surroundings {
        self.draw_witnesses(parts, SURVEYED_ROWS);
        let deviation = self.typical_deviation();
        let count = |cost| self.witnesses.iter().filter(|witness| witness.estimate <= cost).count();
        Surroundings {
            threshold,
            deviation,
            steepness: steepness(count(threshold), count(threshold - STRIP * deviation)),
        }
    }

    fn typical_deviation(&mut self) -> f32 {
        self.select(self.witnesses.len() / 2, |witness| witness.deviation).unwrap_or(0.0)
    }

    /// From all rows, if errors are `error_scale` times the last witnesses' deviations.
    pub(super) fn surroundings(
        &mut self,
        parts: impl Parts,
        threshold: f32,
        error_scale: f32,
    ) -> Surroundings {
        let deviation = error_scale * self.typical_deviation();
        let steepness = steepness(parts.count(threshold), parts.count(threshold - STRIP * deviation));
        Surroundings { threshold, deviation, steepness }
    }

    /// The root mean square of a few refined estimates' errors, in their own deviations.
    pub(super) fn error_scale(&mut self, data: &Data, query: &Query, parts: impl Parts) -> f32 {
        self.draw_witnesses(parts, CHECKED_ROWS);
        let Self { witnesses, rows, costs, .. } = self;
        rows.clear();
        rows.extend(witnesses.iter().map(|witness| witness.row));
        costs.clear();
        data.rows.fetch(Column::Vectors, rows);
        query.exact_costs(
            data,
            &Gather::new(data.rows.column(Column::Vectors, Access::Scattered), rows),
            costs,
        );
        let squared_error = |(witness, &cost): (&Witness, &f32)| match witness.estimate == cost {
            true => 0.0,
            false => ((witness.estimate - cost) / witness.deviation).powi(2),
        };
        let mut errors: Vec<_> = witnesses.iter().zip(&*costs).map(squared_error).collect();
        errors.sort_unstable_by(f32::total_cmp);
        (errors.iter().sum::<f32>() / errors.len().max(1) as f32).sqrt()
    }

    /// Fills `hits`, and returns those of the probed lists.
    pub(super) fn count_hits(&mut self, parts: impl Parts, threshold: f32) -> usize {
        let Self { hits: Hits { probed, sampled }, counts, .. } = self;
        let mut count = |part: &Cascade<Scanned>, hits: &mut Vec<_>| {
            part.count_hits(threshold, counts, |scanned, count| hits.push((scanned.tag, count)));
        };
        probed.clear();
        sampled.clear();
        parts.probed().for_each(|part| count(part, probed));
        parts.sampled().for_each(|part| count(part, sampled));
        // These are summed as floats, in which order matters.
        sampled.retain(|&(_, count)| count > 0);
        sampled.sort_unstable();
        probed.iter().map(|&(_, count)| count as usize).sum()
    }

    /// Draws one to two times `count` candidates.
    fn draw_witnesses(&mut self, parts: impl Parts, count: usize) {
        let rows: usize = parts.probed().map(|part| part.band().1.len()).sum();
        let offset = |scanned: &Scanned| (scanned.list.0.wrapping_mul(0x9e37_79b1) >> 8) as usize;
        self.stride = 1 << (rows / count).max(1).ilog2();
        self.witnesses.clear();
        parts.probed().for_each(|part| part.witnesses(self.stride, offset, &mut self.witnesses));
    }

    /// The witnesses' `value` of this rank, from 0.
    fn select(&mut self, rank: usize, value: impl Fn(&Witness) -> f32) -> Option<f32> {
        self.costs.clear();
        self.costs.extend(self.witnesses.iter().map(value));
        self.selector.kth_smallest(&self.costs, rank + 1)
    }

    pub(in crate::search) fn capacity_bytes(&self) -> usize {
        self.selector.capacity_bytes() + 4 * self.counts.capacity()
    }
}

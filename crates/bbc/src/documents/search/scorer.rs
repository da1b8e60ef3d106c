//! MaxSim from the codes for many documents, and from the stored vectors for the best of them.

use std::ops::Range;

use bbc_collector::internal::{Sorter, ordered};
use bbc_simd::Simd;
use bbc_simd::internal::{Contender, PerVector, Reach, max_sim, prefetch};
use bbc_storage::internal::{Slot, check_room, reserve};

use super::super::collection::State;
use super::super::segment::Column;
use super::query::Query;
use crate::api::{Progress, Result};

/// Documents are fetched from disk so many at a time, which keeps its queue full.
const FETCHED_AT_ONCE: usize = 1024;
/// 16 MB. Documents whose contenders were not kept are estimated again.
const MAX_KEPT_CONTENDERS: usize = 1 << 21;
/// Stored vectors are prefetched so many ahead.
const VECTORS_AHEAD: usize = 4;
/// The estimates' error is measured on at least so many documents, and taken to reach twice the largest.
const MIN_MEASURED: usize = 16;
/// Covers the rounding of floats, in the rotation and in the sums, as a share of the vectors' lengths.
const FLOAT_ERROR: f32 = 1e-5;

#[derive(Clone)]
struct Estimate {
    slot: Slot,
    /// Without the query's offset.
    score: f32,
    /// Empty if they were not kept.
    contenders: Range<u32>,
}

#[derive(Default)]
pub(super) struct Scorer {
    estimates: Vec<Estimate>,
    /// The best of those, best first: a score and a position.
    best: Vec<u64>,
    positions: Vec<u32>,
    contenders: Vec<Contender>,
    /// The exact scores, negated, and their ids.
    costs: Vec<f32>,
    ids: Vec<i64>,
    sorter: Sorter,
    scratch: Vec<f32>,
}

/// Damage can give scores that no order has a place for.
fn finite(score: f32) -> f32 {
    if score.is_finite() { score } else { f32::MIN }
}

fn reach(state: &State, slot: Slot) -> Reach {
    let reach = state.record(slot).reach;
    Reach { error: reach.error + FLOAT_ERROR * reach.norm, ..reach }
}

fn estimate(state: &State, query: &mut Query, codes: &[u8], next: &[u8]) -> Result<f32> {
    let products = codes.len() / state.coder.widths()[0] * query.matcher.groups();
    check_room(products * (size_of::<PerVector>() + size_of::<Contender>()))?;
    Ok(finite(query.matcher.estimate(state.coder.rounding(), codes, next)))
}

impl Scorer {
    pub(super) fn clear(&mut self) {
        self.estimates.clear();
        self.best.clear();
        self.contenders.clear();
        self.costs.clear();
        self.ids.clear();
    }

    /// The documents that have been estimated.
    pub(super) fn count(&self) -> usize {
        self.estimates.len()
    }

    /// The positions of the best of them, best first. Of equal ones, the earliest counts.
    pub(super) fn best(&self) -> &[u32] {
        &self.positions
    }

    /// Estimates further documents, and keeps track of the best `watched`.
    pub(super) fn estimate(
        &mut self,
        state: &State,
        (query, slots): (&mut Query, &[Slot]),
        watched: usize,
        progress: &Progress,
    ) -> Result<()> {
        reserve(&mut self.estimates, slots.len())?;
        reserve(&mut self.best, slots.len())?;
        let bar = self.best.get(watched - 1).copied().unwrap_or(u64::MAX);
        for slots in slots.chunks(FETCHED_AT_ONCE) {
            state.fetch(Column::Codes, slots);
            let mut codes = slots.iter().map(|&slot| state.bytes(Column::Codes, slot)).peekable();
            for &slot in slots {
                let own = codes.next().unwrap_or_default();
                let score = estimate(state, query, own, codes.peek().unwrap_or(&&[][..]))?;
                let (key, start) =
                    (u64::from(!ordered(score)) << 32 | self.count() as u64, self.contenders.len());
                if key < bar {
                    self.best.push(key);
                    if start < MAX_KEPT_CONTENDERS {
                        query.matcher.find_contenders(reach(state, slot), &mut self.contenders);
                    }
                }
                self.estimates.push(Estimate {
                    slot,
                    score,
                    contenders: start as u32..self.contenders.len() as u32,
                });
                progress.check()?;
            }
        }
        // The stable sort merges the new keys into the old run.
        self.best.sort();
        self.best.truncate(watched);
        self.positions.clear();
        self.positions.extend(self.best.iter().map(|&key| key as u32));
        Ok(())
    }

    /// Fills `scores` and `ids` with the best documents, and returns how many got exact scores. If it is `strict`, none is left
    /// out whose estimate may be wrong enough; otherwise none whose estimate is likely to be.
    pub(super) fn finish(
        &mut self,
        state: &State,
        query: &mut Query,
        strict: bool,
        (scores, ids): (&mut [f32], &mut [i64]),
        progress: &Progress,
    ) -> Result<usize> {
        check_room(self.count() * (2 * size_of::<Estimate>() + 2 * size_of::<u64>()))?;
        let (k, mut is_scored) = (ids.len(), vec![false; self.count()]);
        let best = &self.positions[..k.max(MIN_MEASURED).min(self.positions.len())];
        best.iter().for_each(|&at| is_scored[at as usize] = true);
        let mut chosen = Vec::from_iter(best.iter().map(|&at| self.estimates[at as usize].clone()));
        self.score(state, query, &mut chosen, progress)?;

        if chosen.len() < self.count() {
            let error_bound = |estimate: &Estimate| query.matcher.error_bound(reach(state, estimate.slot));
            let errors = chosen
                .iter()
                .zip(&self.costs)
                .map(|(estimate, cost)| (estimate.score + query.offset + cost).abs() / error_bound(estimate));
            let share =
                if strict { 1.0 } else { errors.fold(0.0, f32::max).mul_add(2.0, FLOAT_ERROR).min(1.0) };
            let bar = -bbc_collector::kth_smallest(&self.costs, k).unwrap_or(f32::MAX) - query.offset;
            let bar = bar
                - FLOAT_ERROR
                    * query.norm
                    * Simd::default().dot(&state.coder.origin, &state.coder.origin).sqrt();
            let rest = self
                .estimates
                .iter()
                .zip(is_scored)
                .filter(|(_, is_scored)| !is_scored)
                .map(|(estimate, _)| estimate);
            chosen = rest
                .filter(|estimate| estimate.score + share * error_bound(estimate) >= bar)
                .cloned()
                .collect();
            self.score(state, query, &mut chosen, progress)?;
        }
        for ((score, id), (cost, found)) in
            scores.iter_mut().zip(ids).zip(self.sorter.sort(&self.costs, &self.ids))
        {
            (*score, *id) = (0.0 - cost, found);
        }
        Ok(self.costs.len())
    }

    /// Puts the `chosen` into file order, and appends their exact scores.
    fn score(
        &mut self,
        state: &State,
        query: &mut Query,
        chosen: &mut [Estimate],
        progress: &Progress,
    ) -> Result<()> {
        let (coder, mut again) = (&state.coder, Vec::new());
        let (column, dim, kept) = (coder.exact_column(), coder.settings.dim, &self.contenders);
        let (width, encoding, rounding) =
            (coder.widths()[column as usize], coder.encoding(), coder.rounding());
        let kept_of =
            |estimate: &Estimate| &kept[estimate.contenders.start as usize..estimate.contenders.end as usize];
        let row = |stored, number: usize| -> &[u8] {
            <[u8]>::get(stored, number * width..(number + 1) * width).unwrap_or_default()
        };
        chosen.sort_unstable_by_key(|estimate| estimate.slot);
        for chosen in chosen.chunks(FETCHED_AT_ONCE) {
            state.fetch(column, &Vec::from_iter(chosen.iter().map(|estimate| estimate.slot)));
            let rows = |estimate| {
                let (contenders, stored) = (kept_of(estimate), state.bytes(column, estimate.slot));
                contenders.iter().map(move |contender| row(stored, contender.row as usize))
            };
            let mut ahead = chosen.iter().flat_map(rows).skip(VECTORS_AHEAD);
            for document in chosen {
                let (mut contenders, stored) = (kept_of(document), state.bytes(column, document.slot));
                let is_kept = !contenders.is_empty();
                if !is_kept {
                    again.clear();
                    estimate(state, query, state.bytes(Column::Codes, document.slot), &[])?;
                    query.matcher.find_contenders(reach(state, document.slot), &mut again);
                    again.iter().for_each(|contender| prefetch(row(stored, contender.row as usize)));
                    contenders = &again;
                }
                let (vectors, offset) =
                    if encoding.is_some() { (&query.plain, 0.0) } else { (&query.rotated, query.offset) };
                let score = max_sim(
                    Simd::default(),
                    (vectors, coder.rotated_dim()),
                    contenders,
                    &mut self.scratch,
                    #[inline(always)]
                    |number, values| {
                        if is_kept && let Some(row) = ahead.next() {
                            prefetch(row);
                        }
                        match encoding {
                            Some(encoding) => encoding.read(row(stored, number), &mut values[..dim]),
                            None => rounding.read(row(stored, number), values),
                        }
                    },
                );
                self.costs.push(0.0 - finite(score + offset));
                self.ids.push(state.record(document.slot).id);
                progress.check()?;
            }
        }
        Ok(())
    }
}

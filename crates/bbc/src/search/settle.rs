//! The cascade after its scan: from candidates to a result, through finer codes and then vectors.
//!
//! A group reads each of the two in one sweep over the index, a window at a time, so that a row which several
//! queries want comes from memory once.

use bbc_collector::internal::Selector;
use bbc_quant::internal::Refiner;
use bbc_simd::internal::{Band, Candidates, Gather, Measure, prefetch, split_band};

use super::cascade::{Cascade, Pass, Run};
use super::clock::Stage;
use super::found::Found;
use super::plan::{Output, Request};
use super::query::Query;
use crate::Result;
use crate::memory::Access;
use crate::rows::Column;

/// The windows of a sweep for each query of the group. A window then holds at most half of what one query reads,
/// which stays in the last cache.
const WINDOWS_PER_QUERY: usize = 2;
/// An approximate score is replaced by the exact one if its deviation is above this share of the threshold.
/// The mean error is 0.8 deviations.
const LARGEST_DEVIATION: f32 = 0.011;

/// Rows, and the costs of the first of them.
#[derive(Debug, Default)]
struct Scored {
    slots: Vec<u32>,
    costs: Vec<f32>,
}

/// Where one query's candidates have ended up.
#[derive(Debug, Default)]
pub(super) struct Verdicts {
    /// In the result, by their estimates alone.
    certain: Scored,
    /// To be judged by their exact costs.
    doubtful: Scored,
    /// To be judged by estimates that are good enough as approximate scores.
    estimated: Scored,
    refined_runs: usize,
}

/// Memory that the queries of a group use in turn.
#[derive(Debug, Default)]
pub(super) struct SettleScratch {
    selector: Selector,
    refiner: Refiner,
    band: Candidates,
}

impl Pass<'_> {
    /// Judges and scores the candidates of all queries of a group.
    pub(super) fn settle(
        self,
        queries: &mut [Query],
        cascades: &mut [Cascade],
        scratch: &mut SettleScratch,
    ) -> Result<()> {
        let Request { index, output, progress, .. } = *self.request;
        let windows = WINDOWS_PER_QUERY * (queries.len() - 1) + 1;
        let window_ends = |len: usize| (1..=windows).map(move |window| window * len / windows);
        let mut group: Vec<_> = queries.iter_mut().zip(cascades).collect();

        group.iter_mut().for_each(|(query, cascade)| self.split(query, cascade, scratch));
        if index.space.has_fine_codes {
            for end in window_ends(index.nlist()) {
                progress.check()?;
                group
                    .iter_mut()
                    .for_each(|(query, cascade)| self.refine(query, cascade, end, &mut scratch.refiner));
            }
            group.iter_mut().for_each(|(query, cascade)| self.split_refined(query, cascade, scratch));
        }
        for end in window_ends(index.rows.slots()) {
            progress.check()?;
            for (query, Cascade { verdicts, .. }) in &mut group {
                if output != Output::Ids {
                    self.score(query, &mut verdicts.certain, end);
                }
                self.score(query, &mut verdicts.doubtful, end);
            }
        }
        Ok(())
    }

    /// How many deviations within the threshold a row must be to be certain. Approximate scores need every
    /// row refined, and under a ceiling no row is certain without its score.
    fn trust(self, deviations: f32) -> f32 {
        let may_trust =
            self.request.output != Output::Approximate && self.request.goal.ceiling == f32::INFINITY;
        if may_trust { deviations } else { f32::INFINITY }
    }

    /// Leaves only the band of doubt in the candidates, in the order of the lists.
    fn split(self, query: &mut Query, cascade: &mut Cascade, scratch: &mut SettleScratch) {
        let has_fine_codes = self.request.index.space.has_fine_codes;
        // A row that needs its vector whatever the verdict gains from trust only if that spares finer codes.
        let gains = has_fine_codes || self.request.output == Output::Ids;
        let below = if gains { self.trust(self.effort.trust()) } else { f32::INFINITY };
        let band = Band { threshold: cascade.threshold, below, above: self.effort.reach() };
        let Cascade { candidates, runs, verdicts, .. } = cascade;
        verdicts.clear();
        scratch.band.clear();
        runs.sort_unstable_by_key(|run| run.list);
        for run in runs.iter_mut() {
            let start = scratch.band.len();
            split_band(
                query.simd,
                candidates,
                run.span.clone(),
                band,
                &mut verdicts.certain.slots,
                &mut scratch.band,
            );
            run.span = start..scratch.band.len();
        }
        runs.retain(|run| !run.span.is_empty());
        if has_fine_codes {
            std::mem::swap(candidates, &mut scratch.band);
        } else {
            verdicts.doubtful.slots.extend_from_slice(&scratch.band.rows);
        }
        query.stats.times.lap(Stage::Collect);
    }

    /// Refines the runs of the lists before `end`.
    fn refine(self, query: &mut Query, cascade: &mut Cascade, end: usize, refiner: &mut Refiner) {
        let index = self.request.index;
        let Cascade { candidates: Candidates { estimates, deviations, rows }, runs, verdicts, .. } = cascade;
        let fine_codes = Gather::new(index.rows.column(Column::Fine, Access::Scattered), rows);
        let centre = |run: &Run| index.lists.centre(run.list as usize).values;
        while let Some(run) = runs.get(verdicts.refined_runs).filter(|run| (run.list as usize) < end) {
            if let Some(later) = runs.get(verdicts.refined_runs + 2) {
                prefetch(bytemuck::cast_slice(centre(later)));
            }
            let codes = fine_codes.clone().span(run.span.clone());
            let targets = (&mut estimates[run.span.clone()], &mut deviations[run.span.clone()]);
            refiner.refine(&index.space.codec, (&query.rotated, centre(run)), run.terms, &codes, targets);
            verdicts.refined_runs += 1;
        }
        query.stats.refined = rows.len();
        query.stats.times.lap(Stage::Refine);
    }

    fn split_refined(self, query: &mut Query, cascade: &mut Cascade, scratch: &mut SettleScratch) {
        let Request { index, goal, output, .. } = *self.request;
        let (Cascade { candidates: refined, verdicts, .. }, near) = (cascade, &mut scratch.band);
        let kth = scratch.selector.kth_smallest(&refined.estimates, goal.k - verdicts.certain.slots.len());
        let (threshold, reach) = (kth.unwrap_or(f32::INFINITY).min(goal.ceiling), self.effort.fine_reach());
        let below = if output == Output::Ids { self.trust(reach) } else { f32::INFINITY };
        near.clear();
        let band = Band { threshold, below, above: reach };
        split_band(query.simd, refined, 0..refined.len(), band, &mut verdicts.certain.slots, near);
        if output == Output::Approximate {
            let least =
                if index.space.settings.measure() == Measure::SquaredDistance { 0.0 } else { f32::MIN };
            keep_good_estimates(near, band, least, &mut verdicts.estimated);
        }
        verdicts.doubtful.slots.extend_from_slice(&near.rows);
        query.stats.times.lap(Stage::Collect);
    }

    /// Scores the next rows, up to the first whose slot is `end` or later. The last window takes all that are left.
    fn score(self, query: &mut Query, rows: &mut Scored, end: usize) {
        let (index, start) = (self.request.index, rows.costs.len());
        let waiting = &rows.slots[start..];
        let count = match end == index.rows.slots() {
            true => waiting.len(),
            false => waiting.iter().take_while(|&&slot| (slot as usize) < end).count(),
        };
        if count > 0 {
            query.rerank_span(index, &rows.slots, start..start + count, &mut rows.costs);
        }
    }
}

/// Moves the rows whose estimates can serve as their scores from `near` to `good`. Only `near.rows` stays valid.
fn keep_good_estimates(near: &mut Candidates, band: Band, least: f32, good: &mut Scored) {
    let largest = LARGEST_DEVIATION * band.threshold.abs();
    good.slots.resize(near.len(), 0);
    good.costs.resize(near.len(), 0.0);
    let (mut kept, mut left) = (0, 0);
    for at in 0..near.len() {
        let (slot, estimate, deviation) = (near.rows[at], near.estimates[at], near.deviations[at]);
        let is_good = (estimate + band.above * deviation < band.threshold) & (deviation <= largest);
        (good.slots[kept], good.costs[kept], near.rows[left]) = (slot, estimate.max(least), slot);
        (kept, left) = (kept + usize::from(is_good), left + usize::from(!is_good));
    }
    good.slots.truncate(kept);
    good.costs.truncate(kept);
    near.rows.truncate(left);
}

impl Verdicts {
    fn clear(&mut self) {
        for rows in [&mut self.certain, &mut self.doubtful, &mut self.estimated] {
            rows.slots.clear();
            rows.costs.clear();
        }
        self.refined_runs = 0;
    }

    pub(super) fn hand_over(&self, found: &mut Found) {
        for Scored { slots, costs } in [&self.certain, &self.doubtful, &self.estimated] {
            let (scored, unscored) = slots.split_at(costs.len());
            found.extend(unscored, scored, costs);
        }
    }

    pub(super) fn capacity_bytes(&self) -> usize {
        [&self.certain, &self.doubtful, &self.estimated]
            .map(|rows| 4 * (rows.slots.capacity() + rows.costs.capacity()))
            .iter()
            .sum()
    }
}

impl SettleScratch {
    pub(super) fn capacity_bytes(&self) -> usize {
        self.band.capacity_bytes() + self.selector.capacity_bytes()
    }
}

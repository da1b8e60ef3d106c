//! The default pipeline. One bit a dimension is read for every scanned row, four more for the rows that those
//! leave in doubt, and the full vector only where the output needs it.
//!
//! Lists are scanned in rounds, each with the threshold that the one before it left. The order within a round
//! therefore cannot change a result, and the queries of a group can visit each list together.

use std::ops::Range;

use bbc_collector::internal::Selector;
use bbc_quant::internal::{ListQuery, Refiner};
use bbc_simd::internal::{Band, Candidates, Estimator, Gather, Measure, prefetch, split_band};

use super::clock::Stage;
use super::forecast::{Forecast, ForecastScratch};
use super::found::Found;
use super::plan::{Effort, Output, Probing, Request};
use super::query::{Probe, Query};
use crate::Result;
use crate::memory::Access;
use crate::rows::Column;

/// A round scans at most this many times the rows of all rounds before it, since their threshold is too high.
const GROWTH: usize = 3;
/// An approximate score is replaced by the exact one if its deviation is above this share of the threshold.
/// The mean error is 0.8 deviations.
const LARGEST_DEVIATION: f32 = 0.011;

/// One query's way through the rounds.
#[derive(Debug, Default)]
pub(super) struct Cascade {
    forecast: Forecast,
    /// The lists of this round, and the costs of their centroids.
    round: Vec<u32>,
    round_costs: Vec<f32>,
    is_last_round: bool,
    /// With fixed probing, the lists of later rounds, the nearest last.
    later: Vec<u32>,
    /// The k-th smallest estimate so far, or the goal's ceiling if that is lower.
    threshold: f32,
    candidates: Candidates,
    runs: Vec<Run>,
}

/// The candidates that came from one list.
#[derive(Clone, Debug)]
struct Run {
    list: u32,
    span: Range<usize>,
    terms: (ListQuery, Estimator),
}

/// Memory that the queries of a group use in turn.
#[derive(Debug, Default)]
pub(super) struct CascadeScratch {
    forecast: ForecastScratch,
    selector: Selector,
    /// A list, a query that wants it, and its place in that query's round.
    visits: Vec<(u32, u32, u32)>,
    refiner: Refiner,
    band: Candidates,
    narrow_band: Candidates,
}

/// The parts of a request that the cascade reads.
#[derive(Clone, Copy)]
pub(super) struct Pass<'a> {
    pub(super) request: &'a Request<'a>,
    pub(super) effort: Effort,
    pub(super) probing: Probing,
}

impl Pass<'_> {
    /// Routes and scans for all queries of a group.
    pub(super) fn scan(
        self,
        queries: &mut [Query],
        cascades: &mut [Cascade],
        scratch: &mut CascadeScratch,
    ) -> Result<()> {
        for (query, cascade) in queries.iter_mut().zip(&mut *cascades) {
            self.plan_first_round(query, cascade, scratch);
        }
        let reach = self.effort.reach();
        loop {
            scratch.visits.clear();
            for (number, (query, cascade)) in (0..).zip(queries.iter_mut().zip(&mut *cascades)) {
                query.centroid_costs(self.request.index, &cascade.round, &mut cascade.round_costs);
                scratch.visits.extend((0..).zip(&cascade.round).map(|(at, &list)| (list, number, at)));
                query.stats.times.lap(Stage::Route);
            }
            if scratch.visits.is_empty() {
                return Ok(());
            }
            scratch.visits.sort_unstable();
            for (visit, &(list, number, at)) in scratch.visits.iter().enumerate() {
                self.request.progress.check()?;
                let (query, cascade) = (&mut queries[number as usize], &mut cascades[number as usize]);
                let next = scratch.visits.get(visit + 1).map(|&(next, ..)| next).filter(|&next| next != list);
                let probe = Probe {
                    list,
                    cost: cascade.round_costs[at as usize],
                    next,
                    limit: cascade.threshold,
                    reach,
                };
                let start = cascade.candidates.len();
                let terms = query.scan(self.request, probe, &mut cascade.candidates);
                if cascade.candidates.len() > start {
                    cascade.runs.push(Run { list, span: start..cascade.candidates.len(), terms });
                }
            }
            for (query, cascade) in
                queries.iter_mut().zip(&mut *cascades).filter(|(_, cascade)| !cascade.round.is_empty())
            {
                query.stats.times.lap(Stage::Scan);
                let kth = scratch.selector.kth_smallest(&cascade.candidates.estimates, self.request.goal.k);
                cascade.threshold = cascade.threshold.min(kth.unwrap_or(f32::INFINITY));
                query.stats.times.lap(Stage::Collect);
                self.plan_next_round(query, cascade, scratch);
            }
        }
    }

    fn plan_first_round(self, query: &mut Query, cascade: &mut Cascade, scratch: &mut CascadeScratch) {
        let request = self.request;
        query.route(request);
        cascade.candidates.clear();
        cascade.runs.clear();
        (cascade.threshold, cascade.is_last_round) = (request.goal.ceiling, false);
        match self.probing {
            Probing::Fixed(nprobe) => {
                query.nearest_lists(request, nprobe, &mut cascade.later);
                cascade.later.reverse();
                self.plan_next_round(query, cascade, scratch);
            }
            Probing::Forecast => {
                cascade.forecast.start(
                    request,
                    query,
                    self.effort,
                    &mut scratch.forecast,
                    &mut cascade.round,
                );
            }
        }
    }

    fn plan_next_round(self, query: &Query, cascade: &mut Cascade, scratch: &mut CascadeScratch) {
        let most_rows = (GROWTH * query.stats.scanned).max(self.request.goal.k);
        cascade.round.clear();
        match self.probing {
            Probing::Fixed(_) => {
                let mut rows = 0;
                while let Some(list) = cascade.later.pop_if(|_| rows < most_rows) {
                    rows += self.request.eligible.counts()[list as usize] as usize;
                    cascade.round.push(list);
                }
            }
            Probing::Forecast if cascade.is_last_round => {}
            Probing::Forecast => {
                let aim = (cascade.threshold, self.effort.missed_share(), most_rows);
                cascade.is_last_round = cascade.forecast.next_lists(
                    self.request,
                    query,
                    aim,
                    &mut scratch.forecast,
                    &mut cascade.round,
                );
            }
        }
    }

    /// Narrows a scanned query's candidates down to its result.
    pub(super) fn settle(
        self,
        query: &mut Query,
        cascade: &mut Cascade,
        scratch: &mut CascadeScratch,
        found: &mut Found,
    ) {
        let Request { index, goal, output, .. } = *self.request;
        // Approximate scores need every row refined, and within a ceiling no row is certain without its score.
        let may_trust = output != Output::Approximate && goal.ceiling == f32::INFINITY;
        let trust = |deviations: f32| if may_trust { deviations } else { f32::INFINITY };

        // A row that needs its vector whatever the verdict gains from trust only if that spares finer codes.
        let below = if output == Output::Exact && !index.space.has_fine_codes {
            f32::INFINITY
        } else {
            trust(self.effort.trust())
        };
        let band = Band { threshold: cascade.threshold, below, above: self.effort.reach() };
        scratch.band.clear();
        for run in &mut cascade.runs {
            let start = scratch.band.len();
            split_band(
                query.simd,
                &cascade.candidates,
                run.span.clone(),
                band,
                &mut found.certain,
                &mut scratch.band,
            );
            run.span = start..scratch.band.len();
        }
        cascade.runs.retain(|run| !run.span.is_empty());
        query.stats.times.lap(Stage::Collect);
        if !index.space.has_fine_codes {
            return found.score(index, query, &scratch.band.rows);
        }

        self.refine(query, &cascade.runs, scratch);
        let kth = scratch.selector.kth_smallest(&scratch.band.estimates, goal.k - found.certain.len());
        let (threshold, reach) = (kth.unwrap_or(f32::INFINITY).min(goal.ceiling), self.effort.fine_reach());
        let band = Band {
            threshold,
            below: if output == Output::Ids { trust(reach) } else { f32::INFINITY },
            above: reach,
        };
        scratch.narrow_band.clear();
        let CascadeScratch { band: refined, narrow_band: near, .. } = scratch;
        split_band(query.simd, refined, 0..refined.len(), band, &mut found.certain, near);
        if output == Output::Approximate {
            let least =
                if index.space.settings.measure() == Measure::SquaredDistance { 0.0 } else { f32::MIN };
            keep_good_estimates(near, threshold, reach, least, found);
        }
        found.score(index, query, &near.rows);
    }

    fn refine(self, query: &mut Query, runs: &[Run], scratch: &mut CascadeScratch) {
        let index = self.request.index;
        let Candidates { estimates, deviations, rows } = &mut scratch.band;
        let fine_codes = Gather::new(index.rows.column(Column::Fine, Access::Scattered), rows);
        let centre = |run: &Run| index.lists.centre(run.list as usize).values;
        for (at, run) in runs.iter().enumerate() {
            if let Some(later) = runs.get(at + 2) {
                prefetch(bytemuck::cast_slice(centre(later)));
            }
            let (codes, targets) = (
                fine_codes.clone().span(run.span.clone()),
                (&mut estimates[run.span.clone()], &mut deviations[run.span.clone()]),
            );
            scratch.refiner.refine(
                &index.space.codec,
                (&query.rotated, centre(run)),
                run.terms,
                &codes,
                targets,
            );
        }
        query.stats.refined = rows.len();
        query.stats.times.lap(Stage::Refine);
    }
}

/// Moves the rows whose estimates can serve as their scores from `near` to `found`. Only `near.rows` stays valid.
fn keep_good_estimates(near: &mut Candidates, threshold: f32, reach: f32, least: f32, found: &mut Found) {
    let largest = LARGEST_DEVIATION * threshold.abs();
    found.slots.resize(near.len(), 0);
    found.costs.resize(near.len(), 0.0);
    let (mut good, mut doubtful) = (0, 0);
    for at in 0..near.len() {
        let (slot, estimate, deviation) = (near.rows[at], near.estimates[at], near.deviations[at]);
        let is_good = (estimate + reach * deviation < threshold) & (deviation <= largest);
        (found.slots[good], found.costs[good], near.rows[doubtful]) = (slot, estimate.max(least), slot);
        (good, doubtful) = (good + usize::from(is_good), doubtful + usize::from(!is_good));
    }
    found.slots.truncate(good);
    found.costs.truncate(good);
    near.rows.truncate(doubtful);
}

impl Cascade {
    pub(super) fn capacity_bytes(&self) -> usize {
        self.candidates.capacity_bytes() + self.runs.capacity() * size_of::<Run>()
    }
}

impl CascadeScratch {
    pub(super) fn capacity_bytes(&self) -> usize {
        self.band.capacity_bytes() + self.narrow_band.capacity_bytes() + self.selector.capacity_bytes()
    }
}

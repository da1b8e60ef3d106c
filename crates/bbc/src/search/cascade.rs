//! The default pipeline. One bit a dimension is read for every scanned row, four more for the rows that those
//! leave in doubt, and the full vector only where the output needs it. This is the scan; `settle` has the rest.
//!
//! Lists are scanned in rounds, each with the threshold that the one before it left. The order within a round
//! therefore cannot change a result, and the queries of a group can visit each list together.

use std::ops::Range;

use bbc_collector::internal::Selector;
use bbc_quant::internal::ListQuery;
use bbc_simd::internal::{Candidates, Estimator};

use super::clock::Stage;
use super::forecast::{Forecast, ForecastScratch, Round};
use super::plan::{Effort, Probing, Request};
use super::query::{Probe, Query};
use super::settle::Verdicts;
use crate::Result;

/// A round scans at most this many times the rows of all rounds before it, since their threshold is too high.
const GROWTH: usize = 3;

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
    pub(super) threshold: f32,
    pub(super) candidates: Candidates,
    pub(super) runs: Vec<Run>,
    pub(super) verdicts: Verdicts,
}

/// The candidates that came from one list.
#[derive(Clone, Debug)]
pub(super) struct Run {
    pub(super) list: u32,
    pub(super) span: Range<usize>,
    pub(super) terms: (ListQuery, Estimator),
}

/// Memory that the queries of a group use in turn.
#[derive(Debug, Default)]
pub(super) struct CascadeScratch {
    forecast: ForecastScratch,
    selector: Selector,
    /// A list, a query that wants it, and its place in that query's round.
    visits: Vec<(u32, u32, u32)>,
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
                let round = Round {
                    threshold: cascade.threshold,
                    missed_share: self.effort.missed_share(),
                    most_rows,
                };
                cascade.is_last_round = cascade.forecast.next_lists(
                    self.request,
                    query,
                    round,
                    &mut scratch.forecast,
                    &mut cascade.round,
                );
            }
        }
    }
}

impl Cascade {
    pub(super) fn capacity_bytes(&self) -> usize {
        self.candidates.capacity_bytes()
            + self.verdicts.capacity_bytes()
            + self.runs.capacity() * size_of::<Run>()
    }
}

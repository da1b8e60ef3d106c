//! The default pipeline, for a group of queries and a team of threads.
//!
//! Each query's `ProbePlanner` names lists and its `Cascade` names rows, and neither reads any: `Part` does. Steps
//! that read rows give each thread a part of the lists, and the others give it some of the queries.
//!
//! Candidates take several times the memory of outcomes, and vectors are the most worth sharing. So queries are
//! scanned and refined in *waves*, and as many waves as fit are scored together.

use bbc_collector::internal::Selector;
use bbc_ivf::internal::{Budget, ListId, PlannerScratch, ProbePlanner};
use bbc_quant::internal::SketchReader;
use bbc_rerank::internal::{Cascade, CascadeSettings, Outcome};
use bbc_simd::internal::{Candidates, Measure};

use super::part::{Part, Round, scoring_bytes};
use super::plan::{Probing, Request};
use super::query::{Query, lap};
use super::route::{ROUTED_TOGETHER, Routing};
use crate::api::{Result, Stage};
use crate::recall::SearchParams;
use crate::threads::share_out;

/// A wave is planned to fill this share of the group's memory. On `tokens` at k = 100,000, anything from 0.15 to 0.3
/// is equally fast.
const WAVE_SHARE: f64 = 0.2;
/// A wave that comes to fill this share is begun again, with half the queries.
const MAX_WAVE_SHARE: f64 = 0.3;
/// Arrays keep the size of the largest query that they have served, and are freed once they hold this share.
const MAX_HELD_SHARE: f64 = 0.45;
/// The LUTs and vectors of more queries would leave the L2 cache. On `floats` at k = 10,000, 512 take a tenth
/// longer than 128, and on `tokens` at k = 100 a tenth less.
const MAX_WAVE_QUERIES: usize = 256;
/// Waves are added until their outcomes, and the scoring of those, fill this share.
const OUTCOME_SHARE: f64 = 0.5;
/// Until a wave has shown better, a query is taken to keep so many candidates for each result, and the rows of so
/// many lists.
const CANDIDATES_PER_RESULT: usize = 4;
const FIRST_LISTS: usize = 8;
/// What a planner and a join keep for a candidate list.
const BYTES_PER_CANDIDATE_LIST: usize = 28;

/// One thread's memory for the steps that go query by query.
#[derive(Debug, Default)]
struct Scratch {
    routing: Routing,
    planner: PlannerScratch,
    sketches: SketchReader,
    selector: Selector,
}

#[derive(Debug, Default)]
pub(super) struct CascadeSearch {
    planners: Vec<ProbePlanner>,
    rounds: Vec<Round>,
    parts: Vec<Part>,
    scratch: Vec<Scratch>,
}

/// What the waves of a group share.
#[derive(Clone, Copy)]
pub(super) struct Pass<'a> {
    request: &'a Request<'a>,
    settings: CascadeSettings,
    budget: Budget,
    probing: Probing,
    threads: usize,
    memory: usize,
    /// About the memory that a query takes in a wave.
    query_bytes: usize,
}

impl<'a> Pass<'a> {
    pub(super) fn new(
        request: &'a Request<'a>,
        params: SearchParams,
        probing: Probing,
        (threads, memory): (usize, usize),
    ) -> Self {
        let Request { data, target, output, eligible, .. } = *request;
        let min_cost = if data.space.settings.measure() == Measure::SquaredDistance { 0.0 } else { f32::MIN };
        let refines = data.space.has_fine_codes;
        let settings = CascadeSettings { target, output, margins: params.margins(), refines, min_cost };
        let inverse_selectivity = data.len() as f64 / eligible.len() as f64;
        let budget = Budget {
            k: target.k,
            radius: target.radius,
            candidate_lists: params.candidate_lists(target.k as f64 * inverse_selectivity),
            missed_share: params.missed_share(),
        };
        let candidates = CANDIDATES_PER_RESULT * target.k + FIRST_LISTS * eligible.len() / data.lists.len();
        let mut pass = Self { request, settings, budget, probing, threads, memory, query_bytes: 0 };
        pass.expect(Candidates::ROW_BYTES * candidates.min(eligible.len()));
        pass
    }

    fn expect(&mut self, candidate_bytes: usize) {
        let lists = self.budget.candidate_lists.min(self.request.data.lists.len());
        self.query_bytes = candidate_bytes + BYTES_PER_CANDIDATE_LIST * lists;
    }

    fn share(&self, share: f64) -> usize {
        (share * self.memory as f64) as usize
    }
}

impl CascadeSearch {
    /// Finds the [`outcomes`](Self::outcomes) of as many of the first `queries` as fit, and returns their number.
    pub(super) fn run(&mut self, pass: &mut Pass<'_>, queries: &mut [Query]) -> Result<usize> {
        self.parts.resize_with(pass.threads, Part::default);
        self.scratch.resize_with(pass.threads, Scratch::default);
        let (mut done, mut outcome_bytes) = (0, 0);
        while done < queries.len() && outcome_bytes <= pass.share(OUTCOME_SHARE) {
            let (left, max_len) = (queries.len() - done, pass.share(WAVE_SHARE) / pass.query_bytes);
            let len = left.div_ceil(left.div_ceil(max_len.clamp(1, MAX_WAVE_QUERIES)));
            let wave = &mut queries[done..done + len];
            if !self.scan(pass, wave)? {
                pass.query_bytes = pass.share(WAVE_SHARE) / (len / 2) + 1;
                continue;
            }
            pass.expect(self.parts.iter().map(|part| part.candidate_bytes).sum::<usize>() / len);
            self.split(pass, wave, done)?;
            for (number, query) in (done..).zip(wave) {
                for outcome in self.parts.iter_mut().map(|part| &mut part.outcomes[number]) {
                    let rows: usize =
                        outcome.to_score(pass.settings.output).iter().map(|scored| scored.rows.len()).sum();
                    query.stats.reranked += rows;
                    outcome_bytes += outcome.row_bytes();
                }
                outcome_bytes += scoring_bytes(pass.request.data, &query.stats);
            }
            done += len;
        }
        let queries = &mut queries[..done];
        self.parts.iter_mut().for_each(|part| part.outcomes.truncate(done));
        share_out(&mut self.scratch, self.parts.iter_mut(), |_, part| part.score(pass.request, queries))?;
        lap(queries, Stage::Rerank);
        Ok(done)
    }

    pub(super) fn outcomes(&self, query: usize) -> impl Iterator<Item = &Outcome> {
        self.parts.iter().map(move |part| &part.outcomes[query])
    }

    /// Scans round after round. Returns false if the candidates of several queries outgrow their memory.
    fn scan(&mut self, pass: &Pass<'_>, queries: &mut [Query]) -> Result<bool> {
        self.start(pass, queries)?;
        let max_bytes =
            if queries.len() == 1 { usize::MAX } else { pass.share(MAX_WAVE_SHARE) / pass.threads };
        while self.planners.iter().any(|planner| !planner.round().is_empty()) {
            lap(queries, Stage::Route);
            share_out(
                &mut self.scratch,
                (0..pass.threads as u32).zip(&mut self.parts),
                |_, (number, part)| {
                    let rounds = (0..).zip(&self.planners);
                    let lists = rounds
                        .flat_map(|(query, planner)| planner.round().iter().map(move |&list| (query, list)));
                    let own = lists.filter(|(_, list)| list.0 % pass.threads as u32 == number);
                    part.scan(
                        pass.request,
                        (queries, &self.rounds),
                        own,
                        (pass.settings.margins.reject, max_bytes),
                    )
                },
            )?;
            if self.parts.iter().any(|part| part.candidate_bytes > max_bytes) {
                return Ok(false);
            }
            lap(queries, Stage::Scan);
            let states = queries.iter_mut().zip(&mut self.planners).zip(&mut self.rounds).enumerate();
            let probing = states.filter(|(_, ((_, planner), _))| !planner.round().is_empty());
            share_out(&mut self.scratch, probing, |scratch, (number, ((query, planner), round))| {
                let threshold = Cascade::threshold(
                    self.parts.iter().map(|part| &part.cascades[number]),
                    &mut scratch.selector,
                );
                query.stats.times.lap(Stage::Collect);
                // A guess that holds has dropped only rows that the split would reject, so it changes no result.
                round.is_repeated = threshold > round.limit && round.limit < round.threshold;
                if round.is_repeated {
                    round.limit = round.threshold;
                    return Ok(());
                }
                let rows =
                    planner.round().iter().map(|list| pass.request.eligible.counts()[list.index()] as usize);
                query.stats.scanned += rows.sum::<usize>();
                query.stats.lists += planner.round().len();
                planner.advance(threshold, &mut scratch.planner);
                (round.threshold, round.limit) =
                    (threshold, planner.guess_next_threshold(threshold, &mut scratch.planner));
                Ok(())
            })?;
        }
        Ok(true)
    }

    /// Routes the queries, and plans their first rounds.
    fn start(&mut self, pass: &Pass<'_>, queries: &mut [Query]) -> Result<()> {
        let (request, count) = (pass.request, queries.len());
        self.planners.resize_with(count, ProbePlanner::default);
        let radius = request.target.radius;
        self.rounds.clear();
        self.rounds.resize(count, Round { threshold: radius, limit: radius, is_repeated: false });
        for part in &mut self.parts {
            if part.cascades.iter().map(Cascade::capacity_bytes).sum::<usize>()
                > pass.share(MAX_HELD_SHARE) / pass.threads
            {
                part.cascades.clear();
            }
            part.cascades.resize_with(count, Cascade::default);
            part.cascades.iter_mut().for_each(|cascade| cascade.start(pass.settings));
            part.candidate_bytes = 0;
        }
        let sketches = request.data.lists.sketches(request.data.space.settings.measure());
        let tiles = queries.chunks_mut(ROUTED_TOGETHER).zip(self.planners.chunks_mut(ROUTED_TOGETHER));
        share_out(&mut self.scratch, tiles, |scratch, (queries, planners)| {
            scratch.routing.route(request, queries);
            for (number, (query, planner)) in queries.iter_mut().zip(planners).enumerate() {
                (query.stats.lists, query.stats.scanned) = (0, 0);
                let routes = scratch.routing.routes(request, number);
                match pass.probing {
                    Probing::Fixed(nprobe) => planner.start_fixed(routes, nprobe, request.target.k),
                    Probing::Forecast => {
                        let wanted = planner.start(routes, pass.budget, &mut scratch.planner);
                        let (lists, forecasts) =
                            (ListId::numbers(wanted.lists), (wanted.means, wanted.inv_std));
                        scratch.sketches.read(&sketches, (&query.lut, query.squared_norm), lists, forecasts);
                    }
                }
            }
            request.progress.check()
        })
    }

    /// Turns a wave's candidates into the outcomes from `done` on.
    fn split(&mut self, pass: &Pass<'_>, queries: &mut [Query], done: usize) -> Result<()> {
        let Self { parts, scratch, rounds, .. } = self;
        let split_all = |parts: &mut [Part],
                         scratch: &mut [Scratch],
                         rounds: &[Round],
                         split: fn(&mut _, f32, &mut _)| {
            share_out(scratch, parts.iter_mut(), |_, Part { cascades, outcomes, .. }| {
                outcomes.resize_with(outcomes.len().max(done + rounds.len()), Outcome::default);
                let outcomes = &mut outcomes[done..];
                for ((cascade, outcome), round) in cascades.iter_mut().zip(outcomes).zip(rounds) {
                    split(cascade, round.threshold, outcome);
                }
                Ok(())
            })
        };
        split_all(parts, scratch, rounds, Cascade::split)?;
        lap(queries, Stage::Collect);
        if !pass.settings.refines {
            return Ok(());
        }
        share_out(scratch, parts.iter_mut(), |_, part| part.refine(pass.request, queries))?;
        lap(queries, Stage::Refine);
        share_out(
            scratch,
            queries.iter_mut().zip(&mut *rounds).enumerate(),
            |scratch, (number, (query, round))| {
                let cascades = parts.iter().map(|part| &part.cascades[number]);
                query.stats.refined = cascades.clone().map(|cascade| cascade.band().1.len()).sum();
                round.threshold = Cascade::threshold(cascades, &mut scratch.selector);
                Ok(())
            },
        )?;
        split_all(parts, scratch, rounds, Cascade::split_refined)?;
        lap(queries, Stage::Collect);
        Ok(())
    }

    pub(super) fn capacity_bytes(&self) -> usize {
        self.planners.iter().map(ProbePlanner::capacity_bytes).sum::<usize>()
            + self.parts.iter().map(Part::capacity_bytes).sum::<usize>()
            + self.scratch.iter().map(|scratch| scratch.selector.capacity_bytes()).sum::<usize>()
    }
}

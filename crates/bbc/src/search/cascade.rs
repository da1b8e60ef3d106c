//! The default pipeline, for a group of queries and a team of threads.
//!
//! Each query's `Control` names lists and its `Cascade` names rows, and neither reads any: `Part` does. Steps
//! that read rows give each thread a part of the lists, and the others give it some of the queries.
//!
//! Candidates take several times the memory of outcomes, and vectors are the most worth sharing. So queries are
//! scanned and refined in *waves*, and as many waves as fit are scored together.

use bbc_ivf::internal::Pick;
use bbc_rerank::internal::{Cascade, LastSplit, Outcome};
use bbc_simd::internal::Candidates;
use bbc_storage::internal::Column;

use super::control::{Control, ControlScratch, Goal, Parts};
use super::part::{Part, cascade_of, scoring_bytes};
use super::plan::{Probing, Request};
use super::query::{Query, lap};
use super::route::{ROUTED_TOGETHER, Routing};
use super::scan::Scanned;
use crate::api::{Result, Stage};
use crate::recall::Budget;
use crate::threads::share_out;

/// A wave is planned to fill this share of the group's memory. On `tokens` at k = 100,000, anything from 0.15 to 0.3
/// is equally fast.
const WAVE_SHARE: f64 = 0.2;
/// A wave that comes to fill this share is begun again, with half the queries.
const MAX_WAVE_SHARE: f64 = 0.3;
/// Arrays keep the size of the largest query that they have served, and are freed once they hold this share.
const MAX_HELD_SHARE: f64 = 0.45;
/// The LUTs and vectors of more queries would leave the L2 cache.
const MAX_WAVE_QUERIES: usize = 256;
/// Short codes are not worth sharing at the price of more candidates in memory. At k = 10,000, `floats` takes a tenth
/// longer in waves of 256 than of 48, and `tokens` about as long.
const WAVE_QUERIES_PER_CODE_BYTE: usize = 4;
/// Waves are added until their outcomes, and the scoring of those, fill this share.
const OUTCOME_SHARE: f64 = 0.5;
/// Until a wave has shown better, a query is taken to keep so many candidates for each result, and the rows of so
/// many lists.
const CANDIDATES_PER_RESULT: usize = 4;
const FIRST_LISTS: usize = 8;
/// About what a planner and a join keep for each list of the index.
const BYTES_PER_LIST: usize = 28;

/// One thread's memory for the steps that go query by query.
#[derive(Debug, Default)]
struct Scratch {
    routing: Routing,
    control: ControlScratch,
}

#[derive(Debug, Default)]
pub(super) struct CascadeSearch {
    controls: Vec<Control>,
    last_splits: Vec<LastSplit>,
    parts: Vec<Part>,
    scratch: Vec<Scratch>,
}

/// The query with this number in its wave.
impl Parts for (&[Part], usize) {
    fn probed(&self) -> impl Iterator<Item = &Cascade<Scanned>> + Clone {
        self.0.iter().map(|part| &part.cascades[cascade_of(self.1)])
    }

    fn sampled(&self) -> impl Iterator<Item = &Cascade<Scanned>> {
        self.0.iter().map(|part| &part.cascades[cascade_of(self.1) + 1])
    }
}

/// What the waves of a group share.
#[derive(Clone, Copy)]
pub(super) struct Pass<'a> {
    request: &'a Request<'a>,
    goal: Goal<'a>,
    threads: usize,
    memory: usize,
    /// About the memory that a query takes in a wave.
    query_bytes: usize,
}

impl<'a> Pass<'a> {
    pub(super) fn new(
        request: &'a Request<'a>,
        budget: Budget,
        probing: Probing,
        (threads, memory): (usize, usize),
    ) -> Self {
        let eligible = request.eligible.len();
        let goal = Goal { request, budget, probing, eligible };
        let candidates =
            CANDIDATES_PER_RESULT * goal.depth() + FIRST_LISTS * eligible / request.data.lists.len();
        let mut pass = Self { request, goal, threads, memory, query_bytes: 0 };
        pass.expect(Candidates::ROW_BYTES * candidates.min(eligible));
        pass
    }

    fn expect(&mut self, candidate_bytes: usize) {
        self.query_bytes = candidate_bytes + BYTES_PER_LIST * self.request.data.lists.len();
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
        let code_bytes = pass.request.data.rows.widths().of(Column::Codes);
        let max_queries = (WAVE_QUERIES_PER_CODE_BYTE * code_bytes).min(MAX_WAVE_QUERIES);
        let (mut done, mut outcome_bytes) = (0, 0);
        while done < queries.len() && outcome_bytes <= pass.share(OUTCOME_SHARE) {
            let (left, max_len) = (queries.len() - done, pass.share(WAVE_SHARE) / pass.query_bytes);
            let len = left.div_ceil(left.div_ceil(max_len.clamp(1, max_queries)));
            let wave = &mut queries[done..done + len];
            if !self.find(pass, wave)? {
                pass.query_bytes = pass.share(WAVE_SHARE) / (len / 2) + 1;
                continue;
            }
            pass.expect(self.parts.iter().map(|part| part.candidate_bytes).sum::<usize>() / len);
            self.finish(pass, wave, done)?;
            for (number, query) in (done..).zip(wave) {
                for outcome in self.parts.iter_mut().map(|part| &mut part.outcomes[number]) {
                    let rows: usize =
                        outcome.to_score(pass.request.output).iter().map(|scored| scored.rows.len()).sum();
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

    /// Scans and refines round after round. Returns false if the candidates of several queries outgrow their memory.
    fn find(&mut self, pass: &Pass<'_>, queries: &mut [Query]) -> Result<bool> {
        self.start(pass, queries)?;
        while self.controls.iter().any(Control::is_coarse) {
            if !self.scan(pass, queries)? {
                return Ok(false);
            }
            let coarse = queries
                .iter_mut()
                .zip(&mut self.controls)
                .enumerate()
                .filter(|(_, (_, control))| control.is_coarse());
            share_out(&mut self.scratch, coarse, |scratch, (number, (query, control))| {
                control.after_coarse_round(
                    &pass.goal.of(query),
                    (query, (&self.parts[..], number)),
                    &mut scratch.control,
                );
                Ok(())
            })?;
        }
        loop {
            lap(queries, Stage::Route);
            share_out(&mut self.scratch, self.parts.iter_mut(), |_, part| {
                part.refine(pass.request, (queries, &self.controls))
            })?;
            lap(queries, Stage::Refine);
            let open = queries
                .iter_mut()
                .zip(&mut self.controls)
                .enumerate()
                .filter(|(_, (_, control))| !control.is_done());
            share_out(&mut self.scratch, open, |scratch, (number, (query, control))| {
                let count = if control.cuts.refined.is_none() {
                    &mut query.stats.reranked
                } else {
                    &mut query.stats.refined
                };
                *count += self.parts.iter().map(|part| part.refined[number]).sum::<usize>();
                control.after_fine_round(
                    &pass.goal.of(query),
                    (query, (&self.parts[..], number)),
                    &mut scratch.control,
                );
                Ok(())
            })?;
            if self.controls.iter().all(Control::is_done) {
                return Ok(true);
            }
            if !self.scan(pass, queries)? {
                return Ok(false);
            }
        }
    }

    /// Scans one round, and returns whether the candidates fit.
    fn scan(&mut self, pass: &Pass<'_>, queries: &mut [Query]) -> Result<bool> {
        let max_bytes =
            if queries.len() == 1 { usize::MAX } else { pass.share(MAX_WAVE_SHARE) / pass.threads };
        lap(queries, Stage::Route);
        share_out(&mut self.scratch, (0..pass.threads as u32).zip(&mut self.parts), |_, (number, part)| {
            let is_own = |pick: &&Pick| pick.list.0 % pass.threads as u32 == number;
            part.scan(pass.request, (queries, &self.controls), is_own, max_bytes)
        })?;
        lap(queries, Stage::Scan);
        Ok(self.parts.iter().all(|part| part.candidate_bytes <= max_bytes))
    }

    /// Routes the queries, and plans their first rounds.
    fn start(&mut self, pass: &Pass<'_>, queries: &mut [Query]) -> Result<()> {
        self.controls.resize_with(queries.len(), Control::default);
        for part in &mut self.parts {
            if part.cascades.iter().map(Cascade::capacity_bytes).sum::<usize>()
                > pass.share(MAX_HELD_SHARE) / pass.threads
            {
                part.cascades.clear();
            }
            part.cascades.resize_with(cascade_of(queries.len()), Cascade::default);
            part.cascades.iter_mut().for_each(Cascade::start);
            part.candidate_bytes = 0;
        }
        let tiles = queries.chunks_mut(ROUTED_TOGETHER).zip(self.controls.chunks_mut(ROUTED_TOGETHER));
        share_out(&mut self.scratch, tiles, |scratch, (queries, controls)| {
            scratch.routing.route(pass.request, queries);
            for (number, (query, control)) in queries.iter_mut().zip(controls).enumerate() {
                (query.stats.refined, query.stats.reranked) = (0, 0);
                control.start(
                    &pass.goal.of(query),
                    query,
                    scratch.routing.routes(pass.request, number),
                    &mut scratch.control,
                );
            }
            pass.request.progress.check()
        })
    }

    /// Turns a wave's candidates into the outcomes from `done` on.
    fn finish(&mut self, pass: &Pass<'_>, queries: &mut [Query], done: usize) -> Result<()> {
        let Self { controls, last_splits, parts, scratch } = self;
        lap(queries, Stage::Route);
        last_splits.resize(controls.len(), LastSplit::default());
        share_out(
            scratch,
            last_splits.iter_mut().zip(&*controls).enumerate(),
            |scratch, (number, (last, control))| {
                *last = control.last_split(&pass.goal, (&parts[..], number), &mut scratch.control);
                Ok(())
            },
        )?;
        share_out(scratch, parts.iter_mut(), |_, Part { cascades, outcomes, .. }| {
            outcomes.resize_with(outcomes.len().max(done + last_splits.len()), Outcome::default);
            for (number, (outcome, &last)) in outcomes[done..].iter_mut().zip(&*last_splits).enumerate() {
                cascades[cascade_of(number)].finish(last, outcome);
            }
            Ok(())
        })?;
        lap(queries, Stage::Collect);
        Ok(())
    }

    pub(super) fn capacity_bytes(&self) -> usize {
        self.controls.iter().map(|control| control.planner().capacity_bytes()).sum::<usize>()
            + self.parts.iter().map(Part::capacity_bytes).sum::<usize>()
            + self.scratch.iter().map(|scratch| scratch.control.capacity_bytes()).sum::<usize>()
    }
}

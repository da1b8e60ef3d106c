//! The default pipeline: the one loop that reads rows for a group of queries.
//!
//! Each query's `ProbePlanner` names lists and its `Cascade` names rows, and neither reads any. One bit a dimension
//! is read for every scanned row, four more for the rows that those leave in doubt, and the full vector only where
//! the output needs it. The order within a step cannot change a result, so each step is one sweep over the index,
//! and what several queries want comes from memory once.

use bbc_ivf::internal::{Budget, ListId, PlannerScratch, ProbePlanner};
use bbc_quant::internal::{ListQuery, Refiner, SketchReader};
use bbc_rerank::internal::{Cascade, CascadeScratch, CascadeSettings, Outcome, Run, Scored};
use bbc_simd::internal::{Candidates, Estimator, Gather, Measure, prefetch};
use bbc_storage::internal::{Access, Column, Slot};

use super::plan::{Probing, Request};
use super::query::{Probe, Query};
use super::reuse::first;
use crate::api::{Result, Stage};
use crate::recall::SearchParams;

/// The windows of a sweep for each query of the group. A window then holds at most half of what one query reads,
/// which stays in the last cache.
const WINDOWS_PER_QUERY: usize = 2;

/// How a query lies to a list that it has scanned.
#[derive(Clone, Copy, Debug)]
struct Scanned {
    list: ListId,
    terms: (ListQuery, Estimator),
}

/// A list, a query that wants it, and the cost of its centroid.
#[derive(Clone, Copy, Debug)]
struct Visit {
    list: ListId,
    query: u32,
    cost: f32,
}

/// One query's way through the pipeline.
#[derive(Debug, Default)]
struct State {
    planner: ProbePlanner,
    cascade: Cascade<Scanned>,
    outcome: Outcome,
    refined_runs: usize,
}

#[derive(Debug, Default)]
pub(super) struct CascadeSearch {
    states: Vec<State>,
    visits: Vec<Visit>,
    costs: Vec<f32>,
    planner: PlannerScratch,
    cascade: CascadeScratch,
    sketches: SketchReader,
    refiner: Refiner,
}

impl CascadeSearch {
    /// The outcome of each query, with all the costs that it needs.
    pub(super) fn run(
        &mut self,
        request: &Request<'_>,
        params: SearchParams,
        probing: Probing,
        queries: &mut [Query],
    ) -> Result<impl Iterator<Item = &Outcome> + use<'_>> {
        self.start(request, params, probing, queries);
        while self.plan_visits(request, queries) {
            self.scan(request, params.margins().reject, queries)?;
        }
        for (query, state) in queries.iter_mut().zip(&mut self.states) {
            state.cascade.split(|scanned| scanned.list.0, &mut state.outcome, &mut self.cascade);
            query.stats.times.lap(Stage::Collect);
        }
        if request.data.space.has_fine_codes {
            self.refine(request, queries)?;
        }
        self.score(request, queries)?;
        Ok(self.states.iter().map(|state| &state.outcome))
    }

    fn start(
        &mut self,
        request: &Request<'_>,
        params: SearchParams,
        probing: Probing,
        queries: &mut [Query],
    ) {
        let Request { data, target, output, eligible, .. } = *request;
        let (measure, refines) = (data.space.settings.measure(), data.space.has_fine_codes);
        let min_cost = if measure == Measure::SquaredDistance { 0.0 } else { f32::MIN };
        let settings = CascadeSettings { target, output, margins: params.margins(), refines, min_cost };
        let inverse_selectivity = data.len() as f64 / eligible.len() as f64;
        let budget = Budget {
            k: target.k,
            radius: target.radius,
            candidate_lists: params.candidate_lists(target.k as f64 * inverse_selectivity),
            missed_share: params.missed_share(),
        };
        for (state, query) in first(&mut self.states, queries.len()).iter_mut().zip(queries) {
            query.route(request);
            state.cascade.start(settings);
            state.refined_runs = 0;
            match probing {
                Probing::Fixed(nprobe) => state.planner.start_fixed(query.routes(request), nprobe, target.k),
                Probing::Forecast => {
                    let wanted = state.planner.start(query.routes(request), budget, &mut self.planner);
                    let (lists, forecasts) = (ListId::numbers(wanted.lists), (wanted.means, wanted.inv_std));
                    self.sketches.read(
                        &data.lists.sketches(measure),
                        (&query.lut, query.squared_norm),
                        lists,
                        forecasts,
                    );
                }
            }
        }
    }

    /// Gathers the lists that the planners name, and returns whether there are any.
    fn plan_visits(&mut self, request: &Request<'_>, queries: &mut [Query]) -> bool {
        self.visits.clear();
        for ((number, query), state) in (0..).zip(queries).zip(&self.states) {
            let lists = state.planner.round();
            query.centroid_costs(request.data, lists, &mut self.costs);
            self.visits.extend(lists.iter().zip(&self.costs).map(|(&list, &cost)| Visit {
                list,
                query: number,
                cost,
            }));
            query.stats.times.lap(Stage::Route);
        }
        self.visits.sort_unstable_by_key(|visit| (visit.list, visit.query));
        !self.visits.is_empty()
    }

    /// Scans one round, and plans the next.
    fn scan(&mut self, request: &Request<'_>, margin: f32, queries: &mut [Query]) -> Result<()> {
        for (at, &Visit { list, query, cost }) in self.visits.iter().enumerate() {
            request.progress.check()?;
            let (query, cascade) = (&mut queries[query as usize], &mut self.states[query as usize].cascade);
            let next = self.visits.get(at + 1).map(|visit| visit.list).filter(|&next| next != list);
            let probe = Probe { list, cost, next, limit: cascade.threshold(), margin };
            cascade.push(|kept| Scanned { list, terms: query.scan(request, probe, kept) });
        }
        for (query, state) in queries.iter_mut().zip(&mut self.states) {
            if !state.planner.round().is_empty() {
                query.stats.times.lap(Stage::Scan);
                let threshold = state.cascade.tighten(&mut self.cascade);
                query.stats.times.lap(Stage::Collect);
                state.planner.advance(threshold, &mut self.planner);
            }
        }
        Ok(())
    }

    fn refine(&mut self, request: &Request<'_>, queries: &mut [Query]) -> Result<()> {
        let data = request.data;
        let fine_codes = data.rows.column(Column::Fine, Access::Scattered);
        let centre = |run: &Run<Scanned>| data.lists.centre(run.source.list).values;
        for end in window_ends(queries.len(), data.lists.len()) {
            request.progress.check()?;
            for (query, State { cascade, refined_runs, .. }) in queries.iter_mut().zip(&mut self.states) {
                let (runs, Candidates { estimates, deviations, rows }) = cascade.to_refine();
                while let Some(run) = runs.get(*refined_runs).filter(|run| run.source.list.index() < end) {
                    if let Some(later) = runs.get(*refined_runs + 2) {
                        prefetch(bytemuck::cast_slice(centre(later)));
                    }
                    let codes = Gather::new(fine_codes, rows).span(run.span.clone());
                    let targets = (&mut estimates[run.span.clone()], &mut deviations[run.span.clone()]);
                    self.refiner.refine(
                        &data.space.codec,
                        (&query.rotated, centre(run)),
                        run.source.terms,
                        &codes,
                        targets,
                    );
                    *refined_runs += 1;
                }
                query.stats.refined = rows.len();
                query.stats.times.lap(Stage::Refine);
            }
        }
        for (query, state) in queries.iter_mut().zip(&mut self.states) {
            state.cascade.split_refined(&mut state.outcome, &mut self.cascade);
            query.stats.times.lap(Stage::Collect);
        }
        Ok(())
    }

    fn score(&mut self, request: &Request<'_>, queries: &mut [Query]) -> Result<()> {
        let slots = request.data.rows.slots();
        for end in window_ends(queries.len(), slots) {
            request.progress.check()?;
            for (query, state) in queries.iter_mut().zip(&mut self.states) {
                for Scored { rows, costs } in state.outcome.to_score(request.output) {
                    // Added rows lie out of order, so the last window takes all that are left.
                    let (start, waiting) = (costs.len(), &rows[costs.len()..]);
                    let count = match end == slots {
                        true => waiting.len(),
                        false => waiting.iter().take_while(|&&slot| (slot as usize) < end).count(),
                    };
                    if count > 0 {
                        query.rerank_span(
                            request.data,
                            Slot::from_numbers(rows),
                            start..start + count,
                            costs,
                        );
                    }
                }
            }
        }
        Ok(())
    }

    pub(super) fn capacity_bytes(&self) -> usize {
        let bytes = |state: &State| {
            state.planner.capacity_bytes() + state.cascade.capacity_bytes() + state.outcome.capacity_bytes()
        };
        self.states.iter().map(bytes).sum::<usize>() + self.cascade.capacity_bytes()
    }
}

/// Where the windows of a sweep over `len` lists or slots end.
fn window_ends(queries: usize, len: usize) -> impl Iterator<Item = usize> {
    let windows = WINDOWS_PER_QUERY * (queries - 1) + 1;
    (1..=windows).map(move |window| window * len / windows)
}

//! One thread's memory, and the steps of a search that go query by query.

use bbc_storage::internal::{Slot, check_room};

use super::found::Found;
use super::log::{Log, gather};
use super::paper::PaperSearch;
use super::plan::{Plan, Reading};
use super::planner::Planner;
use super::query::Query;
use super::reader::{Itinerary, Reader};
use super::request::{Request, Strategy};
use super::score::Scorer;
use crate::api::{Result, Stage};

#[derive(Debug, Default)]
pub(super) struct Worker {
    planner: Planner,
    pub(super) scorer: Scorer,
    pub(super) found: Found,
    paper: PaperSearch,
    doubtful: Vec<Slot>,
}

impl Worker {
    /// Begins a call.
    pub(super) fn start(&mut self) {
        self.planner.forget();
    }

    pub(super) fn readers(&mut self) -> (&mut Reader, &mut Itinerary) {
        (&mut self.planner.reader, &mut self.planner.itinerary)
    }

    pub(super) fn route(&mut self, request: &Request<'_>, queries: &mut [Query]) {
        if !matches!(request.strategy, Strategy::Exact) {
            self.planner.routing.route(request, queries);
        }
    }

    /// Plans a query, which had this `number` among those that were last routed. Returns true if that has `found` its
    /// result, which then needs no sweep.
    pub(super) fn plan(&mut self, request: &Request<'_>, query: &mut Query, number: usize) -> Result<bool> {
        match request.strategy {
            Strategy::Exact => query.plan = Plan::exact(request.target, request.eligible.len()),
            Strategy::Paper(paper) => {
                let mut lists = Vec::new();
                self.planner.routing.nearest(request, (query, number), paper.nprobe, &mut lists);
                query.stats.times.lap(Stage::Route);
                check_room(Found::ROW_BYTES * request.target.k)?;
                self.paper.search(request, paper, &lists, query, &mut self.found)?;
                return Ok(true);
            }
            Strategy::Recall { .. } | Strategy::Probe { .. } => {
                self.planner.plan(request, query, number)?;
                if self.planner.pilot.is_whole() {
                    self.take_from_pilot(request, query);
                    query.count_lists(request);
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    fn take_from_pilot(&mut self, request: &Request<'_>, query: &mut Query) {
        let Self { planner: Planner { pilot, .. }, found, doubtful, .. } = self;
        let doubts = query.plan.doubts(pilot.threshold(), request.output);
        let scored = found.start();
        doubtful.clear();
        for (slot, cost) in pilot.candidates() {
            if doubts.is_some_and(|doubts| doubts.contain(cost)) {
                doubtful.push(Slot(slot));
            } else if cost <= pilot.threshold() {
                scored.labels.push(slot);
                scored.scores.push(cost);
            }
        }
        scored.labels.extend_from_slice(Slot::numbers(doubtful));
        query.rerank(request.data, doubtful, &mut scored.scores);
    }

    /// Finds the k-th of a query's candidates, and so those that need exact costs.
    pub(super) fn select(&mut self, request: &Request<'_>, query: &mut Query, logs: &[Log]) -> Result<()> {
        if query.plan.cut.is_exact {
            return Ok(());
        }
        let costs = self.found.start();
        gather(logs, &query.spans, |rows| &rows.scores, &mut costs.scores)?;
        let kth = costs.kth_smallest(request.target.k).unwrap_or(f32::INFINITY).min(request.target.radius);
        query.doubts = query.plan.doubts(kth, request.output);
        let doubtful = query
            .doubts
            .map_or(0, |doubts| costs.scores.iter().filter(|&&cost| doubts.contain(cost)).count());
        query.stats.reranked += doubtful;
        Ok(())
    }

    /// Gathers a query's candidates. Returns true if they hold its result, and otherwise plans its next sweep.
    pub(super) fn collect(&mut self, request: &Request<'_>, query: &mut Query, logs: &[Log]) -> Result<bool> {
        let (scored, target) = (self.found.start(), request.target);
        gather(logs, &query.spans, |rows| &rows.scores, &mut scored.scores)?;
        gather(logs, &query.spans, |rows| &rows.labels, &mut scored.labels)?;
        let candidates = scored.count();
        (query.spans, query.doubts) = Default::default();
        match query.plan.reading {
            Reading::Vectors { stride: stride @ 2.. } => {
                query.plan = query.plan.after_sample(target, stride, &scored.scores)
            }
            _ if !query.plan.falls_short(target, candidates) => {
                scored.drop_above(f32::INFINITY);
                query.count_lists(request);
                return Ok(true);
            }
            Reading::Vectors { .. } => {
                query.plan = Plan::of_vectors(1, target.radius, request.eligible.len())
            }
            Reading::Codes => {
                query.plan.failures += 1;
                self.route(request, std::slice::from_mut(query));
                return self.plan(request, query, 0);
            }
        }
        Ok(false)
    }

    pub(super) fn capacity_bytes(&self) -> usize {
        let Self { planner: Planner { pilot, reader, .. }, found, paper, .. } = self;
        pilot.capacity_bytes() + reader.capacity_bytes() + found.capacity_bytes() + paper.capacity_bytes()
    }
}

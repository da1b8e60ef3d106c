//! Taking a group of queries through the pipeline that their plan names.

use super::cascade::{CascadeSearch, Pass};
use super::exact::ExactSearch;
use super::found::Found;
use super::paper::PaperScratch;
use super::plan::{Plan, Request};
use super::query::Query;
use super::route::Routing;
use crate::api::{Result, Stage};
use crate::threads::share_out;

/// A query, and what is to become of its result.
pub(crate) trait Task: Send {
    fn vector(&self) -> &[f32];

    /// The ids that its result must not hold.
    fn excluded_ids(&self) -> &[i64] {
        &[]
    }

    fn finish(&mut self, request: &Request<'_>, query: &mut Query, found: &mut Found) -> Result<()>;
}

/// The memory of one team of threads.
#[derive(Debug, Default)]
pub(super) struct Group {
    queries: Vec<Query>,
    /// One for each thread.
    found: Vec<Found>,
    routing: Routing,
    cascade: CascadeSearch,
    exact: ExactSearch,
    paper: PaperScratch,
}

impl Group {
    /// Finishes all `tasks`, with so many threads and about so many bytes.
    pub(super) fn search(
        &mut self,
        request: &Request<'_>,
        tasks: &mut [impl Task],
        (threads, memory): (usize, usize),
    ) -> Result<()> {
        self.queries.resize_with(tasks.len(), Query::default);
        self.found.resize_with(threads, Found::default);
        share_out(&mut self.found, self.queries.iter_mut().zip(&mut *tasks), |_, (query, task)| {
            query.prepare(request, task.vector());
            query.excluded.set(request.data, request.eligible, task.excluded_ids())
        })?;
        let (mut queries, mut tasks, mut lists) = (&mut self.queries[..], tasks, Vec::new());
        match request.plan {
            Plan::Cascade { budget, probing } => {
                let mut pass = Pass::new(request, budget, probing, (threads, memory));
                while !tasks.is_empty() {
                    let done = self.cascade.run(&mut pass, queries)?;
                    let finished = tasks
                        .split_off_mut(..done)
                        .unwrap_or_default()
                        .iter_mut()
                        .zip(queries.split_off_mut(..done).unwrap_or_default());
                    share_out(&mut self.found, finished.enumerate(), |found, (number, (task, query))| {
                        found.start((threads / done).max(1));
                        self.cascade.outcomes(number).for_each(|outcome| found.take(outcome.parts()));
                        task.finish(request, query, found)
                    })?;
                }
                return Ok(());
            }
            Plan::Paper(paper) => {
                for (task, query) in tasks.iter_mut().zip(queries) {
                    self.routing.nearest(request, query, paper.nprobe, &mut lists);
                    let (found, rows) = (&mut self.found[0], self.routing.routes(request, 0).rows);
                    query.stats.times.lap(Stage::Route);
                    found.start(1);
                    self.paper.search(request, paper, (&lists, rows), query, found)?;
                    task.finish(request, query, found)?;
                }
                return Ok(());
            }
            Plan::Flat { nprobe } => {
                let [query] = queries else {
                    unreachable!("each query has lists of its own, and so a group")
                };
                self.routing.nearest(request, query, nprobe, &mut lists);
                query.stats.times.lap(Stage::Route);
            }
            Plan::Exact => {
                lists.extend(request.data.lists.ids());
                queries.iter_mut().for_each(|query| query.stats.recall = 1.0);
            }
        }
        self.exact.run(request, &lists, queries)?;
        tasks.iter_mut().zip(queries).zip(&self.exact.kept).try_for_each(|((task, query), kept)| {
            let found = &mut self.found[0];
            found.start(1);
            found.extend(&[], &kept.labels, &kept.scores);
            task.finish(request, query, found)
        })
    }

    pub(super) fn capacity_bytes(&self) -> usize {
        self.queries
            .iter()
            .map(|query| Query::bytes(query.rotated.len()) + 8 * query.excluded.len())
            .sum::<usize>()
            + self.cascade.capacity_bytes()
            + self.found.iter().map(Found::capacity_bytes).sum::<usize>()
            + self.exact.capacity_bytes()
            + self.paper.capacity_bytes()
    }
}

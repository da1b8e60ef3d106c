//! Taking a group of queries through the pipeline that their plan names.

use super::cascade::CascadeSearch;
use super::exact::ExactScratch;
use super::found::Found;
use super::paper::PaperScratch;
use super::plan::{Plan, Request};
use super::query::Query;
use super::reuse::first;
use crate::api::Result;

/// The memory of one thread's queries.
#[derive(Debug, Default)]
pub(crate) struct Group {
    queries: Vec<Query>,
    found: Vec<Found>,
    cascade: CascadeSearch,
    exact: ExactScratch,
    paper: PaperScratch,
}

/// `count` results without rows.
fn empty(found: &mut Vec<Found>, count: usize) -> &mut [Found] {
    let found = first(found, count);
    found.iter_mut().for_each(Found::clear);
    found
}

impl Group {
    /// Searches for each of `vectors`, and passes what it has found to `finish`, in order.
    pub(crate) fn search(
        &mut self,
        request: &Request<'_>,
        vectors: &[f32],
        mut finish: impl FnMut(&mut Query, &mut Found) -> Result<()>,
    ) -> Result<()> {
        let vectors = vectors.chunks_exact(request.data.dim());
        let queries = first(&mut self.queries, vectors.len());
        queries.iter_mut().zip(vectors).for_each(|(query, vector)| query.prepare(request, vector));
        match request.plan {
            Plan::Cascade { params, probing } => {
                let outcomes = self.cascade.run(request, params, probing, queries)?;
                queries.iter_mut().zip(outcomes).try_for_each(|(query, outcome)| {
                    let found = &mut empty(&mut self.found, 1)[0];
                    found.take(outcome);
                    finish(query, found)
                })
            }
            Plan::Exact => {
                let found = empty(&mut self.found, queries.len());
                self.exact.scan(request, request.data.lists.ids(), queries, found)?;
                queries.iter_mut().zip(found).try_for_each(|(query, found)| finish(query, found))
            }
            Plan::Flat { nprobe } => queries.iter_mut().try_for_each(|query| {
                let found = &mut empty(&mut self.found, 1)[0];
                self.exact.scan_nearest(request, nprobe, query, found)?;
                finish(query, found)
            }),
            Plan::Paper(paper) => queries.iter_mut().try_for_each(|query| {
                let found = &mut empty(&mut self.found, 1)[0];
                self.paper.search(request, paper, query, found)?;
                finish(query, found)
            }),
        }
    }

    pub(super) fn capacity_bytes(&self) -> usize {
        self.cascade.capacity_bytes()
            + self.found.iter().map(Found::capacity_bytes).sum::<usize>()
            + self.paper.capacity_bytes()
    }
}

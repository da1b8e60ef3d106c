//! Taking a group of queries through the pipeline that their plan names.

use super::cascade::{Cascade, CascadeScratch, Pass};
use super::exact::ExactScratch;
use super::found::Found;
use super::paper::PaperScratch;
use super::plan::{Plan, Request};
use super::query::Query;
use super::settle::SettleScratch;
use crate::Result;

/// The memory of one thread's queries.
#[derive(Debug, Default)]
pub(crate) struct Group {
    queries: Vec<Query>,
    cascades: Vec<Cascade>,
    found: Vec<Found>,
    cascade: CascadeScratch,
    settle: SettleScratch,
    exact: ExactScratch,
    paper: PaperScratch,
}

/// The first `count` of `items`, of which there are that many afterwards.
fn first<T: Default>(items: &mut Vec<T>, count: usize) -> &mut [T] {
    items.resize_with(count.max(items.len()), T::default);
    &mut items[..count]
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
        let vectors = vectors.chunks_exact(request.index.dim());
        let queries = first(&mut self.queries, vectors.len());
        queries.iter_mut().zip(vectors).for_each(|(query, vector)| query.prepare(request, vector));
        match request.plan {
            Plan::Cascade { effort, probing } => {
                let (pass, cascades) =
                    (Pass { request, effort, probing }, first(&mut self.cascades, queries.len()));
                pass.scan(queries, cascades, &mut self.cascade)?;
                pass.settle(queries, cascades, &mut self.settle)?;
                queries.iter_mut().zip(cascades).try_for_each(|(query, cascade)| {
                    let found = &mut empty(&mut self.found, 1)[0];
                    cascade.verdicts.hand_over(found);
                    finish(query, found)
                })
            }
            Plan::Exact => {
                let found = empty(&mut self.found, queries.len());
                self.exact.scan(request, 0..request.index.nlist(), queries, found)?;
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
        self.cascades.iter().map(Cascade::capacity_bytes).sum::<usize>()
            + self.found.iter().map(Found::capacity_bytes).sum::<usize>()
            + self.settle.capacity_bytes()
            + self.paper.capacity_bytes()
    }
}

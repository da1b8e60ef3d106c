//! The memory of one thread's queries, kept between calls, and the choice of their pipeline.

use std::sync::Mutex;

use super::cascade::{Cascade, CascadeScratch, Pass};
use super::clock::Stage;
use super::exact::ExactScratch;
use super::found::Found;
use super::paper::PaperScratch;
use super::plan::{Plan, Request};
use super::query::Query;
use super::settle::SettleScratch;
use crate::Result;

/// A scratch that has grown beyond this is freed after its call.
const MOST_KEPT_BYTES: usize = 256 << 20;

#[derive(Debug, Default)]
pub(crate) struct Scratch {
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

impl Scratch {
    /// Searches for a group of queries, and passes what each has found to `finish`, in order.
    pub(crate) fn run<R>(
        &mut self,
        request: &Request<'_>,
        vectors: &[f32],
        mut finish: impl FnMut(&mut Query, &mut Found) -> R,
    ) -> Result<Vec<R>> {
        let index = request.index;
        let queries = first(&mut self.queries, vectors.len() / index.dim());
        queries
            .iter_mut()
            .zip(vectors.chunks_exact(index.dim()))
            .for_each(|(query, vector)| query.prepare(request, vector));
        let cascades = first(&mut self.cascades, queries.len());
        let is_exact = matches!(request.plan, Plan::Exact);
        let all_found = first(&mut self.found, if is_exact { queries.len() } else { 1 });
        all_found.iter_mut().for_each(Found::clear);

        // What the group does together.
        match request.plan {
            Plan::Exact => self.exact.scan(request, 0..index.nlist(), queries, all_found)?,
            Plan::Cascade { effort, probing } => {
                let pass = Pass { request, effort, probing };
                pass.scan(queries, cascades, &mut self.cascade)?;
                pass.settle(queries, cascades, &mut self.settle)?;
            }
            Plan::Flat { .. } | Plan::Paper(_) => {}
        }
        let mut results = Vec::with_capacity(queries.len());
        for (number, (query, cascade)) in queries.iter_mut().zip(cascades).enumerate() {
            request.progress.check()?;
            let found = &mut all_found[if is_exact { number } else { 0 }];
            match request.plan {
                Plan::Exact => {}
                Plan::Cascade { .. } => cascade.verdicts.hand_over(found),
                Plan::Paper(paper) => self.paper.search(request, paper, query, found)?,
                Plan::Flat { nprobe } => {
                    let mut lists = Vec::new();
                    query.route(request);
                    query.nearest_lists(request, nprobe, &mut lists);
                    query.stats.times.lap(Stage::Route);
                    let lists = lists.into_iter().map(|list| list as usize);
                    self.exact.scan(
                        request,
                        lists,
                        std::slice::from_mut(query),
                        std::slice::from_mut(found),
                    )?;
                }
            }
            results.push(finish(query, found));
            found.clear();
        }
        Ok(results)
    }

    fn capacity_bytes(&self) -> usize {
        self.cascades.iter().map(Cascade::capacity_bytes).sum::<usize>()
            + self.found.iter().map(Found::capacity_bytes).sum::<usize>()
            + self.settle.capacity_bytes()
            + self.paper.capacity_bytes()
    }
}

/// The scratches of an index that no call is using. The lock is never waited for: a fork may have left it
/// locked for good, and a new scratch will do.
#[derive(Debug, Default)]
pub(crate) struct ScratchPool(Mutex<Vec<Scratch>>);

impl ScratchPool {
    pub(crate) fn with<R>(&self, work: impl FnOnce(&mut Scratch) -> R) -> R {
        let mut scratch = self.0.try_lock().ok().and_then(|mut idle| idle.pop()).unwrap_or_default();
        let result = work(&mut scratch);
        if scratch.capacity_bytes() <= MOST_KEPT_BYTES
            && let Ok(mut idle) = self.0.try_lock()
        {
            idle.push(scratch);
        }
        result
    }

    pub(crate) fn capacity_bytes(&self) -> usize {
        self.0.try_lock().map_or(0, |idle| idle.iter().map(Scratch::capacity_bytes).sum())
    }

    pub(crate) fn release(&self) {
        if let Ok(mut idle) = self.0.try_lock() {
            idle.clear();
        }
    }
}

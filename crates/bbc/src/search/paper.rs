//! The paper's pipelines and their heap baselines: the nearest lists in order, into one of the re-rankers.

use bbc_ivf::internal::ListId;
use bbc_quant::internal::BOUND_MARGIN;
use bbc_rerank::internal::{BoundedHeap, CandidateHeap, early_bytes, greedy_bytes};
use bbc_rerank::{Early, Estimates, Greedy, Minimal, Reranker};
use bbc_simd::internal::{Candidates, Labels, Lookahead, few_costs, prefetch};
use bbc_storage::internal::{Access, Column, Slot};

use super::found::Found;
use super::plan::Cut;
use super::query::Query;
use super::request::{Paper, Request};
use super::route::Routing;
use super::scan::{Scanner, Scanning};
use crate::api::{Method, Quantizer, Result, Stage};

/// `flat` scores about so many rows at a time, since each call starts with a wait for memory.
const FLAT_ROWS: usize = 4096;

#[derive(Debug, Default)]
pub(super) struct PaperSearch {
    greedy: Greedy,
    minimal: Minimal,
    early: Early,
    bounded_heap: BoundedHeap,
    candidate_heap: CandidateHeap,
}

impl PaperSearch {
    pub(super) fn search(
        &mut self,
        request: &Request<'_>,
        paper: Paper,
        lists: &[ListId],
        query: &mut Query,
        found: &mut Found,
    ) -> Result<()> {
        let (data, k) = (request.data, request.target.k);
        let rows_of_lists = query.excluded.rows_left(request.data, request.eligible);
        let total = lists.iter().map(|list| rows_of_lists[list.index()] as usize).sum();
        (query.stats.lists, query.stats.scanned) = (lists.len(), total);
        if paper.method == Method::Flat {
            return score_all(request, lists, query, found);
        }

        let reranker: &mut dyn Reranker = match (paper.method, data.space.settings.quantizer) {
            (Method::Greedy, _) => {
                self.greedy = std::mem::take(&mut self.greedy).with_buckets(paper.buckets);
                self.greedy.start(k);
                &mut self.greedy
            }
            (Method::Minimal, _) => {
                self.minimal.start(k);
                &mut self.minimal
            }
            (Method::Early, _) => {
                self.early = std::mem::take(&mut self.early).with_buckets(paper.buckets);
                self.early.start(k, paper.candidates, total);
                &mut self.early
            }
            (_, Quantizer::RaBitQ) => {
                self.bounded_heap.start(k);
                &mut self.bounded_heap
            }
            (_, Quantizer::Pq) => {
                self.candidate_heap.start(k, paper.candidates);
                &mut self.candidate_heap
            }
        };
        let margin = if data.space.settings.quantizer == Quantizer::RaBitQ { BOUND_MARGIN } else { 0.0 };
        let (runs, mut scanner, mut kept) =
            (runs_of(request, lists), Scanner::default(), Candidates::default());
        let mut ahead = Lookahead::new(data.rows.column(Column::Codes, Access::Sequential), &runs);
        for (at, &list) in lists.iter().enumerate() {
            request.progress.check()?;
            lists
                .get(at + 1)
                .inspect(|&&next| prefetch(bytemuck::cast_slice(data.lists.centre(next).values)));
            let cut = Cut { limit: reranker.limit(), margin, ..Cut::default() };
            scan(request, (query, cut), list, (&mut scanner, &mut ahead), &mut kept);
            query.stats.times.lap(Stage::Scan);
            let Candidates { estimates, deviations, rows } = &kept;
            let scanned = rows_of_lists[list.index()] as usize;
            let estimates = Estimates::new(rows, estimates).with_bounds(deviations, margin).out_of(scanned);
            reranker.push(estimates, &mut |slots: &[u32], out: &mut Vec<f32>| {
                query.rerank(data, Slot::from_numbers(slots), out)
            });
            query.stats.times.lap(Stage::Collect);
        }
        let shortlist = reranker.finish(&mut |slots: &[u32], out: &mut Vec<f32>| {
            query.rerank(data, Slot::from_numbers(slots), out)
        });
        let scored = found.start();
        scored.labels.extend_from_slice(shortlist.scored());
        scored.scores.extend_from_slice(shortlist.distances());
        found.certain.extend_from_slice(shortlist.certain());
        Ok(())
    }

    /// The memory of the methods with buckets. The heaps of the others hold k or n_cand entries.
    pub(super) fn capacity_bytes(&self) -> usize {
        greedy_bytes(&self.greedy) + early_bytes(&self.early)
    }
}

fn runs_of(request: &Request<'_>, lists: &[ListId]) -> Vec<std::ops::Range<u32>> {
    lists
        .iter()
        .flat_map(|&list| &request.data.lists[list].extents)
        .filter(|slots| !slots.is_empty())
        .cloned()
        .collect()
}

/// Replaces `kept` by the rows of a list that pass the cut, less those that the query excludes.
fn scan(
    request: &Request<'_>,
    (query, cut): (&Query, Cut),
    list: ListId,
    (scanner, ahead): (&mut Scanner, &mut Lookahead<'_>),
    kept: &mut Candidates,
) {
    let (lists, measure) = (&request.data.lists, request.data.space.settings.measure());
    let [base] = few_costs(query.simd, measure, lists.centre(list).values, [&query.rotated[..]]);
    kept.clear();
    scanner.scan(request, (list, &lists[list].extents), ahead, [Scanning { query, base, cut, kept }]);
    kept.mend();
    if query.excluded.len() > 0 {
        let Candidates { estimates, deviations, rows } = kept;
        query.excluded.spoil(rows, estimates);
        let (mut for_rows, mut for_deviations) = (estimates.iter(), estimates.iter());
        rows.retain(|_| for_rows.next().is_some_and(|estimate| !estimate.is_nan()));
        deviations.retain(|_| for_deviations.next().is_some_and(|estimate| !estimate.is_nan()));
        estimates.retain(|estimate| !estimate.is_nan());
    }
}

/// The paper's IVF baseline: exact costs for every row of the lists.
fn score_all(request: &Request<'_>, lists: &[ListId], query: &mut Query, found: &mut Found) -> Result<()> {
    let (data, scored) = (request.data, found.start());
    let (mut slots, mut costs, mut limit) = (Vec::new(), Vec::new(), f32::INFINITY);
    for (at, &list) in lists.iter().enumerate() {
        request.eligible.append(&data.lists[list].extents, &mut slots);
        if slots.len() >= FLAT_ROWS || at + 1 == lists.len() {
            request.progress.check()?;
            query.rerank(data, &slots, &mut costs);
            query.excluded.spoil(Slot::numbers(&slots), &mut costs);
            scored.offer(&costs, Labels::Each(Slot::numbers(&slots)), 1.0, limit);
            limit = scored.prune(request.target.k, |slot| data.rows.ids().get(Slot(slot))).unwrap_or(limit);
            slots.clear();
            costs.clear();
        }
    }
    Ok(())
}

/// The scan's estimates for each of the `nprobe` nearest lists, nearest first.
pub(crate) fn estimates(request: &Request<'_>, vector: &[f32], nprobe: usize) -> Result<Vec<Vec<f32>>> {
    let (mut query, mut routing, mut lists) =
        ([Query::new(request, vector, &[])?], Routing::default(), Vec::new());
    routing.route(request, &mut query);
    routing.nearest(request, (&query[0], 0), nprobe, &mut lists);
    let of_list = |list| {
        let (mut all, cut) = (Candidates::default(), Cut { limit: f32::INFINITY, ..Cut::default() });
        scan(request, (&query[0], cut), list, (&mut Scanner::default(), &mut Lookahead::none()), &mut all);
        all.estimates
    };
    Ok(lists.into_iter().map(of_list).collect())
}

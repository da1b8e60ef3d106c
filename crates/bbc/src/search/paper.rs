//! The paper's pipelines and their heap baselines: the nearest lists in order, into one of the re-rankers.

use bbc_ivf::internal::ListId;
use bbc_quant::internal::BOUND_MARGIN;
use bbc_rerank::internal::{BoundedHeap, CandidateHeap, early_bytes, greedy_bytes};
use bbc_rerank::{Early, Estimates, Greedy, Minimal, Reranker};
use bbc_simd::internal::Candidates;
use bbc_storage::internal::Slot;

use super::found::Found;
use super::plan::{Paper, Request};
use super::query::Query;
use super::scan::{Probe, Scanner};
use crate::api::{Method, Quantizer, Result, Stage};

#[derive(Debug, Default)]
pub(super) struct PaperScratch {
    scanner: Scanner,
    kept: Candidates,
    greedy: Greedy,
    minimal: Minimal,
    early: Early,
    bounded_heap: BoundedHeap,
    candidate_heap: CandidateHeap,
}

impl PaperScratch {
    pub(super) fn search(
        &mut self,
        request: &Request<'_>,
        paper: Paper,
        (lists, rows_of_lists): (&[ListId], &[u32]),
        query: &mut Query,
        found: &mut Found,
    ) -> Result<()> {
        let (data, k) = (request.data, request.target.k);
        let total = lists.iter().map(|list| rows_of_lists[list.index()] as usize).sum();
        (query.stats.lists, query.stats.scanned) = (lists.len(), total);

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
        for (at, &list) in lists.iter().enumerate() {
            request.progress.check()?;
            self.kept.clear();
            let probe = Probe::once(list, lists.get(at + 1).copied());
            self.scanner.scan(request, probe, [(query, (reranker.limit(), margin), &mut self.kept)]);
            query.stats.times.lap(Stage::Scan);
            let Candidates { estimates, deviations, rows } = &self.kept;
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
        found.extend(shortlist.certain(), shortlist.scored(), shortlist.distances());
        Ok(())
    }

    /// The memory of the methods with buckets. The heaps of the others hold k or n_cand entries.
    pub(super) fn capacity_bytes(&self) -> usize {
        self.kept.capacity_bytes() + greedy_bytes(&self.greedy) + early_bytes(&self.early)
    }
}

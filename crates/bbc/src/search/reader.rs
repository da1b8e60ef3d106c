//! Scanning and refining: the one loop that reads codes, for the pilot and for the sweep.
//!
//! It scans visits until about a thousand rows have passed their cuts, refines those while the next ones are prefetched, and
//! hands them on. A row's numbers depend only on it and the query, so neither the order nor the company can change a result.

use std::ops::Range;

use bbc_ivf::internal::ListId;
use bbc_quant::internal::Refiner;
use bbc_simd::internal::{
    BLOCK_ROWS, Candidates, Estimator, Gather, Lookahead, finite, prefetch, prefetch_value,
};
use bbc_storage::internal::{Access, Column, blocks_of};

use super::plan::{Probe, Refined};
use super::query::Query;
use super::read_ahead::ReadAhead;
use super::request::Request;
use super::scan::{SCANNED_TOGETHER, Scanner, Scanning};
use crate::api::Result;

/// The rows that are refined in one go. Their numbers stay in the L1 cache.
const CHUNK_ROWS: usize = 1024;
/// What a scan needs besides the codes is prefetched so many lists ahead, since a pilot is done with each at once.
const LISTS_AHEAD: usize = 4;

/// A query's wish to search a list, or a part of one.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Visit {
    pub(super) query: u32,
    pub(super) probe: Probe,
}

/// Visits, and the slots that they are to read. Those to one list come together, and share their slots.
#[derive(Debug, Default)]
pub(super) struct Itinerary {
    pub(super) visits: Vec<Visit>,
    /// Runs of slots, none of them empty.
    pub(super) runs: Vec<Range<u32>>,
    /// For each list, where its visits end and where its runs do.
    stops: Vec<[u32; 2]>,
    /// Whether many pages of the runs have no row to refine, so that the disk is to wait for the scan.
    pub(super) is_sparse: bool,
}

impl Itinerary {
    pub(super) fn clear(&mut self) {
        self.visits.clear();
        self.runs.clear();
        self.stops.clear();
        self.is_sparse = false;
    }

    /// Says that the visits and runs since the last call belong together.
    #[inline]
    pub(super) fn end_list(&mut self) {
        self.stops.push([self.visits.len() as u32, self.runs.len() as u32]);
    }
}

/// The rows of one visit that wait to be refined.
#[derive(Clone, Debug)]
struct Scanned {
    visit: usize,
    /// Which of the reader's candidates they are in, and where.
    lane: usize,
    span: Range<usize>,
    estimator: Estimator,
}

#[derive(Debug, Default)]
pub(super) struct Reader {
    scanner: Scanner,
    refiner: Refiner,
    lanes: [Candidates; SCANNED_TOGETHER],
    scanned: Vec<Scanned>,
    costs: Vec<f32>,
}

impl Reader {
    /// Passes `sink` the number and the refined rows of each visit that has any, in order.
    pub(super) fn read(
        &mut self,
        request: &Request<'_>,
        (queries, itinerary): (&[Query], &Itinerary),
        mut sink: impl FnMut(usize, Refined<'_>) -> Result<()>,
    ) -> Result<()> {
        let (rows, Itinerary { visits, runs, stops, is_sparse }) = (&request.data.rows, itinerary);
        let second = if request.data.space.has_fine_codes { Column::Fine } else { Column::Vectors };
        let slot_in = |run: usize, at: usize| runs[run].start + (at % runs[run].len()) as u32;
        let mut codes = ReadAhead::new(rows.pager(Column::Codes), runs.len(), |run, at| {
            slot_in(run, at) / BLOCK_ROWS as u32
        });
        let mut finer = ReadAhead::new(rows.pager(second).filter(|_| !is_sparse), runs.len(), slot_in);
        let mut ahead = Lookahead::new(rows.column(Column::Codes, Access::Sequential), runs);
        self.forget();

        let [mut visit, mut run] = [0, 0];
        for [visits_end, runs_end] in stops.iter().map(|stop| stop.map(|end| end as usize)) {
            codes.keep_up(run, |run, pager| pager.add(blocks_of(&runs[run])));
            // Nearly every page of a list has a row to refine, so the disk need not wait for the scan.
            finer.keep_up(run, |run, pager| pager.add(runs[run].start as usize..runs[run].end as usize));
            if let Some((later, slots)) =
                visits.get(visits_end + LISTS_AHEAD).zip(runs.get(runs_end + LISTS_AHEAD))
            {
                request.data.lists.prefetch(later.probe.list);
                prefetch(bytemuck::cast_slice(&request.eligible.masks()[blocks_of(slots)]));
            }
            let (runs, mut idle) =
                (&runs[std::mem::replace(&mut run, runs_end)..runs_end], Lookahead::none());
            let mut ahead = &mut ahead;
            while visit < visits_end {
                let tile = (queries, &visits[visit..visits_end], visit);
                visit += match visits_end - visit {
                    1 => self.scan::<1>(request, tile, runs, ahead),
                    2 | 3 => self.scan::<2>(request, tile, runs, ahead),
                    _ => self.scan::<SCANNED_TOGETHER>(request, tile, runs, ahead),
                };
                ahead = &mut idle;
                if self.lanes[0].len() >= CHUNK_ROWS {
                    self.refine(request, queries, itinerary, &mut sink)?;
                }
            }
            request.progress.check()?;
        }
        self.refine(request, queries, itinerary, &mut sink)
    }

    fn forget(&mut self) {
        self.lanes.iter_mut().for_each(Candidates::clear);
        self.scanned.clear();
    }

    /// Scans for the first `N` visits, of which the first has this number, and returns `N`.
    fn scan<const N: usize>(
        &mut self,
        request: &Request<'_>,
        (queries, visits, number): (&[Query], &[Visit], usize),
        runs: &[Range<u32>],
        ahead: &mut Lookahead<'_>,
    ) -> usize {
        let lanes = self.lanes.first_chunk_mut::<N>().expect("at most SCANNED_TOGETHER visits");
        let (starts, mut each) = (lanes.each_ref().map(Candidates::len), visits.iter());
        let tile = lanes.each_mut().map(|kept| {
            let visit = each.next().expect("at least N visits");
            let query = &queries[visit.query as usize];
            Scanning { query, base: visit.probe.base, cut: query.plan.cut, kept }
        });
        let estimators = self.scanner.scan(request, (visits[0].probe.list, runs), ahead, tile);
        for (lane, estimator) in estimators.into_iter().enumerate() {
            let span = starts[lane]..lanes[lane].len();
            if !span.is_empty() {
                self.scanned.push(Scanned { visit: number + lane, lane, span, estimator });
            }
        }
        N
    }

    fn refine(
        &mut self,
        request: &Request<'_>,
        queries: &[Query],
        Itinerary { visits, is_sparse, .. }: &Itinerary,
        sink: &mut impl FnMut(usize, Refined<'_>) -> Result<()>,
    ) -> Result<()> {
        let (data, measure) = (request.data, request.data.space.settings.measure());
        if *is_sparse {
            data.rows.fetch(
                if data.space.has_fine_codes { Column::Fine } else { Column::Vectors },
                &self.lanes[0].rows,
            );
        }
        let [fine, vectors] = [Column::Fine, Column::Vectors].map(|column| {
            let column = data.rows.column(column, Access::Scattered);
            self.lanes.each_ref().map(|lane| Gather::new(column, &lane.rows))
        });
        let centre = |list: ListId| data.lists.centre(list).values;
        for (at, Scanned { visit: number, lane, span, estimator }) in self.scanned.iter().enumerate() {
            let (Visit { query, probe }, kept) = (visits[*number], &self.lanes[*lane]);
            let (query, slots) = (&queries[query as usize], &kept.rows[span.clone()]);
            let (estimates, deviations) = (&kept.estimates[span.clone()], &kept.deviations[span.clone()]);
            if query.plan.cut.is_exact {
                if data.space.has_fine_codes {
                    data.rows.fetch(Column::Vectors, slots);
                }
                self.costs.resize(slots.len(), 0.0);
                query.write_exact_costs(data, &vectors[*lane].clone().span(span.clone()), &mut self.costs);
                self.costs.iter_mut().for_each(|cost| *cost = finite(*cost));
            } else {
                self.scanned
                    .get(at + LISTS_AHEAD)
                    .inspect(|far| prefetch_value(&centre(visits[far.visit].probe.list)[0]));
                if let Some(next) = self.scanned.get(at + 1).map(|next| visits[next.visit]) {
                    let is_same_list = next.probe.list == probe.list;
                    prefetch(bytemuck::cast_slice(if is_same_list {
                        &queries[next.query as usize].rotated
                    } else {
                        centre(next.probe.list)
                    }));
                }
                let rows = (&fine[*lane].clone().span(span.clone()), estimates, deviations);
                let vectors = (&query.rotated[..], centre(probe.list), *estimator);
                self.refiner.refine((&data.space.codec, measure), vectors, rows, &mut self.costs);
            }
            query.excluded.spoil(slots, &mut self.costs);
            sink(*number, Refined { slots, costs: &self.costs, estimates, deviations })?;
        }
        self.forget();
        Ok(())
    }

    pub(super) fn capacity_bytes(&self) -> usize {
        self.lanes.iter().map(Candidates::capacity_bytes).sum::<usize>()
            + size_of::<f32>() * self.costs.capacity()
    }
}

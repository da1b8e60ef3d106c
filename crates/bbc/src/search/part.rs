//! The steps of the default pipeline that read rows, for all queries of a group and a part of the lists.
//!
//! Each step is a join: it goes through the index in order, and serves all queries that want the same rows while
//! those are in the cache. The order cannot change a result, since a row's estimates and cost depend only on it and
//! the query.

use std::ops::Range;

use bbc_ivf::internal::{ListId, Pick};
use bbc_quant::internal::Refiner;
use bbc_rerank::internal::{Cascade, Outcome, Scored};
use bbc_simd::internal::{BLOCK_ROWS, Band, Candidates, Gather, prefetch};
use bbc_storage::internal::{Access, Column, Pager, blocks_of};

use super::control::{Control, Discard};
use super::join::{Join, Visit, line_up, prefetch_start};
use super::plan::Request;
use super::query::Query;
use super::read_ahead::ReadAhead;
use super::scan::{Probe, SCANNED_TOGETHER, Scanned, Scanner};
use crate::api::{Result, Stats};
use crate::data::Data;

/// Vectors are scored in windows of at most so many bytes, which stay in the L2 cache. Half and twice as
/// many are within 4% on `tokens`.
const WINDOW_BYTES: usize = 512 << 10;
const LONE_WINDOW_SHIFT: u32 = 6;
/// The sampled part of a list is prefetched so many visits before it is scanned.
const SAMPLES_AHEAD: usize = 2;
/// And so many of its blocks.
const SAMPLED_BLOCKS_AHEAD: usize = 4;

/// The candidates and outcomes from those lists whose numbers leave one remainder.
#[derive(Debug, Default)]
pub(super) struct Part {
    /// Two for each query of the wave: that of its probed lists, and that of its sample.
    pub(super) cascades: Vec<Cascade<Scanned>>,
    /// The memory that their candidates take.
    pub(super) candidate_bytes: usize,
    /// The rows that were last refined, for each query.
    pub(super) refined: Vec<usize>,
    /// One for each query that has yet to be scored.
    pub(super) outcomes: Vec<Outcome>,
    join: Join,
    rows: Vec<u32>,
    costs: Vec<f32>,
    scanner: Scanner,
    refiner: Refiner,
}

/// The number of a query's cascade for its probed lists. The next one is for its sample.
pub(super) fn cascade_of(query: usize) -> usize {
    2 * query
}

/// The queries of a wave, and what each wants done.
pub(super) type Wave<'a> = (&'a [Query], &'a [Control]);

impl Part {
    /// Scans those lists of each query's round that are `own`. It stops once the candidates take more than `max_bytes`.
    pub(super) fn scan(
        &mut self,
        request: &Request<'_>,
        wave: Wave<'_>,
        own: impl Fn(&&Pick) -> bool + Copy,
        max_bytes: usize,
    ) -> Result<()> {
        let mut join = std::mem::take(&mut self.join);
        join.visits.clear();
        for (query, (cascades, control)) in (0..).zip(self.cascades.as_chunks_mut().0.iter_mut().zip(wave.1))
        {
            let [probed, sampled] = cascades;
            if control.step.discard == Discard::Everything {
                probed.start();
            }
            if control.step.discard == Discard::Everything || control.step.samples {
                sampled.start();
            }
            probed.begin_round(control.step.discard == Discard::LastRound);
            join.visits.extend(control.planner().round().iter().filter(own).map(|pick| visit(query, pick)));
        }
        let mut visits = join.sort(request.data.lists.len());
        let mut read_ahead = read_codes_ahead(request, visits);
        while let Some(&Visit { key, .. }) = visits.first().filter(|_| self.candidate_bytes <= max_bytes) {
            request.progress.check()?;
            read_ahead.keep_up(visits, |visit, pager| {
                add_blocks(&request.data.lists[ListId(visit.key)].extents, pager)
            });
            let mut left = visits.iter().take_while(|visit| visit.key == key).count();
            let next = visits.get(left).map(|visit| ListId(visit.key));
            let passes = left / SCANNED_TOGETHER + (left % SCANNED_TOGETHER).count_ones() as usize;
            for pass in 0..passes {
                let probe = Probe { list: ListId(key), only: None, next, pass, passes };
                left -= match left {
                    1 => self.scan_tile::<1>(request, probe, wave, &mut visits),
                    2 | 3 => self.scan_tile::<2>(request, probe, wave, &mut visits),
                    _ => self.scan_tile::<SCANNED_TOGETHER>(request, probe, wave, &mut visits),
                };
            }
        }

        join.visits.clear();
        for (query, control) in (0..).zip(wave.1).filter(|(_, control)| control.step.samples) {
            join.visits.extend(control.planner().sample().iter().filter(own).map(|pick| visit(query, pick)));
        }
        self.scan_samples(request, wave, join.sort(request.data.lists.len()));
        self.join = join;
        Ok(())
    }

    fn scan_samples(&mut self, request: &Request<'_>, wave: Wave<'_>, mut visits: &[Visit]) {
        let (lists, codes) =
            (&request.data.lists, request.data.rows.column(Column::Codes, Access::Sequential));
        let (mut ahead, mut read_ahead) =
            (<[Vec<_>; SAMPLES_AHEAD]>::default(), read_codes_ahead(request, visits));
        let mut requested = Vec::new();
        for (number, later) in visits.iter().map(Some).chain([None; SAMPLES_AHEAD]).enumerate() {
            read_ahead.keep_up(visits, |visit, pager| {
                sampled_slots(request, visit, &mut requested);
                add_blocks(&requested, pager);
            });
            let slots = &mut ahead[number % SAMPLES_AHEAD];
            if let Some(visit) = visits.first().filter(|_| number >= SAMPLES_AHEAD) {
                let probe = Probe { only: Some(slots), ..Probe::once(ListId(visit.key), None) };
                self.scan_tile::<1>(request, probe, wave, &mut visits);
            }
            let Some(later) = later else { continue };
            sampled_slots(request, later, slots);
            prefetch(bytemuck::cast_slice(lists.centre(ListId(later.key)).values));
            if let Some(blocks) = slots.first().map(blocks_of) {
                prefetch(codes.span(blocks.start, blocks.len().min(SAMPLED_BLOCKS_AHEAD)));
            }
        }
    }

    /// Takes the next `N` visits, which are to one list, and returns `N`.
    fn scan_tile<const N: usize>(
        &mut self,
        request: &Request<'_>,
        probe: Probe<'_>,
        (queries, controls): Wave<'_>,
        visits: &mut &[Visit],
    ) -> usize {
        let tile: [Visit; N] = std::array::from_fn(|at| visits[at]);
        *visits = &visits[N..];
        let numbers = tile.map(|visit| cascade_of(visit.query as usize) + usize::from(probe.only.is_some()));
        let mut cascades = self.cascades.get_disjoint_mut(numbers).expect("a query visits a list once");
        let mut each = tile.iter();
        let seekers = cascades.each_mut().map(|cascade| {
            let number = each.next().expect("one for each").query as usize;
            let Band { high, above, .. } = controls[number].cuts.band;
            (&queries[number], (high, above), cascade.to_extend())
        });
        let terms = self.scanner.scan(request, probe, seekers);
        for ((cascade, terms), visit) in cascades.into_iter().zip(terms).zip(tile) {
            self.candidate_bytes += cascade.end_run(Scanned { list: probe.list, tag: visit.source, terms });
        }
        N
    }

    /// Splits the candidates of the queries that want it, and refines all that are new.
    pub(super) fn refine(&mut self, request: &Request<'_>, wave: Wave<'_>) -> Result<()> {
        for (cascades, control) in self.cascades.chunks_mut(2).zip(wave.1) {
            if control.step.splits {
                cascades[0].split(control.cuts.band);
                cascades[1].split(Band { below: f32::INFINITY, ..control.cuts.band });
            }
            cascades[0].mark_edges(control.cuts.band);
            if control.step.discard == Discard::Refinements {
                cascades.iter_mut().for_each(|cascade| cascade.set_refined(false));
            }
        }
        self.refined.clear();
        self.refined.resize(wave.0.len(), 0);
        self.refine_by(Column::Fine, request, wave)?;
        self.refine_by(Column::Vectors, request, wave)?;
        self.cascades.iter_mut().for_each(|cascade| cascade.set_refined(true));
        Ok(())
    }

    /// Improves the estimates of the queries that go by this column.
    fn refine_by(
        &mut self,
        column: Column,
        request: &Request<'_>,
        (queries, controls): Wave<'_>,
    ) -> Result<()> {
        let (data, is_exact) = (request.data, column == Column::Vectors);
        self.join.visits.clear();
        let cascades = self.cascades.iter().enumerate();
        for (number, cascade) in
            cascades.filter(|(number, _)| controls[number / 2].cuts.refined.is_none() == is_exact)
        {
            self.join.visits.extend(cascade.runs().map(|(run, scanned, span)| {
                self.refined[number / 2] += span.len();
                Visit {
                    key: scanned.list.0,
                    query: number as u32,
                    source: run as u32,
                    start: span.start as u32,
                    len: span.len() as u32,
                }
            }));
        }
        let stored = data.rows.column(column, Access::Scattered);
        let centre = |visit: &Visit| data.lists.centre(ListId(visit.key)).values;
        let mut visits = self.join.sort(data.lists.len());
        let rows_of = |visit: &Visit| &self.cascades[visit.query as usize].band().1.rows[visit.span()];
        let mut read_ahead = ReadAhead::of_rows(data.rows.pager(column), visits, rows_of);
        while !visits.is_empty() {
            request.progress.check()?;
            let rows_of = |visit: &Visit| &self.cascades[visit.query as usize].band().1.rows[visit.span()];
            read_ahead.keep_up_with_rows(visits, rows_of);
            let chunk = line_up(&mut visits, rows_of, &mut self.rows);
            let (all_rows, mut done) = (Gather::new(stored, &self.rows), 0);
            for (at, visit) in chunk.iter().enumerate() {
                if let Some(next) = chunk.get(at + 1).or(visits.first()) {
                    let (sources, band) = self.cascades[next.query as usize].band();
                    prefetch_start(&band.estimates[next.span()]);
                    prefetch_start(&band.deviations[next.span()]);
                    prefetch_start(std::slice::from_ref(&sources[next.source as usize].list));
                    if next.key != visit.key && !is_exact {
                        prefetch(bytemuck::cast_slice(centre(next)));
                    }
                }
                let (sources, Candidates { estimates, deviations, .. }) =
                    self.cascades[visit.query as usize].to_refine();
                let (estimates, deviations) = (&mut estimates[visit.span()], &mut deviations[visit.span()]);
                let (query, rows) =
                    (&queries[visit.query as usize / 2], all_rows.clone().span(done..done + estimates.len()));
                done += estimates.len();
                if is_exact {
                    self.costs.clear();
                    query.exact_costs(data, &rows, &mut self.costs);
                    estimates.copy_from_slice(&self.costs);
                    deviations.fill(0.0);
                } else {
                    let (vectors, terms) =
                        ((&query.rotated[..], centre(visit)), sources[visit.source as usize].terms);
                    self.refiner.refine(&data.space.codec, vectors, terms, &rows, (estimates, deviations));
                }
            }
        }
        Ok(())
    }

    /// Fills in the exact costs that the outcomes need.
    pub(super) fn score(&mut self, request: &Request<'_>, queries: &[Query]) -> Result<()> {
        let (data, output) = (request.data, request.output);
        let vectors = data.rows.column(Column::Vectors, Access::Scattered);
        // A lone query shares nothing, and its windows only pace the reading from disk.
        let shift = window_shift(data) + if queries.len() == 1 { LONE_WINDOW_SHIFT } else { 0 };
        self.join.visits.clear();
        for (query, outcome) in (0..).zip(&mut self.outcomes[..queries.len()]) {
            for (source, Scored { rows, costs }) in (0..).zip(outcome.to_score(output)) {
                costs.reserve_exact(rows.len());
                let mut start = 0;
                for window in rows.chunk_by(|a, b| (a ^ b) >> shift == 0) {
                    self.join.visits.push(Visit {
                        key: window[0] >> shift,
                        query,
                        source,
                        start,
                        len: window.len() as u32,
                    });
                    start += window.len() as u32;
                }
                costs.resize(rows.len(), 0.0);
            }
        }
        let mut visits = self.join.sort((data.rows.slots() >> shift) + 1);
        let rows_of = |visit: &Visit| {
            &self.outcomes[visit.query as usize].parts()[visit.source as usize].rows[visit.span()]
        };
        let mut read_ahead = ReadAhead::of_rows(data.rows.pager(Column::Vectors), visits, rows_of);
        while !visits.is_empty() {
            request.progress.check()?;
            let scored = |visit: &Visit| &self.outcomes[visit.query as usize].parts()[visit.source as usize];
            read_ahead.keep_up_with_rows(visits, |visit| &scored(visit).rows[visit.span()]);
            let chunk = line_up(&mut visits, |visit| &scored(visit).rows[visit.span()], &mut self.rows);
            let rows = Gather::new(vectors, &self.rows);
            self.costs.clear();
            for visits in chunk.chunk_by(|a, b| a.query == b.query) {
                visits.iter().for_each(|visit| prefetch_start(&scored(visit).costs[visit.span()]));
                let (done, len) =
                    (self.costs.len(), visits.iter().map(|visit| visit.len as usize).sum::<usize>());
                queries[visits[0].query as usize].exact_costs(
                    data,
                    &rows.clone().span(done..done + len),
                    &mut self.costs,
                );
            }
            let mut costs = &self.costs[..];
            for visit in chunk {
                let scored = &mut self.outcomes[visit.query as usize].to_score(output)[visit.source as usize];
                scored.costs[visit.span()]
                    .copy_from_slice(costs.split_off(..visit.len as usize).unwrap_or_default());
            }
        }
        Ok(())
    }

    pub(super) fn capacity_bytes(&self) -> usize {
        self.cascades.iter().map(Cascade::capacity_bytes).sum::<usize>()
            + self.outcomes.iter().map(Outcome::capacity_bytes).sum::<usize>()
            + self.join.capacity_bytes()
            + 4 * (self.rows.capacity() + self.costs.capacity())
    }
}

fn read_codes_ahead<'a>(request: &Request<'a>, visits: &[Visit]) -> ReadAhead<'a> {
    let data = request.data;
    ReadAhead::new(data.rows.pager(Column::Codes), visits, |visit, at| {
        let slots = data.lists[ListId(visit.key)].extents.iter().find(|slots| !slots.is_empty());
        slots.map_or(0, |slots| (slots.start + (at % slots.len()) as u32) / BLOCK_ROWS as u32)
    })
}

fn add_blocks(extents: &[Range<u32>], pager: &mut Pager<'_>) {
    extents.iter().for_each(|slots| pager.add(blocks_of(slots)));
}

/// A visit to scan a pick. In place of a span, it has the part and the number of parts.
fn visit(query: u32, pick: &Pick) -> Visit {
    Visit { key: pick.list.0, query, source: pick.tag, start: pick.part, len: pick.parts }
}

/// Replaces `slots` by those of a visit to a part of a list. Parts go by the rows' ranks, so that a result does not depend
/// on where the rows lie.
fn sampled_slots(request: &Request<'_>, visit: &Visit, slots: &mut Vec<Range<u32>>) {
    let rows = u64::from(request.eligible.counts()[visit.key as usize]);
    let [start, end] =
        [visit.start, visit.start + 1].map(|part| (rows * u64::from(part) / u64::from(visit.len)) as u32);
    request.eligible.cut_out(&request.data.lists[ListId(visit.key)].extents, start..end, slots);
}

/// A window has 2 to the power of this many slots.
fn window_shift(data: &Data) -> u32 {
    (WINDOW_BYTES / data.rows.widths().of(Column::Vectors)).max(1).ilog2()
}

/// About the memory that [`Part::score`] needs for a query that has done this work.
pub(super) fn scoring_bytes(data: &Data, stats: &Stats) -> usize {
    // The accepted rows and the others each visit the windows of the probed lists, and sorting copies the visits.
    let visits = stats.reranked.min(2 * (stats.lists + (stats.scanned >> window_shift(data))));
    size_of::<f32>() * stats.reranked + 2 * size_of::<Visit>() * visits
}

//! The steps of the default pipeline that read rows, for all queries of a group and a part of the lists.
//!
//! Each step is a join: it goes through the index in order, and serves all queries that want the same rows while
//! those are in the cache. The order cannot change a result, since a row's estimates and cost depend only on it and
//! the query.

use bbc_ivf::internal::ListId;
use bbc_quant::internal::Refiner;
use bbc_rerank::internal::{Cascade, Outcome, Scored};
use bbc_simd::internal::{Candidates, Gather, prefetch};
use bbc_storage::internal::{Access, Column};

use super::join::{Join, Visit, line_up, prefetch_start};
use super::plan::Request;
use super::query::Query;
use super::scan::{Probe, SCANNED_TOGETHER, Scanned, Scanner};
use crate::api::{Result, Stats};
use crate::data::Data;

/// Vectors are scored in windows of at most so many bytes, which stay in the L2 cache. Half and twice as
/// many are within 4% on `tokens`.
const WINDOW_BYTES: usize = 512 << 10;

/// Where a query stands between two rounds.
#[derive(Clone, Copy, Debug)]
pub(super) struct Round {
    pub(super) threshold: f32,
    /// What the scan takes for the threshold: a guess at the next one.
    pub(super) limit: f32,
    /// Whether the last round is scanned again, because the guess was too low.
    pub(super) is_repeated: bool,
}

/// The candidates and outcomes from those lists whose numbers leave one remainder.
#[derive(Debug, Default)]
pub(super) struct Part {
    /// One for each query of the wave.
    pub(super) cascades: Vec<Cascade<Scanned>>,
    /// The memory that their candidates take.
    pub(super) candidate_bytes: usize,
    /// One for each query that has yet to be scored.
    pub(super) outcomes: Vec<Outcome>,
    join: Join,
    rows: Vec<u32>,
    costs: Vec<f32>,
    scanner: Scanner,
    refiner: Refiner,
}

impl Part {
    /// Scans each query's lists of this round. It stops once the candidates take more than `max_bytes`.
    pub(super) fn scan(
        &mut self,
        request: &Request<'_>,
        (queries, rounds): (&[Query], &[Round]),
        lists: impl Iterator<Item = (u32, ListId)>,
        (margin, max_bytes): (f32, usize),
    ) -> Result<()> {
        self.cascades
            .iter_mut()
            .zip(rounds)
            .for_each(|(cascade, round)| cascade.begin_round(round.is_repeated));
        let mut join = std::mem::take(&mut self.join);
        join.visits.clear();
        lists.for_each(|(query, list)| join.visits.push(Visit { key: list.0, query, ..Visit::default() }));
        let mut visits = join.sort(request.data.lists.len());
        while let Some(&Visit { key, .. }) = visits.first().filter(|_| self.candidate_bytes <= max_bytes) {
            request.progress.check()?;
            let mut left = visits.iter().take_while(|visit| visit.key == key).count();
            let next = visits.get(left).map(|visit| ListId(visit.key));
            let passes = left / SCANNED_TOGETHER + (left % SCANNED_TOGETHER).count_ones() as usize;
            for pass in 0..passes {
                let probe = Probe { list: ListId(key), next, pass, passes, margin };
                left -= match left {
                    1 => self.scan_tile::<1>(request, probe, (queries, rounds), &mut visits),
                    2 | 3 => self.scan_tile::<2>(request, probe, (queries, rounds), &mut visits),
                    _ => self.scan_tile::<SCANNED_TOGETHER>(request, probe, (queries, rounds), &mut visits),
                };
            }
        }
        self.join = join;
        Ok(())
    }

    /// Takes the next `N` visits, which are to one list, and returns `N`.
    fn scan_tile<const N: usize>(
        &mut self,
        request: &Request<'_>,
        probe: Probe,
        (queries, rounds): (&[Query], &[Round]),
        visits: &mut &[Visit],
    ) -> usize {
        let numbers: [usize; N] = std::array::from_fn(|at| visits[at].query as usize);
        *visits = &visits[N..];
        let mut cascades = self.cascades.get_disjoint_mut(numbers).expect("a query visits a list once");
        let mut each = numbers.iter();
        let seekers = cascades.each_mut().map(|cascade| {
            let &number = each.next().expect("one for each");
            (&queries[number], rounds[number].limit, cascade.to_extend())
        });
        let scanned = self.scanner.scan(request, probe, seekers);
        for ((cascade, scanned), number) in cascades.into_iter().zip(scanned).zip(numbers) {
            if let Some(row) = queries[number].left_out.filter(|row| row.list == probe.list) {
                let kept = cascade.to_extend();
                kept.rows.iter().rposition(|&slot| slot == row.slot.0).inspect(|&at| kept.remove(at));
            }
            self.candidate_bytes += cascade.end_run(scanned);
        }
        N
    }

    /// Improves the estimates of all candidates with their finer codes.
    pub(super) fn refine(&mut self, request: &Request<'_>, queries: &[Query]) -> Result<()> {
        let data = request.data;
        self.join.visits.clear();
        for (query, cascade) in (0..).zip(&self.cascades[..queries.len()]) {
            self.join.visits.extend(cascade.runs().map(|(run, scanned, span)| Visit {
                key: scanned.list.0,
                query,
                source: run as u32,
                start: span.start as u32,
                len: span.len() as u32,
            }));
        }
        let fine_codes = data.rows.column(Column::Fine, Access::Scattered);
        let centre = |visit: &Visit| data.lists.centre(ListId(visit.key)).values;
        let mut visits = self.join.sort(data.lists.len());
        while !visits.is_empty() {
            request.progress.check()?;
            let rows_of = |visit: &Visit| &self.cascades[visit.query as usize].band().1.rows[visit.span()];
            let chunk = line_up(&mut visits, rows_of, &mut self.rows);
            let (codes, mut done) = (Gather::new(fine_codes, &self.rows), 0);
            for (at, visit) in chunk.iter().enumerate() {
                if let Some(next) = chunk.get(at + 1).or(visits.first()) {
                    let (sources, band) = self.cascades[next.query as usize].band();
                    prefetch_start(&band.estimates[next.span()]);
                    prefetch_start(&band.deviations[next.span()]);
                    prefetch_start(std::slice::from_ref(&sources[next.source as usize].list));
                    if next.key != visit.key {
                        prefetch(bytemuck::cast_slice(centre(next)));
                    }
                }
                let (sources, Candidates { estimates, deviations, .. }) =
                    self.cascades[visit.query as usize].to_refine();
                self.refiner.refine(
                    &data.space.codec,
                    (&queries[visit.query as usize].rotated, centre(visit)),
                    sources[visit.source as usize].terms,
                    &codes.clone().span(done..done + visit.len as usize),
                    (&mut estimates[visit.span()], &mut deviations[visit.span()]),
                );
                done += visit.len as usize;
            }
        }
        Ok(())
    }

    /// Fills in the exact costs that the outcomes need.
    pub(super) fn score(&mut self, request: &Request<'_>, queries: &[Query]) -> Result<()> {
        let (data, output) = (request.data, request.output);
        let vectors = data.rows.column(Column::Vectors, Access::Scattered);
        // A lone query shares nothing, so all slots are one window.
        let shift = if queries.len() == 1 { u32::BITS - 1 } else { window_shift(data) };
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
        while !visits.is_empty() {
            request.progress.check()?;
            let scored = |visit: &Visit| &self.outcomes[visit.query as usize].parts()[visit.source as usize];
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

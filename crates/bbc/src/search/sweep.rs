//! One pass through the lists, in file order, for all queries that have a plan.
//!
//! Threads split the lists and not the queries. So however many there are, a list is read once for all that want it, and the
//! candidates take the same memory.

use std::ops::Range;

use bbc_collector::internal::counts_to_starts;
use bbc_ivf::internal::ListId;
use bbc_storage::internal::reserve;

use super::exact;
use super::log::Log;
use super::plan::Reading;
use super::query::Query;
use super::reader::{Itinerary, Reader, Visit};
use super::request::Request;
use crate::api::Result;

/// Each thread takes about so many stretches of the lists, so that none waits long for the others.
const STRETCHES_PER_THREAD: usize = 8;
/// Beyond so many lists' visits, the itinerary of a stretch would leave the cache.
const MAX_ITINERARY: usize = 1 << 16;
/// From disk, a lone query reads a fifth less if it asks for finer codes only after each scan. Beyond so many candidates, waiting
/// for them costs more than that saves, in cold searches of `tokens`.
const MAX_SPARSE_CANDIDATES: usize = 32_000;

/// The visits of all queries, by list.
#[derive(Debug, Default)]
pub(super) struct Sweep {
    visits: Vec<Visit>,
    /// Where each list's visits end.
    ends: Vec<u32>,
}

/// Some neighbouring lists.
#[derive(Clone, Debug)]
pub(super) struct Stretch {
    lists: Range<u32>,
    /// About the candidates that they hold.
    candidates: usize,
}

impl Sweep {
    /// Prepares a sweep for `queries`, and cuts the lists into stretches of about equal work.
    pub(super) fn prepare(
        &mut self,
        request: &Request<'_>,
        queries: &[Query],
        threads: usize,
    ) -> Result<Vec<Stretch>> {
        let probes = || {
            (0..)
                .zip(queries)
                .flat_map(|(query, each)| each.plan.probes.iter().map(move |&probe| Visit { query, probe }))
        };
        let Self { visits, ends } = self;
        ends.clear();
        ends.resize(request.data.lists.len(), 0);
        probes().for_each(|visit| ends[visit.probe.list.index()] += 1);
        let is_exact = queries[0].plan.reading != Reading::Codes;
        let work = ends
            .iter()
            .zip(request.eligible.counts())
            .map(|(&visits, &rows)| u64::from(if is_exact { 1 } else { visits }) * u64::from(rows));
        let candidates = queries.iter().map(|query| query.plan.candidates).sum();
        let stretches = cut(work, if threads == 1 { 1 } else { STRETCHES_PER_THREAD * threads }, candidates);

        let count = queries.iter().map(|query| query.plan.probes.len()).sum();
        visits.clear();
        reserve(visits, count)?;
        visits.resize(count, Visit::default());
        counts_to_starts(ends);
        probes().for_each(|visit| {
            let next = &mut ends[visit.probe.list.index()];
            visits[*next as usize] = visit;
            *next += 1;
        });
        Ok(stretches)
    }

    /// Replaces `log` by the candidates of one stretch.
    pub(super) fn run(
        &self,
        request: &Request<'_>,
        queries: &[Query],
        (stretch, log): (Stretch, &mut Log),
        (reader, itinerary): (&mut Reader, &mut Itinerary),
    ) -> Result<()> {
        log.start(stretch.candidates)?;
        if let Reading::Vectors { stride } = queries[0].plan.reading {
            return exact::sweep(request, queries, (stretch.lists, stride), log);
        }
        itinerary.clear();
        for list in stretch.lists.clone().map(ListId) {
            let start = list.index().checked_sub(1).map_or(0, |before| self.ends[before]);
            let visits = &self.visits[start as usize..self.ends[list.index()] as usize];
            if !visits.is_empty() {
                itinerary.visits.extend_from_slice(visits);
                itinerary.runs.extend(
                    request.data.lists[list].extents.iter().filter(|slots| !slots.is_empty()).cloned(),
                );
                itinerary.end_list();
            }
            if itinerary.visits.len() >= MAX_ITINERARY || list.0 + 1 == stretch.lists.end {
                itinerary.is_sparse =
                    matches!(queries, [only] if only.plan.candidates <= MAX_SPARSE_CANDIDATES);
                reader.read(request, (queries, itinerary), |visit, rows| {
                    let Visit { query, probe } = itinerary.visits[visit];
                    log.append((query, probe.list), rows.slots, rows.costs, queries[query as usize].plan.cap)
                })?;
                itinerary.clear();
            }
        }
        Ok(())
    }

    pub(super) fn capacity_bytes(&self) -> usize {
        size_of::<Visit>() * self.visits.capacity()
    }
}

/// At most `count` stretches, given the `work` of each list and the `candidates` of all.
fn cut(work: impl ExactSizeIterator<Item = u64> + Clone, count: usize, candidates: usize) -> Vec<Stretch> {
    let (lists, total) = (work.len() as u32, work.clone().sum::<u64>().max(1));
    let (mut stretches, mut first, mut sum) = (Vec::new(), 0, 0);
    for (end, work) in (1..).zip(work) {
        sum += work;
        if sum > total / count as u64 || end == lists {
            let share = std::mem::take(&mut sum) as f64 / total as f64;
            // An eighth to spare saves most logs from growing.
            let candidates = (1.125 * share * candidates as f64) as usize;
            stretches.push(Stretch { lists: std::mem::replace(&mut first, end)..end, candidates });
        }
    }
    stretches
}

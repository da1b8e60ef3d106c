//! The loop that every search goes through, with its threads and its one budget of memory.
//!
//! ```text
//! plan    threads take queries, until their candidates would fill the memory
//! sweep   threads take stretches of the lists, and log the candidates of all those queries
//! select  threads take queries, and find each one's k-th candidate
//! score   threads take the logs, and give exact costs to the candidates that need them
//! finish  threads take queries, and hand each result to its sink. A plan that has proved wrong waits for the next sweep
//! ```

use std::sync::{Mutex, MutexGuard, PoisonError};

use bbc_storage::internal::{check_room, reserve, return_free_memory};

use super::found::Found;
use super::log::Log;
use super::plan::Reading;
use super::query::Query;
use super::request::{Request, Strategy};
use super::route::ROUTED_TOGETHER;
use super::sweep::Sweep;
use super::worker::Worker;
use crate::api::{Result, Stage, WorkOptions};
use crate::threads::share_out;

/// The working memory of a search, for all its threads. It leaves room under 1 GB for the allocator's waste.
pub(crate) const SEARCH_MEMORY: usize = 768 << 20;
/// Scratch memory that has grown beyond this is freed after its call. One query at k = 100,000 stays under it, though
/// `greedy` takes 75 MB.
const MAX_KEPT_BYTES: usize = 96 << 20;
/// More queries share little more of an exact search, and their bytes would leave the L2 cache.
const MAX_EXACT_QUERIES: usize = 1024;
/// Threads are started for each step, which pays only if each has about so many results to work for.
const MIN_RESULTS_PER_THREAD: usize = 10_000;

/// A query, and what is to become of its result.
pub(crate) trait Sink: Send {
    fn vector(&self) -> &[f32];

    /// The ids that its result must not hold.
    fn excluded_ids(&self) -> &[i64] {
        &[]
    }

    fn take(&mut self, request: &Request<'_>, query: &mut Query, found: &mut Found) -> Result<()>;
}

/// What a call may use.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Resources {
    pub(crate) threads: usize,
    pub(crate) memory: usize,
}

impl Resources {
    /// So much `memory`, and the threads that so many queries for `k` rows each can keep busy.
    pub(crate) fn new(options: &WorkOptions, queries: usize, k: usize, memory: usize) -> Result<Self> {
        Ok(Self { threads: options.thread_count(queries * (k / MIN_RESULTS_PER_THREAD).max(1))?, memory })
    }
}

/// Searches for all `sinks`.
pub(crate) fn run<S: Sink>(
    request: &Request<'_>,
    pool: &ScratchPool,
    mut sinks: impl ExactSizeIterator<Item = S> + Send,
    Resources { threads, memory }: Resources,
) -> Result<()> {
    pool.with(|scratch| {
        scratch.workers.resize_with(threads, Worker::default);
        scratch.workers.iter_mut().for_each(Worker::start);
        let most = if matches!(request.strategy, Strategy::Exact) { MAX_EXACT_QUERIES } else { usize::MAX };
        let (waiting, tile) = (Waiting::default(), sinks.len().div_ceil(threads).clamp(1, ROUTED_TOGETHER));
        loop {
            let tiles = (0..sinks.len().div_ceil(tile)).map_while(|_| {
                waiting.has_room(most, memory).then(|| Vec::from_iter(sinks.by_ref().take(tile)))
            });
            share_out(&mut scratch.workers, tiles, |worker, sinks| {
                let mut queries = Vec::new();
                for sink in &sinks {
                    queries.push(Query::new(request, sink.vector(), sink.excluded_ids())?);
                }
                worker.route(request, &mut queries);
                let mut each = queries.into_iter().zip(sinks).enumerate();
                each.try_for_each(|(number, (mut query, sink))| {
                    let is_found = worker.plan(request, &mut query, number)?;
                    waiting.deliver_or_keep(request, is_found.then_some(&mut worker.found), query, sink)
                })
            })?;
            let (queries, swept) = waiting.take(request, memory)?;
            if !queries.is_empty() {
                scratch.sweep(request, (queries, swept), &waiting, memory)?;
            } else if sinks.len() == 0 {
                return Ok(());
            }
        }
    })
}

#[derive(Debug, Default)]
struct Scratch {
    workers: Vec<Worker>,
    sweep: Sweep,
    logs: Vec<Log>,
}

impl Scratch {
    fn sweep<S: Sink>(
        &mut self,
        request: &Request<'_>,
        (mut queries, sinks): (Vec<Query>, Vec<S>),
        waiting: &Waiting<S>,
        memory: usize,
    ) -> Result<()> {
        let Self { workers, sweep, logs } = self;
        let lap = |queries: &mut [Query], stage| queries[0].stats.times.lap(stage);
        let stretches = sweep.prepare(request, &queries, workers.len())?;
        logs.resize_with(stretches.len(), Log::default);
        share_out(workers, stretches.into_iter().zip(&mut *logs), |worker, stretch| {
            sweep.run(request, &queries, stretch, worker.readers())
        })?;
        for (number, log) in logs.iter().enumerate() {
            log.entries.iter().for_each(|entry| queries[entry.query as usize].note(number, entry));
        }
        lap(&mut queries, Stage::Scan);

        // Ordering a result takes several times its size, so a large k leaves some threads idle in place of the memory.
        let largest = queries.iter().map(|query| query.plan.candidates).max().unwrap_or(0) * Found::ROW_BYTES;
        let orderers = (memory / 4 / largest.max(1)).clamp(1, workers.len()).min(queries.len());
        check_room(orderers * largest)?;
        if queries.iter().any(|query| !query.plan.cut.is_exact) {
            share_out(&mut workers[..orderers], queries.iter_mut(), |worker, query| {
                worker.select(request, query, logs)
            })?;
            lap(&mut queries, Stage::Collect);
            share_out(workers, logs.iter_mut(), |worker, log| worker.scorer.score(request, &queries, log))?;
            lap(&mut queries, Stage::Rerank);
        }
        share_out(&mut workers[..orderers], queries.into_iter().zip(sinks), |worker, (mut query, sink)| {
            let is_found = worker.collect(request, &mut query, logs)?;
            waiting.deliver_or_keep(request, is_found.then_some(&mut worker.found), query, sink)
        })
    }

    fn capacity_bytes(&self) -> usize {
        let (workers, logs) =
            (self.workers.iter().map(Worker::capacity_bytes), self.logs.iter().map(Log::capacity_bytes));
        workers.chain(logs).sum::<usize>() + self.sweep.capacity_bytes()
    }
}

/// The queries that wait for a sweep, and the memory that they will take in it.
struct Waiting<S>(Mutex<(Vec<(Query, S)>, usize)>);

impl<S> Default for Waiting<S> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<S: Sink> Waiting<S> {
    fn lock(&self) -> MutexGuard<'_, (Vec<(Query, S)>, usize)> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn has_room(&self, queries: usize, memory: usize) -> bool {
        let (waiting, bytes) = &*self.lock();
        waiting.len() < queries && *bytes < memory
    }

    /// Hands what was `found` for a query to its sink, or lets it wait.
    fn deliver_or_keep(
        &self,
        request: &Request<'_>,
        found: Option<&mut Found>,
        mut query: Query,
        mut sink: S,
    ) -> Result<()> {
        if let Some(found) = found {
            return sink.take(request, &mut query, found);
        }
        let (waiting, bytes) = &mut *self.lock();
        reserve(waiting, 1)?;
        *bytes += query.sweep_bytes(request);
        waiting.push((query, sink));
        Ok(())
    }

    /// As many queries that read the same as fit in `memory`, or in what the system can give; at least one.
    fn take(&self, request: &Request<'_>, memory: usize) -> Result<(Vec<Query>, Vec<S>)> {
        let (waiting, bytes) = &mut *self.lock();
        // A quarter is for ordering the results, and the half is for the allocator's waste.
        let mut room = (memory / 4 * 3).min(*bytes);
        while waiting.len() > 1 && check_room(room + room / 2).is_err() {
            room /= 2;
        }
        let (reading, before) =
            (waiting.first().map_or(Reading::Codes, |(query, _)| query.plan.reading), *bytes);
        let fits = |(query, _): &mut (Query, S)| {
            let (taken, more) = (before - *bytes, query.sweep_bytes(request));
            let fits = query.plan.reading == reading && (taken == 0 || taken + more <= room);
            *bytes -= if fits { more } else { 0 };
            fits
        };
        let taken = waiting.extract_if(.., fits).unzip();
        check_room(before - *bytes)?;
        Ok(taken)
    }
}

/// The scratch memory of an index that no call is using. The lock is never waited for: a fork may have left it
/// locked for good, and new memory will do.
#[derive(Debug, Default)]
pub(crate) struct ScratchPool(Mutex<Vec<Scratch>>);

impl ScratchPool {
    fn with<R>(&self, work: impl FnOnce(&mut Scratch) -> R) -> R {
        let mut scratch = self.0.try_lock().ok().and_then(|mut idle| idle.pop()).unwrap_or_default();
        let result = work(&mut scratch);
        if scratch.capacity_bytes() > MAX_KEPT_BYTES {
            drop(scratch);
            return_free_memory();
        } else if let Ok(mut idle) = self.0.try_lock() {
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

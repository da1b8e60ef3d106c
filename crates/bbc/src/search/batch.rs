//! Dealing a batch out to threads, in groups of similar queries: those read many of the same rows, which are
//! then still in the cache.

use bbc_simd::Simd;

use super::group::Group;
use super::plan::{Plan, Request};
use super::pool::GroupPool;
use crate::api::{Result, Stats};
use crate::threads::share_out;

/// The most queries that share the reading of a list.
const MAX_IN_GROUP: usize = 128;
/// The most results that a group works on at once, which bounds its memory.
const GROUP_RESULTS: usize = 3 << 19;
/// The values of the queries among which the next one is picked.
const WINDOW_VALUES: usize = 1 << 19;
/// For a smaller k, picking costs more than it saves.
const MIN_K_TO_PICK: usize = 2000;

/// A query, and the places for its result.
pub(super) struct Job<'a> {
    pub(super) query: &'a [f32],
    pub(super) scores: &'a mut [f32],
    pub(super) ids: &'a mut [i64],
    pub(super) stats: &'a mut Stats,
}

pub(super) fn run<'a>(
    request: &Request<'_>,
    pool: &GroupPool,
    mut jobs: impl ExactSizeIterator<Item = Job<'a>> + Send,
    threads: usize,
) -> Result<()> {
    let size = group_size(request, jobs.len(), threads);
    let picks = matches!(request.plan, Plan::Cascade { .. }) && request.target.k >= MIN_K_TO_PICK;
    // Groups are formed one at a time, which must not keep many threads waiting.
    let window_len =
        if picks { (WINDOW_VALUES / request.data.dim()).min(1024).min(8192 / threads) } else { 0 };
    let mut window = Vec::new();
    let next_group = || {
        window.extend(jobs.by_ref().take(window_len.max(size) - window.len()));
        let group = if picks { take_chain(&mut window, size) } else { std::mem::take(&mut window) };
        Some(group).filter(|group| !group.is_empty())
    };
    share_out(threads, std::iter::from_fn(next_group), |groups| {
        pool.with(|group| {
            for jobs in groups {
                run_group(request, jobs, group)?;
            }
            Ok(())
        })
    })
}

/// How many of `queries` to take together, so that each thread gets the same number of groups.
fn group_size(request: &Request<'_>, queries: usize, threads: usize) -> usize {
    let most = match request.plan {
        Plan::Paper(_) | Plan::Flat { .. } => 1,
        Plan::Exact => (2 * GROUP_RESULTS / request.target.k).clamp(1, MAX_IN_GROUP),
        Plan::Cascade { .. } => (GROUP_RESULTS / request.target.k).clamp(1, MAX_IN_GROUP),
    };
    queries.div_ceil(queries.div_ceil(most * threads) * threads)
}

/// Takes up to `len` jobs, each the nearest to the one before it.
fn take_chain<'a>(window: &mut Vec<Job<'a>>, len: usize) -> Vec<Job<'a>> {
    let (simd, mut chain) = (Simd::default(), Vec::from_iter(window.pop()));
    while let Some(last) = chain.last().filter(|_| chain.len() < len && !window.is_empty()) {
        let distances = window.iter().map(|job| simd.squared_distance(job.query, last.query)).enumerate();
        let nearest = distances.min_by(|a, b| a.1.total_cmp(&b.1)).map_or(0, |(at, _)| at);
        chain.push(window.swap_remove(nearest));
    }
    chain
}

fn run_group(request: &Request<'_>, jobs: Vec<Job<'_>>, group: &mut Group) -> Result<()> {
    let vectors = jobs.iter().map(|job| job.query).collect::<Vec<_>>().concat();
    let mut jobs = jobs.into_iter();
    group.search(request, &vectors, |query, found| {
        let job = jobs.next().expect("one result for each query");
        found.write(request, query, job.scores, job.ids);
        *job.stats = query.stats;
        request.progress.advance(1)
    })
}

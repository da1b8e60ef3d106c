//! Dealing a batch out in groups, to teams of threads.
//!
//! The more queries a group has, the more of its reads are shared, and memory limits how many that can be. Threads
//! that work on one group together therefore do better than threads with a smaller group each.

use bbc_ivf::internal::order_by_locality;
use bbc_storage::internal::check_room;

use super::exact;
use super::group::Task;
use super::plan::{Plan, Request};
use super::pool::GroupPool;
use super::query::Query;
use crate::api::{Result, WorkOptions};
use crate::threads::share_out;

/// The working memory of a search, for all its threads. It leaves room under 1 GB for the allocator's waste.
pub(crate) const SEARCH_MEMORY: usize = 700 << 20;
/// About the most that one query works with: so much, and so much for each row of its result.
const QUERY_BYTES: usize = 1 << 18;
const RESULT_BYTES: usize = 160;
/// Among so many queries, each wave can be made of similar ones.
const MAX_GROUP: usize = 16_384;
/// More queries share little more of an exact search, and their bytes would leave the L2 cache.
const MAX_EXACT_GROUP: usize = 1024;
/// So few queries are likely to be one wave, in which their order does not matter.
const MAX_UNORDERED: usize = 32;
/// The queries themselves may take one part in so many of the memory.
const MEMORY_PER_QUERY_BYTE: usize = 10;
/// A team starts its threads for each step, which pays only if each has about so many results to work for.
const MIN_RESULTS_PER_THREAD: usize = 10_000;
/// Teams have at most so many threads while there are queries for more teams, and twice as many otherwise.
const MAX_TEAM: usize = 4;
/// From this k on, a group is large enough to need teams and several waves.
const MIN_LARGE_K: usize = 2000;

/// The threads that so many queries for `k` rows each can keep busy.
pub(crate) fn thread_count(options: &WorkOptions, queries: usize, k: usize) -> Result<usize> {
    options.thread_count(queries * (k / MIN_RESULTS_PER_THREAD).max(1))
}

/// Finishes all `tasks`, with so many threads and about so many bytes.
pub(crate) fn run<T: Task>(
    request: &Request<'_>,
    pool: &GroupPool,
    mut tasks: impl ExactSizeIterator<Item = T> + Send,
    (threads, memory): (usize, usize),
) -> Result<()> {
    let (count, k, dim) = (tasks.len(), request.target.k, request.data.dim());
    let is_large = matches!(request.plan, Plan::Cascade { .. }) && k >= MIN_LARGE_K;
    let team = if is_large { team_size(threads, count, k) } else { 1 };
    let teams = (threads / team).clamp(1, count.max(1));
    let memory = affordable(memory, count, teams, QUERY_BYTES + RESULT_BYTES * k)? / teams;
    let max_group = match request.plan {
        Plan::Paper(_) | Plan::Flat { .. } => 1,
        Plan::Exact => (memory / exact::query_bytes(k)).min(MAX_EXACT_GROUP),
        Plan::Cascade { .. } => MAX_GROUP,
    };
    let max_group = max_group.min(memory / MEMORY_PER_QUERY_BYTE / Query::bytes(dim)).max(1);
    // Each team gets the same number of groups.
    let groups = count.div_ceil(max_group * teams) * teams;
    let next_group =
        |number| tasks.by_ref().take((number + 1) * count / groups - number * count / groups).collect();
    pool.with(teams, |workers| {
        share_out(workers, (0..groups).map(next_group), |group, mut tasks: Vec<T>| {
            if matches!(request.plan, Plan::Cascade { .. }) && tasks.len() > MAX_UNORDERED {
                tasks = by_locality(tasks);
            }
            if tasks.is_empty() { Ok(()) } else { group.search(request, &mut tasks, (team, memory)) }
        })
    })
}

/// As much of `memory` as the system can give, if that is enough for one query in each team.
fn affordable(mut memory: usize, queries: usize, teams: usize, query_bytes: usize) -> Result<usize> {
    loop {
        let needed = queries.saturating_mul(query_bytes).min(memory.max(teams * query_bytes));
        // The half is for the allocator's waste.
        match check_room(needed + needed / 2) {
            Ok(()) => return Ok(memory),
            Err(error) if needed <= teams * query_bytes => return Err(error.into()),
            Err(_) => memory = needed / 2,
        }
    }
}

/// The size that leaves the fewest threads idle, and among those the largest.
fn team_size(threads: usize, queries: usize, k: usize) -> usize {
    let max_team = if queries < threads { 2 * MAX_TEAM } else { MAX_TEAM };
    let busy = |&team: &usize| (threads / team).min(queries) * team;
    let is_worth_it = |&team: &usize| queries.div_ceil(threads / team) * k >= team * MIN_RESULTS_PER_THREAD;
    (1..=max_team.min(threads)).filter(is_worth_it).max_by_key(busy).unwrap_or(1)
}

/// The tasks with similar queries together, so that a wave reads fewer distinct rows.
fn by_locality<T: Task>(tasks: Vec<T>) -> Vec<T> {
    let order = order_by_locality(&tasks.iter().map(Task::vector).collect::<Vec<_>>());
    let mut tasks: Vec<_> = tasks.into_iter().map(Some).collect();
    order.into_iter().filter_map(|number| tasks[number as usize].take()).collect()
}

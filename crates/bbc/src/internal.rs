//! What the project's benchmarks look at. Outside the compatibility promise.

use std::time::Duration;

use bbc_rerank::internal::Output;
use bbc_simd::internal::Candidates;
use bbc_storage::internal::Column;

use crate::api::{MAX_MAGNITUDE, Result, SearchOptions, Stats, Vectors};
use crate::index::Index;
use crate::search::{Probe, Query, Request, Routing, Scanner};

/// Makes single queries record their [`stage_times`].
pub fn timed(options: SearchOptions) -> SearchOptions {
    SearchOptions { timed: true, ..options }
}

/// Sets the paper's m.
pub fn with_buckets(options: SearchOptions, buckets: usize) -> SearchOptions {
    SearchOptions { buckets: Some(buckets), ..options }
}

/// Sets the working memory of a search, in bytes.
pub fn with_memory(options: SearchOptions, memory: usize) -> SearchOptions {
    SearchOptions { memory: Some(memory), ..options }
}

/// The time of each stage of a [`timed`] query.
pub fn stage_times(stats: &Stats) -> [(&'static str, Duration); 6] {
    stats.times.named()
}

/// The scan's estimates for each of the `nprobe` nearest lists, nearest first.
pub fn estimates(index: &Index, vector: &[f32], nprobe: usize) -> Result<Vec<Vec<f32>>> {
    Vectors::new(vector, vector.len())?.check(index.dim(), MAX_MAGNITUDE, 0)?;
    let options = SearchOptions::top(0).nprobe(nprobe);
    let request = Request::new(&index.data, &options, Output::Ids, &index.data.live)?;
    let (mut query, mut lists, mut scanner) = (Query::default(), Vec::new(), Scanner::default());
    query.prepare(&request, vector);
    Routing::default().nearest(&request, &mut query, nprobe, &mut lists);
    let scan = |list| {
        let mut all = Candidates::default();
        scanner.scan(&request, Probe::once(list, None), [(&query, (f32::INFINITY, 0.0), &mut all)]);
        all.estimates
    };
    Ok(lists.into_iter().map(scan).collect())
}

/// The memory that the index keeps for later queries.
pub fn scratch_bytes(index: &Index) -> usize {
    index.groups.capacity_bytes()
}

/// Frees that memory.
pub fn release_scratch(index: &Index) {
    index.groups.release();
}

/// The bytes of a row's scanned codes, finer codes and vector.
pub fn bytes_per_row(index: &Index) -> [usize; 3] {
    [Column::Codes, Column::Fine, Column::Vectors].map(|column| index.data.rows.widths().of(column))
}

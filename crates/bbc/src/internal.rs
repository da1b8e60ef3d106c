//! What the project's benchmarks look at. Outside the compatibility promise.

use std::time::Duration;

use bbc_rerank::internal::Output;
use bbc_simd::internal::Candidates;
use bbc_storage::internal::Column;

use crate::api::{MAX_MAGNITUDE, Result, SearchOptions, Stats, Vectors};
use crate::index::Index;
use crate::search::{Probe, Query, Request};

/// Makes single queries record their [`stage_times`].
pub fn timed(options: SearchOptions) -> SearchOptions {
    SearchOptions { timed: true, ..options }
}

/// Sets the paper's m.
pub fn with_buckets(options: SearchOptions, buckets: usize) -> SearchOptions {
    SearchOptions { buckets: Some(buckets), ..options }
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
    let (mut query, mut lists, mut costs) = (Query::default(), Vec::new(), Vec::new());
    query.prepare(&request, vector);
    query.route(&request);
    query.routes(&request).nearest(nprobe, 0, &mut lists);
    query.centroid_costs(&index.data, &lists, &mut costs);
    let scan = |(list, cost)| {
        let mut all = Candidates::default();
        query.scan(&request, Probe { list, cost, next: None, limit: f32::INFINITY, margin: 0.0 }, &mut all);
        all.estimates
    };
    Ok(lists.into_iter().zip(costs).map(scan).collect())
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

//! What the command, the tests and the benchmarks reach for. Outside the compatibility promise.

use std::sync::Arc;
use std::time::Duration;

use bbc_storage::internal::{Column, Disk, Lock};

pub use crate::any_index::AnyIndex;
pub use crate::api::SelectedIds;
use crate::api::{
    BuildOptions, Documents, MAX_MAGNITUDE, MineOptions, Mined, Neighbors, Progress, Result, SearchOptions,
    Selection, Stats, Vectors, WorkOptions,
};
pub use crate::build::check_distinct;
use crate::document_index::DocumentIndex;
pub use crate::duplicates::check_bound;
use crate::file::append_to;
use crate::index::Index;
pub use crate::mine::{Offer, mine_shards};
use crate::search::{Output, Request};

/// Tells a save that the caller holds the `lock` on its file.
pub fn saving_under(lock: &Arc<Lock>, options: WorkOptions) -> WorkOptions {
    WorkOptions { lock: Some(lock.clone()), ..options }
}

/// The same for a build into a file.
pub fn building_under(lock: &Arc<Lock>, mut options: BuildOptions) -> BuildOptions {
    options.work.lock = Some(lock.clone());
    options
}

/// Does to `disk` what a save would append to the index's own file. Returns false if that would write a whole file.
pub fn append(index: &Index, disk: &mut impl Disk) -> Result<bool> {
    let own_file = index.data.own_file.lock().ok();
    let contents = own_file
        .as_ref()
        .and_then(|file| file.as_ref().and_then(|file| Some((&file.state, file.layout.as_ref()?))));
    let Some(contents) = contents else { return Ok(false) };
    Ok(append_to(&index.data, contents, disk, &Progress::new())?.is_some())
}

/// Refuses what a search would, and counts the queries from `first`.
pub fn check_document_queries(index: &DocumentIndex, queries: Documents<'_>, first: usize) -> Result<()> {
    index.collection.check_queries(queries, first)
}

/// A selection that takes its ids without a copy.
pub fn selection(ids: SelectedIds) -> Selection {
    Selection::new(ids)
}

/// What a selection holds.
pub fn selected_ids(selection: &Selection) -> &SelectedIds {
    selection.ids()
}

/// For each of the `seeds`, the best n rows that count for it: what mining from shards asks of each.
pub fn search_seeds(index: &Index, seeds: Vectors<'_>, options: &MineOptions) -> Result<Vec<Neighbors>> {
    crate::mine::search_seeds(&index.data, &index.scratch, seeds, options)
}

/// The rank of the last row that was mined by rank, counting from 1.
pub fn mined_depth(mined: &Mined) -> usize {
    mined.depth
}

/// The rows that the seeds found, with repeats: a measure of the work.
pub fn mined_from(mined: &Mined) -> usize {
    mined.found_rows
}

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
    let request = Request::new(&index.data, &options, Output::Ids, (&index.data.live, 0))?;
    crate::search::estimates(&request, vector, nprobe)
}

/// The memory that the index keeps for later queries.
pub fn scratch_bytes(index: &Index) -> usize {
    index.scratch.capacity_bytes()
}

/// Frees that memory.
pub fn release_scratch(index: &Index) {
    index.scratch.release();
}

/// The bytes of a row's scanned codes, finer codes and vector.
pub fn bytes_per_row(index: &Index) -> [usize; 3] {
    [Column::Codes, Column::Fine, Column::Vectors].map(|column| index.data.rows.widths().of(column))
}

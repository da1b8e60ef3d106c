//! What keeps a changing index fast. Each step is due after changes in proportion to its
//! cost, so the cost of a change stays constant on average.

use bbc_ivf::Assigner;
use bbc_ivf::internal::ListId;
use bbc_storage::internal::Access;

use super::insert::{MIN_SLOTS, insert};
use super::rebuild::{Renewal, rebuild, repack};
use crate::api::{Error, Result, Vectors, WorkOptions};
use crate::build::{Clusters, sketch_lists, train_centroids};
use crate::calibrate::measure;
use crate::data::{Data, Location};
use crate::threads::Workers;

// These shares were chosen by hand. With them, `tokens` grown from empty, or with a fifth of its rows replaced, keeps
// its recall and takes about 1.3 times a fresh build's query time: `cargo xtask compare tokens --measure change`.
/// A list is sketched again, and an index that was calibrated is calibrated again, once one row in so many has changed.
const ROWS_PER_CHANGE: u32 = 4;
/// A list is split once it has twice the rows that it was made for, and so many more.
const SPLIT_SLACK_ROWS: u64 = 32;
/// Also once its mean has moved by this share of its squared radius, as when that share of its rows is of a far topic.
const MAX_DRIFT: f64 = 1.0 / 16.0;
/// All rows are clustered afresh once only one in so many is left.
const MAX_SHRINKAGE: u64 = 8;
/// The rows are packed once the scan meets a removed row for every so many live ones.
const ROWS_PER_HOLE: usize = 3;
/// They are also packed once there are twice as many slots as rows, and so many more.
const PACKING_SLACK_SLOTS: usize = 1024;

/// Whether, with these further changes, as many rows have changed as the lists were made for.
pub(super) fn clustering_is_due(data: &Data, changes: usize) -> bool {
    data.history.changes_since_clustering.saturating_add(changes as u64) >= data.history.clustered_rows
}

/// Counts `changes`, and does what is due. The changes do not need that, so a step that lacks memory or disk is
/// left to the next call.
pub(super) fn maintain(data: &mut Data, changes: usize, options: &WorkOptions) -> Result<Option<Renewal>> {
    let history = &mut data.history;
    for count in [&mut history.changes_since_clustering, &mut history.changes_since_calibration] {
        *count = count.saturating_add(changes as u64);
    }
    run_due_steps(data, options)
        .or_else(|error| if matches!(error, Error::Cancelled) { Err(error) } else { Ok(None) })
}

fn run_due_steps(data: &mut Data, options: &WorkOptions) -> Result<Option<Renewal>> {
    if clustering_is_due(data, 0) || (data.len() as u64) < data.history.clustered_rows / MAX_SHRINKAGE {
        return rebuild(data, Vectors::new(&[], data.dim())?, &[], options).map(Some);
    }
    let calibration_is_due =
        data.history.changes_since_calibration > data.len() as u64 / u64::from(ROWS_PER_CHANGE);
    let has_doubled = |data: &Data, list: ListId| {
        u64::from(data.rows_in(list)) > 2 * u64::from(data.lists[list].centred_rows) + SPLIT_SLACK_ROWS
    };
    let is_stale = |data: &Data, list: ListId| {
        data.lists[list].changes > if calibration_is_due { 0 } else { data.rows_in(list) / ROWS_PER_CHANGE }
    };

    if data.lists.ids().any(|list| has_doubled(data, list) || is_stale(data, list)) {
        let workers = Workers::new(options, usize::MAX)?;
        for list in data.lists.ids() {
            let has_drifted = is_stale(data, list) && has_drifted(data, list);
            if has_drifted || has_doubled(data, list) {
                let is_mixed = has_drifted && u64::from(data.rows_in(list)) > SPLIT_SLACK_ROWS;
                split_list(data, list, if is_mixed { 2 } else { 1 }, &workers)?;
            }
        }
        let stale: Vec<_> = data.lists.ids().filter(|&list| is_stale(data, list)).collect();
        sketch_lists(data, &stale, &workers)?;
    }
    if calibration_is_due {
        data.calibration = measure(data, data.calibration.queries.clone(), options)?;
        data.history.changes_since_calibration = 0;
    }
    let scanned_slots: usize = data.lists.iter().map(|list| list.slot_count()).sum();
    if scanned_slots > data.len() + data.len() / ROWS_PER_HOLE
        || data.rows.slots() > 2 * data.len() + PACKING_SLACK_SLOTS
    {
        return repack(data, &options.progress).map(Some);
    }
    Ok(None)
}

/// Whether the centroid is no longer the mean of the list's rows, as forecasts take it to be.
fn has_drifted(data: &Data, list: ListId) -> bool {
    let (slots, centroid, mut row) = (data.slots_of(list), data.lists.centroid(list), Vec::new());
    let (mut sums, mut squares) = (vec![0.0; data.dim()], 0.0);
    for slot in slots.chunks(1) {
        data.read_vectors(slot, Access::Sequential, &mut row);
        for ((sum, value), centre) in sums.iter_mut().zip(&row).zip(centroid) {
            let residual = f64::from(value - centre);
            (*sum, squares) = (*sum + residual, squares + residual * residual);
        }
    }
    // Residuals in random directions would sum to a squared length of `squares`.
    sums.iter().map(|sum| sum * sum).sum::<f64>() > squares * (2.0 + MAX_DRIFT * slots.len() as f64)
}

/// Replaces a list by at least `min_parts` of at most the usual size, or only re-centres it if the number of lists was
/// asked for.
fn split_list(data: &mut Data, list: ListId, min_parts: usize, workers: &Workers) -> Result<()> {
    let (settings, slots, mut rows) = (data.space.settings, data.slots_of(list), Vec::new());
    data.read_vectors(&slots, Access::Sequential, &mut rows);
    let ids: Vec<_> = slots.iter().map(|&slot| data.rows.ids().get(slot)).collect();
    let usual_parts = (slots.len() * data.lists.len()).div_ceil(data.len());
    let parts = if settings.nlist.is_some() { 1 } else { usual_parts.max(min_parts) };
    let centroids = train_centroids(&rows, &settings, parts, workers)?;
    let mut clusters = Clusters::new(&centroids, settings.dim);
    workers.run(|| clusters.add(&rows, &Assigner::new(&centroids, settings.dim)));
    data.reserve(slots.len() + parts * MIN_SLOTS)?;

    slots.iter().for_each(|&slot| data.toggle(Location { slot, list }));
    let first_new = data.lists.len();
    let (lists, _) = clusters.into_lists(&data.space, &mut data.lists, list);
    insert(data, &rows, &ids, &lists, workers);
    let new: Vec<_> = [list].into_iter().chain(data.lists.ids().skip(first_new)).collect();
    sketch_lists(data, &new, workers)
}

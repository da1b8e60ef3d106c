//! Adding and removing rows.

mod insert;
mod maintenance;
mod rebuild;

use bbc_ivf::internal::ListId;
use insert::{insert, reserve_for};
use maintenance::{clustering_is_due, maintain};
use rebuild::rebuild;

use crate::api::{AddOptions, Error, Generation, Result, Vectors, WorkOptions};
use crate::build::check_distinct;
use crate::data::{Data, Location};
use crate::threads::Workers;

/// The rows assigned between two looks at the progress handle.
const ROWS_PER_STEP: usize = 4096;

pub(crate) fn add(data: &mut Data, vectors: Vectors<'_>, options: &AddOptions) -> Result<Vec<i64>> {
    let settings = data.space.settings;
    vectors.check(settings.dim, settings.value_limit(), 0)?;
    let workers = Workers::new(&options.work, vectors.len())?;
    let (ids, replaced) = ids_for(data, vectors, options.replace)?;
    if ids.is_empty() {
        return Ok(ids);
    }
    let mut scratch = Vec::new();
    let rows = workers.run(|| settings.prepare(vectors.values(), &mut scratch));
    let changes = ids.len() + replaced.len();
    if clustering_is_due(data, changes) || data.space.encoding.widened_for(rows) != data.space.encoding {
        rebuild(data, Vectors::new(rows, settings.dim)?.with_ids(&ids)?, &replaced, &options.work)?;
        return Ok(ids);
    }

    workers.progress.begin("adding", ids.len());
    let mut lists = Vec::with_capacity(ids.len());
    for step in rows.chunks(ROWS_PER_STEP * settings.dim) {
        lists.extend(workers.run(|| data.lists.assigner().assign(step)).into_iter().map(ListId));
        workers.progress.advance(step.len() / settings.dim)?;
    }
    reserve_for(data, &lists)?;
    forget(data, &replaced);
    insert(data, rows, &ids, &lists, &workers);
    data.history.highest_id = data.history.highest_id.max(ids.iter().copied().max());
    maintain(data, changes, &options.work);
    Ok(ids)
}

pub(crate) fn remove(data: &mut Data, ids: &[i64], options: &WorkOptions) -> Result<usize> {
    options.thread_count(1)?;
    options.progress.check()?;
    let removed = forget(data, ids);
    if removed > 0 {
        maintain(data, removed, options);
    }
    Ok(removed)
}

pub(crate) fn compact(data: &mut Data, options: &WorkOptions) -> Result<()> {
    rebuild(data, Vectors::new(&[], data.dim())?, &[], options)
}

/// The ids of new rows, and those of them that are in the index already, sorted.
fn ids_for(data: &Data, vectors: Vectors<'_>, replace: bool) -> Result<(Vec<i64>, Vec<i64>)> {
    let Some(ids) = vectors.ids() else {
        let highest = data.history.highest_id.unwrap_or(-1);
        let last = highest.checked_add(vectors.len() as i64);
        let last =
            last.ok_or_else(|| Error::invalid(format!("ids cannot count on from {highest}; give them")))?;
        return Ok(((highest..last).map(|id| id + 1).collect(), Vec::new()));
    };
    let mut present = ids.to_vec();
    check_distinct(&mut present)?;
    present.retain(|&id| Some(id) <= data.history.highest_id && data.id_map().contains_key(&id));
    match present.first() {
        Some(&id) if !replace => Err(Error::DuplicateId { id }),
        _ => Ok((ids.to_vec(), present)),
    }
}

/// Takes the rows with these ids out of the data, and counts them.
fn forget(data: &mut Data, ids: &[i64]) -> usize {
    if !ids.is_empty() {
        data.id_map();
    }
    let (before, Some(id_map)) = (data.live.len(), data.id_map.get_mut()) else { return 0 };
    for Location { slot, list } in ids.iter().filter_map(|id| id_map.remove(id)) {
        data.live.remove(slot, list.index());
        let changes = &mut data.lists[list].changes;
        *changes = changes.saturating_add(1);
    }
    data.generation = Generation::next();
    before - data.live.len()
}

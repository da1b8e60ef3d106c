//! Adding and removing rows.

mod ids;
mod insert;
mod maintenance;
mod rebuild;
mod undo;

use bbc_ivf::internal::ListId;
use bbc_storage::internal::{check_room, reserve};
pub(crate) use ids::{GivenIds, NewIds};
use insert::{insert, reserve_for};
use maintenance::{clustering_is_due, maintain};
use rebuild::rebuild;
use undo::atomically;

use crate::api::{AddOptions, Generation, Result, Vectors, WorkOptions};
use crate::data::{Data, Keyed, Location};
use crate::threads::Workers;

/// The rows assigned between two looks at the progress handle.
const ROWS_PER_STEP: usize = 4096;
/// About the most that ids, lists and placements take for each added row.
const WORKING_BYTES_PER_ROW: usize = 64;

pub(crate) fn add(data: &mut Data, vectors: Vectors<'_>, options: &AddOptions) -> Result<Vec<i64>> {
    let settings = data.space.settings;
    vectors.check(settings.dim, settings.value_limit(), 0)?;
    let workers = Workers::new(&options.work, vectors.len())?;
    if vectors.is_empty() {
        return Ok(Vec::new());
    }
    let mut scratch = Vec::new();
    reserve(&mut scratch, if settings.changes_rows() { vectors.values().len() } else { 0 })?;
    let rows = workers.run(|| settings.prepare(vectors.values(), &mut scratch));
    let check_working_room = || check_room(WORKING_BYTES_PER_ROW * vectors.len());
    check_working_room()?;
    atomically(data, &workers.progress, |data| {
        let given = GivenIds { count: vectors.len(), numbers: vectors.ids(), texts: vectors.text_ids() };
        let new = given.fit(data, options.replace)?;
        given.enter_texts(&new, &mut data.text_ids, data.spill_directory.as_deref())?;
        let NewIds { ids, replaced } = new;
        let changes = ids.len() + replaced.len();
        if clustering_is_due(data, changes) || data.space.encoding.widened_for(rows) != data.space.encoding {
            let renewal =
                rebuild(data, Vectors::new(rows, settings.dim)?.with_ids(&ids)?, &replaced, &options.work)?;
            return Ok((ids, Some(renewal)));
        }

        workers.progress.begin("adding", ids.len());
        let mut lists = Vec::with_capacity(ids.len());
        for step in rows.chunks(ROWS_PER_STEP * settings.dim) {
            lists.extend(workers.run(|| data.lists.assigner().assign(step)).into_iter().map(ListId));
            workers.progress.advance(step.len() / settings.dim)?;
        }
        forget(data, &replaced)?;
        reserve_for(data, &lists)?;
        check_working_room()?;
        insert(data, rows, &ids, &lists, &workers);
        data.history.highest_id = data.history.highest_id.max(ids.iter().copied().max());
        Ok((ids, maintain(data, changes, &options.work)?))
    })
}

pub(crate) fn remove(data: &mut Data, ids: &[i64], options: &WorkOptions) -> Result<usize> {
    options.thread_count(1)?;
    atomically(data, &options.progress, |data| match forget(data, ids)? {
        0 => Ok((0, None)),
        removed => Ok((removed, maintain(data, removed, options)?)),
    })
}

pub(crate) fn compact(data: &mut Data, options: &WorkOptions) -> Result<()> {
    let nothing = Vectors::new(&[], data.dim())?;
    atomically(data, &options.progress, |data| Ok(((), Some(rebuild(data, nothing, &[], options)?))))
}

/// Takes the rows with these ids out of the data, and counts them.
fn forget(data: &mut Data, ids: &[i64]) -> Result<usize> {
    let slots = data.slots_among(&data.live, ids)?;
    reserve(&mut data.journal, slots.len())?;
    for &slot in &slots {
        let list = data.lists.list_of(slot);
        data.toggle(Location { slot, list });
        data.lists[list].changes = data.lists[list].changes.saturating_add(1);
    }
    data.generation = Generation::next();
    Ok(slots.len())
}

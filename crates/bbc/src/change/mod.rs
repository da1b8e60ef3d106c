//! Adding and removing rows.

mod rebuild;
mod upkeep;

use crate::build::{Batch, Job, check_distinct};
use crate::filter::{Generation, Place};
use crate::threads::Workers;
use crate::{AddOptions, Error, Index, Result, Vectors, WorkOptions};

/// The rows assigned between two looks at the progress handle.
const ROWS_PER_STEP: usize = 4096;
/// The fewest slots that a list is given at once: one block's worth.
const FEWEST_SLOTS: usize = 16;

impl Index {
    /// Adds rows, and returns their ids. Without ids of their own, they count on from the highest ever used.
    ///
    /// Now and then a call also splits lists, calibrates, or clusters all rows afresh, which takes as long as a
    /// build; that is amortised over the rows. A mapped index's file changes only on [`save`](Self::save).
    ///
    /// # Errors
    /// If the vectors have the wrong length or a bad value, or an id is repeated, or is already in the index
    /// and not to be [replaced](AddOptions::replace).
    pub fn add(&mut self, vectors: Vectors<'_>, options: &AddOptions) -> Result<Vec<i64>> {
        let settings = self.space.settings;
        vectors.check(settings.dim, settings.value_limit(), 0)?;
        let workers = Workers::new(&options.work, vectors.len())?;
        let (ids, replaced) = self.ids_for(vectors, options.replace)?;
        if ids.is_empty() {
            return Ok(ids);
        }
        let mut scratch = Vec::new();
        let rows = workers.run(|| settings.prepare(vectors.values(), &mut scratch));
        let changes = ids.len() + replaced.len();
        if self.clustering_is_due(changes) || self.space.encoding.widened_for(rows) != self.space.encoding {
            self.rebuild(Vectors::new(rows, settings.dim)?.with_ids(&ids)?, &replaced, &options.work)?;
            return Ok(ids);
        }

        workers.progress.begin("adding", ids.len());
        let mut lists = Vec::with_capacity(ids.len());
        for step in rows.chunks(ROWS_PER_STEP * settings.dim) {
            lists.extend(workers.run(|| self.lists.assigner().assign(step)));
            workers.progress.advance(step.len() / settings.dim)?;
        }
        self.reserve_for(&lists)?;
        self.forget(&replaced);
        self.insert(rows, &ids, &lists, &workers);
        self.history.highest_id = self.history.highest_id.max(ids.iter().copied().max());
        self.tidy(changes, &options.work);
        Ok(ids)
    }

    /// Removes the rows with these ids, and returns how many there were. Unknown ids are ignored.
    ///
    /// As with [`add`](Self::add), a call now and then takes longer, to keep searches fast and their recall true.
    ///
    /// # Errors
    /// If an option is out of range.
    pub fn remove(&mut self, ids: &[i64], options: &WorkOptions) -> Result<usize> {
        options.thread_count(1)?;
        options.progress.check()?;
        let removed = self.forget(ids);
        if removed > 0 {
            self.tidy(removed, options);
        }
        Ok(removed)
    }

    /// Clusters all rows afresh and frees the space of removed ones. It takes as long as a build, and as much
    /// room again as the index: in memory, or beside the file of a mapped one.
    ///
    /// # Errors
    /// If that room is lacking.
    pub fn compact(&mut self, options: &WorkOptions) -> Result<()> {
        self.rebuild(Vectors::new(&[], self.dim())?, &[], options)
    }

    /// The ids of new rows, and those of them that are in the index already, sorted.
    fn ids_for(&self, vectors: Vectors<'_>, replace: bool) -> Result<(Vec<i64>, Vec<i64>)> {
        let Some(ids) = vectors.ids() else {
            let highest = self.history.highest_id.unwrap_or(-1);
            let last = highest.checked_add(vectors.len() as i64);
            let last =
                last.ok_or_else(|| Error::invalid(format!("ids cannot count on from {highest}; give them")))?;
            return Ok(((highest..last).map(|id| id + 1).collect(), Vec::new()));
        };
        let mut present = ids.to_vec();
        check_distinct(&mut present)?;
        present.retain(|&id| Some(id) <= self.history.highest_id && self.places().contains_key(&id));
        match present.first() {
            Some(&id) if !replace => Err(Error::DuplicateId { id }),
            _ => Ok((ids.to_vec(), present)),
        }
    }

    /// Takes the rows with these ids out of the index, and counts them.
    fn forget(&mut self, ids: &[i64]) -> usize {
        if !ids.is_empty() {
            self.places();
        }
        let (before, Some(places)) = (self.live.len(), self.places.get_mut()) else { return 0 };
        for Place { slot, list } in ids.iter().filter_map(|id| places.remove(id)) {
            self.live.remove(slot, list);
            let changes = &mut self.lists[list as usize].changes;
            *changes = changes.saturating_add(1);
        }
        self.generation = Generation::next();
        before - self.live.len()
    }

    /// The slots to give a list that needs `needed` more. Half of what it was given before keeps its extents few.
    fn next_extent(&self, list: usize, needed: usize) -> usize {
        let given: usize = self.lists[list].extents.iter().skip(1).map(|extent| extent.len()).sum();
        needed.max(given / 2).max(FEWEST_SLOTS)
    }

    /// Makes sure that rows can be inserted into `lists`, after which nothing can fail.
    fn reserve_for(&mut self, lists: &[u32]) -> Result<()> {
        let mut sorted = lists.to_vec();
        sorted.sort_unstable();
        let lacking = |rows: &[u32]| match rows.len().saturating_sub(self.lists[rows[0] as usize].spare.len())
        {
            0 => 0,
            needed => self.next_extent(rows[0] as usize, needed),
        };
        let slots = sorted.chunk_by(u32::eq).map(lacking).sum();
        self.rows.reserve(slots)
    }

    /// Gives prepared rows reserved slots in their lists, and encodes them there.
    fn insert(&mut self, rows: &[f32], ids: &[i64], lists: &[u32], workers: &Workers) {
        let mut jobs: Vec<_> =
            lists.iter().enumerate().map(|(row, &list)| Job { slot: 0, list, row }).collect();
        jobs.sort_by_key(|job| job.list);
        for jobs in jobs.chunk_by_mut(|a, b| a.list == b.list) {
            let number = jobs[0].list as usize;
            let fresh = match jobs.len().saturating_sub(self.lists[number].spare.len()) {
                0 => 0..0,
                needed => self.rows.take(self.next_extent(number, needed)),
            };
            let list = &mut self.lists[number];
            list.changes = list.changes.saturating_add(jobs.len() as u32);
            for job in jobs {
                if list.spare.is_empty() {
                    list.spare = fresh.clone();
                    list.extents.push(fresh.start..fresh.start);
                }
                (job.slot, list.spare.start) = (list.spare.start, list.spare.start + 1);
                list.extents.last_mut().expect("spare slots follow an extent").end += 1;
            }
        }

        self.live.grow(self.rows.slots(), self.lists.len());
        for &Job { slot, list, row } in &jobs {
            self.live.insert(slot, list);
            if let Some(places) = self.places.get_mut() {
                places.insert(ids[row], Place { slot, list });
            }
        }
        self.generation = Generation::next();
        let (batch, mut out) =
            (Batch { space: &self.space, lists: &self.lists, rows, ids }, self.rows.added_mut());
        workers.run(|| batch.encode(jobs, &mut out));
    }
}

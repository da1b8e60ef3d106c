//! What keeps a changing index fast and its recall true. Each step is due after changes in proportion to its
//! cost, so the cost of a change stays constant on average.

use bbc_ivf::Assigner;

use crate::build::{Clusters, train_centroids};
use crate::memory::Access;
use crate::threads::Workers;
use crate::{Index, Result, Vectors, WorkOptions};

impl Index {
    /// Whether, with these further changes, as many rows have changed as the lists were made for.
    pub(super) fn clustering_is_due(&self, changes: usize) -> bool {
        self.history.changes_since_clustering.saturating_add(changes as u64) >= self.history.clustered_rows
    }

    /// Counts `changes`, and does what is due. The changes themselves are made by now, so a step that fails or
    /// is cancelled is left to the next call.
    pub(super) fn tidy(&mut self, changes: usize, options: &WorkOptions) {
        let history = &mut self.history;
        for count in [&mut history.changes_since_clustering, &mut history.changes_since_calibration] {
            *count = count.saturating_add(changes as u64);
        }
        let _ = self.do_upkeep(options);
    }

    fn do_upkeep(&mut self, options: &WorkOptions) -> Result<()> {
        if self.clustering_is_due(0) || (self.len() as u64) < self.history.clustered_rows / 8 {
            return self.rebuild(Vectors::new(&[], self.dim())?, &[], options);
        }
        let calibration_is_due = self.history.changes_since_calibration > self.len() as u64 / 4;
        let has_doubled = |index: &Self, list: usize| {
            u64::from(index.live.counts()[list]) > 2 * u64::from(index.lists[list].centred_rows) + 32
        };
        let is_stale = |index: &Self, list: usize| {
            index.lists[list].changes > if calibration_is_due { 0 } else { index.live.counts()[list] / 4 }
        };

        if (0..self.nlist()).any(|list| has_doubled(self, list) || is_stale(self, list)) {
            let workers = Workers::new(options, usize::MAX)?;
            for list in 0..self.nlist() {
                if has_doubled(self, list) {
                    self.split(list, &workers)?;
                }
            }
            let stale: Vec<_> = (0..self.nlist()).filter(|&list| is_stale(self, list)).collect();
            self.sketch_lists(&stale, &workers)?;
        }
        if calibration_is_due {
            self.recalibrate(self.calibration.queries.clone(), options)?;
        }
        let scanned_slots: usize = self.lists.iter().map(|list| list.slot_count()).sum();
        if scanned_slots > self.len() + self.len() / 3 || self.rows.slots() > 2 * self.len() + 1024 {
            self.repack(&options.progress)?;
        }
        Ok(())
    }

    /// Replaces a list by ones of the usual size, or only re-centres it if the number of lists was asked for.
    fn split(&mut self, list: usize, workers: &Workers) -> Result<()> {
        let (settings, slots, mut rows) = (self.space.settings, self.slots_of(list), Vec::new());
        self.read_vectors(&slots, Access::Sequential, &mut rows);
        let ids: Vec<_> = slots.iter().map(|&slot| self.rows.ids().get(slot)).collect();
        let parts =
            if settings.nlist.is_some() { 1 } else { (slots.len() * self.nlist()).div_ceil(self.len()) };
        let centroids = train_centroids(&rows, &settings, parts, workers)?;
        let mut clusters = Clusters::new(&centroids, settings.dim);
        workers.run(|| clusters.add(&rows, &Assigner::new(&centroids, settings.dim)));
        self.rows.reserve(slots.len() + parts * super::FEWEST_SLOTS)?;

        slots.iter().for_each(|&slot| self.live.remove(slot, list as u32));
        let first_new = self.nlist();
        let (lists, _) = clusters.into_lists(&self.space, &mut self.lists, list);
        self.insert(&rows, &ids, &lists, workers);
        // Routing cannot do without these sketches, so they are made even if the call is being cancelled.
        let new: Vec<_> = [list].into_iter().chain(first_new..self.nlist()).collect();
        self.sketch_lists(&new, &workers.unwatched())
    }
}

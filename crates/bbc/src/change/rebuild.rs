//! Writing all rows anew: packed as they are, or clustered afresh.

use std::fs::File;
use std::io::Cursor;

use crate::build::{Passes, build, new_rows};
use crate::filter::Generation;
use crate::memory::Access;
use crate::slots::SlotSet;
use crate::threads::Workers;
use crate::{Index, Progress, Result, VectorSource, Vectors, WorkOptions};

/// The values that are decoded at once.
const CHUNK_VALUES: usize = 1 << 21;

/// An index's rows without some, followed by new ones.
struct Rows<'a> {
    index: &'a Index,
    /// Sorted.
    without: &'a [i64],
    added: Vectors<'a>,
}

impl VectorSource for Rows<'_> {
    fn dim(&self) -> usize {
        self.index.dim()
    }

    fn for_each_chunk(&self, visit: &mut dyn FnMut(Vectors<'_>) -> Result<()>) -> Result<()> {
        let (index, stored_ids) = (self.index, self.index.rows.ids());
        let all = (0..index.nlist()).flat_map(|list| index.slots_of(list));
        let mut kept = all.filter(|&slot| self.without.binary_search(&stored_ids.get(slot)).is_err());
        let mut values = Vec::new();
        loop {
            let slots: Vec<_> = kept.by_ref().take(CHUNK_VALUES / index.dim()).collect();
            if slots.is_empty() {
                return visit(self.added);
            }
            let ids: Vec<_> = slots.iter().map(|&slot| stored_ids.get(slot)).collect();
            index.read_vectors(&slots, Access::Sequential, &mut values);
            visit(Vectors::new(&values, index.dim())?.with_ids(&ids)?)?;
        }
    }
}

impl Index {
    /// Becomes a fresh build of its rows, without those whose ids are in the sorted `without`, and with the
    /// prepared rows `added`.
    pub(super) fn rebuild(
        &mut self,
        added: Vectors<'_>,
        without: &[i64],
        options: &WorkOptions,
    ) -> Result<()> {
        let (source, workers) = (Rows { index: self, without, added }, Workers::new(options, usize::MAX)?);
        let passes = Passes::of_stored(&source, self.space.settings, &workers);
        let mut fresh = self.with_spill_file(|file| build(&passes, file))?;
        fresh.recalibrate(self.calibration.queries.clone(), options)?;
        fresh.history.highest_id = fresh.history.highest_id.max(self.history.highest_id);
        *self = Self { home: self.home.take(), ..fresh };
        Ok(())
    }

    /// Moves the rows into one run of slots for each list. No result changes.
    pub(super) fn repack(&mut self, progress: &Progress) -> Result<()> {
        let copy = |image: &mut [u8]| self.write_columns(&mut Cursor::new(image), progress).map(drop);
        self.rows = self.with_spill_file(|file| new_rows(self.rows.widths(), self.len(), file, copy))?;
        self.lists.pack(self.live.counts().iter().copied());
        self.live = SlotSet::first(self.len(), &self.lists);
        (self.places, self.generation) = (Default::default(), Generation::next());
        Ok(())
    }

    /// Gives `write` a nameless file beside a mapped index's, if one can be made there.
    fn with_spill_file<T>(&self, write: impl FnOnce(Option<&File>) -> Result<T>) -> Result<T> {
        let Some(folder) = &self.home else { return write(None) };
        write(tempfile::tempfile_in(folder).ok().as_ref()).map_err(|error| error.in_file(folder))
    }
}

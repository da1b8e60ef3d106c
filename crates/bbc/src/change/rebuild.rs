//! Writing all rows anew: packed as they are, or clustered afresh.

use std::fs::File;
use std::io::Cursor;

use bbc_storage::internal::{Access, PAGE, RowStore, SlotSet, return_free_memory};

use crate::api::{Generation, Progress, Result, VectorSource, Vectors, WorkOptions};
use crate::build::{Passes, build_from};
use crate::calibrate::recalibrate;
use crate::data::Data;
use crate::file::write_columns;
use crate::threads::Workers;

/// The values that are decoded at once.
const CHUNK_VALUES: usize = 1 << 21;

/// An index's rows without some, followed by new ones.
struct Rows<'a> {
    data: &'a Data,
    /// Sorted.
    without: &'a [i64],
    added: Vectors<'a>,
}

impl VectorSource for Rows<'_> {
    fn dim(&self) -> usize {
        self.data.dim()
    }

    fn for_each_chunk(&self, visit: &mut dyn FnMut(Vectors<'_>) -> Result<()>) -> Result<()> {
        let (data, stored_ids) = (self.data, self.data.rows.ids());
        let all = data.lists.ids().flat_map(|list| data.slots_of(list));
        let mut kept = all.filter(|&slot| self.without.binary_search(&stored_ids.get(slot)).is_err());
        let mut values = Vec::new();
        loop {
            let slots: Vec<_> = kept.by_ref().take(CHUNK_VALUES / data.dim()).collect();
            if slots.is_empty() {
                return visit(self.added);
            }
            let ids: Vec<_> = slots.iter().map(|&slot| stored_ids.get(slot)).collect();
            data.read_vectors(&slots, Access::Sequential, &mut values);
            visit(Vectors::new(&values, data.dim())?.with_ids(&ids)?)?;
        }
    }
}

/// Becomes a fresh build of its rows, without those whose ids are in the sorted `without`, and with the
/// prepared rows `added`.
pub(super) fn rebuild(
    data: &mut Data,
    added: Vectors<'_>,
    without: &[i64],
    options: &WorkOptions,
) -> Result<()> {
    let (source, workers) = (Rows { data, without, added }, Workers::new(options, usize::MAX)?);
    let passes = Passes::of_stored(&source, data.space.settings, &workers);
    let mut fresh = with_spill_file(data, |file| build_from(&passes, file))?;
    recalibrate(&mut fresh, data.calibration.queries.clone(), options)?;
    fresh.history.highest_id = fresh.history.highest_id.max(data.history.highest_id);
    data.forget_saved_slots();
    *data = Data {
        spill_directory: data.spill_directory.take(),
        own_file: std::mem::take(&mut data.own_file),
        ..fresh
    };
    return_free_memory();
    Ok(())
}

/// Moves the rows into one run of slots for each list. No result changes.
pub(super) fn repack(data: &mut Data, progress: &Progress) -> Result<()> {
    let copy = |image: &mut [u8]| {
        write_columns(data, (&data.live, PAGE), &mut Cursor::new(image), progress).map(drop)
    };
    data.rows = with_spill_file(data, |file| RowStore::create(data.rows.widths(), data.len(), file, copy))?;
    data.lists.pack(data.live.counts().iter().copied());
    data.live = SlotSet::packed(data.live.counts().to_vec());
    data.forget_saved_slots();
    (data.id_map, data.generation) = (Default::default(), Generation::next());
    Ok(())
}

/// Gives `write` a nameless file beside a mapped index's, if one can be made there.
fn with_spill_file<T>(data: &Data, write: impl FnOnce(Option<&File>) -> Result<T>) -> Result<T> {
    let Some(folder) = &data.spill_directory else { return write(None) };
    write(tempfile::tempfile_in(folder).ok().as_ref()).map_err(|error| error.in_file(folder))
}

//! Writing all rows anew: packed as they are, or clustered afresh.

use std::fs::File;
use std::io::Cursor;

use bbc_storage::internal::{Access, PAGE, RowStore, SlotSet, return_free_memory};

use crate::api::{Generation, Progress, Result, VectorSource, Vectors, WorkOptions};
use crate::build::{Passes, build_from};
use crate::calibrate::measure;
use crate::data::{Data, TextIds};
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
        let all = data.slots_by_list(&data.live).flatten();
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

/// What is to take the place of an index's rows.
pub(super) enum Renewal {
    Rebuilt(Box<Data>),
    /// The same rows, in one run of slots for each list. No result changes.
    Packed(Box<RowStore>, Option<TextIds>),
}

impl Renewal {
    pub(super) fn apply(self, data: &mut Data) {
        data.forget_saved_slots();
        match self {
            Self::Rebuilt(fresh) => {
                let (spill_directory, own_file) =
                    (data.spill_directory.take(), std::mem::take(&mut data.own_file));
                *data = Data { spill_directory, own_file, ..*fresh };
                return_free_memory();
            }
            Self::Packed(rows, text_ids) => {
                (data.rows, data.text_ids) = (*rows, text_ids);
                data.lists.leave_image();
                data.lists.pack(data.live.counts().iter().copied());
                data.live = SlotSet::packed(data.live.counts().to_vec());
                (data.id_lookup, data.generation) = (Default::default(), Generation::next());
            }
        }
    }
}

/// A fresh build of the rows, without those whose ids are in the sorted `without`, and with the prepared rows `added`.
pub(super) fn rebuild(
    data: &Data,
    added: Vectors<'_>,
    without: &[i64],
    options: &WorkOptions,
) -> Result<Renewal> {
    let (source, workers) = (Rows { data, without, added }, Workers::new(options, usize::MAX)?);
    let passes = Passes::of_stored(&source, data.space.settings, &workers);
    let mut fresh =
        with_spill_file(data, |file| build_from(&passes, file.zip(data.spill_directory.as_deref())))?;
    fresh.calibration = measure(&fresh, data.calibration.queries.clone(), options)?;
    fresh.history.highest_id = fresh.history.highest_id.max(data.history.highest_id);
    fresh.text_ids = text_ids_of(&fresh, data)?;
    Ok(Renewal::Rebuilt(Box::new(fresh)))
}

pub(super) fn repack(data: &Data, progress: &Progress) -> Result<Renewal> {
    let copy = |image: &mut [u8]| {
        write_columns(data, (&data.live, PAGE), &mut Cursor::new(image), progress).map(drop)
    };
    let rows = with_spill_file(data, |file| RowStore::create(data.rows.widths(), data.len(), file, copy))?;
    Ok(Renewal::Packed(Box::new(rows), text_ids_of(data, data)?))
}

/// Those of the text ids of `data` that the rows of `kept` need.
fn text_ids_of(kept: &Data, data: &Data) -> Result<Option<TextIds>> {
    let only =
        |text_ids: &TextIds| text_ids.only(&kept.sorted_ids(&kept.live)?, data.spill_directory.as_deref());
    data.text_ids.as_ref().map(only).transpose()
}

/// Gives `write` a nameless file beside a mapped index's, if one can be made there.
fn with_spill_file<T>(data: &Data, write: impl FnOnce(Option<&File>) -> Result<T>) -> Result<T> {
    let Some(folder) = &data.spill_directory else { return write(None) };
    write(tempfile::tempfile_in(folder).ok().as_ref()).map_err(|error| error.in_file(folder))
}

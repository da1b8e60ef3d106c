//! Making a change whole or not at all.
//!
//! The bytes of a row never change while it has its slot, so little has to be kept in order to go back. Steps that move
//! all rows leave the index alone, and return what is to replace it.

use super::rebuild::Renewal;
use crate::api::{Generation, Progress, Result};
use crate::data::Data;

/// Makes a `change`, and takes it back if it fails, or is cancelled even at the last moment.
pub(super) fn atomically<T>(
    data: &mut Data,
    progress: &Progress,
    change: impl FnOnce(&mut Data) -> Result<(T, Option<Renewal>)>,
) -> Result<T> {
    let (slots, had_text_ids) = (data.rows.slots(), data.text_ids.is_some());
    let before = (data.lists.clone(), data.calibration.clone(), data.history);
    let changed = change(data).and_then(|changed| progress.last_check().map(|()| changed));
    let journal = std::mem::take(&mut data.journal);
    match changed {
        Ok((result, renewal)) => {
            renewal.into_iter().for_each(|renewal| renewal.apply(data));
            Ok(result)
        }
        Err(error) => {
            (data.lists, data.calibration, data.history) = before;
            journal.iter().rev().for_each(|row| data.live.toggle(row.slot, row.list.index()));
            data.live.resize(slots, data.lists.len());
            data.rows.give_back_from(slots);
            data.text_ids.take_if(|_| !had_text_ids);
            data.text_ids.iter_mut().for_each(|text_ids| text_ids.truncate(data.history.highest_id));
            data.id_lookup.forget_added();
            data.generation = Generation::next();
            Err(error)
        }
    }
}

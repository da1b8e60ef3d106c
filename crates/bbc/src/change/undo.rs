//! Making a change whole or not at all.
//!
//! The bytes of a row never change while it has its slot, so little has to be kept in order to go back. Steps that move
//! all rows leave the index alone, and return what is to replace it.

use bbc_storage::internal::check_room;

use super::rebuild::Renewal;
use crate::api::{Generation, Progress, Result};
use crate::data::Data;

/// Makes a `change`, and takes it back if it fails, or is cancelled even at the last moment.
pub(super) fn atomically<T>(
    data: &mut Data,
    progress: &Progress,
    change: impl FnOnce(&mut Data) -> Result<(T, Option<Renewal>)>,
) -> Result<T> {
    check_room(size_of_val(data.live.masks()))?;
    let (slots, had_text_ids) = (data.rows.slots(), data.text_ids.is_some());
    let before = (data.lists.clone(), data.live.clone(), data.calibration.clone(), data.history);
    match change(data).and_then(|changed| progress.last_check().map(|()| changed)) {
        Ok((result, renewal)) => {
            renewal.into_iter().for_each(|renewal| renewal.apply(data));
            Ok(result)
        }
        Err(error) => {
            (data.lists, data.live, data.calibration, data.history) = before;
            data.rows.give_back_from(slots);
            data.text_ids.take_if(|_| !had_text_ids);
            data.text_ids.iter_mut().for_each(|text_ids| text_ids.truncate(data.history.highest_id));
            (data.id_map, data.generation) = (Default::default(), Generation::next());
            Err(error)
        }
    }
}

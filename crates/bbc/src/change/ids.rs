//! The ids of rows that are being added.

use bbc_storage::internal::{check_room, copied};

use crate::api::{Error, Result, Vectors};
use crate::build::check_distinct;
use crate::data::Data;

pub(super) struct NewIds {
    /// One for each row.
    pub(super) ids: Vec<i64>,
    /// Those that are in the index already, sorted.
    pub(super) replaced: Vec<i64>,
}

/// Refuses ids that do not fit the index. New text ids are entered in it.
pub(super) fn take_ids(data: &mut Data, vectors: Vectors<'_>, replace: bool) -> Result<NewIds> {
    match (vectors.ids(), vectors.text_ids(), data.text_ids.is_some()) {
        (Some(_), Some(_), _) => Err(Error::invalid("give added rows integer ids or text ids, not both")),
        (None, Some(texts), _) => take_texts(data, texts, replace),
        (_, None, true) => Err(Error::invalid("the index has text ids, so each new row needs a text id")),
        (Some(ids), None, false) => take_numbers(data, ids, replace),
        (None, None, false) => {
            Ok(NewIds { ids: next_ids(data, vectors.len())?.collect(), replaced: Vec::new() })
        }
    }
}

fn next_ids(data: &Data, count: usize) -> Result<impl Iterator<Item = i64> + use<>> {
    let highest = data.history.highest_id.unwrap_or(-1);
    let last = highest.checked_add(count as i64);
    let last =
        last.ok_or_else(|| Error::invalid(format!("ids cannot count on from {highest}; give them")))?;
    Ok((highest..last).map(|id| id + 1))
}

fn take_numbers(data: &Data, ids: &[i64], replace: bool) -> Result<NewIds> {
    let mut replaced = copied(ids)?;
    check_distinct(&mut replaced)?;
    replaced.retain(|&id| Some(id) <= data.history.highest_id);
    if !replaced.is_empty() {
        let id_map = data.id_map()?;
        replaced.retain(|id| id_map.contains_key(id));
    }
    match replaced.first() {
        Some(&id) if !replace => Err(Error::DuplicateId { id }),
        _ => Ok(NewIds { ids: copied(ids)?, replaced }),
    }
}

/// A row that replaces another takes its number too.
fn take_texts(data: &mut Data, texts: &[&str], replace: bool) -> Result<NewIds> {
    let duplicate = |text: &str| Error::DuplicateTextId { id: text.to_owned() };
    let mut sorted = copied(texts)?;
    sorted.sort_unstable();
    if let Some(pair) = sorted.windows(2).find(|pair| pair[0] == pair[1]) {
        return Err(duplicate(pair[0]));
    }
    let present = texts.iter().map(|text| data.id_of(text)).collect::<Result<Vec<_>>>()?;
    if let Some(row) = present.iter().position(Option::is_some).filter(|_| !replace) {
        return Err(duplicate(texts[row]));
    }
    let (mut next_ids, mut ids) = (next_ids(data, texts.len())?, Vec::with_capacity(texts.len()));
    let text_ids = data.text_ids.get_or_insert_default();
    text_ids.spill(data.spill_directory.as_deref())?;
    for (text, &present) in texts.iter().zip(&present) {
        let id = present.or_else(|| next_ids.next()).expect("there is a next id for each row");
        if present.is_none() {
            text_ids.push(id, text)?;
        }
        ids.push(id);
    }
    check_room(size_of_val(&present[..]))?;
    let mut replaced: Vec<_> = present.into_iter().flatten().collect();
    replaced.sort_unstable();
    Ok(NewIds { ids, replaced })
}

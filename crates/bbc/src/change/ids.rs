//! The ids of rows or documents that are being added.

use std::path::Path;

use bbc_storage::internal::{check_room, copied, reserve};

use crate::api::{Error, Result};
use crate::build::check_distinct;
use crate::data::{Keyed, TextIds};

/// The ids that came with so many rows or documents.
#[derive(Clone, Copy)]
pub(crate) struct GivenIds<'a> {
    pub(crate) count: usize,
    pub(crate) numbers: Option<&'a [i64]>,
    pub(crate) texts: Option<&'a [&'a str]>,
}

pub(crate) struct NewIds {
    /// One for each row or document.
    pub(crate) ids: Vec<i64>,
    /// Those that are in the index already, sorted.
    pub(crate) replaced: Vec<i64>,
}

impl GivenIds<'_> {
    /// Refuses ids that do not fit the index.
    pub(crate) fn fit(self, index: &impl Keyed, replace: bool) -> Result<NewIds> {
        match (self.numbers, self.texts, index.text_ids().is_some()) {
            (Some(_), Some(_), _) => Err(Error::invalid("give added rows integer ids or text ids, not both")),
            (None, Some(texts), _) => fit_texts(index, texts, replace),
            (_, None, true) => Err(Error::invalid("the index has text ids, so each new row needs a text id")),
            (Some(ids), None, false) => fit_numbers(index, ids, replace),
            (None, None, false) => {
                Ok(NewIds { ids: next_ids(index, self.count)?.collect(), replaced: Vec::new() })
            }
        }
    }

    /// Enters the texts that have got `new` numbers among an index's text ids.
    pub(crate) fn enter_texts(
        self,
        new: &NewIds,
        text_ids: &mut Option<TextIds>,
        spill_directory: Option<&Path>,
    ) -> Result<()> {
        let Some(texts) = self.texts else { return Ok(()) };
        let text_ids = text_ids.get_or_insert_default();
        text_ids.spill(spill_directory)?;
        let mut fresh = new.ids.iter().zip(texts).filter(|(id, _)| new.replaced.binary_search(id).is_err());
        fresh.try_for_each(|(&id, text)| text_ids.push(id, text))
    }
}

fn next_ids<Index: Keyed>(index: &Index, count: usize) -> Result<impl Iterator<Item = i64> + use<Index>> {
    let highest = index.highest_id().unwrap_or(-1);
    let last = highest.checked_add(count as i64);
    let last =
        last.ok_or_else(|| Error::invalid(format!("ids cannot count on from {highest}; give them")))?;
    Ok((highest..last).map(|id| id + 1))
}

fn fit_numbers(index: &impl Keyed, ids: &[i64], replace: bool) -> Result<NewIds> {
    let (mut sorted, mut replaced) = (copied(ids)?, Vec::new());
    check_distinct(&mut sorted)?;
    for id in sorted.into_iter().take_while(|&id| Some(id) <= index.highest_id()) {
        reserve(&mut replaced, 1)?;
        replaced.extend(index.slot_of(id)?.map(|_| id));
    }
    match replaced.first() {
        Some(&id) if !replace => Err(Error::DuplicateId { id }),
        _ => Ok(NewIds { ids: copied(ids)?, replaced }),
    }
}

/// What replaces another takes its number too.
fn fit_texts(index: &impl Keyed, texts: &[&str], replace: bool) -> Result<NewIds> {
    let duplicate = |text: &str| Error::DuplicateTextId { id: text.to_owned() };
    let mut sorted = copied(texts)?;
    sorted.sort_unstable();
    if let Some(pair) = sorted.windows(2).find(|pair| pair[0] == pair[1]) {
        return Err(duplicate(pair[0]));
    }
    let present = texts.iter().map(|text| index.id_of(text)).collect::<Result<Vec<_>>>()?;
    if let Some(row) = present.iter().position(Option::is_some).filter(|_| !replace) {
        return Err(duplicate(texts[row]));
    }
    check_room(size_of_val(&present[..]))?;
    let mut next_ids = next_ids(index, texts.len())?;
    let ids = present.iter().filter_map(|present| present.or_else(|| next_ids.next())).collect();
    let mut replaced: Vec<_> = present.into_iter().flatten().collect();
    replaced.sort_unstable();
    Ok(NewIds { ids, replaced })
}

//! The first pass: count the rows, check their ids, and draw the sample that k-means is trained on.

use std::path::Path;

use bbc_ivf::default_list_count;
use bbc_storage::internal::{Encoding, reserve};

use super::passes::Passes;
use crate::api::{Error, Result};
use crate::data::{Settings, TextIds};

/// The sampled rows for each list. Few will do, since each centroid ends as the mean of all its rows.
const ROWS_PER_LIST: usize = 40;
/// Enough to train a quantizer, however few the lists.
const MIN_SAMPLED_ROWS: usize = 16_384;
/// Lists get fewer sampled rows, down to a quarter, to keep the sample under this.
const SAMPLE_BYTES: usize = 400 << 20;

pub(super) struct Survey {
    pub(super) rows: usize,
    pub(super) lists: usize,
    pub(super) encoding: Encoding,
    pub(super) highest_id: Option<i64>,
    pub(super) text_ids: Option<TextIds>,
    pub(super) sample: Vec<f32>,
}

/// Text ids that are many go to `spill_directory`.
pub(super) fn survey(passes: &Passes<'_>, spill_directory: Option<&Path>) -> Result<Survey> {
    let settings = &passes.settings;
    let mut encoding = settings.narrowest_encoding();
    let mut sample = Sample { settings, values: Vec::new(), tickets: Vec::new(), winning: u64::MAX, seen: 0 };
    let (mut all_ids, mut text_ids, mut last_id) = (Vec::new(), None::<TextIds>, None);
    let rows = passes.run("reading", None, |piece| {
        let (rows, ids) = (piece.values(), piece.ids().unwrap_or_default());
        for (&id, &text) in ids.iter().zip(piece.text_ids().unwrap_or_default()) {
            let text_ids = text_ids.get_or_insert_default();
            if last_id.replace(id) >= Some(id) {
                return Err(Error::invalid(format!(
                    "the numbers of rows with text ids must rise, but {id} does not"
                )));
            }
            if text_ids.latest_id(text)?.is_some() {
                return Err(Error::DuplicateTextId { id: text.to_owned() });
            }
            text_ids.spill(spill_directory)?;
            text_ids.push(id, text)?;
        }
        encoding = encoding.widened_for(rows);
        rows.chunks_exact(settings.dim).try_for_each(|row| sample.offer(row))?;
        // Row numbers are distinct as they are, and there may be billions.
        if !all_ids.is_empty()
            || !ids.iter().copied().eq((sample.seen - ids.len()) as i64..sample.seen as i64)
        {
            let more = sample.seen - all_ids.len();
            reserve(&mut all_ids, more)?;
            all_ids.extend(all_ids.len() as i64..(sample.seen - ids.len()) as i64);
            all_ids.extend_from_slice(ids);
        }
        Ok(())
    })?;
    check_distinct(&mut all_ids)?;
    text_ids.iter_mut().for_each(TextIds::free_lookup);
    sample.thin();
    let highest_id = all_ids.last().copied().or((rows > 0).then(|| rows as i64 - 1));
    Ok(Survey {
        rows,
        lists: list_count(settings, rows),
        encoding,
        highest_id,
        text_ids,
        sample: sample.values,
    })
}

/// Sorts `ids`, and refuses one that is repeated.
pub fn check_distinct(ids: &mut [i64]) -> Result<()> {
    ids.sort_unstable();
    ids.windows(2)
        .find(|pair| pair[0] == pair[1])
        .map_or(Ok(()), |pair| Err(Error::DuplicateId { id: pair[0] }))
}

fn list_count(settings: &Settings, rows: usize) -> usize {
    settings.nlist.unwrap_or_else(|| default_list_count(rows)).min(rows)
}

/// A uniform sample whose size follows the number of rows, which is known only at the end. Each row draws a
/// ticket, and the winning tickets become fewer as the rows become more.
struct Sample<'a> {
    settings: &'a Settings,
    values: Vec<f32>,
    tickets: Vec<u64>,
    /// The highest ticket that wins.
    winning: u64,
    seen: usize,
}

impl Sample<'_> {
    fn offer(&mut self, row: &[f32]) -> Result<()> {
        self.seen += 1;
        let ticket = mix(mix(self.settings.seed) ^ self.seen as u64);
        if ticket > self.winning {
            return Ok(());
        }
        if self.values.len() == self.values.capacity() {
            // Doubling would set aside too much of a small heap.
            let more = (self.tickets.len() / 8 + 64) * row.len();
            let bytes = (size_of::<f32>() * (self.values.len() + more)) as u128;
            self.values.try_reserve_exact(more).map_err(|_| Error::OutOfMemory { bytes })?;
        }
        self.values.extend_from_slice(row);
        reserve(&mut self.tickets, 1)?;
        self.tickets.push(ticket);
        if self.tickets.len() > self.wanted() + self.wanted() / 4 {
            self.thin();
        }
        Ok(())
    }

    fn wanted(&self) -> usize {
        let for_lists = ROWS_PER_LIST * list_count(self.settings, self.seen);
        for_lists.max(MIN_SAMPLED_ROWS).min(SAMPLE_BYTES / (4 * self.settings.dim)).max(for_lists / 4)
    }

    fn thin(&mut self) {
        let (wanted, dim) = (self.wanted(), self.settings.dim);
        if self.tickets.len() <= wanted {
            return;
        }
        self.winning = *self.tickets.clone().select_nth_unstable(wanted - 1).1;
        let mut kept = 0;
        for at in 0..self.tickets.len() {
            if self.tickets[at] <= self.winning {
                self.tickets[kept] = self.tickets[at];
                self.values.copy_within(at * dim..(at + 1) * dim, kept * dim);
                kept += 1;
            }
        }
        self.tickets.truncate(kept);
        self.values.truncate(kept * dim);
    }
}

/// SplitMix64's finaliser.
fn mix(value: u64) -> u64 {
    let value = value.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

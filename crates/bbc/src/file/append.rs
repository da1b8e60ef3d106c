//! Writing only what has changed: a segment of the new rows, the tables that differ, and a header.

use std::io::{BufWriter, Write};
use std::ops::Range;

use bbc_simd::internal::BLOCK_ROWS;
use bbc_storage::internal::{Column, Disk, FileState, PAGE, Run, Section, Slot, SlotSet, Update, names};

use super::write::{
    header, id_sizes, packed_size, tables, text_bytes, text_bytes_in, write_columns, write_ids, write_table,
};
use crate::api::{Progress, Result};
use crate::data::{Contents, Data, SavedRows, SavedSlots};

/// The file is written anew if it would come to have more dead bytes than one for so many live ones.
pub(crate) const LIVE_BYTES_PER_DEAD: u64 = 2;
/// Also if it would have more segments than this, or more runs in the later ones than one for so many rows. A scan takes
/// about as long for a run as for that many rows.
const MAX_SEGMENTS: usize = 64;
const ROWS_PER_RUN: usize = 24;
/// A new segment takes in those before it that are no larger, as long as it holds at most one row in so many. That keeps
/// segments few and updates small.
const ROWS_PER_MERGED_ROW: usize = 24;

/// Brings a file with this state and layout up to date, unless it is time to write it anew.
pub(crate) fn append_to(
    data: &Data,
    (state, SavedRows { first_rows, segments }): (&FileState, &SavedRows),
    disk: &mut impl Disk,
    progress: &Progress,
) -> Result<Option<Contents<SavedRows>>> {
    let (mut new, mut small) = (unsaved(data, segments), Vec::new());
    let (kept, merged) = segments.split_at(kept_segments(data, segments, new.len()));
    take_in(data, merged.iter().flat_map(|segment| &segment.slots).cloned(), &mut new);
    let (mut segments, mut sections) = (kept.to_vec(), sections_of(&state.header.sections, kept.len()));
    if !new.is_empty() {
        segments.push(saved_slots(data, &new));
        let runs =
            (0..).zip(new.counts()).filter(|&(_, &rows)| rows > 0).map(|(list, &rows)| Run { list, rows });
        small.push((names::RUNS, bytemuck::cast_slice(&runs.collect::<Vec<_>>()).to_vec().into()));
    }
    let all = names::TABLES.into_iter().zip(tables(data, first_rows));
    let mut unchanged = Vec::new();
    for (name, table) in all.chain([(names::REMOVED, removed(data, &segments).into())]) {
        let is_as_read = data.lists.are_as_read()
            && [names::CENTROIDS, names::ROTATED_CENTROIDS, names::SKETCHES].contains(&name);
        let is_same = |old: &&Section| {
            is_as_read || old.bytes == table.len() as u64 && old.checksum == crc32fast::hash(&table)
        };
        match state.header.section(name).ok().filter(is_same) {
            Some(old) => unchanged.push(old.clone()),
            None if table.is_empty() && state.header.section(name).is_err() => {}
            None => small.push((name, table)),
        }
    }

    let columns_end =
        data.rows.widths().ranges(new.len(), state.end() as usize + PAGE)[Column::Ids as usize].end;
    let new_text = text_bytes(data, &new);
    let sizes = id_sizes(data, new.len(), new_text).chain(small.iter().map(|(_, table)| table.len()));
    let size = sizes.fold(columns_end + PAGE, |all, size| all + size + PAGE) as u64;
    let runs: usize = segments[1..].iter().map(|segment| segment.runs).sum();
    let is_too_large =
        |text_bytes| size > packed_size(data, text_bytes) * (LIVE_BYTES_PER_DEAD + 1) / LIVE_BYTES_PER_DEAD;
    let live_text = || {
        let stored = sections
            .iter()
            .filter(|section| section.name == names::TEXTS[1])
            .map(|section| section.bytes as usize);
        let gone = segments
            .iter()
            .flat_map(|segment| &segment.slots)
            .flat_map(|run| data.live.among(run.clone(), false));
        (stored.sum::<usize>() + new_text).saturating_sub(text_bytes_in(data, gone))
    };
    // The texts are measured only if they decide.
    if (is_too_large(0) && is_too_large(live_text()))
        || segments.len() > MAX_SEGMENTS
        || runs > data.len() / ROWS_PER_RUN
    {
        return Ok(None);
    }

    let mut update = Update::begin(disk, state)?;
    let (start, mut written) = (update.start(), Vec::new());
    let mut out = BufWriter::with_capacity(1 << 20, update.disk());
    if !new.is_empty() {
        written = write_columns(data, (&new, start), &mut out, progress)?;
        write_ids(data, (&new, &mut written), state.header.section(names::ID_LOOKUP).is_ok(), &mut out)?;
    }
    small.iter().try_for_each(|(name, table)| write_table(name, table, (start, &mut written), &mut out))?;
    out.flush()?;
    drop(out);
    sections.extend(written.into_iter().chain(unchanged));
    progress.begin("syncing", 0);
    let state = update.commit(header(data, sections), || progress.last_check())?;
    Ok(Some(Contents { state, layout: Some(SavedRows { first_rows: first_rows.clone(), segments }) }))
}

/// How many of the first segments stay as they are, beside so many new `rows`.
fn kept_segments(data: &Data, segments: &[SavedSlots], mut rows: usize) -> usize {
    let mut kept = segments.len();
    while kept > 1
        && let before = segments[kept - 1].rows()
        && before.checked_ilog2() <= rows.checked_ilog2()
        && rows + before <= data.len() / ROWS_PER_MERGED_ROW
    {
        (kept, rows) = (kept - 1, rows + before);
    }
    kept
}

/// The sections of the first so many segments.
fn sections_of(sections: &[Section], segments: usize) -> Vec<Section> {
    let first =
        |name, count| sections.iter().filter(move |section| section.name == name).take(count).cloned();
    let columns = Column::ALL
        .map(names::of_column)
        .into_iter()
        .chain(names::TEXTS)
        .chain([names::ID_LOOKUP, names::TEXT_LOOKUP]);
    columns.flat_map(|name| first(name, segments)).chain(first(names::RUNS, segments - 1)).collect()
}

/// The rows that are in none of these segments.
fn unsaved(data: &Data, segments: &[SavedSlots]) -> SlotSet {
    let mut saved = Vec::from_iter(segments.iter().flat_map(|segment| &segment.slots).cloned());
    saved.sort_unstable_by_key(|run| run.start);
    let (mut rows, end) = (
        SlotSet::counted(vec![0; data.live.masks().len()], vec![0; data.lists.len()]),
        data.live.slots() as u32,
    );
    let gaps = [0]
        .into_iter()
        .chain(saved.iter().map(|run| run.end))
        .zip(saved.iter().map(|run| run.start).chain([end]));
    take_in(data, gaps.map(|(start, end)| start.min(end)..end), &mut rows);
    rows
}

/// Adds the rows in these `runs` of slots to a set that has none of them.
fn take_in(data: &Data, runs: impl Iterator<Item = Range<u32>>, rows: &mut SlotSet) {
    for slot in runs.flat_map(|run| data.live.among(run, true)) {
        rows.toggle(slot, data.lists.list_of(slot).index());
    }
}

/// The slots of `rows` in the order in which they are written.
pub(super) fn saved_slots(data: &Data, rows: &SlotSet) -> SavedSlots {
    let mut saved =
        SavedSlots { slots: Vec::new(), runs: rows.counts().iter().filter(|&&rows| rows > 0).count() };
    for Slot(slot) in data.slots_by_list(rows).flatten() {
        match saved.slots.last_mut() {
            Some(last) if last.end == slot => last.end += 1,
            _ => saved.slots.push(slot..slot + 1),
        }
    }
    saved
}

/// A bit for each slot of the file, set if its row is gone. It ends with the last such bit, so adding rows leaves it as it is.
fn removed(data: &Data, segments: &[SavedSlots]) -> Vec<u8> {
    if segments.iter().map(SavedSlots::rows).sum::<usize>() == data.len() {
        return Vec::new();
    }
    let (mut masks, mut first) = (Vec::<u16>::new(), 0);
    for segment in segments {
        let mut start = first;
        for run in &segment.slots {
            for at in data.live.among(run.clone(), false).map(|slot| start + (slot.0 - run.start) as usize) {
                masks.resize(at / BLOCK_ROWS + 1, 0);
                masks[at / BLOCK_ROWS] |= 1 << (at % BLOCK_ROWS);
            }
            start += run.len();
        }
        first += segment.rows().next_multiple_of(BLOCK_ROWS);
    }
    bytemuck::cast_slice(&masks).to_vec()
}

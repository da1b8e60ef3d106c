//! Writing only what has changed: a segment of the new rows, the tables that differ, and a header.

use std::io::{BufWriter, Write};

use bbc_simd::internal::BLOCK_ROWS;
use bbc_storage::internal::{Column, Disk, PAGE, Run, Section, Slot, SlotSet, Update, names};

use super::write::{file_size, header, tables, text_sizes, write_columns, write_table, write_texts};
use crate::api::{Progress, Result};
use crate::data::{Contents, Data, SavedSlots};

/// The file is written anew if it would come to have more dead bytes than one for so many live ones.
const LIVE_BYTES_PER_DEAD: u64 = 2;
/// Also if it would have more segments than this, or more runs in the later ones than one for so many rows. A scan takes
/// about as long for a run as for that many rows.
const MAX_SEGMENTS: usize = 64;
const ROWS_PER_RUN: usize = 24;
/// A new segment takes in those before it that are no larger, as long as it holds at most one row in so many. That keeps
/// segments few and updates small.
const ROWS_PER_MERGED_ROW: usize = 24;

/// Brings a file with these `contents` up to date, unless it is time to write it anew.
pub(crate) fn append_to(
    data: &Data,
    contents: &Contents,
    disk: &mut impl Disk,
    progress: &Progress,
) -> Result<Option<Contents>> {
    let Contents { state, first_rows, segments } = contents;
    let mut segments = segments[..kept_segments(data, segments)].to_vec();
    let mut sections = sections_of(&state.header.sections, segments.len());
    let (new, mut small) = (unsaved(data, &segments), Vec::new());
    if !new.is_empty() {
        segments.push(saved_slots(data, &new));
        let runs =
            (0..).zip(new.counts()).filter(|&(_, &rows)| rows > 0).map(|(list, &rows)| Run { list, rows });
        small.push((names::RUNS, bytemuck::cast_slice(&runs.collect::<Vec<_>>()).to_vec().into()));
    }
    let all = names::TABLES.into_iter().zip(tables(data, first_rows));
    let mut unchanged = Vec::new();
    for (name, table) in all.chain([(names::REMOVED, removed(data, &segments).into())]) {
        let is_same =
            |old: &&Section| old.bytes == table.len() as u64 && old.checksum == crc32fast::hash(&table);
        match state.header.section(name).ok().filter(is_same) {
            Some(old) => unchanged.push(old.clone()),
            None if table.is_empty() && state.header.section(name).is_err() => {}
            None => small.push((name, table)),
        }
    }

    let columns_end =
        data.rows.widths().ranges(new.len(), state.end() as usize + PAGE)[Column::Ids as usize].end;
    let sizes =
        text_sizes(data, &new).into_iter().flatten().chain(small.iter().map(|(_, table)| table.len()));
    let size = sizes.fold(columns_end + PAGE, |all, size| all + size + PAGE) as u64;
    let runs: usize = segments[1..].iter().map(|segment| segment.runs).sum();
    let packed = file_size(data);
    if size > packed + packed / LIVE_BYTES_PER_DEAD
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
        write_texts(data, (&new, &mut written), &mut out)?;
    }
    small.iter().try_for_each(|(name, table)| write_table(name, table, (start, &mut written), &mut out))?;
    out.flush()?;
    drop(out);
    sections.extend(written.into_iter().chain(unchanged));
    progress.begin("syncing", 0);
    let state = update.commit(header(data, sections), || progress.last_check())?;
    Ok(Some(Contents { state, first_rows: first_rows.clone(), segments }))
}

/// How many of the first segments stay as they are.
fn kept_segments(data: &Data, segments: &[SavedSlots]) -> usize {
    let (mut kept, mut rows) = (segments.len(), unsaved(data, segments).len());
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
    let columns = Column::ALL.map(names::of_column).into_iter().chain(names::TEXTS);
    columns.flat_map(|name| first(name, segments)).chain(first(names::RUNS, segments - 1)).collect()
}

/// The rows that are in none of these segments.
fn unsaved(data: &Data, segments: &[SavedSlots]) -> SlotSet {
    let mut masks = data.live.masks().to_vec();
    for slot in segments.iter().flat_map(|segment| &segment.slots).flat_map(Clone::clone) {
        masks[slot as usize / BLOCK_ROWS] &= !(1 << (slot as usize % BLOCK_ROWS));
    }
    data.lists.slot_set(masks)
}

/// The slots of `rows` in the order in which they are written.
pub(super) fn saved_slots(data: &Data, rows: &SlotSet) -> SavedSlots {
    let mut saved =
        SavedSlots { slots: Vec::new(), runs: rows.counts().iter().filter(|&&rows| rows > 0).count() };
    for Slot(slot) in data.lists.ids().flat_map(|list| data.slots_in(rows, list)) {
        match saved.slots.last_mut() {
            Some(last) if last.end == slot => last.end += 1,
            _ => saved.slots.push(slot..slot + 1),
        }
    }
    saved
}

/// A bit for each slot of the file, set if its row is gone. It ends with the last such bit, so adding rows leaves it as it is.
fn removed(data: &Data, segments: &[SavedSlots]) -> Vec<u8> {
    let (mut masks, mut first) = (Vec::<u16>::new(), 0);
    for segment in segments {
        for (at, slot) in (first..).zip(segment.slots.iter().flat_map(Clone::clone)) {
            if !data.live.contains(Slot(slot)) {
                masks.resize(at / BLOCK_ROWS + 1, 0);
                masks[at / BLOCK_ROWS] |= 1 << (at % BLOCK_ROWS);
            }
        }
        first += segment.rows().next_multiple_of(BLOCK_ROWS);
    }
    bytemuck::cast_slice(&masks).to_vec()
}

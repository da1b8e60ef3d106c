//! The sections of a file. Rows are written list after list, without the removed ones.

use std::borrow::Cow;
use std::io::{BufWriter, Cursor, Seek, Write};

use bbc_ivf::internal::ListId;
use bbc_quant::internal::Moments;
use bbc_simd::internal::{BLOCK_ROWS, BlockLayout};
use bbc_storage::internal::{
    Access, Column, Encoding, FileState, Header, ListRecord, Lookup, PAGE, Section, SectionWriter, Slot,
    SlotSet, TextEntry, hash_of_id, hash_of_text, names, zeroed,
};

use crate::api::{Progress, Result};
use crate::data::{Data, History, Settings, TextIds};

pub(crate) fn to_bytes(data: &Data) -> Result<Vec<u8>> {
    let mut bytes = zeroed(file_size(data) as usize, 1)?;
    let mut out = Cursor::new(&mut bytes[..]);
    let columns = write_columns(data, (&data.live, PAGE), &mut out, &Progress::new())?;
    write_tables_and_header(data, columns, &mut out)?;
    Ok(bytes)
}

pub(crate) fn file_size(data: &Data) -> u64 {
    packed_size(data, text_bytes(data, &data.live))
}

/// The size of a packed file whose text ids have so many bytes.
pub(super) fn packed_size(data: &Data, text_bytes: usize) -> u64 {
    let columns_end = data.rows.widths().ranges(data.len(), PAGE)[Column::Ids as usize].end;
    let sizes = id_sizes(data, data.len(), text_bytes).chain(tables(data, &[]).map(|table| table.len()));
    sizes.fold(columns_end, |end, size| end.next_multiple_of(PAGE) + size) as u64
}

/// The bytes of the text ids of `rows`.
pub(super) fn text_bytes(data: &Data, rows: &SlotSet) -> usize {
    text_bytes_in(data, data.slots_by_list(rows).flatten())
}

pub(super) fn text_bytes_in(data: &Data, slots: impl Iterator<Item = Slot>) -> usize {
    let ids = data.rows.ids();
    data.text_ids.as_ref().map_or(0, |texts| slots.map(|slot| texts.text(ids.get(slot)).len()).sum())
}

/// The sizes of the sections that follow the columns of so many rows: the lookup of their ids, and their text ids if they have any.
pub(super) fn id_sizes(data: &Data, rows: usize, text_bytes: usize) -> impl Iterator<Item = usize> {
    let lookup = rows * size_of::<u64>();
    [lookup, rows * size_of::<TextEntry>(), text_bytes, lookup].into_iter().take(if data.text_ids.is_some() {
        4
    } else {
        1
    })
}

/// Writes those sections after the last of `sections`, and adds them. A file has lookups for all its segments or for none.
pub(super) fn write_ids(
    data: &Data,
    (rows, sections): (&SlotSet, &mut Vec<Section>),
    has_lookups: bool,
    out: &mut (impl Write + Seek),
) -> Result<()> {
    if has_lookups {
        let (ids, slots) = (data.rows.ids(), data.slots_by_list(rows).flatten());
        let lookup = Lookup::new(rows.len(), slots.map(|slot| hash_of_id(ids.get(slot))))?;
        write_table(names::ID_LOOKUP, bytemuck::cast_slice(lookup.entries()), (PAGE, sections), out)?;
    }
    let Some(text_ids) = &data.text_ids else { return Ok(()) };
    write_text_ids((text_ids, has_lookups), data.sorted_ids(rows)?.into_iter(), (PAGE, sections), out)
}

/// Writes the texts of any rising `ids`, at `start` if there are no sections yet.
pub(crate) fn write_text_ids(
    (text_ids, has_lookup): (&TextIds, bool),
    ids: impl ExactSizeIterator<Item = i64> + Clone,
    (start, sections): (usize, &mut Vec<Section>),
    out: &mut (impl Write + Seek),
) -> Result<()> {
    let [ends_name, text_name] = names::TEXTS;
    let mut out = BufWriter::with_capacity(1 << 20, out);
    let (mut ends, mut end) = (SectionWriter::new(&mut out, ends_name, next_offset(start, sections))?, 0);
    for id in ids.clone() {
        end += text_ids.text(id).len() as u64;
        ends.write(bytemuck::bytes_of(&TextEntry { id, end }))?;
    }
    sections.push(ends.finish());
    let mut text = SectionWriter::new(&mut out, text_name, next_offset(start, sections))?;
    ids.clone().try_for_each(|id| text.write(text_ids.text(id).as_bytes()))?;
    sections.push(text.finish());
    if has_lookup {
        let lookup = Lookup::new(ids.len(), ids.map(|id| hash_of_text(text_ids.text(id))))?;
        write_table(names::TEXT_LOOKUP, bytemuck::cast_slice(lookup.entries()), (start, sections), &mut out)?;
    }
    Ok(out.flush()?)
}

/// Where a section goes: after the last of `sections`, or at `start`.
pub(crate) fn next_offset(start: usize, sections: &[Section]) -> u64 {
    sections.last().map_or(start, |section| section.range().end).next_multiple_of(PAGE) as u64
}

/// Writes the columns of `rows` into a file, from `start` on.
pub(crate) fn write_columns(
    data: &Data,
    (rows, start): (&SlotSet, usize),
    out: &mut (impl Write + Seek),
    progress: &Progress,
) -> Result<Vec<Section>> {
    let widths = data.rows.widths();
    progress.begin("saving", rows.len() * widths.0.iter().sum::<usize>());
    let mut sections = Vec::new();
    for (column, range) in Column::ALL.into_iter().zip(widths.ranges(rows.len(), start)) {
        let mut section = SectionWriter::new(out, names::of_column(column), range.start as u64)?;
        match column {
            Column::Codes => write_codes(data, rows, &mut section, progress)?,
            _ => write_rows(data, (rows, column), &mut section, progress)?,
        }
        section.write(&vec![0; range.len() - section.written()])?;
        sections.push(section.finish());
    }
    Ok(sections)
}

fn write_codes(
    data: &Data,
    set: &SlotSet,
    out: &mut SectionWriter<'_, impl Write>,
    progress: &Progress,
) -> Result<()> {
    let blocks = data.rows.column(Column::Codes, Access::Sequential);
    let (mut block, mut row, mut lane) = (vec![0; blocks.size()], vec![0; blocks.size() / BLOCK_ROWS], 0);
    for slots in data.slots_by_list(set) {
        for &slot in &slots {
            BlockLayout::get(blocks.get(slot.index() / BLOCK_ROWS), slot.index() % BLOCK_ROWS, &mut row);
            BlockLayout::put(&row, lane, &mut block);
            lane = (lane + 1) % BLOCK_ROWS;
            if lane == 0 {
                out.write(&block)?;
                block.fill(0);
            }
        }
        progress.advance(slots.len() * row.len())?;
    }
    if lane > 0 {
        out.write(&block)?;
    }
    Ok(())
}

fn write_rows(
    data: &Data,
    (set, column): (&SlotSet, Column),
    out: &mut SectionWriter<'_, impl Write>,
    progress: &Progress,
) -> Result<()> {
    let rows = data.rows.column(column, Access::Sequential);
    for slots in data.slots_by_list(set) {
        // A run stops at each block's end, where a segment may end too.
        for run in slots.chunk_by(|&a, &b| a.0 + 1 == b.0 && !b.index().is_multiple_of(BLOCK_ROWS)) {
            out.write(rows.span(run[0].index(), run.len()))?;
        }
        progress.advance(slots.len() * rows.size())?;
    }
    Ok(())
}

/// Completes a packed file, whose columns have these `sections`.
pub(super) fn write_tables_and_header(
    data: &Data,
    mut sections: Vec<Section>,
    out: &mut (impl Write + Seek),
) -> Result<FileState> {
    write_ids(data, (&data.live, &mut sections), true, out)?;
    for (name, table) in names::TABLES.into_iter().zip(tables(data, data.live.counts())) {
        write_table(name, &table, (PAGE, &mut sections), out)?;
    }
    Ok(FileState::write_new(header(data, sections), out)?)
}

/// Writes a small section after the last of `sections`, or at `start`, and adds it to them.
pub(crate) fn write_table(
    name: &str,
    table: &[u8],
    (start, sections): (usize, &mut Vec<Section>),
    out: &mut (impl Write + Seek),
) -> Result<()> {
    let mut section = SectionWriter::new(out, name, next_offset(start, sections))?;
    section.write(table)?;
    sections.push(section.finish());
    Ok(())
}

/// The contents of `TABLES`, for a file whose first segment has so many rows of each list.
pub(super) fn tables<'a>(data: &'a Data, first_rows: &[u32]) -> [Cow<'a, [u8]>; 10] {
    fn owned<T: bytemuck::Pod>(values: &[T]) -> Cow<'static, [u8]> {
        Cow::Owned(bytemuck::cast_slice(values).to_vec())
    }
    let floats = |values| Cow::Borrowed(bytemuck::cast_slice::<f32, u8>(values));
    let codec = data.space.codec.to_parts();
    let record = |id: ListId| {
        let (list, Moments { mean, deviation, radius, rest }) = (&data.lists[id], data.lists.moments(id));
        ListRecord {
            rows: first_rows.get(id.index()).copied().unwrap_or(0),
            own_table: list.per_list_lut.into(),
            centred_rows: list.centred_rows,
            changes: list.changes,
            moments: [mean, deviation, radius, rest],
        }
    };
    [
        floats(&data.space.origin),
        owned(&codec.rotation),
        owned(&codec.codebook),
        owned(&codec.fine_steps),
        floats(data.lists.centroids()),
        floats(data.lists.rotated_centroids()),
        Cow::Borrowed(data.lists.sketch_bytes()),
        floats(&data.calibration.queries),
        owned(&data.calibration.to_floats()),
        owned(&data.lists.ids().map(record).collect::<Vec<_>>()),
    ]
}

pub(super) fn header(data: &Data, sections: Vec<Section>) -> Header {
    let codec = data.space.codec.to_parts();
    Header {
        encoding: Encoding::NAMES[data.space.encoding as usize].1.to_owned(),
        has_fine_codes: data.space.has_fine_codes,
        spread: codec.spread,
        fine_share: codec.fine_share,
        ..common_header((data.space.settings, data.history), data.len(), sections)
    }
}

/// The fields that both kinds of index fill in.
pub(crate) fn common_header(
    (settings, history): (Settings, History),
    rows: usize,
    sections: Vec<Section>,
) -> Header {
    Header {
        dim: settings.dim as u32,
        rows: rows as u32,
        metric: settings.metric.to_string(),
        quantizer: settings.quantizer.to_string(),
        store: settings.store.to_string(),
        requested_lists: settings.nlist.map(|lists| lists as u64),
        seed: settings.seed,
        highest_id: history.highest_id,
        clustered_rows: history.clustered_rows,
        changes_since_clustering: history.changes_since_clustering,
        changes_since_calibration: history.changes_since_calibration,
        sections,
        ..Header::default()
    }
}

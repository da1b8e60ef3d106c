//! The sections of a file. Rows are written list after list, without the removed ones.

use std::borrow::Cow;
use std::io::{BufWriter, Cursor, Seek, Write};

use bbc_ivf::internal::ListId;
use bbc_quant::internal::Moments;
use bbc_simd::internal::{BLOCK_ROWS, BlockLayout};
use bbc_storage::internal::{
    Access, Column, Encoding, FileState, Header, ListRecord, PAGE, Section, SectionWriter, SlotSet,
    TextEntry, names, zeroed,
};

use crate::api::{Progress, Result};
use crate::data::Data;

pub(crate) fn to_bytes(data: &Data) -> Result<Vec<u8>> {
    let mut bytes = zeroed(file_size(data) as usize, 1)?;
    let mut out = Cursor::new(&mut bytes[..]);
    let columns = write_columns(data, (&data.live, PAGE), &mut out, &Progress::new())?;
    write_tables_and_header(data, columns, &mut out)?;
    Ok(bytes)
}

pub(crate) fn file_size(data: &Data) -> u64 {
    let columns_end = data.rows.widths().ranges(data.len(), PAGE)[Column::Ids as usize].end;
    let sizes =
        text_sizes(data, &data.live).into_iter().flatten().chain(tables(data, &[]).map(|table| table.len()));
    sizes.fold(columns_end, |end, size| end.next_multiple_of(PAGE) + size) as u64
}

/// The sizes of the two sections that hold the text ids of `rows`, if there are any.
pub(super) fn text_sizes(data: &Data, rows: &SlotSet) -> Option<[usize; 2]> {
    let (text_ids, ids) = (data.text_ids.as_ref()?, data.rows.ids());
    let slots = data.lists.ids().flat_map(|list| data.slots_in(rows, list));
    Some([rows.len() * size_of::<TextEntry>(), slots.map(|slot| text_ids.text(ids.get(slot)).len()).sum()])
}

/// Writes those sections after the last of `sections`, and adds them.
pub(super) fn write_texts(
    data: &Data,
    (rows, sections): (&SlotSet, &mut Vec<Section>),
    out: &mut (impl Write + Seek),
) -> Result<()> {
    let Some(text_ids) = &data.text_ids else { return Ok(()) };
    let (ids, [ends_name, text_name]) = (data.sorted_ids(rows)?, names::TEXTS);
    let mut out = BufWriter::with_capacity(1 << 20, out);
    let (mut ends, mut end) = (SectionWriter::new(&mut out, ends_name, next_offset(PAGE, sections))?, 0);
    for &id in &ids {
        end += text_ids.text(id).len() as u64;
        ends.write(bytemuck::bytes_of(&TextEntry { id, end }))?;
    }
    sections.push(ends.finish());
    let mut text = SectionWriter::new(&mut out, text_name, next_offset(PAGE, sections))?;
    ids.iter().try_for_each(|&id| text.write(text_ids.text(id).as_bytes()))?;
    sections.push(text.finish());
    Ok(out.flush()?)
}

/// Where a section goes: after the last of `sections`, or at `start`.
fn next_offset(start: usize, sections: &[Section]) -> u64 {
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
    for slots in data.lists.ids().map(|list| data.slots_in(set, list)) {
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
    for slots in data.lists.ids().map(|list| data.slots_in(set, list)) {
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
    write_texts(data, (&data.live, &mut sections), out)?;
    for (name, table) in names::TABLES.into_iter().zip(tables(data, data.live.counts())) {
        write_table(name, &table, (PAGE, &mut sections), out)?;
    }
    let (state, first_page) = FileState::of_new_file(header(data, sections));
    out.rewind()?;
    out.write_all(&first_page)?;
    out.flush()?;
    Ok(state)
}

/// Writes a small section after the last of `sections`, or at `start`, and adds it to them.
pub(super) fn write_table(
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
    let (settings, codec, history) = (data.space.settings, data.space.codec.to_parts(), data.history);
    Header {
        dim: settings.dim as u32,
        rows: data.len() as u32,
        metric: settings.metric.to_string(),
        quantizer: settings.quantizer.to_string(),
        store: settings.store.to_string(),
        encoding: Encoding::NAMES[data.space.encoding as usize].1.to_owned(),
        has_fine_codes: data.space.has_fine_codes,
        spread: codec.spread,
        fine_share: codec.fine_share,
        requested_lists: settings.nlist.map(|lists| lists as u64),
        seed: settings.seed,
        highest_id: history.highest_id,
        clustered_rows: history.clustered_rows,
        changes_since_clustering: history.changes_since_clustering,
        changes_since_calibration: history.changes_since_calibration,
        sections,
    }
}

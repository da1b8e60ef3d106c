//! Writing an index: its lists packed one after another, without removed rows.

use std::borrow::Cow;
use std::io::{self, Cursor, Seek, Write};
use std::path::{Path, PathBuf};

use bbc_quant::internal::Moments;
use bbc_simd::internal::{BLOCK_ROWS, BlockLayout};
use bbc_storage::internal::{
    Access, Column, Encoding, Header, HugeWrites, ListRecord, PAGE, Replacement, Section, SectionWriter,
    names, zeroed,
};

use crate::api::{Error, Progress, Result, WorkOptions};
use crate::data::Data;

pub(crate) fn save(data: &Data, path: &Path, options: &WorkOptions) -> Result<()> {
    let write = || {
        let replacement = Replacement::new(path)?;
        write_to(data, &mut HugeWrites::new(replacement.file()), &options.progress)?;
        commit(replacement, &options.progress).map(drop)
    };
    write().map_err(|error: Error| error.in_file(path))
}

pub(crate) fn to_bytes(data: &Data) -> Result<Vec<u8>> {
    let mut bytes = zeroed(file_size(data) as usize, 1)?;
    write_to(data, &mut Cursor::new(&mut bytes[..]), &Progress::new())?;
    Ok(bytes)
}

pub(crate) fn file_size(data: &Data) -> u64 {
    let columns_end = data.rows.widths().ranges(data.len(), PAGE)[Column::Ids as usize].end;
    tables(data).iter().fold(columns_end, |end, table| end.next_multiple_of(PAGE) + table.len()) as u64
}

fn write_to(data: &Data, out: &mut (impl Write + Seek), progress: &Progress) -> Result<()> {
    let columns = write_columns(data, out, progress)?;
    write_tables_and_header(data, columns, out)
}

/// Completes the file that a build has written this index's columns into, and returns its folder.
pub(crate) fn finish_file(data: &Data, replacement: Replacement, progress: &Progress) -> Result<PathBuf> {
    let columns = write_columns(data, &mut io::empty(), progress)?;
    write_tables_and_header(data, columns, &mut replacement.file())?;
    commit(replacement, progress)
}

fn commit(replacement: Replacement, progress: &Progress) -> Result<PathBuf> {
    progress.begin("syncing", 0);
    replacement.commit(|| progress.check())
}

/// Writes the columns at their places in a file.
pub(crate) fn write_columns(
    data: &Data,
    out: &mut (impl Write + Seek),
    progress: &Progress,
) -> Result<Columns> {
    let widths = data.rows.widths();
    progress.begin("saving", data.len() * widths.0.iter().sum::<usize>());
    let mut sections = Vec::new();
    for (column, range) in Column::ALL.into_iter().zip(widths.ranges(data.len(), PAGE)) {
        let mut section = SectionWriter::new(out, names::of_column(column), range.start as u64)?;
        match column {
            Column::Codes => write_codes(data, &mut section, progress)?,
            _ => write_rows(data, column, &mut section, progress)?,
        }
        section.write(&vec![0; range.len() - section.written()])?;
        sections.push(section.finish());
    }
    Ok(Columns(sections))
}

fn write_codes(data: &Data, out: &mut SectionWriter<'_, impl Write>, progress: &Progress) -> Result<()> {
    let blocks = data.rows.column(Column::Codes, Access::Sequential);
    let (mut block, mut row, mut lane) = (vec![0; blocks.size()], vec![0; blocks.size() / BLOCK_ROWS], 0);
    for slots in data.lists.ids().map(|list| data.slots_of(list)) {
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
    column: Column,
    out: &mut SectionWriter<'_, impl Write>,
    progress: &Progress,
) -> Result<()> {
    let rows = data.rows.column(column, Access::Sequential);
    for slots in data.lists.ids().map(|list| data.slots_of(list)) {
        // A run stops at each block's end, where the image may end too.
        for run in slots.chunk_by(|&a, &b| a.0 + 1 == b.0 && !b.index().is_multiple_of(BLOCK_ROWS)) {
            out.write(rows.span(run[0].index(), run.len()))?;
        }
        progress.advance(slots.len() * rows.size())?;
    }
    Ok(())
}

fn write_tables_and_header(
    data: &Data,
    Columns(mut sections): Columns,
    out: &mut (impl Write + Seek),
) -> Result<()> {
    for (name, table) in names::TABLES.into_iter().zip(tables(data)) {
        let end = sections.last().map_or(PAGE, |section| section.range().end);
        let mut section = SectionWriter::new(out, name, end.next_multiple_of(PAGE) as u64)?;
        section.write(&table)?;
        sections.push(section.finish());
    }
    out.rewind()?;
    out.write_all(&header(data, sections).to_page())?;
    Ok(out.flush()?)
}

/// The contents of `TABLES`.
fn tables(data: &Data) -> [Cow<'_, [u8]>; 11] {
    fn owned<T: bytemuck::Pod>(values: &[T]) -> Cow<'static, [u8]> {
        Cow::Owned(bytemuck::cast_slice(values).to_vec())
    }
    let floats = |values| Cow::Borrowed(bytemuck::cast_slice::<f32, u8>(values));
    let codec = data.space.codec.to_parts();
    let record = |id| {
        let (list, Moments { mean, deviation, radius, rest }) = (&data.lists[id], data.lists.moments(id));
        ListRecord {
            rows: data.rows_in(id),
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
        floats(&[]),
        floats(&data.calibration.queries),
        owned(&data.calibration.to_floats()),
        owned(&data.lists.ids().map(record).collect::<Vec<_>>()),
    ]
}

fn header(data: &Data, sections: Vec<Section>) -> Header {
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

/// The sections of the columns that have been written.
pub(crate) struct Columns(Vec<Section>);

//! Writing an index: its lists packed one after another, without removed rows.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, Cursor, Seek, SeekFrom, Write};
use std::path::Path;

use bbc_simd::internal::{BLOCK_ROWS, BlockLayout};

use super::Replacement;
use super::header::{Header, ListRecord, Section, TABLES, column_name};
use super::huge_writes::HugeWrites;
use crate::encoding::Encoding;
use crate::memory::{Access, zeroed};
use crate::rows::{Column, PAGE};
use crate::{Error, Index, Progress, Result, WorkOptions};

impl Index {
    /// Saves the index. The file is replaced in one step, so an older one stays whole if this fails, and
    /// whoever has that one open can go on using it.
    ///
    /// # Errors
    /// If the file cannot be written.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        self.save_with(path, &WorkOptions::new())
    }

    /// [`save`](Self::save), which can be watched and cancelled.
    ///
    /// # Errors
    /// If the file cannot be written.
    pub fn save_with(&self, path: impl AsRef<Path>, options: &WorkOptions) -> Result<()> {
        let write = || {
            let replacement = Replacement::new(path.as_ref())?;
            self.write_to(&mut HugeWrites::new(replacement.file()), &options.progress)?;
            replacement.commit(&options.progress).map(drop)
        };
        write().map_err(|error: Error| error.in_file(path.as_ref()))
    }

    /// The bytes that [`save`](Self::save) would write.
    ///
    /// # Errors
    /// If they do not fit in memory.
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let mut bytes = zeroed(self.file_size() as usize, 1)?;
        self.write_to(&mut Cursor::new(&mut bytes[..]), &Progress::new())?;
        Ok(bytes)
    }

    /// The size of the file that [`save`](Self::save) would write.
    pub fn file_size(&self) -> u64 {
        let columns_end = self.rows.widths().ranges(self.len(), PAGE)[Column::Ids as usize].end;
        self.tables().iter().fold(columns_end, |end, table| end.next_multiple_of(PAGE) + table.len()) as u64
    }

    fn write_to(&self, out: &mut (impl Write + Seek), progress: &Progress) -> Result<()> {
        let columns = self.write_columns(out, progress)?;
        self.write_tables_and_header(columns, out)
    }

    /// Completes the file that a build has written this index's columns into.
    pub(crate) fn finish_file(&self, mut file: &File, progress: &Progress) -> Result<()> {
        let columns = self.write_columns(&mut io::empty(), progress)?;
        self.write_tables_and_header(columns, &mut file)
    }

    /// Writes the columns at their places in a file.
    pub(crate) fn write_columns(
        &self,
        out: &mut (impl Write + Seek),
        progress: &Progress,
    ) -> Result<Columns> {
        let widths = self.rows.widths();
        progress.begin("saving", self.len() * widths.0.iter().sum::<usize>());
        let mut sections = Vec::new();
        for (column, range) in Column::ALL.into_iter().zip(widths.ranges(self.len(), PAGE)) {
            let mut section = SectionWriter::new(out, column_name(column), range.start as u64)?;
            match column {
                Column::Codes => self.write_codes(&mut section, progress)?,
                _ => self.write_cells(column, &mut section, progress)?,
            }
            section.write(&vec![0; range.len() - section.section.bytes as usize])?;
            sections.push(section.finish());
        }
        Ok(Columns(sections))
    }

    fn write_codes(&self, out: &mut SectionWriter<'_, impl Write>, progress: &Progress) -> Result<()> {
        let blocks = self.rows.column(Column::Codes, Access::Sequential);
        let (mut block, mut row, mut lane) = (vec![0; blocks.size()], vec![0; blocks.size() / BLOCK_ROWS], 0);
        for slots in (0..self.nlist()).map(|list| self.slots_of(list)) {
            for &slot in &slots {
                BlockLayout::get(
                    blocks.get(slot as usize / BLOCK_ROWS),
                    slot as usize % BLOCK_ROWS,
                    &mut row,
                );
                BlockLayout::put(&row, lane, &mut block);
                lane = (lane + 1) % BLOCK_ROWS;
                if lane == 0 {
                    out.write(&block)?;
                    block.fill(0);
                }
            }
            progress.advance(slots.len() * row.len())?;
        }
        if lane > 0 { out.write(&block) } else { Ok(()) }
    }

    fn write_cells(
        &self,
        column: Column,
        out: &mut SectionWriter<'_, impl Write>,
        progress: &Progress,
    ) -> Result<()> {
        let cells = self.rows.column(column, Access::Sequential);
        for slots in (0..self.nlist()).map(|list| self.slots_of(list)) {
            // A run stops at each block's end, where the image may end too.
            for run in slots.chunk_by(|&a, &b| a + 1 == b && !(b as usize).is_multiple_of(BLOCK_ROWS)) {
                out.write(cells.span(run[0] as usize, run.len()))?;
            }
            progress.advance(slots.len() * cells.size())?;
        }
        Ok(())
    }

    fn write_tables_and_header(
        &self,
        Columns(mut sections): Columns,
        out: &mut (impl Write + Seek),
    ) -> Result<()> {
        for (name, table) in TABLES.into_iter().zip(self.tables()) {
            let end = sections.last().map_or(PAGE, |section| section.range().end);
            let mut section = SectionWriter::new(out, name, end.next_multiple_of(PAGE) as u64)?;
            section.write(&table)?;
            sections.push(section.finish());
        }
        out.rewind()?;
        out.write_all(&self.header(sections).to_page())?;
        Ok(out.flush()?)
    }

    /// The contents of `TABLES`.
    fn tables(&self) -> [Cow<'_, [u8]>; 10] {
        fn owned<T: bytemuck::Pod>(values: &[T]) -> Cow<'static, [u8]> {
            Cow::Owned(bytemuck::cast_slice(values).to_vec())
        }
        let floats = |values| Cow::Borrowed(bytemuck::cast_slice::<f32, u8>(values));
        let (codec, profiles) = (self.space.codec.to_parts(), self.lists.profiles());
        let record = |(number, list): (usize, &crate::lists::List)| ListRecord {
            rows: self.live.counts()[number],
            own_table: list.own_table.into(),
            centred_rows: list.centred_rows,
            changes: list.changes,
            spread: [&profiles.mean, &profiles.deviation, &profiles.radius, &profiles.rest]
                .map(|values| values[number]),
        };
        [
            floats(&self.space.origin),
            owned(&codec.rotation),
            owned(&codec.codebook),
            owned(&codec.fine_steps),
            floats(self.lists.centroids()),
            floats(self.lists.rotated_centroids()),
            Cow::Borrowed(self.lists.sketch_bytes()),
            owned(&self.calibration.to_floats()),
            floats(&self.calibration.queries),
            owned(&self.lists.iter().enumerate().map(record).collect::<Vec<_>>()),
        ]
    }

    fn header(&self, sections: Vec<Section>) -> Header {
        let (settings, codec, history) = (self.space.settings, self.space.codec.to_parts(), self.history);
        Header {
            dim: settings.dim as u32,
            rows: self.len() as u32,
            metric: settings.metric.to_string(),
            quantizer: settings.quantizer.to_string(),
            store: settings.store.to_string(),
            encoding: Encoding::NAMES[self.space.encoding as usize].1.to_owned(),
            has_fine_codes: self.space.has_fine_codes,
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
}

/// The sections of the columns that have been written.
pub(crate) struct Columns(Vec<Section>);

struct SectionWriter<'a, W> {
    out: &'a mut W,
    section: Section,
    hasher: crc32fast::Hasher,
}

impl<'a, W: Write> SectionWriter<'a, W> {
    fn new(out: &'a mut W, name: &str, offset: u64) -> Result<Self>
    where
        W: Seek,
    {
        out.seek(SeekFrom::Start(offset))?;
        let section = Section { name: name.to_owned(), required: true, offset, bytes: 0, checksum: 0 };
        Ok(Self { out, section, hasher: crc32fast::Hasher::new() })
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.hasher.update(bytes);
        self.section.bytes += bytes.len() as u64;
        Ok(self.out.write_all(bytes)?)
    }

    fn finish(self) -> Section {
        Section { checksum: self.hasher.finalize(), ..self.section }
    }
}

//! An index of documents in a file. Every block is a few sections, so an update appends just the blocks that the file lacks.

use std::fs::File;
use std::io::{self, BufWriter, Cursor, Seek, Write};
use std::path::Path;
use std::sync::{Arc, Mutex};

use bbc_quant::internal::Rotation;
use bbc_storage::internal::{
    Access, FileState, Header, HugeWrites, PAGE, Replacement, Section, SectionWriter, SlotSet, Update,
    check_room, folder_of, names,
};

use super::block::{Block, Place};
use super::coder::Coder;
use super::collection::{Collection, SavedBlocks, State};
use super::lists::{Centroids, Postings};
use super::segment::Segment;
use crate::api::{
    AddOptions, BuildOptions, DocumentSource, Error, Generation, Metric, Progress, Result, Store,
};
use crate::data::{Contents, OwnFile, TextIds};
use crate::file::{
    LIVE_BYTES_PER_DEAD, Opened, STEP, Savable, common_header, misfit, next_offset, replace, write_table,
    write_text_ids,
};

const TEXT_SECTIONS: [&str; 3] = [names::TEXTS[0], names::TEXTS[1], names::TEXT_LOOKUP];

/// Writes the sections that a file does not have yet.
struct Writer<'a, Out> {
    out: &'a mut Out,
    /// Where the first new section goes.
    start: usize,
    saved: &'a [(Generation, Vec<Section>)],
    /// Whether the first segment's bytes are in their place already.
    has_first_segment: bool,
    progress: &'a Progress,
}

impl<Out: Write + Seek> Writer<'_, Out> {
    /// Returns the header of the whole index, and the sections of each block.
    fn write(mut self, state: &State, text_ids: Option<&TextIds>) -> Result<(Header, SavedBlocks)> {
        self.progress.begin("saving", bytes_apart_from(state, self.saved));
        let (mut written, mut blocks, saved) = (Vec::new(), SavedBlocks::new(), self.saved);
        let mut enter = |stamp, write: &mut dyn FnMut(&mut Vec<Section>) -> Result<()>| -> Result<()> {
            let (known, first) = (saved.iter().find(|(saved, _)| *saved == stamp), written.len());
            if known.is_none() {
                write(&mut written)?;
            }
            blocks.push(known.cloned().unwrap_or_else(|| (stamp, written[first..].to_vec())));
            Ok(())
        };
        for part in &state.parts {
            enter(part.segment.block.stamp, &mut |written| {
                self.write_block(&part.segment.block, names::DOCUMENTS, written)?;
                let ids = part.segment.records().iter().map(|record| record.id);
                text_ids.map_or(Ok(()), |texts| {
                    write_text_ids((texts, true), ids, (self.start, written), self.out)
                })
            })?;
            enter(part.postings.block.stamp, &mut |written| {
                self.write_block(&part.postings.block, names::POSTINGS, written)
            })?;
        }
        // The coder changes only together with the centroids.
        enter(state.centroids.block.stamp, &mut |written| {
            self.write_block(&state.centroids.block, [names::CENTROID_CODES], written)?;
            let tables =
                [(names::ORIGIN, &state.coder.origin[..]), (names::ROTATION, state.coder.rotation.values())];
            tables.into_iter().try_for_each(|(name, values)| {
                write_table(name, bytemuck::cast_slice(values), (self.start, written), self.out)
            })
        })?;
        let mut sections = Vec::from_iter(blocks.iter().flat_map(|(_, sections)| sections).cloned());
        // An index that has lost all its documents keeps the kind of its ids.
        let first = written.len();
        if let Some(texts) = text_ids.filter(|_| state.parts.is_empty()) {
            write_text_ids((texts, true), std::iter::empty(), (self.start, &mut written), self.out)?;
        }
        let removed = removed(state);
        if !removed.is_empty() {
            write_table(
                names::REMOVED,
                bytemuck::cast_slice(&removed),
                (self.start, &mut written),
                self.out,
            )?;
        }
        sections.extend_from_slice(&written[first..]);
        Ok((common_header((state.coder.settings, state.history), state.live.len(), sections), blocks))
    }

    fn write_block<const N: usize>(
        &mut self,
        block: &Block<N>,
        names: [&str; N],
        written: &mut Vec<Section>,
    ) -> Result<()> {
        let is_there = std::mem::take(&mut self.has_first_segment);
        for (number, name) in names.into_iter().enumerate() {
            let (bytes, offset) = (block.array(number, Access::Sequential), next_offset(self.start, written));
            written.push(match is_there {
                true => write_section(&mut io::empty(), (name, offset), bytes, self.progress)?,
                false => write_section(self.out, (name, offset), bytes, self.progress)?,
            });
        }
        Ok(())
    }
}

fn write_section(
    out: &mut (impl Write + Seek),
    (name, offset): (&str, u64),
    bytes: &[u8],
    progress: &Progress,
) -> Result<Section> {
    let mut section = SectionWriter::new(out, name, offset)?;
    for step in bytes.chunks(STEP) {
        section.write(step)?;
        progress.advance(step.len())?;
    }
    Ok(section.finish())
}

/// The size of the blocks that are not `saved`, with their padding.
fn bytes_apart_from(state: &State, saved: &[(Generation, Vec<Section>)]) -> usize {
    let size = |stamp, sizes: &[usize]| match saved.iter().any(|(saved, _)| *saved == stamp) {
        true => 0,
        false => sizes.iter().map(|size| size.next_multiple_of(PAGE)).sum(),
    };
    let parts = state.parts.iter().map(|part| (&part.segment.block, &part.postings.block));
    let parts = parts.map(|(segment, postings)| {
        size(segment.stamp, &segment.sizes()) + size(postings.stamp, &postings.sizes())
    });
    parts.sum::<usize>() + size(state.centroids.block.stamp, &state.centroids.block.sizes())
}

/// A bit for each slot, set if its document is gone. It ends with the last such bit.
fn removed(state: &State) -> Vec<u16> {
    let stored =
        state.parts.iter().flat_map(|part| SlotSet::packed(vec![part.slots.len() as u32]).masks().to_vec());
    let mut masks = Vec::from_iter(stored.zip(state.live.masks()).map(|(stored, live)| stored & !live));
    masks.truncate(masks.iter().rposition(|&mask| mask != 0).map_or(0, |last| last + 1));
    masks
}

impl Collection {
    pub(crate) fn build_file(
        source: &dyn DocumentSource,
        path: &Path,
        options: &BuildOptions,
    ) -> Result<Self> {
        let (mut built, replacement) = (Self::empty(source.dim(), options)?, Replacement::new(path)?);
        built.spill_directory = Some(folder_of(path)?);
        built.add_at(
            source,
            &AddOptions { replace: false, work: options.work.clone() },
            Place::File(replacement.file()),
        )?;
        let has_segment = !built.state.parts.is_empty();
        let contents = built.write_whole(
            (&built.state, has_segment),
            &mut replacement.file(),
            &options.work.progress,
        )?;
        built.own_file = Mutex::new(Some(replace((path, replacement), contents, &options.work, || Ok(()))?));
        Ok(built)
    }

    pub(crate) fn to_bytes(&self) -> Result<Vec<u8>> {
        let (aside, progress) = (Place::Aside(self.spill_directory.as_deref()), Progress::new());
        let state = self.state.packed(aside, aside, &progress)?;
        let mut out = Cursor::new(Vec::new());
        check_room(2 * bytes_apart_from(&state, &[]))?;
        self.write_whole((&state, false), &mut out, &progress)?;
        Ok(out.into_inner())
    }

    fn write_whole(
        &self,
        (state, has_first_segment): (&State, bool),
        out: &mut (impl Write + Seek),
        progress: &Progress,
    ) -> Result<Contents<SavedBlocks>> {
        let writer = Writer { out, start: PAGE, saved: &[], has_first_segment, progress };
        let (header, layout) = writer.write(state, self.text_ids.as_ref())?;
        Ok(Contents { state: FileState::write_new(header, out)?, layout: Some(layout) })
    }

    pub(crate) fn read(mut file: Opened) -> Result<Self> {
        if !file.holds_documents() {
            return Err(Error::format(
                "this is an index of single vectors, not a DocumentIndex; open it as an Index",
            ));
        }
        let settings = file.settings()?;
        if settings.metric == Metric::L2 || settings.store == Store::None {
            return Err(Error::damaged("its header contradicts itself"));
        }
        let rotation = Rotation::from_values(settings.dim, file.floats(names::ROTATION, None)?.to_vec());
        let origin = file.floats(names::ORIGIN, Some(settings.dim))?.to_vec();
        let coder = Coder { settings, origin, rotation: rotation.ok_or_else(|| misfit(names::ROTATION))? };

        let mut saved = SavedBlocks::new();
        let block =
            read_block(&file, [names::CENTROID_CODES], (0, &[names::ORIGIN, names::ROTATION]), &mut saved)?;
        let centroids = Centroids::new(block, &coder).ok_or_else(|| misfit(names::CENTROID_CODES))?;
        let mut state =
            State { centroids: Arc::new(centroids), history: file.history(), ..State::empty(coder)? };
        for number in 0..file.header().sections(names::DOCUMENTS[0]).count() {
            let block = read_block(&file, names::DOCUMENTS, (number, &TEXT_SECTIONS), &mut saved)?;
            let segment =
                Segment::new(block, state.coder.widths()).ok_or_else(|| misfit(names::DOCUMENTS[0]))?;
            let block = read_block(&file, names::POSTINGS, (number, &[]), &mut saved)?;
            let postings =
                Some(Postings { block }).filter(|postings| postings.spreads().len() == segment.len());
            state.push(segment, postings.ok_or_else(|| misfit(names::POSTINGS[2]))?)?;
        }
        let mut sizes = Vec::from_iter(state.parts.iter().map(|part| part.slots.len()));
        state.live = state.slot_set(file.live_masks(&sizes)?);
        if state.live.len() != file.header().rows as usize {
            return Err(misfit(names::DOCUMENTS[0]));
        }
        sizes.resize(sizes.len().max(1), 0);
        let (text_ids, spill_directory) = (file.text_ids(&sizes)?, file.spill_directory.take());
        Ok(Self { state, text_ids, spill_directory, own_file: file.into_own_file(saved) })
    }
}

/// The block in the `number`-th sections of these `names`. Those of the `companions` are saved and dropped with it.
fn read_block<const N: usize>(
    file: &Opened,
    names: [&str; N],
    (number, companions): (usize, &[&str]),
    saved: &mut SavedBlocks,
) -> Result<Block<N>> {
    let section = |name: &&str| file.header().sections(name).nth(number).cloned();
    let mut sections =
        names.iter().map(|name| section(name).ok_or_else(|| misfit(name))).collect::<Result<Vec<_>>>()?;
    let block = Block::in_image(&file.image, std::array::from_fn(|at| sections[at].range()));
    sections.extend(companions.iter().filter_map(section));
    saved.push((block.stamp, sections));
    Ok(block)
}

impl Savable for Collection {
    type Layout = SavedBlocks;

    fn own_file(&self) -> &Mutex<Option<OwnFile<SavedBlocks>>> {
        &self.own_file
    }

    fn write(&self, file: &File, is_own: bool, progress: &Progress) -> Result<Contents<SavedBlocks>> {
        // The own file gets the blocks as they are, so that later updates find them there.
        if is_own || self.state.is_packed() {
            return self.write_whole((&self.state, false), &mut HugeWrites::new(file), progress);
        }
        let state =
            self.state.packed(Place::File(file), Place::Aside(self.spill_directory.as_deref()), progress)?;
        self.write_whole((&state, !state.parts.is_empty()), &mut &*file, progress)
            .map(|written| Contents { layout: None, ..written })
    }

    fn append(
        &self,
        (state, saved): (&FileState, &SavedBlocks),
        file: &mut File,
        progress: &Progress,
    ) -> Result<Option<Contents<SavedBlocks>>> {
        let texts = TEXT_SECTIONS.iter().flat_map(|name| state.header.sections(name));
        let live =
            bytes_apart_from(&self.state, &[]) as u64 + texts.map(|section| section.bytes).sum::<u64>();
        let new = bytes_apart_from(&self.state, saved) + size_of_val(self.state.live.masks());
        if state.end() + new as u64 > live + live / LIVE_BYTES_PER_DEAD {
            return Ok(None);
        }
        let mut update = Update::begin(file, state)?;
        let start = update.start();
        let mut out = BufWriter::new(update.disk());
        let writer = Writer { out: &mut out, start, saved, has_first_segment: false, progress };
        let (header, layout) = writer.write(&self.state, self.text_ids.as_ref())?;
        out.flush()?;
        drop(out);
        progress.begin("syncing", 0);
        Ok(Some(Contents { state: update.commit(header, || progress.last_check())?, layout: Some(layout) }))
    }
}

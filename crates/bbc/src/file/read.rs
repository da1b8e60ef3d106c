//! Reading an index. Every length, offset and small section is checked; the columns are used as they are.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::{Arc, Mutex};

use bbc_ivf::internal::ListId;
use bbc_quant::internal::{Codec, CodecParts, Moments};
use bbc_simd::internal::BLOCK_ROWS;
use bbc_storage::internal::{
    Access, Column, Encoding, FileState, Handle, Header, Image, ListRecord, RowStore, Run, Section, Segment,
    SlotSet, TextEntry, Texts, allocate, folder_of, names, require_regular_file, resolve,
};

use super::save::read_state;
use crate::api::{Error, OpenOptions, Progress, Result, Store, check_dim, simd_backend};
use crate::data::{Contents, Data, History, List, Lists, OwnFile, SavedSlots, Settings, Space, TextIds};
use crate::recall::Calibration;

/// The bytes read between two looks at the progress handle.
const STEP: usize = 16 << 20;
const MAX_SLOTS: usize = u32::MAX as usize;

pub(crate) fn from_bytes(bytes: &[u8]) -> Result<Data> {
    let (state, options) = (FileState::read(bytes, bytes)?, OpenOptions::new().verify(true));
    Ok(assemble(load(bytes, state.end() as usize, &options.progress)?, state, &options)?.0)
}

pub(crate) fn open(path: &Path, options: &OpenOptions) -> Result<Data> {
    // Opening a pipe would wait for a writer.
    require_regular_file(&std::fs::metadata(path)?)?;
    let file = File::open(path)?;
    let (state, mapped) = read_state(&file)?;
    let image = if options.mmap { mapped } else { load(&file, state.end() as usize, &options.progress)? };
    let (data, contents) = assemble(image, state, options)?;
    let own_file =
        OwnFile { path: resolve(path)?, handle: Handle::from_file(file)?, contents: Some(contents) };
    let spill_directory = options.mmap.then(|| folder_of(path)).transpose()?;
    Ok(Data { spill_directory, own_file: Mutex::new(Some(own_file)), ..data })
}

fn load(mut source: impl Read, bytes: usize, progress: &Progress) -> Result<Image> {
    progress.begin("loading", bytes);
    let mut memory = allocate(bytes)?;
    for part in memory.chunks_mut(STEP) {
        source.read_exact(part)?;
        progress.advance(part.len())?;
    }
    Ok(Image::Owned(memory))
}

fn assemble(image: Image, state: FileState, options: &OpenOptions) -> Result<(Data, Contents)> {
    simd_backend()?;
    let image = Arc::new(image);
    let bytes = image.bytes(Access::Sequential);
    let file = Parsed { header: &state.header, bytes };
    if options.verify {
        options.progress.begin("verifying", bytes.len());
        file.header.sections.iter().try_for_each(|section| file.verify(section, &options.progress))?;
    }
    let space = file.space()?;
    let (mut lists, calibration) = (file.lists(&space)?, file.calibration(&space)?);
    let first_rows: Vec<_> = lists.iter().map(|list| list.slot_count() as u32).collect();
    let saved = file.add_later_runs(&mut lists)?;
    let (segments, live) = (file.segments(&space, &saved)?, file.live(&lists, &saved)?);
    let text_ids = file.text_ids(&image, &saved)?;
    let Header { highest_id, clustered_rows, changes_since_clustering, changes_since_calibration, .. } =
        state.header;
    let history = History { highest_id, clustered_rows, changes_since_clustering, changes_since_calibration };
    let rows = RowStore::new(image, space.widths(), &segments[0], &segments[1..]);
    let data = Data { text_ids, calibration, ..Data::new(space, lists, (rows, live), history) };
    Ok((data, Contents { state, first_rows, segments: saved }))
}

struct Parsed<'a> {
    header: &'a Header,
    bytes: &'a [u8],
}

fn misfit(name: &str) -> Error {
    Error::damaged(format_args!("section {name:?} does not fit the rest"))
}

fn all_finite(values: &[f32]) -> bool {
    values.iter().fold(true, |all, value| all & value.is_finite())
}

impl<'a> Parsed<'a> {
    fn verify(&self, section: &Section, progress: &Progress) -> Result<()> {
        let mut hasher = crc32fast::Hasher::new();
        for part in self.bytes[section.range()].chunks(STEP) {
            hasher.update(part);
            progress.advance(part.len())?;
        }
        match hasher.finalize() == section.checksum {
            true => Ok(()),
            false => Err(Error::damaged(format_args!("section {:?} fails its checksum", section.name))),
        }
    }

    /// A small section, verified. Sections are aligned, because images and sections start on pages.
    fn table<T: bytemuck::Pod>(&self, name: &str, len: Option<usize>) -> Result<&'a [T]> {
        self.values(self.header.section(name)?, len)
    }

    fn values<T: bytemuck::Pod>(&self, section: &Section, len: Option<usize>) -> Result<&'a [T]> {
        self.verify(section, &Progress::new())?;
        let values = bytemuck::try_cast_slice(&self.bytes[section.range()]).ok();
        values.filter(|values| len.is_none_or(|len| values.len() == len)).ok_or_else(|| misfit(&section.name))
    }

    fn floats(&self, name: &str, len: Option<usize>) -> Result<&'a [f32]> {
        Some(self.table(name, len)?).filter(|values| all_finite(values)).ok_or_else(|| misfit(name))
    }

    fn space(&self) -> Result<Space> {
        let header = self.header;
        let unknown =
            |name: &str| Error::format(format!("the index needs a newer bbc, which knows {name:?}"));
        let settings = Settings {
            dim: header.dim as usize,
            metric: header.metric.parse().map_err(|_| unknown(&header.metric))?,
            quantizer: header.quantizer.parse().map_err(|_| unknown(&header.quantizer))?,
            store: header.store.parse().map_err(|_| unknown(&header.store))?,
            nlist: header.requested_lists.map(|lists| lists.max(1) as usize),
            seed: header.seed,
        };
        check_dim(settings.dim).map_err(Error::damaged)?;
        let named = Encoding::NAMES.into_iter().find(|(_, name)| *name == header.encoding);
        let (encoding, _) = named.ok_or_else(|| unknown(&header.encoding))?;
        let shares = [header.spread, header.fine_share];
        if (encoding == Encoding::Residual) != (settings.store == Store::None) || !all_finite(&shares) {
            return Err(Error::damaged("its header contradicts itself"));
        }
        let parts = CodecParts {
            rotation: self.floats(names::ROTATION, None)?.to_vec(),
            codebook: self.floats(names::CODEBOOK, None)?.to_vec(),
            fine_steps: self.floats(names::FINE_STEPS, None)?.to_vec(),
            spread: header.spread,
            fine_share: header.fine_share,
        };
        let codec = Codec::from_parts(settings.dim, parts).ok_or_else(|| misfit(names::CODEBOOK))?;
        let origin = self.floats(names::ORIGIN, Some(settings.dim))?.to_vec();
        Ok(Space { settings, encoding, origin, codec, has_fine_codes: header.has_fine_codes })
    }

    fn lists(&self, space: &Space) -> Result<Lists> {
        let records: &[ListRecord] = self.table(names::LISTS, None)?;
        let rows: u64 = records.iter().map(|record| u64::from(record.rows)).sum();
        if records.is_empty()
            || rows > MAX_SLOTS as u64
            || !records.iter().all(|record| all_finite(&record.moments))
        {
            return Err(misfit(names::LISTS));
        }
        let (dim, rotated_dim, sketch_bytes) =
            (space.settings.dim, space.rotated_dim(), space.codec.layout().block_bytes());
        let centroids = self.floats(names::CENTROIDS, Some(records.len() * dim))?.chunks_exact(dim);
        let rotated = self
            .floats(names::ROTATED_CENTROIDS, Some(records.len() * rotated_dim))?
            .chunks_exact(rotated_dim);
        let sketches =
            self.table(names::SKETCHES, Some(records.len() * sketch_bytes))?.chunks_exact(sketch_bytes);

        let mut lists = Lists::with_capacity(space, records.len());
        for (((record, centroid), rotated), sketch) in
            records.iter().zip(centroids).zip(rotated).zip(sketches)
        {
            let ListRecord {
                own_table, centred_rows, changes, moments: [mean, deviation, radius, rest], ..
            } = *record;
            let number = lists.next_id();
            lists.set(
                number,
                List { per_list_lut: own_table != 0, centred_rows, changes, ..List::default() },
                centroid,
                rotated,
            );
            lists.set_sketch(number, Moments { mean, deviation, radius, rest }, sketch);
        }
        lists.pack(records.iter().map(|record| record.rows));
        Ok(lists)
    }

    /// Gives `lists` their slots in the later segments, and returns the slots of all segments.
    fn add_later_runs(&self, lists: &mut Lists) -> Result<Vec<SavedSlots>> {
        let mut end: usize = lists.iter().map(List::slot_count).sum();
        let mut saved = vec![SavedSlots { slots: Vec::from_iter(Some(0..end as u32)), runs: lists.len() }];
        for section in self.header.sections(names::RUNS) {
            let (runs, start): (&[Run], _) = (self.values(section, None)?, end.next_multiple_of(BLOCK_ROWS));
            end = start;
            for &Run { list, rows } in runs {
                if list as usize >= lists.len() || end + rows as usize > MAX_SLOTS {
                    return Err(misfit(names::RUNS));
                }
                lists[ListId(list)].extents.push(end as u32..end as u32 + rows);
                end += rows as usize;
            }
            saved
                .push(SavedSlots { slots: Vec::from_iter(Some(start as u32..end as u32)), runs: runs.len() });
        }
        Ok(saved)
    }

    fn segments(&self, space: &Space, saved: &[SavedSlots]) -> Result<Vec<Segment>> {
        let segment = |saved: &SavedSlots| Segment {
            ranges: space.widths().ranges(saved.rows(), 0),
            rows: saved.rows(),
        };
        let mut segments: Vec<_> = saved.iter().map(segment).collect();
        for column in Column::ALL {
            let name = names::of_column(column);
            let mut sections = self.header.sections(name).map(Section::range);
            for range in segments.iter_mut().map(|segment| &mut segment.ranges[column as usize]) {
                *range =
                    sections.next().filter(|found| found.len() == range.len()).ok_or_else(|| misfit(name))?;
            }
        }
        Ok(segments)
    }

    fn text_ids(&self, image: &Arc<Image>, saved: &[SavedSlots]) -> Result<Option<TextIds>> {
        let [ends, text] =
            names::TEXTS.map(|name| Vec::from_iter(self.header.sections(name).map(Section::range)));
        if ends.is_empty() && text.is_empty() {
            return Ok(None);
        }
        let sizes = saved.iter().map(|segment| segment.rows() * size_of::<TextEntry>());
        if !sizes.eq(ends.iter().map(|range| range.len())) || text.len() != ends.len() {
            return Err(misfit(names::TEXTS[0]));
        }
        Ok(Some(TextIds::new(Texts::in_image(image, ends.into_iter().zip(text).map(Into::into)))))
    }

    /// The slots that hold a row.
    fn live(&self, lists: &Lists, saved: &[SavedSlots]) -> Result<SlotSet> {
        let mut masks = Vec::new();
        saved.iter().for_each(|segment| {
            masks.extend_from_slice(SlotSet::packed(vec![segment.rows() as u32]).masks())
        });
        if self.header.section(names::REMOVED).is_ok() {
            let removed: &[u16] = self.table(names::REMOVED, None)?;
            masks.iter_mut().zip(removed).for_each(|(mask, removed)| *mask &= !removed);
        }
        Some(lists.slot_set(masks))
            .filter(|live| live.len() == self.header.rows as usize)
            .ok_or_else(|| misfit(names::LISTS))
    }

    fn calibration(&self, space: &Space) -> Result<Calibration> {
        let has_ratios = self.header.section(names::CALIBRATION).is_ok();
        let ratios = if has_ratios { self.floats(names::CALIBRATION, None)? } else { &[] };
        let queries = self.floats(names::QUERIES, None)?;
        if !queries.len().is_multiple_of(space.settings.dim) {
            return Err(misfit(names::QUERIES));
        }
        Calibration::from_floats(ratios, queries.into()).ok_or_else(|| misfit(names::CALIBRATION))
    }
}

//! Opening a file of either kind of index, and reading its sections. Every length, offset and small section is checked.

use std::fs::File;
use std::io::{Read, Seek};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use bbc_simd::internal::BLOCK_ROWS;
use bbc_storage::internal::{
    Access, FileState, Handle, Header, Image, InPlace, Lock, Lookup, PAGE, Section, TextEntry, Texts,
    allocate, folder_of, names, require_regular_file, reserve, resolve,
};

use super::save::wait_for_lock;
use crate::api::{Error, OpenOptions, Progress, Result, check_dim, simd_backend};
use crate::data::{History, OwnFile, Settings, TextIds};

/// The bytes read or written between two looks at the progress handle.
pub(crate) const STEP: usize = 16 << 20;

/// A file's last commit and its bytes.
pub(crate) struct Opened {
    pub(crate) state: FileState,
    pub(crate) image: Arc<Image>,
    /// The folder of a mapped file.
    pub(crate) spill_directory: Option<PathBuf>,
    file: Option<(PathBuf, Handle)>,
    lock: Option<Arc<Lock>>,
}

impl Opened {
    pub(crate) fn bytes(bytes: &[u8]) -> Result<Self> {
        let (state, options) = (FileState::of_bytes(bytes)?, OpenOptions::new().verify(true));
        let image = load(bytes, state.end() as usize, &options.progress)?.into();
        Self::of_image(state, image).checked(&options)
    }

    pub(super) fn of_image(state: FileState, image: Arc<Image>) -> Self {
        Self { state, image, spill_directory: None, file: None, lock: None }
    }

    pub(crate) fn file(path: &Path, options: &OpenOptions) -> Result<Self> {
        // Opening a pipe would wait for a writer.
        require_regular_file(&std::fs::metadata(path)?)?;
        let lock = options.edit.then(|| wait_for_lock(path, &options.progress)).transpose()?;
        let file = File::open(path)?;
        let state = FileState::of_file(&file)?;
        (&file).rewind()?;
        let end = state.end() as usize;
        let image = if options.mmap { Image::map(&file, end)? } else { load(&file, end, &options.progress)? };
        let spill_directory = options.mmap.then(|| folder_of(path)).transpose()?;
        let file = Some((resolve(path)?, Handle::from_file(file)?));
        Self { state, image: image.into(), spill_directory, file, lock }.checked(options)
    }

    fn checked(self, options: &OpenOptions) -> Result<Self> {
        simd_backend()?;
        if options.verify {
            options.progress.begin("verifying", self.state.end() as usize);
            self.header().sections.iter().try_for_each(|section| self.verify(section, &options.progress))?;
        }
        Ok(self)
    }

    /// What an index remembers of the file, in which its parts have this `layout`.
    pub(crate) fn into_own_file<Layout>(self, layout: Layout) -> Mutex<Option<OwnFile<Layout>>> {
        let Self { state, file, lock, .. } = self;
        Mutex::new(file.map(|(path, handle)| OwnFile { path, handle, state, layout: Some(layout), lock }))
    }

    pub(crate) fn header(&self) -> &Header {
        &self.state.header
    }

    pub(crate) fn holds_documents(&self) -> bool {
        self.header().section(names::CENTROID_CODES).is_ok()
    }

    fn verify(&self, section: &Section, progress: &Progress) -> Result<()> {
        let mut hasher = crc32fast::Hasher::new();
        for part in self.image.bytes(Access::Sequential)[section.range()].chunks(STEP) {
            hasher.update(part);
            progress.advance(part.len())?;
        }
        match hasher.finalize() == section.checksum {
            true => Ok(()),
            false => Err(Error::damaged(format_args!("section {:?} fails its checksum", section.name))),
        }
    }

    /// A small section, verified. Sections are aligned, because images and sections start on pages.
    pub(crate) fn table<T: bytemuck::Pod>(&self, name: &str, len: Option<usize>) -> Result<&[T]> {
        self.values(self.header().section(name)?, len)
    }

    pub(crate) fn values<T: bytemuck::Pod>(&self, section: &Section, len: Option<usize>) -> Result<&[T]> {
        self.verify(section, &Progress::new())?;
        let values = bytemuck::try_cast_slice(&self.image.bytes(Access::Sequential)[section.range()]).ok();
        values.filter(|values| len.is_none_or(|len| values.len() == len)).ok_or_else(|| misfit(&section.name))
    }

    pub(crate) fn floats(&self, name: &str, len: Option<usize>) -> Result<&[f32]> {
        Some(self.table(name, len)?).filter(|values| all_finite(values)).ok_or_else(|| misfit(name))
    }

    /// A section that has been checked, without a copy.
    pub(crate) fn in_place<T>(&self, name: &str) -> Result<InPlace<T>> {
        Ok(InPlace::Stored(self.image.clone(), Access::Sequential, self.header().section(name)?.range()))
    }

    pub(crate) fn settings(&self) -> Result<Settings> {
        let header = self.header();
        check_dim(header.dim as usize).map_err(Error::damaged)?;
        Ok(Settings {
            dim: header.dim as usize,
            metric: header.metric.parse().map_err(|_| unknown(&header.metric))?,
            quantizer: header.quantizer.parse().map_err(|_| unknown(&header.quantizer))?,
            store: header.store.parse().map_err(|_| unknown(&header.store))?,
            nlist: header.requested_lists.map(|lists| lists.max(1) as usize),
            seed: header.seed,
        })
    }

    pub(crate) fn history(&self) -> History {
        let Header {
            highest_id, clustered_rows, changes_since_clustering, changes_since_calibration, ..
        } = *self.header();
        History { highest_id, clustered_rows, changes_since_clustering, changes_since_calibration }
    }

    /// The text ids of segments with so many rows each.
    pub(crate) fn text_ids(&self, segments: &[usize]) -> Result<Option<TextIds>> {
        let [ends, text] =
            names::TEXTS.map(|name| Vec::from_iter(self.header().sections(name).map(Section::range)));
        if ends.is_empty() && text.is_empty() {
            return Ok(None);
        }
        let sizes = segments.iter().map(|rows| rows * size_of::<TextEntry>());
        if !sizes.eq(ends.iter().map(|range| range.len())) || text.len() != ends.len() {
            return Err(misfit(names::TEXTS[0]));
        }
        let (tables, lookups) =
            (ends.into_iter().zip(text).map(Into::into), self.lookups(names::TEXT_LOOKUP, segments)?);
        Ok(Some(TextIds::new(Texts::in_image(&self.image, tables, lookups))))
    }

    /// Those of segments with so many rows each; none in an older file.
    pub(crate) fn lookups(&self, name: &str, segments: &[usize]) -> Result<Vec<Lookup>> {
        let ranges = Vec::from_iter(self.header().sections(name).map(Section::range));
        if !ranges.is_empty()
            && !ranges.iter().map(|range| range.len()).eq(segments.iter().map(|rows| rows * size_of::<u64>()))
        {
            return Err(misfit(name));
        }
        Ok(ranges.into_iter().map(|range| Lookup::stored(self.image.clone(), range)).collect())
    }

    /// The masks of the slots that hold a row, in segments with so many rows each.
    pub(crate) fn live_masks(&self, segments: &[usize]) -> Result<Vec<u16>> {
        let (mut masks, blocks) = (Vec::new(), |rows: &usize| rows.div_ceil(BLOCK_ROWS));
        // The spare room is never touched, unless it saves a few new rows from moving all masks.
        reserve(&mut masks, segments.iter().map(blocks).sum::<usize>() + PAGE)?;
        for rows in segments {
            masks.resize(masks.len() + rows / BLOCK_ROWS, u16::MAX);
            masks.extend(Some((1 << (rows % BLOCK_ROWS)) - 1).filter(|&rest| rest != 0));
        }
        if self.header().section(names::REMOVED).is_ok() {
            let removed: &[u16] = self.table(names::REMOVED, None)?;
            masks.iter_mut().zip(removed).for_each(|(mask, removed)| *mask &= !removed);
        }
        Ok(masks)
    }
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

pub(crate) fn misfit(name: &str) -> Error {
    Error::damaged(format_args!("section {name:?} does not fit the rest"))
}

pub(super) fn unknown(name: &str) -> Error {
    Error::format(format!("the index needs a newer bbc, which knows {name:?}"))
}

pub(super) fn all_finite(values: &[f32]) -> bool {
    values.iter().fold(true, |all, value| all & value.is_finite())
}

//! Reading an index. Every length, offset and small section is checked; the columns are used as they are.

use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::Path;

use bbc_quant::internal::{Codec, CodecParts, Moments};
use bbc_storage::internal::{
    Access, Column, Encoding, Header, Image, ListRecord, RowStore, Section, allocate, folder_of, names,
    require_regular_file,
};

use crate::api::{Error, OpenOptions, Progress, Result, Store, check_dim, simd_backend};
use crate::data::{Data, History, List, Lists, Settings, Space};
use crate::recall::Calibration;

/// The bytes read between two looks at the progress handle.
const STEP: usize = 16 << 20;

pub(crate) fn from_bytes(bytes: &[u8]) -> Result<Data> {
    Header::read(bytes)?;
    let options = OpenOptions::new().verify(true);
    assemble(load(bytes, bytes.len(), &options.progress)?, &options)
}

pub(crate) fn open(path: &Path, options: &OpenOptions) -> Result<Data> {
    // Opening a pipe would wait for a writer.
    require_regular_file(&std::fs::metadata(path)?)?;
    let file = File::open(path)?;
    let mapped = Image::map(&file)?;
    if options.mmap {
        return Ok(Data { spill_directory: Some(folder_of(path)?), ..assemble(mapped, options)? });
    }
    let bytes = mapped.bytes(Access::Scattered);
    Header::read(bytes)?;
    assemble(load(&file, bytes.len(), &options.progress)?, options)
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

fn assemble(image: Image, options: &OpenOptions) -> Result<Data> {
    simd_backend()?;
    let bytes = image.bytes(Access::Sequential);
    let file = Parsed { header: Header::read(bytes)?, bytes };
    if options.verify {
        options.progress.begin("verifying", bytes.len());
        file.header.sections.iter().try_for_each(|section| file.verify(section, &options.progress))?;
    }
    let space = file.space()?;
    let (lists, ranges, calibration) =
        (file.lists(&space)?, file.columns(&space)?, file.calibration(&space)?);
    let Header {
        rows, highest_id, clustered_rows, changes_since_clustering, changes_since_calibration, ..
    } = file.header;
    let history = History { highest_id, clustered_rows, changes_since_clustering, changes_since_calibration };
    let rows = RowStore::new(image, ranges, space.widths(), rows as usize);
    Ok(Data { calibration, ..Data::new(space, lists, rows, history) })
}

struct Parsed<'a> {
    header: Header,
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
        let section = self.header.section(name)?;
        self.verify(section, &Progress::new())?;
        let values = bytemuck::try_cast_slice(&self.bytes[section.range()]).ok();
        values.filter(|values| len.is_none_or(|len| values.len() == len)).ok_or_else(|| misfit(name))
    }

    fn floats(&self, name: &str, len: Option<usize>) -> Result<&'a [f32]> {
        Some(self.table(name, len)?).filter(|values| all_finite(values)).ok_or_else(|| misfit(name))
    }

    fn space(&self) -> Result<Space> {
        let header = &self.header;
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
            || rows != u64::from(self.header.rows)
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

    fn columns(&self, space: &Space) -> Result<[Range<usize>; 4]> {
        let mut ranges = space.widths().ranges(self.header.rows as usize, 0);
        for (range, name) in ranges.iter_mut().zip(Column::ALL.map(names::of_column)) {
            let found = self.header.section(name)?.range();
            *range = Some(found).filter(|found| found.len() == range.len()).ok_or_else(|| misfit(name))?;
        }
        Ok(ranges)
    }

    fn calibration(&self, space: &Space) -> Result<Calibration> {
        let has_ratios = self.header.section(names::MISS_RATIOS).is_ok();
        let ratios = if has_ratios { self.floats(names::MISS_RATIOS, None)? } else { &[] };
        let queries = self.floats(names::QUERIES, None)?;
        if !queries.len().is_multiple_of(space.settings.dim) {
            return Err(misfit(names::QUERIES));
        }
        Calibration::from_floats(ratios, queries.to_vec()).ok_or_else(|| misfit(names::MISS_RATIOS))
    }
}

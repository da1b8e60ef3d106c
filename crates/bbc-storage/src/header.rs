//! The types that lie on disk. They are format 1: a change to any of them needs a new version.

use std::io::{self, Seek, SeekFrom, Write};
use std::ops::Range;

use bincode::config::{Configuration, Fixint, Limit, LittleEndian};
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::rows::{Column, PAGE};

/// The version of the index files that this release writes, and the newest that it reads.
pub const FORMAT_VERSION: u32 = 1;

const MAGIC: [u8; 8] = *b"\x89BBCIDX\n";
const MAX_HEADER_BYTES: usize = 1 << 20;
const BINCODE: Configuration<LittleEndian, Fixint, Limit<MAX_HEADER_BYTES>> =
    bincode::config::legacy().with_limit();

/// The names of the sections.
pub mod names {
    use crate::rows::Column;

    pub const ORIGIN: &str = "origin";
    pub const ROTATION: &str = "rotation";
    pub const CODEBOOK: &str = "codebook";
    pub const FINE_STEPS: &str = "fine_steps";
    pub const CENTROIDS: &str = "centroids";
    pub const ROTATED_CENTROIDS: &str = "rotated_centroids";
    pub const SKETCHES: &str = "sketches";
    /// Written empty, and not read: a search measures what these stood for.
    pub const RECALLS: &str = "recalls";
    pub const MISS_RATIOS: &str = "miss_ratios";
    pub const QUERIES: &str = "queries";
    pub const LISTS: &str = "lists";
    /// The small sections, in the order in which they follow the columns.
    pub const TABLES: [&str; 11] = [
        ORIGIN,
        ROTATION,
        CODEBOOK,
        FINE_STEPS,
        CENTROIDS,
        ROTATED_CENTROIDS,
        SKETCHES,
        RECALLS,
        QUERIES,
        MISS_RATIOS,
        LISTS,
    ];

    pub fn of_column(column: Column) -> &'static str {
        match column {
            Column::Codes => "codes",
            Column::Fine => "fine_codes",
            Column::Vectors => "vectors",
            Column::Ids => "ids",
        }
    }
}

#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
struct Preamble {
    magic: [u8; 8],
    version: u32,
    header_bytes: u32,
    header_checksum: u32,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Header {
    pub dim: u32,
    pub rows: u32,
    pub metric: String,
    pub quantizer: String,
    pub store: String,
    pub encoding: String,
    pub has_fine_codes: bool,
    pub spread: f32,
    pub fine_share: f32,
    pub requested_lists: Option<u64>,
    pub seed: u64,
    pub highest_id: Option<i64>,
    pub clustered_rows: u64,
    pub changes_since_clustering: u64,
    pub changes_since_calibration: u64,
    pub sections: Vec<Section>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Section {
    pub name: String,
    /// Whether a reader that does not know the name must refuse the file.
    pub required: bool,
    pub offset: u64,
    pub bytes: u64,
    pub checksum: u32,
}

impl Section {
    /// Within the file, once the header has been read.
    pub fn range(&self) -> Range<usize> {
        self.offset as usize..(self.offset + self.bytes) as usize
    }
}

/// One entry of the `lists` section.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct ListRecord {
    pub rows: u32,
    pub own_table: u32,
    pub centred_rows: u32,
    pub changes: u32,
    /// The mean and the deviation of w, the radius, and the share of the variance that the sketch leaves.
    pub moments: [f32; 4],
}

impl Header {
    /// The first page of the file.
    pub fn to_page(&self) -> Vec<u8> {
        let header = bincode::serde::encode_to_vec(self, BINCODE).expect("plain data encodes");
        let (header_bytes, header_checksum) = (header.len() as u32, crc32fast::hash(&header));
        let preamble = Preamble { magic: MAGIC, version: FORMAT_VERSION, header_bytes, header_checksum };
        let mut page = [bytemuck::bytes_of(&preamble), &header].concat();
        assert!(page.len() <= PAGE, "the header has a fixed set of short fields");
        page.resize(PAGE, 0);
        page
    }

    /// Reads the header of a whole file, and checks that its sections cover the rest.
    pub fn read(file: &[u8]) -> Result<Self> {
        if !file.starts_with(&MAGIC) {
            return Err(Error::format(if file.is_empty() {
                "not a bbc index: it is empty"
            } else {
                "not a bbc index"
            }));
        }
        let cut = |needed: u64| {
            Error::format(format!("the index is cut short: {} bytes of at least {needed}", file.len()))
        };
        let (preamble, rest) =
            file.split_at_checked(size_of::<Preamble>()).ok_or_else(|| cut(PAGE as u64))?;
        let Preamble { version, header_bytes, header_checksum, .. } = bytemuck::pod_read_unaligned(preamble);
        if version > FORMAT_VERSION {
            return Err(Error::format(format!(
                "the index has format {version}, from a newer bbc; this one reads up to format {FORMAT_VERSION}"
            )));
        }
        let header = rest.get(..header_bytes as usize).ok_or_else(|| cut(header_bytes.into()))?;
        if version == 0 || crc32fast::hash(header) != header_checksum {
            return Err(Error::damaged("its header fails its checksum"));
        }
        let (header, _): (Self, _) =
            bincode::serde::decode_from_slice(header, BINCODE).map_err(Error::damaged)?;

        let mut end = (size_of::<Preamble>() + header_bytes as usize) as u64;
        for section in &header.sections {
            if Some(section.offset) != end.checked_next_multiple_of(PAGE as u64) {
                return Err(Error::damaged(format_args!("section {:?} is out of place", section.name)));
            }
            end = section.offset.saturating_add(section.bytes);
            let name = section.name.as_str();
            if section.required
                && !names::TABLES.contains(&name)
                && !Column::ALL.map(names::of_column).contains(&name)
            {
                return Err(Error::format(format!(
                    "the index needs a newer bbc, which knows its section {name:?}"
                )));
            }
        }
        match end.cmp(&(file.len() as u64)) {
            std::cmp::Ordering::Greater => Err(cut(end)),
            std::cmp::Ordering::Less => Err(Error::damaged("there are bytes after its end")),
            std::cmp::Ordering::Equal => Ok(header),
        }
    }

    pub fn section(&self, name: &str) -> Result<&Section> {
        let section = self.sections.iter().find(|section| section.name == name);
        section.ok_or_else(|| Error::damaged(format_args!("section {name:?} is missing")))
    }
}

/// Writes one section, and notes its length and checksum.
pub struct SectionWriter<'a, W> {
    out: &'a mut W,
    section: Section,
    hasher: crc32fast::Hasher,
}

impl<'a, W: Write> SectionWriter<'a, W> {
    pub fn new(out: &'a mut W, name: &str, offset: u64) -> io::Result<Self>
    where
        W: Seek,
    {
        out.seek(SeekFrom::Start(offset))?;
        let section = Section { name: name.to_owned(), required: true, offset, bytes: 0, checksum: 0 };
        Ok(Self { out, section, hasher: crc32fast::Hasher::new() })
    }

    pub fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.hasher.update(bytes);
        self.section.bytes += bytes.len() as u64;
        self.out.write_all(bytes)
    }

    /// The bytes so far.
    pub fn written(&self) -> usize {
        self.section.bytes as usize
    }

    pub fn finish(self) -> Section {
        Section { checksum: self.hasher.finalize(), ..self.section }
    }
}

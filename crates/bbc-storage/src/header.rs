//! The types that lie on disk. A change to any of them needs a new version.

use std::io::{self, Seek, SeekFrom, Write};
use std::ops::Range;

use bincode::config::{Configuration, Fixint, Limit, LittleEndian};
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

/// The version of the index files that this release writes, and the newest that it reads.
pub const FORMAT_VERSION: u32 = 2;

pub(crate) const MAX_HEADER_BYTES: usize = 1 << 20;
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
    /// What earlier releases have measured of their own searches. It says nothing about today's, and is not read.
    const OUTDATED: [&str; 2] = ["recalls", "miss_ratios"];
    pub const RUNS: &str = "runs";
    pub const REMOVED: &str = "removed";
    /// The two sections of each segment that an index with text ids has.
    pub const TEXTS: [&str; 2] = ["text_ends", "text"];
    /// Each segment's lookups of its ids and of its text ids. Older files lack them.
    pub const ID_LOOKUP: &str = "id_lookup";
    pub const TEXT_LOOKUP: &str = "text_lookup";
    /// A reader that does not know these only searches a little otherwise, or more slowly.
    pub(crate) const OPTIONAL: [&str; 3] = [CALIBRATION, ID_LOOKUP, TEXT_LOOKUP];
    pub const CALIBRATION: &str = "calibration";
    pub const QUERIES: &str = "queries";
    pub const LISTS: &str = "lists";
    /// Only an index of documents has this, and the sections after it.
    pub const CENTROID_CODES: &str = "centroid_codes";
    /// Each segment's documents.
    pub const DOCUMENTS: [&str; 3] = ["documents", "document_codes", "document_vectors"];
    /// Which of them each list holds.
    pub const POSTINGS: [&str; 3] = ["posting_ends", "postings", "spreads"];
    /// The small sections, in the order in which they follow the columns.
    pub const TABLES: [&str; 10] = [
        ORIGIN,
        ROTATION,
        CODEBOOK,
        FINE_STEPS,
        CENTROIDS,
        ROTATED_CENTROIDS,
        SKETCHES,
        QUERIES,
        CALIBRATION,
        LISTS,
    ];

    pub(crate) fn is_known(name: &str) -> bool {
        TABLES
            .into_iter()
            .chain(Column::ALL.map(of_column))
            .chain(TEXTS)
            .chain(OUTDATED)
            .chain([RUNS, REMOVED, CENTROID_CODES])
            .chain(DOCUMENTS)
            .chain(POSTINGS)
            .any(|known| known == name)
    }

    pub fn of_column(column: Column) -> &'static str {
        match column {
            Column::Codes => "codes",
            Column::Fine => "fine_codes",
            Column::Vectors => "vectors",
            Column::Ids => "ids",
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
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

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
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
    /// Those in the first segment.
    pub rows: u32,
    pub own_table: u32,
    pub centred_rows: u32,
    pub changes: u32,
    /// The mean and the deviation of w, the radius, and the share of the variance that the sketch leaves.
    pub moments: [f32; 4],
}

/// One entry of a `runs` section: so many rows of a list, which follow those of the entry before.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct Run {
    pub list: u32,
    pub rows: u32,
}

impl Header {
    pub(crate) fn encode(&self) -> Vec<u8> {
        bincode::serde::encode_to_vec(self, BINCODE).expect("plain data encodes")
    }

    /// Refuses a header that needs a section that this version does not know.
    pub(crate) fn decode(bytes: &[u8], checksum: u32) -> Result<Self> {
        if crc32fast::hash(bytes) != checksum {
            return Err(Error::damaged("its header fails its checksum"));
        }
        let (header, _): (Self, _) =
            bincode::serde::decode_from_slice(bytes, BINCODE).map_err(Error::damaged)?;
        match header.sections.iter().find(|section| section.required && !names::is_known(&section.name)) {
            Some(Section { name, .. }) => {
                Err(Error::format(format!("the index needs a newer bbc, which knows its section {name:?}")))
            }
            None => Ok(header),
        }
    }

    /// The sections of this name, one for each segment that has one.
    pub fn sections<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Section> {
        self.sections.iter().filter(move |section| section.name == name)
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
        let required = !names::OPTIONAL.contains(&name);
        let section = Section { name: name.to_owned(), required, offset, bytes: 0, checksum: 0 };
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

//! The types that lie on disk. They are format 1: a change to any of them needs a new version.

use std::ops::Range;

use bincode::config::{Configuration, Fixint, Limit, LittleEndian};
use serde::{Deserialize, Serialize};

use crate::rows::{Column, PAGE};
use crate::{Error, Result};

/// The version of the index files that this release writes, and the newest that it reads.
pub const FORMAT_VERSION: u32 = 1;

const MAGIC: [u8; 8] = *b"\x89BBCIDX\n";
const MOST_HEADER_BYTES: usize = 1 << 20;
const BINCODE: Configuration<LittleEndian, Fixint, Limit<MOST_HEADER_BYTES>> =
    bincode::config::legacy().with_limit();

pub(super) const ORIGIN: &str = "origin";
pub(super) const ROTATION: &str = "rotation";
pub(super) const CODEBOOK: &str = "codebook";
pub(super) const FINE_STEPS: &str = "fine_steps";
pub(super) const CENTROIDS: &str = "centroids";
pub(super) const ROTATED_CENTROIDS: &str = "rotated_centroids";
pub(super) const SKETCHES: &str = "sketches";
pub(super) const RECALLS: &str = "recalls";
pub(super) const QUERIES: &str = "queries";
pub(super) const LISTS: &str = "lists";
/// The small sections, in the order in which they follow the columns.
pub(super) const TABLES: [&str; 10] =
    [ORIGIN, ROTATION, CODEBOOK, FINE_STEPS, CENTROIDS, ROTATED_CENTROIDS, SKETCHES, RECALLS, QUERIES, LISTS];

pub(super) fn column_name(column: Column) -> &'static str {
    match column {
        Column::Codes => "codes",
        Column::Fine => "fine_codes",
        Column::Vectors => "vectors",
        Column::Ids => "ids",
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
pub(super) struct Header {
    pub(super) dim: u32,
    pub(super) rows: u32,
    pub(super) metric: String,
    pub(super) quantizer: String,
    pub(super) store: String,
    pub(super) encoding: String,
    pub(super) has_fine_codes: bool,
    pub(super) spread: f32,
    pub(super) fine_share: f32,
    pub(super) requested_lists: Option<u64>,
    pub(super) seed: u64,
    pub(super) highest_id: Option<i64>,
    pub(super) clustered_rows: u64,
    pub(super) changes_since_clustering: u64,
    pub(super) changes_since_calibration: u64,
    pub(super) sections: Vec<Section>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Section {
    pub(super) name: String,
    /// Whether a reader that does not know the name must refuse the file.
    pub(super) required: bool,
    pub(super) offset: u64,
    pub(super) bytes: u64,
    pub(super) checksum: u32,
}

impl Section {
    /// Within the file, once the header has been read.
    pub(super) fn range(&self) -> Range<usize> {
        self.offset as usize..(self.offset + self.bytes) as usize
    }
}

/// One entry of the `lists` section.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(super) struct ListRecord {
    pub(super) rows: u32,
    pub(super) own_table: u32,
    pub(super) centred_rows: u32,
    pub(super) changes: u32,
    /// The mean and the deviation of w, the radius, and the share of the variance that the sketch leaves.
    pub(super) spread: [f32; 4],
}

impl Header {
    /// The first page of the file.
    pub(super) fn to_page(&self) -> Vec<u8> {
        let header = bincode::serde::encode_to_vec(self, BINCODE).expect("plain data encodes");
        let (header_bytes, header_checksum) = (header.len() as u32, crc32fast::hash(&header));
        let preamble = Preamble { magic: MAGIC, version: FORMAT_VERSION, header_bytes, header_checksum };
        let mut page = [bytemuck::bytes_of(&preamble), &header].concat();
        assert!(page.len() <= PAGE, "the header has a fixed set of short fields");
        page.resize(PAGE, 0);
        page
    }

    /// Reads the header of a whole file, and checks that its sections cover the rest.
    pub(super) fn read(file: &[u8]) -> Result<Self> {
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
            if section.required && !TABLES.contains(&name) && !Column::ALL.map(column_name).contains(&name) {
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

    pub(super) fn section(&self, name: &str) -> Result<&Section> {
        let section = self.sections.iter().find(|section| section.name == name);
        section.ok_or_else(|| Error::damaged(format_args!("section {name:?} is missing")))
    }
}

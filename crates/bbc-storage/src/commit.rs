//! The first page of a file: its version, its first header, and the two records that point to a later header.

use std::fs::File;
use std::io::{self, Cursor, Read, Seek, SeekFrom, Write};

use bytemuck::{Pod, Zeroable};

use crate::error::{Error, Result};
use crate::header::{FORMAT_VERSION, Header, MAX_HEADER_BYTES};
use crate::memory::PAGE;

pub const MAGIC: [u8; 8] = *b"\x89BBCIDX\n";
pub(crate) const VERSION_OFFSET: usize = MAGIC.len();
/// Each record has a disk sector of its own.
pub(crate) const RECORD_OFFSETS: [usize; 2] = [3072, 3584];

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Preamble {
    magic: [u8; 8],
    version: u32,
    header_bytes: u32,
    header_checksum: u32,
}

/// Names the header of an update.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Record {
    /// The updates so far.
    pub(crate) sequence: u64,
    header_offset: u64,
    header_bytes: u64,
    header_checksum: u32,
    /// Of the fields before it.
    checksum: u32,
}

impl Record {
    pub(crate) fn new(sequence: u64, header_offset: u64, header: &[u8]) -> Self {
        let (header_bytes, header_checksum) = (header.len() as u64, crc32fast::hash(header));
        let record = Self { sequence, header_offset, header_bytes, header_checksum, checksum: 0 };
        Self { checksum: record.true_checksum(), ..record }
    }

    fn true_checksum(&self) -> u32 {
        crc32fast::hash(&bytemuck::bytes_of(self)[..size_of::<Self>() - size_of::<u32>()])
    }

    fn is_whole(&self) -> bool {
        self.checksum == self.true_checksum()
    }
}

/// What a file holds as of its last commit.
#[derive(Clone, Debug, PartialEq)]
pub struct FileState {
    pub header: Header,
    pub(crate) version: u32,
    pub(crate) records: [Record; 2],
    /// Where the committed bytes end.
    pub(crate) end: u64,
    /// Whether the first header leaves room for the records.
    pub(crate) has_room: bool,
}

impl FileState {
    /// Completes a new file, whose sections have been written one after another.
    pub fn write_new(header: Header, out: &mut (impl Write + Seek)) -> io::Result<Self> {
        let (mut first, mut records) = (header.encode(), [Record::default(); 2]);
        let mut end = header.sections.last().map_or(PAGE, |section| section.range().end) as u64;
        // A long header lies where that of an update would.
        if size_of::<Preamble>() + first.len() > RECORD_OFFSETS[0] {
            let offset = out.seek(SeekFrom::Start(end.next_multiple_of(PAGE as u64)))?;
            out.write_all(&first)?;
            (records, end) = ([Record::new(1, offset, &first); 2], offset + first.len() as u64);
            first.clear();
        }
        let (header_bytes, header_checksum) = (first.len() as u32, crc32fast::hash(&first));
        let preamble = Preamble { magic: MAGIC, version: FORMAT_VERSION, header_bytes, header_checksum };
        let mut page = [bytemuck::bytes_of(&preamble), &first].concat();
        page.resize(PAGE, 0);
        for (offset, record) in RECORD_OFFSETS.into_iter().zip(records) {
            page[offset..][..size_of::<Record>()].copy_from_slice(bytemuck::bytes_of(&record));
        }
        out.rewind()?;
        out.write_all(&page)?;
        out.flush()?;
        Ok(Self { header, version: FORMAT_VERSION, records, end, has_room: true })
    }

    pub fn of_bytes(bytes: &[u8]) -> Result<Self> {
        Self::read(&bytes[..bytes.len().min(PAGE)], bytes.len() as u64, Cursor::new(bytes))
    }

    /// A writer may be at work. So the first page is copied before the length is taken, and a fault counts only if the file has
    /// stood still.
    pub fn of_file(mut file: &File) -> Result<Self> {
        const MAX_TRIES: usize = 4;
        let mut seen = Vec::new();
        loop {
            let mut first_page = Vec::with_capacity(PAGE);
            file.rewind()?;
            file.take(PAGE as u64).read_to_end(&mut first_page)?;
            let len = file.metadata()?.len();
            let (state, now) = (Self::read(&first_page, len, file), (first_page, len));
            if state.is_ok() || seen.last() == Some(&now) || seen.len() == MAX_TRIES {
                return state;
            }
            seen.push(now);
        }
    }

    /// Reads the newest header, and checks that its sections lie within a `file` of `len` bytes.
    fn read(first_page: &[u8], len: u64, mut file: impl Read + Seek) -> Result<Self> {
        let cut =
            |needed: u64| Error::format(format!("the index is cut short: {len} bytes of at least {needed}"));
        let check_end = |end: u64| if end <= len { Ok(()) } else { Err(cut(end)) };
        let mut header_at = |offset: u64, bytes: u64, checksum| {
            check_end(offset.saturating_add(bytes))?;
            let mut header = vec![0; bytes.min(MAX_HEADER_BYTES as u64) as usize];
            file.seek(SeekFrom::Start(offset)).and_then(|_| file.read_exact(&mut header))?;
            Header::decode(&header, checksum)
        };
        if !first_page.starts_with(&MAGIC) {
            return Err(Error::format(if len == 0 {
                "not a bbc index: it is empty"
            } else {
                "not a bbc index"
            }));
        }
        let preamble = first_page.get(..size_of::<Preamble>()).ok_or_else(|| cut(PAGE as u64))?;
        let Preamble { version, header_bytes, header_checksum, .. } = bytemuck::pod_read_unaligned(preamble);
        if version > FORMAT_VERSION {
            return Err(Error::format(format!(
                "the index has format {version}, from a newer bbc; this one reads up to format {FORMAT_VERSION}"
            )));
        }
        let first_page = first_page.get(..PAGE).ok_or_else(|| cut(PAGE as u64))?;
        let header_end = preamble.len() as u64 + u64::from(header_bytes);
        let has_room = header_end <= RECORD_OFFSETS[0] as u64;
        if version == 0 || version > 1 && !has_room {
            return Err(Error::damaged("its header fails its checksum"));
        }
        let record =
            |offset: usize| bytemuck::pod_read_unaligned(&first_page[offset..][..size_of::<Record>()]);
        let records: [Record; 2] = if has_room { RECORD_OFFSETS.map(record) } else { Default::default() };
        let has_room = has_room && (version > 1 || records == [Record::default(); 2]);

        let (header, end) = match newest(records).filter(|_| version > 1) {
            Some(Record { header_offset, header_bytes, header_checksum, .. }) => {
                let header = header_at(header_offset, header_bytes, header_checksum)?;
                check_apart(&header, header_offset)?;
                (header, header_offset + header_bytes)
            }
            // Only one record is ever being written.
            None if version > 1 && !records.contains(&Record::default()) => {
                return Err(Error::damaged("the records of its last update fail their checksums"));
            }
            None => {
                let header = header_at(preamble.len() as u64, header_bytes.into(), header_checksum)?;
                let end = end_of_packed(&header, header_end)?;
                (header, end)
            }
        };
        check_end(end)?;
        if version == 1 && end < len {
            return Err(Error::damaged("there are bytes after its end"));
        }
        Ok(Self { header, version, records, end, has_room })
    }

    /// The committed bytes. Any after them are what an unfinished update has left.
    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn takes_updates(&self) -> bool {
        self.has_room
    }
}

pub(crate) fn newest(records: [Record; 2]) -> Option<Record> {
    records.into_iter().filter(Record::is_whole).max_by_key(|record| record.sequence)
}

fn out_of_place(name: &str) -> Error {
    Error::damaged(format_args!("section {name:?} is out of place"))
}

/// The sections of the first header follow it and each other without gaps.
fn end_of_packed(header: &Header, header_end: u64) -> Result<u64> {
    header.sections.iter().try_fold(header_end, |end, section| {
        match Some(section.offset) == end.checked_next_multiple_of(PAGE as u64) {
            true => Ok(section.offset.saturating_add(section.bytes)),
            false => Err(out_of_place(&section.name)),
        }
    })
}

/// Those of a later header lie between the first page and it, and do not overlap.
fn check_apart(header: &Header, header_offset: u64) -> Result<()> {
    let mut sections: Vec<_> = header.sections.iter().collect();
    sections.sort_by_key(|section| (section.offset, section.bytes));
    let mut end = PAGE as u64;
    for section in sections {
        let is_placed = section.offset >= end && section.offset.is_multiple_of(PAGE as u64);
        end = section.offset.saturating_add(section.bytes);
        if !is_placed || end > header_offset {
            return Err(out_of_place(&section.name));
        }
    }
    Ok(())
}

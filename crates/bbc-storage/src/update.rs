//! Changing a file by appending to it.
//!
//! New sections and a new header go after the committed end, and are synced. One small record then commits them. No byte
//! that a reader uses is overwritten, and whatever is cut short or torn before that record leaves the old state.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};

use crate::commit::{FileState, RECORD_OFFSETS, Record, VERSION_OFFSET, newest};
use crate::header::{FORMAT_VERSION, Header};
use crate::memory::PAGE;

/// A file, or what a test puts in its place.
pub trait Disk: Write + Seek {
    fn set_len(&mut self, len: u64) -> io::Result<()>;
    /// Returns once all earlier writes will survive a loss of power.
    fn sync(&mut self) -> io::Result<()>;
}

impl Disk for File {
    fn set_len(&mut self, len: u64) -> io::Result<()> {
        File::set_len(self, len)
    }

    fn sync(&mut self) -> io::Result<()> {
        self.sync_data()
    }
}

/// An update that is being written. Dropping it takes back its bytes, and a change of format.
pub struct Update<'a, D: Disk> {
    disk: &'a mut D,
    state: FileState,
    /// Whether a record may point to the new bytes.
    may_be_committed: bool,
}

impl<'a, D: Disk> Update<'a, D> {
    /// Begins an update of a locked file in this `state`, which [`FileState::takes_updates`].
    pub fn begin(disk: &'a mut D, state: &FileState) -> io::Result<Self> {
        let update = Self { disk, state: state.clone(), may_be_committed: false };
        if state.version < FORMAT_VERSION {
            // That is all the migration: the old format is the new one without updates.
            write_at(update.disk, VERSION_OFFSET as u64, &FORMAT_VERSION.to_le_bytes())?;
            update.disk.sync()?;
        }
        update.disk.set_len(state.end)?;
        Ok(update)
    }

    /// Where the first new section goes.
    pub fn start(&self) -> usize {
        (self.state.end as usize).next_multiple_of(PAGE)
    }

    pub fn disk(&mut self) -> &mut D {
        self.disk
    }

    /// Makes `header` that of the file. `may_go_on` is asked once the new bytes are on disk, which is the last moment to
    /// give up.
    pub fn commit<E: From<io::Error>>(
        mut self,
        header: Header,
        may_go_on: impl FnOnce() -> Result<(), E>,
    ) -> Result<FileState, E> {
        let end = header.sections.iter().fold(self.start(), |end, section| end.max(section.range().end));
        let (offset, encoded) = (end.next_multiple_of(PAGE) as u64, header.encode());
        write_at(self.disk, offset, &encoded)?;
        self.disk.sync()?;
        may_go_on()?;

        // The record of the old state must survive until the new one is safe. The second copy guards against later damage.
        let old = newest(self.state.records);
        let record = Record::new(old.map_or(1, |old| old.sequence.saturating_add(1)), offset, &encoded);
        let first = usize::from(
            old.map_or(self.state.records[1] != Record::default(), |old| self.state.records[1] != old),
        );
        self.may_be_committed = true;
        write_at(self.disk, RECORD_OFFSETS[first] as u64, bytemuck::bytes_of(&record))?;
        self.disk.sync()?;
        self.state.records[first] = record;
        if write_at(self.disk, RECORD_OFFSETS[1 - first] as u64, bytemuck::bytes_of(&record)).is_ok() {
            self.state.records[1 - first] = record;
        }
        Ok(FileState {
            header,
            version: FORMAT_VERSION,
            end: offset + encoded.len() as u64,
            ..self.state.clone()
        })
    }
}

impl<D: Disk> Drop for Update<'_, D> {
    fn drop(&mut self) {
        // If this fails, the file is still whole, and the next update tries again.
        let is_cut = !self.may_be_committed && self.disk.set_len(self.state.end).is_ok();
        // The old format allows no bytes after its end, so its number comes back last.
        if is_cut && self.state.version < FORMAT_VERSION && self.disk.sync().is_ok() {
            let version = self.state.version.to_le_bytes();
            let _ = write_at(self.disk, VERSION_OFFSET as u64, &version).and_then(|()| self.disk.sync());
        }
    }
}

fn write_at(disk: &mut impl Disk, offset: u64, bytes: &[u8]) -> io::Result<()> {
    disk.seek(SeekFrom::Start(offset))?;
    disk.write_all(bytes)
}

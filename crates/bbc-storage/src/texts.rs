//! The text that each id of an index stands for.
//!
//! A table has entries by rising id, and their texts one after another. It is used where it lies, so opening a file reads
//! none of it. Damage can give a wrong text, but no more.

use std::io::Write;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use crate::error::Result;
use crate::lookup::{Lookup, hash_of_text};
use crate::memory::{Access, Image, reserve};

/// From this size on, new texts go to a nameless file, if there is a folder for one.
const MIN_SPILLED_BYTES: usize = 64 << 20;

/// One entry of a `text_ends` section. Its text begins where that of the one before ends.
#[derive(Clone, Copy, Debug, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct TextEntry {
    pub id: i64,
    pub end: u64,
}

#[derive(Clone, Copy)]
struct Table<'a> {
    entries: &'a [TextEntry],
    text: &'a [u8],
}

impl<'a> Table<'a> {
    fn text(self, at: usize) -> &'a str {
        let start = at.checked_sub(1).map_or(0, |before| self.entries[before].end);
        let bytes = self.text.get(start as usize..self.entries[at].end as usize);
        bytes.and_then(|bytes| str::from_utf8(bytes).ok()).unwrap_or("\u{fffd}")
    }

    fn get(self, id: i64) -> Option<&'a str> {
        let (first, last) = (self.entries.first()?.id, self.entries.last()?.id);
        if !(first..=last).contains(&id) {
            return None;
        }
        // Ids rise by at least one, so only their gaps leave a doubt about the place.
        let highest = self.entries.len() - 1;
        let low = highest.saturating_sub(last.abs_diff(id) as usize);
        let places = self.entries.get(low..=highest.min(id.abs_diff(first) as usize))?;
        places.binary_search_by_key(&id, |entry| entry.id).ok().map(|at| self.text(low + at))
    }
}

#[derive(Debug, Default)]
pub struct Texts {
    /// The entries and the text of each table that lies in an image. An id may be in several, with the same text.
    stored: Vec<(Arc<Image>, [Range<usize>; 2])>,
    /// Those of the first so many of them.
    lookups: Vec<Lookup>,
    entries: Vec<TextEntry>,
    text: Vec<u8>,
}

impl Texts {
    /// The tables at these places of an image, whose entries are aligned, and their `lookups` if they have any.
    pub fn in_image(
        image: &Arc<Image>,
        tables: impl Iterator<Item = [Range<usize>; 2]>,
        lookups: Vec<Lookup>,
    ) -> Self {
        Self { stored: tables.map(|ranges| (image.clone(), ranges)).collect(), lookups, ..Self::default() }
    }

    fn tables(&self) -> impl Iterator<Item = Table<'_>> {
        let stored = self.stored.iter().map(|(image, ranges)| {
            let [entries, text] = ranges.clone().map(|range| &image.bytes(Access::Sequential)[range]);
            Table { entries: bytemuck::try_cast_slice(entries).unwrap_or_default(), text }
        });
        stored.chain([Table { entries: &self.entries, text: &self.text }])
    }

    pub fn get(&self, id: i64) -> Option<&str> {
        self.tables().find_map(|table| table.get(id))
    }

    /// The highest id of `text` in the tables that have a lookup.
    pub fn look_up(&self, text: &str) -> Option<i64> {
        let hash = hash_of_text(text);
        let ids = self.tables().zip(&self.lookups).flat_map(|(table, lookup)| {
            let places = lookup.find(hash).map(|at| at as usize);
            places
                .filter(move |&at| at < table.entries.len() && table.text(at) == text)
                .map(move |at| table.entries[at].id)
        });
        ids.max()
    }

    /// The number of entries in the other tables.
    pub fn count_others(&self) -> usize {
        self.tables().skip(self.lookups.len()).map(|table| table.entries.len()).sum()
    }

    /// Those entries.
    pub fn others(&self) -> impl Iterator<Item = (i64, &str)> {
        let tables = self.tables().skip(self.lookups.len());
        tables
            .flat_map(|table| (0..table.entries.len()).map(move |at| (table.entries[at].id, table.text(at))))
    }

    /// Adds the text of an id that is higher than all before it.
    pub fn push(&mut self, id: i64, text: &str) -> Result<()> {
        reserve(&mut self.entries, 1)?;
        reserve(&mut self.text, text.len())?;
        self.text.extend_from_slice(text.as_bytes());
        self.entries.push(TextEntry { id, end: self.text.len() as u64 });
        Ok(())
    }

    /// Takes back the texts of the ids above `highest`, which must have come since the last [`spill`](Self::spill).
    pub fn truncate(&mut self, highest: Option<i64>) {
        self.entries.truncate(self.entries.partition_point(|entry| Some(entry.id) <= highest));
        self.text.truncate(self.entries.last().map_or(0, |entry| entry.end as usize));
    }

    /// Moves the texts in memory to a nameless file in `folder`, if they are many.
    pub fn spill(&mut self, folder: Option<&Path>) -> Result<()> {
        let entries: &[u8] = bytemuck::cast_slice(&self.entries);
        let (middle, end) = (entries.len(), entries.len() + self.text.len());
        let file =
            folder.filter(|_| end >= MIN_SPILLED_BYTES).and_then(|folder| tempfile::tempfile_in(folder).ok());
        let Some(mut file) = file else { return Ok(()) };
        file.write_all(entries)?;
        file.write_all(&self.text)?;
        self.stored.push((Arc::new(Image::map(&file, end)?), [0..middle, middle..end]));
        (self.entries, self.text) = Default::default();
        Ok(())
    }
}

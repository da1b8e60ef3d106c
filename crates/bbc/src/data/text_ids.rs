//! Text ids. Each stands for a number that counts up as rows arrive, and all else in the index knows only the numbers.

use std::hash::BuildHasher;
use std::path::Path;
use std::sync::OnceLock;

use bbc_storage::internal::{Texts, check_room};
use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::api::{Error, Result};

/// What a table takes for each id, when it is at its emptiest.
const TABLE_BYTES_PER_ID: usize = 21;

#[derive(Debug, Default)]
pub(crate) struct TextIds {
    texts: Texts,
    hasher: RandomState,
    /// The highest id of each text that the file cannot look up; its row may be gone. The first call that takes text makes this.
    latest: OnceLock<HashTable<i64>>,
}

impl TextIds {
    pub(crate) fn new(texts: Texts) -> Self {
        Self { texts, ..Self::default() }
    }

    /// Empty only in a damaged index.
    pub(crate) fn text(&self, id: i64) -> &str {
        self.get(id).unwrap_or_default()
    }

    pub(crate) fn get(&self, id: i64) -> Option<&str> {
        self.texts.get(id)
    }

    /// The last id that `text` was given.
    pub(crate) fn latest_id(&self, text: &str) -> Result<Option<i64>> {
        if self.latest.get().is_none() {
            check_room(TABLE_BYTES_PER_ID * self.texts.count_others())?;
        }
        let latest = self.latest.get_or_init(|| {
            let mut latest = HashTable::with_capacity(self.texts.count_others());
            self.texts
                .others()
                .for_each(|(id, text)| note(&mut latest, (&self.texts, &self.hasher), id, text));
            latest
        });
        let found = latest.find(self.hasher.hash_one(text), |&id| self.text(id) == text).copied();
        Ok(found.or_else(|| self.texts.look_up(text)))
    }

    /// Gives `text` an id that is higher than all before it.
    pub(crate) fn push(&mut self, id: i64, text: &str) -> Result<()> {
        self.texts.push(id, text)?;
        let Self { texts, hasher, latest } = self;
        let Some(latest) = latest.get_mut() else { return Ok(()) };
        let bytes = (TABLE_BYTES_PER_ID * latest.len()) as u128;
        let reserved = latest.try_reserve(1, |&id| hasher.hash_one(texts.get(id).unwrap_or_default()));
        reserved.map_err(|_| Error::OutOfMemory { bytes })?;
        note(latest, (texts, hasher), id, text);
        Ok(())
    }

    /// See [`Texts::spill`].
    pub(crate) fn spill(&mut self, folder: Option<&Path>) -> Result<()> {
        Ok(self.texts.spill(folder)?)
    }

    /// See [`Texts::truncate`].
    pub(crate) fn truncate(&mut self, highest: Option<i64>) {
        self.texts.truncate(highest);
        self.free_lookup();
    }

    pub(crate) fn free_lookup(&mut self) {
        self.latest.take();
    }

    /// A copy with only these rising ids.
    pub(crate) fn only(&self, ids: &[i64], spill_directory: Option<&Path>) -> Result<Self> {
        let mut texts = Texts::default();
        for &id in ids {
            texts.spill(spill_directory)?;
            texts.push(id, self.text(id))?;
        }
        Ok(Self::new(texts))
    }
}

fn note(latest: &mut HashTable<i64>, (texts, hasher): (&Texts, &RandomState), id: i64, text: &str) {
    let text_of = |&id: &i64| texts.get(id).unwrap_or_default();
    let entry =
        latest.entry(hasher.hash_one(text), |id| text_of(id) == text, |id| hasher.hash_one(text_of(id)));
    entry.and_modify(|latest| *latest = id.max(*latest)).or_insert(id);
}

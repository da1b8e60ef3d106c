//! What an index of documents is made of, and how to read it.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use bbc_simd::internal::BLOCK_ROWS;
use bbc_storage::internal::{Access, Section, Slot, SlotSet, check_row_count, reserve, zeroed};

use super::coder::Coder;
use super::lists::{Centroids, Postings};
use super::segment::{Column, Record, Segment};
use crate::api::{Error, Generation, Result, StoredDocuments};
use crate::data::{History, Keyed, OwnFile, Settings, TextIds};

pub(crate) struct Collection {
    pub(super) state: State,
    /// `None` if the ids are plain numbers.
    pub(super) text_ids: Option<TextIds>,
    /// The folder of a mapped index's file. Large new blocks go there.
    pub(super) spill_directory: Option<PathBuf>,
    /// Saving takes `&self`, and never waits for this: a fork may have left it locked for good.
    pub(super) own_file: Mutex<Option<OwnFile<SavedBlocks>>>,
}

/// The sections that a file has for each block, which is known by its stamp.
pub(crate) type SavedBlocks = Vec<(Generation, Vec<Section>)>;

/// A change works on a copy of this, which is cheap, so one that fails has changed nothing.
#[derive(Clone)]
pub(super) struct State {
    pub(super) coder: Arc<Coder>,
    pub(super) centroids: Arc<Centroids>,
    /// The oldest first. Each has a run of slots that begins on a whole block.
    pub(super) parts: Vec<Part>,
    /// Its lists are the parts.
    pub(super) live: SlotSet,
    /// Its rows are vectors, and only added ones count as changes.
    pub(super) history: History,
    pub(super) generation: Generation,
}

#[derive(Clone)]
pub(super) struct Part {
    pub(super) segment: Segment,
    pub(super) postings: Postings,
    pub(super) slots: Range<u32>,
}

impl State {
    pub(super) fn empty(coder: Coder) -> Result<Self> {
        Ok(Self {
            centroids: Centroids::of_rows(&[], &coder)?.into(),
            coder: coder.into(),
            parts: Vec::new(),
            live: SlotSet::default(),
            history: History::default(),
            generation: Generation::next(),
        })
    }

    /// Makes a segment, all of whose documents are live, the newest part.
    pub(super) fn push(&mut self, segment: Segment, postings: Postings) -> Result<()> {
        let mut masks = self.live.masks().to_vec();
        let (first, end) = (masks.len() * BLOCK_ROWS, masks.len() * BLOCK_ROWS + segment.len());
        check_row_count(end.next_multiple_of(BLOCK_ROWS))?;
        masks.extend_from_slice(SlotSet::packed(vec![segment.len() as u32]).masks());
        self.parts.push(Part { segment, postings, slots: first as u32..end as u32 });
        self.live = self.slot_set(masks);
        Ok(())
    }

    pub(super) fn slot_set(&self, masks: Vec<u16>) -> SlotSet {
        SlotSet::new(masks, self.parts.iter().map(|part| std::slice::from_ref(&part.slots)))
    }

    /// Those of the stored documents, removed ones included.
    pub(super) fn vectors(&self) -> usize {
        self.parts.iter().map(|part| part.segment.vectors).sum()
    }

    /// The number of the part that has a slot.
    #[inline]
    pub(super) fn part_of(&self, slot: Slot) -> usize {
        self.parts.partition_point(|part| part.slots.end <= slot.0)
    }

    /// The segment of a slot's document, and its number there.
    #[inline]
    pub(super) fn document(&self, slot: Slot) -> (&Segment, u32) {
        let part = &self.parts[self.part_of(slot)];
        (&part.segment, slot.0 - part.slots.start)
    }

    #[inline]
    pub(super) fn record(&self, slot: Slot) -> &Record {
        let (segment, number) = self.document(slot);
        &segment.records()[number as usize]
    }

    #[inline]
    pub(super) fn bytes(&self, column: Column, slot: Slot) -> &[u8] {
        let (segment, number) = self.document(slot);
        segment.bytes(column, segment.rows(number), Access::Scattered)
    }

    /// Starts reading a column of these documents, if they seem to be on disk.
    pub(super) fn fetch(&self, column: Column, slots: &[Slot]) {
        for Part { segment, slots: own, .. } in &self.parts {
            segment.fetch(
                column,
                slots.iter().filter(|slot| own.contains(&slot.0)).map(|slot| slot.0 - own.start),
            );
        }
    }

    pub(super) fn slot_of(&self, id: i64) -> Option<Slot> {
        let slots =
            self.parts.iter().filter_map(|part| Some(Slot(part.slots.start + part.segment.number_of(id)?)));
        slots.rev().find(|&slot| self.live.contains(slot))
    }

    /// The slots of `set`, rising.
    pub(super) fn slots_in(&self, set: &SlotSet) -> Result<Vec<Slot>> {
        let mut slots = Vec::new();
        reserve(&mut slots, set.len())?;
        self.parts.iter().for_each(|part| set.append(std::slice::from_ref(&part.slots), &mut slots));
        Ok(slots)
    }
}

impl Collection {
    pub(super) fn new(state: State) -> Self {
        Self { state, text_ids: None, spill_directory: None, own_file: Mutex::default() }
    }

    pub(crate) fn settings(&self) -> Settings {
        self.state.coder.settings
    }

    pub(crate) fn lists(&self) -> usize {
        self.state.centroids.count
    }

    /// Those of the live documents.
    pub(crate) fn vectors(&self) -> usize {
        let live = |Part { segment, slots, .. }: &Part| {
            let live = slots.clone().filter(|&slot| self.state.live.contains(Slot(slot)));
            live.map(|slot| segment.rows(slot - slots.start).len()).sum::<usize>()
        };
        self.state.parts.iter().map(live).sum()
    }

    pub(crate) fn get(&self, ids: &[i64]) -> Result<StoredDocuments> {
        let (state, dim) = (&self.state, self.settings().dim);
        let slots = ids
            .iter()
            .map(|&id| state.slot_of(id).ok_or(Error::UnknownId { id }))
            .collect::<Result<Vec<_>>>()?;
        let lengths = Vec::from_iter(
            slots
                .iter()
                .map(|&slot| state.document(slot))
                .map(|(segment, number)| segment.rows(number).len()),
        );
        let mut values = zeroed(lengths.iter().sum(), dim)?;
        state.fetch(state.coder.exact_column(), &slots);
        let mut rest = &mut values[..];
        for (slot, len) in slots.into_iter().zip(&lengths) {
            let stored = state.bytes(state.coder.exact_column(), slot);
            state.coder.decode(stored, rest.split_off_mut(..len * dim).unwrap_or_default());
        }
        Ok(StoredDocuments { values, lengths, dim })
    }
}

impl Keyed for Collection {
    fn text_ids(&self) -> Option<&TextIds> {
        self.text_ids.as_ref()
    }

    fn highest_id(&self) -> Option<i64> {
        self.state.history.highest_id
    }

    fn live(&self) -> &SlotSet {
        &self.state.live
    }

    fn generation(&self) -> Generation {
        self.state.generation
    }

    fn slot_of(&self, id: i64) -> Result<Option<Slot>> {
        Ok(self.state.slot_of(id))
    }

    fn slot_set(&self, masks: Vec<u16>) -> SlotSet {
        self.state.slot_set(masks)
    }
}

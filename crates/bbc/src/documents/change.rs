//! Adding and removing documents. A build adds them to an empty index.
//!
//! Each call that adds makes a new segment. As in a binary counter, segments of about one size are then merged, so there are
//! few of them, and a document is copied only a logarithmic number of times.

use std::sync::Arc;

use bbc_simd::internal::BLOCK_ROWS;
use bbc_storage::internal::{Slot, check_room};

use super::block::Place;
use super::coder::Coder;
use super::collection::{Collection, State};
use super::intake::{Intake, WORKING_BYTES_PER_DOCUMENT};
use super::lists::{Centroids, Postings};
use super::segment::Segment;
use crate::api::{
    AddOptions, BuildOptions, DocumentSource, Error, Generation, Metric, Progress, Quantizer, Result, Store,
    WorkOptions,
};
use crate::build::settings;
use crate::threads::Workers;

/// A segment is written anew once more than one of so many of its documents has been removed.
const DOCUMENTS_PER_REMOVED: usize = 4;

impl Collection {
    pub(crate) fn build(source: &dyn DocumentSource, options: &BuildOptions) -> Result<Self> {
        let mut collection = Self::empty(source.dim(), options)?;
        collection.add_at(
            source,
            &AddOptions { replace: false, work: options.work.clone() },
            Place::Aside(None),
        )?;
        Ok(collection)
    }

    pub(super) fn empty(dim: usize, options: &BuildOptions) -> Result<Self> {
        let settings = settings(dim, options, Metric::InnerProduct)?;
        let cause = match (settings.metric, settings.store, settings.quantizer) {
            (Metric::L2, ..) => "documents have no metric l2; choose from ip, cosine",
            (_, Store::None, _) => "documents have no store none; choose from f32, f16, 4bit",
            (.., Quantizer::Pq) => "documents have no choice of quantizer",
            _ => return Ok(Self::new(State::empty(Coder::new(settings, vec![0.0; dim]))?)),
        };
        Err(Error::invalid(cause))
    }

    pub(crate) fn add(&mut self, source: &dyn DocumentSource, options: &AddOptions) -> Result<Vec<i64>> {
        let folder = self.spill_directory.clone();
        self.add_at(source, options, Place::Aside(folder.as_deref()))
    }

    /// Puts the new segment in this `place`.
    pub(super) fn add_at(
        &mut self,
        source: &dyn DocumentSource,
        options: &AddOptions,
        place: Place<'_>,
    ) -> Result<Vec<i64>> {
        let (workers, folder) = (Workers::new(&options.work, usize::MAX)?, self.spill_directory.clone());
        let (intake, aside) = (
            Intake { source, settings: self.settings(), workers: &workers },
            Place::Aside(folder.as_deref()),
        );
        let survey = intake.survey(folder.as_deref())?;
        if survey.lengths.is_empty() {
            return Ok(Vec::new());
        }
        let new = survey.with_ids(|given| given.fit(self, options.replace))?;
        let mut state = self.state.clone();
        if state.parts.is_empty() {
            state.coder = Arc::new(Coder::new(self.settings(), survey.mean.clone()));
        }
        let segment = intake.encode((&survey, &new.ids), &state.coder, place)?;
        state.forget(&new.replaced);
        state.insert(segment, aside, &workers)?;
        state.maintain(aside, &workers.progress)?;
        state.history.highest_id = state.history.highest_id.max(new.ids.iter().copied().max());

        let had_texts = self.text_ids.is_some();
        let entered = survey.with_ids(|given| given.enter_texts(&new, &mut self.text_ids, folder.as_deref()));
        if let Err(error) = entered.and_then(|()| self.commit(state, &workers.progress)) {
            self.text_ids.take_if(|_| !had_texts);
            self.text_ids.iter_mut().for_each(|texts| texts.truncate(self.state.history.highest_id));
            return Err(error);
        }
        Ok(new.ids)
    }

    pub(crate) fn remove(&mut self, ids: &[i64], options: &WorkOptions) -> Result<usize> {
        options.thread_count(1)?;
        let mut state = self.state.clone();
        state.forget(ids);
        let removed = self.state.live.len() - state.live.len();
        state.maintain(Place::Aside(self.spill_directory.as_deref()), &options.progress)?;
        self.commit(state, &options.progress).map(|()| removed)
    }

    pub(crate) fn compact(&mut self, options: &WorkOptions) -> Result<()> {
        let (workers, folder) = (Workers::new(options, usize::MAX)?, self.spill_directory.as_deref());
        let mut state = self.state.packed(Place::Aside(folder), Place::Aside(folder), &workers.progress)?;
        if !state.parts.is_empty() {
            state.cluster(None, Place::Aside(folder), &workers)?;
        }
        let ids = || {
            Vec::from_iter(state.parts.iter().flat_map(|part| part.segment.records()).map(|record| record.id))
        };
        let text_ids = self.text_ids.as_ref().map(|texts| texts.only(&ids(), folder)).transpose()?;
        self.commit(state, &workers.progress).map(|()| self.text_ids = text_ids)
    }

    fn commit(&mut self, state: State, progress: &Progress) -> Result<()> {
        progress.last_check().map(|()| self.state = State { generation: Generation::next(), ..state })
    }
}

impl State {
    fn forget(&mut self, ids: &[i64]) {
        for &id in ids {
            if let Some(slot) = self.slot_of(id) {
                self.live.toggle(slot, self.part_of(slot));
            }
        }
    }

    /// Centroids are trained anew once they have not seen half of the vectors.
    fn insert(&mut self, segment: Segment, place: Place<'_>, workers: &Workers) -> Result<()> {
        let unseen = &mut self.history.changes_since_clustering;
        *unseen = unseen.saturating_add(segment.vectors as u64);
        let postings =
            if *unseen >= (self.vectors() + segment.vectors) as u64 / 2 || self.centroids.count == 0 {
                self.cluster(Some(&segment), place, workers)?.expect("there was a new segment")
            } else {
                let assigner = workers.run(|| self.centroids.assigner(&self.coder))?;
                Postings::assign((&segment, &self.coder), (assigner, &self.centroids), place, workers)?
            };
        self.push(segment, postings)
    }

    /// Makes new lists for all parts and a `new` segment, whose postings it returns.
    fn cluster(
        &mut self,
        new: Option<&Segment>,
        place: Place<'_>,
        workers: &Workers,
    ) -> Result<Option<Postings>> {
        let segments = Vec::from_iter(self.parts.iter().map(|part| &part.segment).chain(new));
        let (centroids, assigner) = Centroids::train(&segments, &self.coder, workers)?;
        let assign = |segment: &Segment| {
            Postings::assign((segment, &self.coder), (&assigner, &centroids), place, workers)
        };
        for part in &mut self.parts {
            part.postings = assign(&part.segment)?;
        }
        let postings = new.map(assign).transpose()?;
        (self.centroids, self.history.changes_since_clustering) = (centroids.into(), 0);
        Ok(postings)
    }

    /// Merges the parts from the first one that has lost many documents, or is no larger than all later ones together.
    fn maintain(&mut self, place: Place<'_>, progress: &Progress) -> Result<()> {
        let (mut later, mut first) = (0_usize, self.parts.len());
        for (number, (part, &live)) in self.parts.iter().zip(self.live.counts()).enumerate().rev() {
            let is_worn = (part.slots.len() - live as usize) * DOCUMENTS_PER_REMOVED > part.slots.len();
            if is_worn || part.segment.vectors.checked_ilog2() <= later.checked_ilog2() {
                first = number;
            }
            later += part.segment.vectors;
        }
        self.merge_from(first, [place; 2], progress)
    }

    /// Whether all documents lie in one segment, and it has no others.
    pub(super) fn is_packed(&self) -> bool {
        self.parts.iter().all(|part| part.slots.len() == self.live.len()) && self.parts.len() <= 1
    }

    /// A copy that [is packed](Self::is_packed). If that needs a new segment and new postings, they go to these places.
    pub(super) fn packed(
        &self,
        segment: Place<'_>,
        postings: Place<'_>,
        progress: &Progress,
    ) -> Result<Self> {
        let mut state = self.clone();
        if !self.is_packed() {
            state.merge_from(0, [segment, postings], progress)?;
        }
        Ok(state)
    }

    fn merge_from(&mut self, first: usize, places: [Place<'_>; 2], progress: &Progress) -> Result<()> {
        let Some(first_slot) = self.parts.get(first).map(|part| part.slots.start) else { return Ok(()) };
        let (old, mut documents) = (self.parts.split_off(first), Vec::new());
        check_room(WORKING_BYTES_PER_DOCUMENT * old.iter().map(|part| part.slots.len()).sum::<usize>())?;
        for (number, part) in old.iter().enumerate() {
            let live = part.slots.clone().filter(|&slot| self.live.contains(Slot(slot)));
            documents.extend(live.map(|slot| (number, slot - part.slots.start)));
        }
        self.live = self.slot_set(self.live.masks()[..first_slot as usize / BLOCK_ROWS].to_vec());
        if documents.is_empty() {
            return Ok(());
        }
        documents.sort_by_key(|&(part, number)| old[part].segment.records()[number as usize].id);
        let mut renumbered =
            Vec::from_iter(old.iter().map(|part| (&part.postings, vec![None; part.slots.len()])));
        (0..)
            .zip(&documents)
            .for_each(|(new, &(part, number))| renumbered[part].1[number as usize] = Some(new));
        let documents =
            Vec::from_iter(documents.into_iter().map(|(part, number)| (&old[part].segment, number)));
        let segment = Segment::copy_of(&documents, places[0], progress)?;
        self.push(segment, Postings::merge(&renumbered, self.centroids.count, places[1], progress)?)
    }
}

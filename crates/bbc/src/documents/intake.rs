//! From a source of documents to a segment, in two passes: a survey of their ids and lengths, and the encoding.

use std::path::Path;

use bbc_ivf::internal::Means;
use bbc_simd::internal::Reach;
use bbc_storage::internal::{check_room, check_row_count, reserve};
use foldhash::HashMap;
use rayon::prelude::*;

use super::block::Place;
use super::coder::Coder;
use super::segment::Segment;
use crate::api::{DocumentSource, Documents, Error, MAX_DOCUMENT_VECTORS, Result};
use crate::build::PIECE_VALUES;
use crate::change::GivenIds;
use crate::data::{Settings, TextIds};
use crate::threads::Workers;

/// About the most that is allocated for each document in places that would abort without it.
pub(super) const WORKING_BYTES_PER_DOCUMENT: usize = 64;

/// What a source holds. Documents count in the order in which they first turn up.
#[derive(Default)]
pub(super) struct Survey {
    pub(super) lengths: Vec<u32>,
    /// The mean of all vectors.
    pub(super) mean: Vec<f32>,
    ids: Vec<i64>,
    /// The document of each of those, if they come in parts.
    by_id: HashMap<i64, u32>,
    /// The text id of each document.
    texts: Option<TextIds>,
    /// Whether the first chunk had integer ids, and text ids.
    kinds: Option<[bool; 2]>,
}

pub(super) struct Intake<'a> {
    pub(super) source: &'a dyn DocumentSource,
    pub(super) settings: Settings,
    pub(super) workers: &'a Workers,
}

fn changed() -> Error {
    Error::invalid("the documents changed while they were being read")
}

impl Intake<'_> {
    /// Passes `visit` the documents or their parts, checked and a few megabytes at a time: the number of the first, those
    /// that were given, and their prepared values.
    fn pass(&self, mut visit: impl FnMut(usize, Documents<'_>, &[f32]) -> Result<()>) -> Result<()> {
        let Self { source, settings, workers } = *self;
        let (limits, noun) = (
            (settings.dim, MAX_DOCUMENT_VECTORS, settings.value_limit()),
            if source.has_parts() { "row" } else { "document" },
        );
        let (mut count, mut prepared) = (0, Vec::new());
        source.for_each_chunk(&mut |chunk| {
            for piece in chunk.pieces(PIECE_VALUES / settings.dim) {
                piece.check(limits, noun, count)?;
                check_room(2 * size_of_val(piece.values()) + WORKING_BYTES_PER_DOCUMENT * piece.len())?;
                let prepared = &mut prepared;
                visit(count, piece, workers.run(move || settings.prepare(piece.values(), prepared)))?;
                count += piece.len();
                workers.progress.advance(piece.values().len() / settings.dim)?;
            }
            Ok(())
        })
    }

    /// Text ids that are many go to `spill_directory`.
    pub(super) fn survey(&self, spill_directory: Option<&Path>) -> Result<Survey> {
        let (mut survey, mut means) = (Survey::default(), Means::new(1, self.settings.dim));
        self.workers.progress.begin("reading", 0);
        self.pass(|first, piece, values| {
            let kinds = [piece.ids().is_some(), piece.text_ids().is_some()];
            if *survey.kinds.get_or_insert(kinds) != kinds {
                return Err(Error::invalid(format!(
                    "only some documents have ids, or they are not of one kind; that changes at document {first}"
                )));
            }
            if self.source.has_parts() && kinds == [false; 2] && piece.values().len() == piece.len() * piece.dim() {
                return Err(Error::invalid("each row is one vector, so it needs an id that names its document"));
            }
            means.add(values, std::iter::repeat(0));
            (0..piece.len()).try_for_each(|at| survey.note(piece, at, self.source.has_parts(), spill_directory))
        })?;
        check_room(WORKING_BYTES_PER_DOCUMENT * survey.lengths.len())?;
        Ok(Survey { mean: means.mean(0).collect(), ..survey })
    }

    /// The surveyed documents, at least one, under these `ids`.
    pub(super) fn encode(
        &self,
        (survey, ids): (&Survey, &[i64]),
        coder: &Coder,
        place: Place<'_>,
    ) -> Result<Segment> {
        let (dim, widths) = (self.settings.dim, coder.widths());
        let mut by_id = Vec::from_iter(0..ids.len());
        by_id.sort_unstable_by_key(|&document| ids[document]);
        let vectors = survey.lengths.iter().map(|&len| len as usize).sum();
        self.workers.progress.begin("encoding", vectors);

        Segment::create((ids.len(), vectors), (widths, place), |records, [codes, full]| {
            // For each document, its record and the rows that it has yet to fill.
            let (mut places, mut end) = (vec![(0, 0..0); ids.len()], 0);
            for ((number, record), document) in records.iter_mut().enumerate().zip(by_id) {
                places[document] = (number, end..end + survey.lengths[document] as usize);
                end = places[document].1.end;
                (record.id, record.end) = (ids[document], end as u64);
            }
            let mut piece_codes = Vec::new();
            self.pass(|first, piece, values| {
                piece_codes.resize(values.len() / dim * widths[0], 0);
                let rows = values.par_chunks(dim).zip(piece_codes.par_chunks_mut(widths[0])).with_min_len(64);
                let encode = |scratch: &mut _, (vector, codes)| coder.encode(vector, scratch, codes);
                let reaches: Vec<Reach> =
                    self.workers.run(|| rows.map_init(Default::default, encode).collect());

                let mut rows = 0..0;
                for (at, len) in piece.lengths().iter().enumerate() {
                    let document = if self.source.has_parts() { survey.find(piece, at)? } else { None };
                    let place = places.get_mut(document.unwrap_or(first + at));
                    let (number, free) = place.filter(|(_, free)| free.len() >= *len).ok_or_else(changed)?;
                    rows = rows.end..rows.end + len;
                    codes[free.start * widths[0]..][..len * widths[0]]
                        .copy_from_slice(&piece_codes[rows.start * widths[0]..rows.end * widths[0]]);
                    if let Some(encoding) = coder.encoding() {
                        let stored = &mut full[free.start * widths[1]..][..len * widths[1]];
                        encoding.write(&values[rows.start * dim..rows.end * dim], stored);
                    }
                    let reach = &mut records[*number].reach;
                    *reach = reaches[rows.clone()].iter().fold(*reach, |all, &each| all.with(each));
                    free.start += len;
                }
                Ok(())
            })?;
            if places.iter().all(|(_, free)| free.is_empty()) { Ok(()) } else { Err(changed()) }
        })
    }
}

impl Survey {
    /// The document that has the id of the piece's `at`-th entry, if that has been seen. Integer ids are known only for parts.
    fn find(&self, piece: Documents<'_>, at: usize) -> Result<Option<usize>> {
        Ok(match (piece.ids(), piece.text_ids().zip(self.texts.as_ref())) {
            (Some(ids), _) => self.by_id.get(&ids[at]).map(|&document| document as usize),
            (_, Some((ids, texts))) => texts.latest_id(ids[at])?.map(|document| document as usize),
            _ => None,
        })
    }

    fn note(&mut self, piece: Documents<'_>, at: usize, has_parts: bool, spill: Option<&Path>) -> Result<()> {
        let (len, next) = (piece.lengths()[at] as u32, self.lengths.len());
        if has_parts && let Some(document) = self.find(piece, at)? {
            self.lengths[document] += len;
            if self.lengths[document] as usize <= MAX_DOCUMENT_VECTORS {
                return Ok(());
            }
            let text = piece.text_ids().map(|ids| format!("{:?}", ids[at]));
            let id = text.unwrap_or_else(|| self.ids[document].to_string());
            return Err(Error::invalid(format!(
                "the document with id {id} has more than {MAX_DOCUMENT_VECTORS} vectors"
            )));
        }
        check_row_count(next + 1)?;
        reserve(&mut self.lengths, 1)?;
        self.lengths.push(len);
        if let Some(ids) = piece.ids() {
            reserve(&mut self.ids, 1)?;
            self.ids.push(ids[at]);
            if has_parts {
                let bytes = (WORKING_BYTES_PER_DOCUMENT * next) as u128;
                self.by_id.try_reserve(1).map_err(|_| Error::OutOfMemory { bytes })?;
                self.by_id.insert(ids[at], next as u32);
            }
        } else if let Some(ids) = piece.text_ids() {
            let texts = self.texts.get_or_insert_default();
            texts.spill(spill)?;
            texts.push(next as i64, ids[at])?;
        }
        Ok(())
    }

    pub(super) fn with_ids<T>(&self, work: impl FnOnce(GivenIds<'_>) -> T) -> T {
        let (count, numbers) = (self.lengths.len(), Some(&self.ids[..]).filter(|ids| !ids.is_empty()));
        let texts =
            self.texts.as_ref().map(|texts| Vec::from_iter((0..count as i64).map(|at| texts.text(at))));
        work(GivenIds { count, numbers, texts: texts.as_deref() })
    }
}

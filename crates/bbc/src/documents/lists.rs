//! The lists that lead a query to its candidates: their centroids, and the documents that have a vector in each.

use std::sync::OnceLock;

use bbc_ivf::Assigner;
use bbc_ivf::internal::approximate_assigner;
use bbc_simd::Simd;
use bbc_storage::internal::{Access, check_room, reserve};
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::block::{Block, Place};
use super::coder::Coder;
use super::segment::{Column, Segment};
use crate::api::{Progress, Result};
use crate::build::{PIECE_VALUES, WORKING_BYTES_PER_CENTROID_VALUE, train_centroids};
use crate::data::Settings;
use crate::threads::Workers;

/// There are so many lists for the square root of the vectors, as in PLAID (Santhanam et al., 2022).
const LISTS_PER_ROOT: usize = 16;
/// With fewer vectors in a list, the centroids would take more than a 64th of the room of the codes.
const MIN_VECTORS_PER_LIST: usize = 64;
/// The vectors that a centroid is trained on: as many as it can use, and as few as still make it a mean.
const SAMPLED_PER_LIST: [usize; 2] = [32, 8];
/// 256 MB. It bounds the memory of a build, and so the number of lists.
const MAX_SAMPLED_VALUES: usize = 1 << 26;
/// A list's number takes so many of the high bits of an entry of `posting_ends`.
const LIST_BITS: u32 = 20;

/// Rounded as the vectors are, and in random order, so that the first few are a sample.
#[derive(Debug)]
pub(super) struct Centroids {
    pub(super) block: Block<1>,
    pub(super) count: usize,
    assigner: OnceLock<Assigner>,
}

impl Centroids {
    /// `None` if the block holds no whole rows.
    pub(super) fn new(block: Block<1>, coder: &Coder) -> Option<Self> {
        let ([bytes], width) = (block.sizes(), coder.widths()[0]);
        let fits = bytes.is_multiple_of(width) && bytes / width <= 1 << LIST_BITS;
        fits.then(|| Self { block, count: bytes / width, assigner: OnceLock::new() })
    }

    pub(super) fn of_rows(rows: &[&[f32]], coder: &Coder) -> Result<Self> {
        let width = coder.widths()[0];
        let block = Block::create([rows.len() * width], Place::Aside(None), |[codes]| {
            for (row, codes) in rows.iter().zip(codes.chunks_exact_mut(width)) {
                coder.rounding().write(Simd::default(), row, codes);
            }
            Ok(())
        })?;
        Ok(Self { block, count: rows.len(), assigner: OnceLock::new() })
    }

    /// Centroids for the vectors of `segments`, at least one, and a quick assigner for those vectors.
    pub(super) fn train(segments: &[&Segment], coder: &Coder, workers: &Workers) -> Result<(Self, Assigner)> {
        let (vectors, dim) =
            (segments.iter().map(|segment| segment.vectors).sum::<usize>(), coder.rotated_dim());
        let by_size = (LISTS_PER_ROOT * vectors.isqrt()).min(vectors / MIN_VECTORS_PER_LIST);
        let wanted = coder.settings.nlist.unwrap_or(by_size).clamp(1, 1 << LIST_BITS);
        let size = (wanted * SAMPLED_PER_LIST[0]).min(vectors).min(MAX_SAMPLED_VALUES / dim);
        let (lists, mut rng) =
            (wanted.min(size.div_ceil(SAMPLED_PER_LIST[1])), StdRng::seed_from_u64(coder.settings.seed));

        let mut sample = Vec::new();
        reserve(&mut sample, size * dim)?;
        let (mut rest, mut first) = (segments, 0);
        for stratum in 0..size {
            let row = rng.random_range(stratum * vectors / size..(stratum + 1) * vectors / size);
            while row >= first + rest[0].vectors {
                (first, rest) = (first + rest[0].vectors, &rest[1..]);
            }
            coder.read_codes(
                rest[0].bytes(Column::Codes, row - first..row - first + 1, Access::Sequential),
                &mut sample,
            );
            workers.progress.check()?;
        }
        check_room(WORKING_BYTES_PER_CENTROID_VALUE * lists * dim)?;
        let trained = train_centroids(&sample, &Settings { dim, ..coder.settings }, lists, workers)?;
        let mut rows = Vec::from_iter(trained.chunks_exact(dim));
        rows.shuffle(&mut rng);
        let centroids = Self::of_rows(&rows, coder)?;
        let values = centroids.values(coder);
        Ok((centroids, workers.run(|| approximate_assigner(&values, dim, &sample))))
    }

    pub(super) fn codes(&self) -> &[u8] {
        self.block.array(0, Access::Sequential)
    }

    fn values(&self, coder: &Coder) -> Vec<f32> {
        let mut values = Vec::new();
        coder.read_codes(self.codes(), &mut values);
        values
    }

    /// One that is exact for any vectors. There must be a centroid.
    pub(super) fn assigner(&self, coder: &Coder) -> Result<&Assigner> {
        if self.assigner.get().is_none() {
            check_room(WORKING_BYTES_PER_CENTROID_VALUE * self.count * coder.rotated_dim())?;
        }
        Ok(self.assigner.get_or_init(|| Assigner::new(&self.values(coder), coder.rotated_dim())))
    }
}

/// For each list, the rising numbers of a segment's documents that have a vector in it. Only lists that have any take room.
#[derive(Clone, Debug)]
pub(super) struct Postings {
    /// An entry for each such list, with its number and its end; the documents; and the [spreads](Self::spreads).
    pub(super) block: Block<3>,
}

impl Postings {
    /// Those of a segment whose vectors `assigner` puts into the lists of `centroids`.
    pub(super) fn assign(
        (segment, coder): (&Segment, &Coder),
        (assigner, centroids): (&Assigner, &Centroids),
        place: Place<'_>,
        workers: &Workers,
    ) -> Result<Self> {
        let (lists, dim, width) = (centroids.count, coder.rotated_dim(), coder.widths()[0]);
        workers.progress.begin("assigning", segment.vectors);
        let assigned =
            Block::create([segment.vectors * size_of::<u32>(); 2], place, |[lists, distances]| {
                let (step, mut values, mut centroid) = (PIECE_VALUES / dim, Vec::new(), Vec::new());
                check_room(2 * size_of::<f32>() * PIECE_VALUES.min(segment.vectors * dim))?;
                let mut distances = bytemuck::cast_slice_mut::<_, f32>(distances).iter_mut();
                for (first, lists) in
                    (0..).step_by(step).zip(bytemuck::cast_slice_mut(lists).chunks_mut(step))
                {
                    values.clear();
                    coder.read_codes(
                        segment.bytes(Column::Codes, first..first + lists.len(), Access::Sequential),
                        &mut values,
                    );
                    lists.copy_from_slice(&workers.run(|| assigner.assign(&values)));
                    for ((vector, &list), distance) in values.chunks(dim).zip(&*lists).zip(&mut distances) {
                        centroid.clear();
                        coder.read_codes(&centroids.codes()[list as usize * width..][..width], &mut centroid);
                        *distance = Simd::default().squared_distance(vector, &centroid);
                    }
                    workers.progress.advance(lists.len())?;
                }
                Ok(())
            })?;
        let (distances, assigned): (&[f32], &[u32]) =
            (assigned.values(1, Access::Sequential), assigned.values(0, Access::Sequential));
        let spreads = Vec::from_iter(
            (0..segment.len() as u32).map(|document| spread(&distances[segment.rows(document)], dim)),
        );
        Self::collect((lists, &spreads), place, |enter| {
            let mut last_entered = vec![u32::MAX; lists];
            for document in 0..segment.len() as u32 {
                for &list in &assigned[segment.rows(document)] {
                    if std::mem::replace(&mut last_entered[list as usize], document) != document {
                        enter(list as usize, document);
                    }
                }
                workers.progress.check()?;
            }
            Ok(())
        })
    }

    /// Those of a merged segment. Each of the `old` comes with the new numbers of its documents; `None` for those that are gone.
    pub(super) fn merge(
        old: &[(&Self, Vec<Option<u32>>)],
        lists: usize,
        place: Place<'_>,
        progress: &Progress,
    ) -> Result<Self> {
        let mut spreads = vec![0.0; old.iter().map(|(_, numbers)| numbers.iter().flatten().count()).sum()];
        for (new, &spread) in
            old.iter().flat_map(|(postings, numbers)| numbers.iter().zip(postings.spreads()))
        {
            new.iter().for_each(|&new| spreads[new as usize] = spread);
        }
        Self::collect((lists, &spreads), place, |enter| {
            for (postings, numbers) in old {
                for (at, &entry) in
                    postings.entries().iter().enumerate().filter(|&(_, &entry)| list_of(entry) < lists)
                {
                    let documents = postings.documents_at(at, Access::Sequential).iter();
                    documents
                        .filter_map(|&old| *numbers.get(old as usize)?)
                        .for_each(|new| enter(list_of(entry), new));
                    progress.check()?;
                }
            }
            Ok(())
        })
    }

    /// `pairs` is asked twice to enter each document into each of its lists.
    fn collect(
        (lists, spreads): (usize, &[f32]),
        place: Place<'_>,
        pairs: impl Fn(&mut dyn FnMut(usize, u32)) -> Result<()>,
    ) -> Result<Self> {
        let (mut next, mut entries, mut end) = (vec![0; lists], Vec::new(), 0);
        pairs(&mut |list, _| next[list] += 1)?;
        for (list, next) in next.iter_mut().enumerate().filter(|(_, count)| **count > 0) {
            (*next, end) = (end, end + *next);
            entries.push((list as u64) << (u64::BITS - LIST_BITS) | end as u64);
        }
        let block = Block::create(
            [size_of_val(&entries[..]), end * size_of::<u32>(), size_of_val(spreads)],
            place,
            |[ends, documents, own_spreads]| {
                own_spreads.copy_from_slice(bytemuck::cast_slice(spreads));
                ends.copy_from_slice(bytemuck::cast_slice(&entries));
                let (documents, mut start): (&mut [u32], _) = (bytemuck::cast_slice_mut(documents), 0);
                pairs(&mut |list, document| {
                    documents[next[list]] = document;
                    next[list] += 1;
                })?;
                for end in entries.iter().map(|&entry| end_of(entry)) {
                    documents[std::mem::replace(&mut start, end)..end].sort_unstable();
                }
                Ok(())
            },
        )?;
        Ok(Self { block })
    }

    #[inline]
    fn entries(&self) -> &[u64] {
        self.block.values(0, Access::Sequential)
    }

    /// All lists' documents, one list after another.
    #[inline]
    pub(super) fn documents(&self, access: Access) -> &[u32] {
        self.block.values(1, access)
    }

    /// For each document, about how much the best of its vectors beats its centroids by, for a query of unit length.
    #[inline]
    pub(super) fn spreads(&self) -> &[f32] {
        self.block.values(2, Access::Sequential)
    }

    fn documents_at(&self, at: usize, access: Access) -> &[u32] {
        self.documents(access).get(span_at(self.entries(), at)).unwrap_or_default()
    }

    /// Where the [documents](Self::documents) of each of the rising `lists` lie. Damage can give wrong places, but none outside.
    pub(super) fn spans(&self, lists: &[u32]) -> impl Iterator<Item = std::ops::Range<usize>> {
        let (entries, len) = (self.entries(), self.documents(Access::Scattered).len());
        let absent = entries.last().map_or(0, |&last| (list_of(last) + 1).saturating_sub(entries.len()));
        lists
            .iter()
            .map(move |&list| {
                // Only the absent lists leave a doubt about the place.
                let places = (list as usize).saturating_sub(absent)..entries.len().min(list as usize + 1);
                let found = entries
                    .get(places.clone())?
                    .binary_search_by_key(&(list as usize), |&entry| list_of(entry))
                    .ok()?;
                Some(span_at(entries, places.start + found))
                    .filter(|span| span.start <= span.end && span.end <= len)
            })
            .map(Option::unwrap_or_default)
    }

    /// Starts reading these spans, if they seem to be on disk.
    pub(super) fn fetch(&self, spans: &[std::ops::Range<usize>]) {
        self.block.fetch((1, size_of::<u32>()), spans.iter().cloned());
    }
}

/// The expected largest of n normal values is about √(2 ln n) standard deviations. The centroids' own scores differ too, so
/// not all vectors have a chance to be the best, and half of that is taken.
fn spread(squared_distances: &[f32], dim: usize) -> f32 {
    let count = squared_distances.len().max(1) as f64;
    let variance =
        squared_distances.iter().map(|&square| f64::from(square)).sum::<f64>() / (count * dim as f64);
    0.5 * (2.0 * variance * count.ln_1p()).sqrt() as f32
}

fn list_of(entry: u64) -> usize {
    (entry >> (u64::BITS - LIST_BITS)) as usize
}

fn end_of(entry: u64) -> usize {
    (entry & u64::MAX >> LIST_BITS) as usize
}

fn span_at(entries: &[u64], at: usize) -> std::ops::Range<usize> {
    at.checked_sub(1).map_or(0, |before| end_of(entries[before]))..end_of(entries[at])
}

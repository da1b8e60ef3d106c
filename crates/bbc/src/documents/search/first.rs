//! The first score of every candidate, and the order that it gives.
//!
//! It is MaxSim with each vector replaced by its centroid, as in PLAID (Santhanam et al., 2022), with two changes. A centroid
//! counts only where it beats a floor, so only those lists are read, and no document is. And a document gains its spread, since
//! vectors that lie far from their centroids can score far better than those.

use std::ops::Range;

use bbc_collector::internal::ordered;
use bbc_simd::Simd;
use bbc_simd::internal::{
    GROUP_WIDTH, Matcher, PerVector, prefetch_value, reciprocal, round_to_byte, vectorize,
};
use bbc_storage::internal::{Access, Slot, check_room, reserve};

use super::super::collection::{Part, State};
use super::query::Query;
use crate::api::{Progress, Result};

/// The query's vectors that share a pass over the lists. Their gains, a byte each, fill an AVX2 register.
const PASS_WIDTH: usize = 2 * GROUP_WIDTH;
/// The documents whose gains are gathered together: 256 KB, which stay in any L2 cache.
const WINDOW: usize = 1 << 13;
/// The centroids whose products are held together: 16 KB, which stay in L1.
const CENTROIDS_AT_ONCE: usize = 128;
/// A floor is the mean of so many maxima, which makes its error a quarter of theirs.
const FLOOR_SAMPLES: usize = 16;
/// A list's documents are prefetched so many lists ahead.
const LISTS_AHEAD: usize = 8;
/// Multiplying a vector takes about as long as following so many postings.
const POSTINGS_PER_VECTOR: usize = 16;
/// Scrambles the positions of equal scores, so that the order of the ids says nothing about a rank; and its inverse.
const SCRAMBLE: [u32; 2] = [0x9e37_79b1, 0x0e8b_2f51];

type Gains = [u8; PASS_WIDTH];

/// About one list in so many beats the floor of a query's vector. The further down the k-th document is, the weaker the
/// matches that decide it. On `passages`, half or twice as many change the time by under a tenth.
fn lists_per_gain(candidates: usize, k: usize) -> usize {
    (4.0 * (candidates as f64 / k as f64).sqrt()) as usize
}

/// Whether ranking the candidates takes less time than it saves. At least the best 3k are estimated anyway.
pub(super) fn pays(state: &State, candidates: usize, k: usize) -> bool {
    let (vectors, documents) =
        (state.vectors(), state.parts.iter().map(|part| part.slots.len()).sum::<usize>());
    let postings = vectors.min(vectors * PASS_WIDTH / lists_per_gain(candidates, k));
    let saved = candidates.saturating_sub(3 * k) as f64 * vectors as f64 / documents as f64;
    state.centroids.count > 0 && saved > (state.centroids.count + postings / POSTINGS_PER_VECTOR) as f64
}

#[derive(Default)]
pub(super) struct Ranking {
    /// The lists that beat a floor, rising, and by how much.
    lists: Vec<u32>,
    excesses: Vec<[PerVector; 2]>,
    gains: Vec<Gains>,
    /// Where each of those has the documents that are yet to be visited.
    spans: Vec<Range<usize>>,
    window: Vec<Gains>,
    scores: Vec<f32>,
    /// A score and a position for each candidate. So many of the best come first, in order.
    keys: Vec<u64>,
    sorted: usize,
    band: Vec<Slot>,
}

impl Ranking {
    /// Scores the rising `slots`, of which the best `k` are sought. Returns the number of lists that it has read.
    pub(super) fn rank(
        &mut self,
        state: &State,
        (query, slots): (&Query, &[Slot]),
        k: usize,
        progress: &Progress,
    ) -> Result<usize> {
        check_room(slots.len().saturating_sub(self.keys.capacity()) * (size_of::<f32>() + size_of::<u64>()))?;
        let (dim, mut lists) = (state.coder.rotated_dim(), 0);
        self.scores.clear();
        for (part, own) in by_part(state, slots) {
            let spreads = part.postings.spreads();
            self.scores.extend(
                slots[own].iter().map(|slot| query.norm * spreads[(slot.0 - part.slots.start) as usize]),
            );
        }
        for vectors in query.rotated.chunks(PASS_WIDTH * dim) {
            let step = self.find_gains(
                state,
                Matcher::new(Simd::default(), vectors, dim),
                lists_per_gain(slots.len(), k),
            )?;
            for (part, own) in by_part(state, slots) {
                self.add_gains(part, (&slots[own.clone()], own.start), step, progress)?;
            }
            lists += self.lists.len();
        }
        self.keys.clear();
        let key = |(at, &score): (u32, &f32)| {
            u64::from(!ordered(score)) << 32 | u64::from(at.wrapping_mul(SCRAMBLE[0]))
        };
        self.keys.extend((0..slots.len() as u32).zip(&self.scores).map(key));
        self.sorted = 0;
        Ok(lists)
    }

    /// The slots of these ranks.
    pub(super) fn band(&mut self, slots: &[Slot], ranks: Range<usize>) -> &[Slot] {
        if ranks.end > self.sorted {
            // A selection goes over all keys, so it serves many bands.
            let end = (4 * ranks.end).max(slots.len() / 32).min(slots.len());
            let rest = &mut self.keys[self.sorted..];
            rest.select_nth_unstable(end - self.sorted - 1);
            rest[..end - self.sorted].sort_unstable();
            self.sorted = end;
        }
        self.band.clear();
        self.band.extend(
            self.keys[ranks].iter().map(|&key| slots[(key as u32).wrapping_mul(SCRAMBLE[1]) as usize]),
        );
        &self.band
    }

    /// Finds the lists that gain anything for the matcher's vectors. Returns the score of a gain of 1.
    fn find_gains(&mut self, state: &State, mut matcher: Matcher, lists_per_gain: usize) -> Result<f32> {
        let (codes, rounding, width) =
            (state.centroids.codes(), state.coder.rounding(), state.coder.widths()[0]);
        let groups = [0, matcher.groups() - 1];
        let sample = lists_per_gain.min(state.centroids.count / 2).max(1);
        let samples = codes.chunks_exact(sample * width).take(FLOOR_SAMPLES);
        // A second group that is not there never gains.
        let (mut floors, share) = (
            [[0.0; GROUP_WIDTH], [if groups[1] == 0 { f32::MAX } else { 0.0 }; GROUP_WIDTH]],
            1.0 / samples.len() as f32,
        );
        for sample in samples {
            matcher.estimate(rounding, sample, &[]);
            let maxima = matcher.maxima().as_flattened();
            floors
                .as_flattened_mut()
                .iter_mut()
                .zip(maxima)
                .for_each(|(floor, maximum)| *floor += share * maximum);
        }
        self.lists.clear();
        self.excesses.clear();
        let mut largest = [0.0_f32; GROUP_WIDTH];
        for first in (0..state.centroids.count).step_by(CENTROIDS_AT_ONCE) {
            let (piece, next) =
                codes[first * width..].split_at(width * CENTROIDS_AT_ONCE.min(state.centroids.count - first));
            matcher.estimate(rounding, piece, next);
            reserve(&mut self.excesses, CENTROIDS_AT_ONCE)?;
            let mut end = self.lists.len();
            self.lists.resize(end + CENTROIDS_AT_ONCE, 0);
            self.excesses.resize(end + CENTROIDS_AT_ONCE, Default::default());
            vectorize(
                Simd::default(),
                #[inline(always)]
                || {
                    let (mut most, products) =
                        (largest, matcher.products(groups[0]).iter().zip(matcher.products(groups[1])));
                    for (list, (low, high)) in (first as u32..).zip(products) {
                        let (mut excess, mut gains) = ([*low, *high], false);
                        for lane in 0..GROUP_WIDTH {
                            excess[0][lane] -= floors[0][lane];
                            excess[1][lane] -= floors[1][lane];
                            let larger = if excess[0][lane] > excess[1][lane] {
                                excess[0][lane]
                            } else {
                                excess[1][lane]
                            };
                            most[lane] = if larger > most[lane] { larger } else { most[lane] };
                            gains |= larger > 0.0;
                        }
                        (self.lists[end], self.excesses[end]) = (list, excess);
                        end += usize::from(gains);
                    }
                    largest = most;
                },
            );
            self.lists.truncate(end);
            self.excesses.truncate(end);
        }
        let step = largest.into_iter().fold(0.0, f32::max) / f32::from(u8::MAX);
        self.gains.resize(self.lists.len(), Gains::default());
        vectorize(
            Simd::default(),
            #[inline(always)]
            || {
                let (gains, per_step) = (self.gains.as_flattened_mut().iter_mut(), reciprocal(step));
                gains
                    .zip(self.excesses.as_flattened().as_flattened())
                    .for_each(|(gain, excess)| *gain = round_to_byte(excess * per_step));
            },
        );
        Ok(step)
    }

    /// Adds to the scores of a part's `slots`, which begin at the `first` score, the best gain of each vector of the query.
    fn add_gains(
        &mut self,
        part: &Part,
        (mut slots, mut first): (&[Slot], usize),
        step: f32,
        progress: &Progress,
    ) -> Result<()> {
        let Self { lists, gains, spans, window, scores, .. } = self;
        spans.clear();
        spans.extend(part.postings.spans(lists));
        part.postings.fetch(spans);
        let postings = part.postings.documents(Access::Scattered);
        while let Some(slot) = slots.first() {
            let start = slot.0 - part.slots.start;
            window.clear();
            window.resize(WINDOW.min(part.slots.len() - start as usize), Gains::default());
            let end = start + window.len() as u32;
            let own = slots
                .split_off(..slots.partition_point(|slot| slot.0 - part.slots.start < end))
                .unwrap_or_default();
            vectorize(
                Simd::default(),
                #[inline(always)]
                || {
                    for (at, &gains) in gains.iter().enumerate() {
                        spans
                            .get(at + LISTS_AHEAD)
                            .and_then(|span| postings.get(span.start))
                            .into_iter()
                            .for_each(prefetch_value);
                        let mut visited = 0;
                        for &document in
                            postings[spans[at].clone()].iter().take_while(|&&document| document < end)
                        {
                            if let Some(best) = window.get_mut(document.wrapping_sub(start) as usize) {
                                best.iter_mut().zip(gains).for_each(|(best, gain)| *best = gain.max(*best));
                            }
                            visited += 1;
                        }
                        spans[at].start += visited;
                    }
                    for (score, slot) in scores[first..].iter_mut().zip(own) {
                        let best = &window[(slot.0 - part.slots.start - start) as usize];
                        *score += step * best.iter().map(|&gain| u32::from(gain)).sum::<u32>() as f32;
                    }
                },
            );
            first += own.len();
            progress.check()?;
        }
        Ok(())
    }
}

/// Each part, and where the rising `slots` have its own.
fn by_part<'a>(state: &'a State, slots: &'a [Slot]) -> impl Iterator<Item = (&'a Part, Range<usize>)> {
    let place = |slot| slots.partition_point(|each| each.0 < slot);
    state
        .parts
        .iter()
        .map(move |part| (part, place(part.slots.start)..place(part.slots.end)))
        .filter(|(_, own)| !own.is_empty())
}

//! The reading: comparing visitors with the earlier rows of the lists that they visit, on all threads.

use std::ops::Range;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, PoisonError};

use bbc_ivf::internal::ListId;
use bbc_simd::Simd;
use bbc_simd::internal::{Gather, Sieve};
use bbc_storage::internal::{Access, Column, Slot, check_room, reserve};

use super::KEPT;
use super::rows::Rows;
use crate::api::{Progress, Result, WorkOptions};
use crate::search::tile_rows;
use crate::threads::share_out;

/// The values of the rows that are routed or compared together. Their bytes stay in the L2 cache.
const GROUP_VALUES: usize = 384 << 10;
const MAX_GROUP_ROWS: usize = 1024;
/// Visits are made once there are so many, which take 32 MB.
const MAX_VISITS: usize = 1 << 22;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Visit {
    pub(super) list: ListId,
    pub(super) place: u32,
}

/// What becomes of the pairs that a join finds.
pub(super) trait Pairs: Sync {
    /// Whether the row at this place is to be looked at.
    fn is_target(&self, place: u32) -> bool;
    /// The place before which a visitor still seeks rows; at most its own.
    fn horizon(&self, visitor: u32) -> u32;
    /// Takes some rising places that are within the bound of a visitor.
    fn take(&self, visitor: u32, earlier: &[u32]) -> Result<()>;
}

/// For each place, the earliest row within its bound so far, or [`KEPT`].
pub(super) struct Originals(Vec<AtomicU32>);

impl Originals {
    pub(super) fn get(&self, place: u32) -> u32 {
        self.0[place as usize].load(Relaxed)
    }

    pub(super) fn is_kept(&self, place: u32) -> bool {
        self.get(place) == KEPT
    }

    pub(super) fn lower(&self, place: u32, original: u32) {
        self.0[place as usize].fetch_min(original, Relaxed);
    }

    pub(super) fn forget(&self, place: u32) {
        self.0[place as usize].store(KEPT, Relaxed);
    }
}

/// Gives each visitor the earliest of the targets that the function picks as its original.
pub(super) struct Earliest<'a, F>(pub(super) &'a Originals, pub(super) F);

impl<F: Fn(u32) -> bool + Sync> Pairs for Earliest<'_, F> {
    fn is_target(&self, place: u32) -> bool {
        self.1(place)
    }

    fn horizon(&self, visitor: u32) -> u32 {
        self.0.get(visitor).min(visitor)
    }

    fn take(&self, visitor: u32, earlier: &[u32]) -> Result<()> {
        self.0.lower(visitor, earlier[0]);
        Ok(())
    }
}

pub(super) struct Joiner<'a> {
    pub(super) rows: Rows<'a>,
    pub(super) originals: Originals,
    pub(super) radius: f32,
    pub(super) progress: &'a Progress,
    threads: usize,
    group_rows: usize,
}

impl<'a> Joiner<'a> {
    pub(super) fn new(rows: Rows<'a>, radius: f32, work: &'a WorkOptions) -> Result<Self> {
        check_room(size_of::<u32>() * rows.len() as usize)?;
        let originals = Originals((0..rows.len()).map(|_| AtomicU32::new(KEPT)).collect());
        let group_rows = (GROUP_VALUES / rows.data.dim()).clamp(1, MAX_GROUP_ROWS);
        let threads = work.thread_count((rows.len() as usize).div_ceil(group_rows))?;
        Ok(Self { rows, originals, radius, progress: &work.progress, threads, group_rows })
    }

    /// Those of the first so many places.
    pub(super) fn into_originals(self, places: u32) -> Vec<u32> {
        self.originals.0.into_iter().take(places as usize).map(AtomicU32::into_inner).collect()
    }

    /// Has `route` name the visits of the places in `window`, a few of one list at a time and at most `most` for each. They
    /// go to `make` in large batches, which are sorted and do not depend on the threads.
    pub(super) fn route(
        &self,
        (window, most): (&Range<u32>, usize),
        route: impl Fn(ListId, &[u32], &mut Vec<Visit>) + Sync,
        mut make: impl FnMut(&[Visit]) -> Result<()>,
    ) -> Result<()> {
        let groups_of =
            |list| self.rows.of_list(list, window).chunks(self.group_rows).map(move |places| (list, places));
        let (mut groups, mut all) =
            (self.rows.data.lists.ids().flat_map(groups_of).peekable(), Mutex::new(Vec::new()));
        while groups.peek().is_some() {
            let mut bound = 0;
            let round = std::iter::from_fn(|| {
                groups.next_if(|_| bound < MAX_VISITS).inspect(|(_, places)| bound += places.len() * most)
            });
            share_out(&mut vec![Vec::new(); self.threads], round, |visits, (list, places)| {
                route(list, places, visits);
                let all = &mut *all.lock().unwrap_or_else(PoisonError::into_inner);
                reserve(all, visits.len())?;
                all.append(visits);
                self.progress.check()
            })?;
            let all = all.get_mut().unwrap_or_else(PoisonError::into_inner);
            if all.len() >= MAX_VISITS || groups.peek().is_none() {
                all.sort_unstable();
                make(all)?;
                all.clear();
            }
        }
        Ok(())
    }

    /// Compares the sorted `visits` with their lists' rows among `targets`.
    pub(super) fn join(&self, visits: &[Visit], targets: &Range<u32>, pairs: &impl Pairs) -> Result<()> {
        share_out(&mut vec![(); self.threads], visits.chunk_by(|a, b| a.list == b.list), |(), visits| {
            let targets = self.rows.of_list(visits[0].list, targets);
            check_room(2 * size_of_val(targets))?;
            let targets = Vec::from_iter(targets.iter().copied().filter(|&place| pairs.is_target(place)));
            visits.chunks(self.group_rows).try_for_each(|visits| self.compare(visits, &targets, pairs))
        })
    }

    fn compare(&self, visits: &[Visit], targets: &[u32], pairs: &impl Pairs) -> Result<()> {
        let (data, mut sieve) = (self.rows.data, None);
        let mut visitors = Vec::from_iter(visits.iter().map(|visit| visit.place));
        let ([mut places, mut slots], mut costs) = ([(); 2].map(|()| Vec::new()), Vec::new());
        let (radii, vectors) =
            (vec![self.radius; visits.len()], data.rows.column(Column::Vectors, Access::Scattered));
        for tile in targets.chunks(tile_rows(data.dim(), usize::MAX)) {
            let is_seeking = |&visitor: &u32| tile[0] < pairs.horizon(visitor);
            if 2 * visitors.iter().filter(|visitor| is_seeking(visitor)).count() <= visitors.len() {
                sieve = None;
            }
            if sieve.is_none() {
                visitors.retain(is_seeking);
            }
            if visitors.is_empty() {
                break;
            }
            let sieve = sieve.get_or_insert_with(|| {
                let mut values = Vec::new();
                data.read_as_queries(&self.rows.slots_of(&visitors), &mut values);
                let dim = values.len() / visitors.len();
                Sieve::new(Simd::default(), data.space.settings.measure(), values, dim)
            });
            let tile_slots = self.rows.slots_of(tile);
            let tile_slots = Slot::numbers(&tile_slots);
            data.rows.fetch(Column::Vectors, tile_slots);
            sieve.sift(data.element(), &Gather::new(vectors, tile_slots), &radii[..visitors.len()]);
            for (number, &visitor) in visitors.iter().enumerate() {
                let horizon = pairs.horizon(visitor);
                let sought = tile.partition_point(|&place| place < horizon);
                sieve.survivors(number, &tile[..sought], &mut places);
                if places.is_empty() {
                    continue;
                }
                sieve.survivors(number, &tile_slots[..sought], &mut slots);
                costs.resize(slots.len(), 0.0);
                data.write_costs(sieve.query(number), &slots, &mut costs);
                let mut is_within = costs.iter().map(|&cost| cost <= self.radius);
                places.retain(|_| is_within.next() == Some(true));
                if !places.is_empty() {
                    pairs.take(visitor, &places)?;
                }
            }
            self.progress.check()?;
        }
        Ok(())
    }
}

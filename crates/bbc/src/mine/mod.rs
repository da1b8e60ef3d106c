//! Mining: the best distinct rows for many seeds.
//!
//! All seeds share one limit: a rank, or a cost. They are searched in random order, in stages that each are one batch,
//! and every result goes straight into the rows' `places`. After each stage, a `forecast` says where the n-th row will end
//! up, and the next stage searches only that far. In the end, the seeds that fell short of it are searched again.

mod forecast;
mod places;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{PoisonError, RwLock};

use bbc_collector::internal::{from_ordered, ordered};
use bbc_rerank::internal::Target;
use bbc_storage::internal::{SlotSet, check_room, reserve};
use forecast::{Census, final_level};
use places::{Place, Places};

use crate::api::{Error, MAX_MAGNITUDE, MineBy, MineOptions, Mined, Result, Vectors};
use crate::data::Data;
use crate::search::{self, Found, GroupPool, Query, Request, Task, check_recall, thread_count};

/// The working memory of the searches. With the places of a million rows, it stays under 1 GB.
const MEMORY: usize = 500 << 20;
/// A stage doubles the seeds so far, but takes at most one in so many of all.
const MIN_STAGES: usize = 4;
/// A census holds about so many rows.
const CENSUS_ROWS: usize = 1 << 15;
/// Seeds that overlap are allowed fewer misses, down to one for so many. See [`seed_recall`].
const MAX_TIGHTENING: f64 = 3.0;

/// The recall that each seed needs for the set to have `recall`, if the seeds find `overlap` times its rows.
///
/// Seeds share their nearest rows, which they hardly miss. So their outer rows, where the misses are, make up more of the
/// set than of any one result.
pub fn seed_recall(recall: f64, overlap: f64) -> f64 {
    1.0 - (1.0 - recall) / overlap.sqrt().clamp(1.0, MAX_TIGHTENING)
}

struct Miner<'a> {
    data: &'a Data,
    groups: &'a GroupPool,
    eligible: &'a SlotSet,
    seeds: Vectors<'a>,
    options: &'a MineOptions,
    n: usize,
    places: RwLock<Places>,
    /// The rows that the seeds of the last stage found, with repeats.
    found_rows: AtomicUsize,
}

pub(crate) fn mine(
    data: &Data,
    groups: &GroupPool,
    seeds: Vectors<'_>,
    options: &MineOptions,
) -> Result<Mined> {
    seeds.check(data.dim(), MAX_MAGNITUDE, 0)?;
    check_recall(options.scope.recall)?;
    options.work.thread_count(1)?;
    if !(1..=u32::MAX as usize).contains(&seeds.len()) {
        return Err(Error::invalid(format!(
            "mining needs 1 to {} seeds, but there are {}",
            u32::MAX,
            seeds.len()
        )));
    }
    let filtered = data.filtered(&options.scope)?;
    let eligible = filtered.as_deref().unwrap_or(&data.live);
    let n = options.n.min(eligible.len());
    if n == 0 {
        return Ok(Mined::default());
    }
    let places = RwLock::new(Places::new(options.by, n));
    let mut miner =
        Miner { data, groups, eligible, seeds, options, n, places, found_rows: AtomicUsize::new(0) };
    miner.search_all()?;

    let best = miner.places.into_inner().unwrap_or_else(PoisonError::into_inner).into_best()?;
    check_room(size_of_val(&best[..]))?;
    Ok(Mined {
        ids: best.iter().map(|&(id, _)| id).collect(),
        scores: best.iter().map(|(_, place)| data.space.settings.flip(from_ordered(place.cost))).collect(),
        seeds: best.iter().map(|(_, place)| place.seed as usize).collect(),
        depth: best.last().map_or(0, |(_, place)| place.rank as usize + 1),
    })
}

impl Miner<'_> {
    fn search_all(&mut self) -> Result<()> {
        let (count, progress) = (self.seeds.len(), &self.options.work.progress);
        check_room(3 * size_of::<u32>() * count)?;
        let mut order: Vec<_> = (0..count as u32).collect();
        order.sort_unstable_by_key(|&seed| scatter(seed.into()));
        let stride = self.n.div_ceil(CENSUS_ROWS) as u64;

        // The first seed has no limit. It finds n rows by itself, so from then on there is a bound.
        let (mut limit, mut overlap, mut census, mut stages) =
            (u32::MAX, count as f64, Census::default(), Vec::new());
        progress.begin("mining", count);
        while census.seeds < count {
            let len = census.seeds.clamp(1, count.div_ceil(MIN_STAGES)).min(count - census.seeds);
            let stage = &order[census.seeds..][..len];
            self.search(stage, limit, overlap)?;
            stages.push((stage, limit));
            overlap = self.found_rows.swap(0, Relaxed) as f64 / self.n as f64 * count as f64 / len as f64;

            let places = self.places.get_mut().unwrap_or_else(PoisonError::into_inner);
            let bound = places.last_level()?;
            let levels = places.levels(|id| scatter(id as u64) <= u64::MAX / stride);
            let before = std::mem::replace(
                &mut census,
                Census { seeds: stages.iter().map(|(stage, _)| stage.len()).sum(), levels },
            );
            let wanted = self.n as f64 / stride as f64;
            limit = final_level([&before, &census], count, wanted)
                .filter(|_| census.seeds < count)
                .unwrap_or(bound);
        }

        let short: Vec<_> = stages
            .iter()
            .filter(|&&(_, reach)| reach < limit)
            .flat_map(|&(stage, _)| stage)
            .copied()
            .collect();
        if !short.is_empty() {
            progress.begin("completing", short.len());
            self.search(&short, limit, overlap)?;
        }
        Ok(())
    }

    /// Offers the rows of these seeds up to the level `limit`.
    fn search(&self, seeds: &[u32], limit: u32, overlap: f64) -> Result<()> {
        let MineOptions { by, scope, work, .. } = self.options;
        let target = match by {
            MineBy::Score if limit < ordered(f32::MAX) => Target { k: self.n, radius: from_ordered(limit) },
            MineBy::Score => Target::top(self.n),
            MineBy::Rank => Target::top(self.n.min(limit as usize + 1)),
        };
        let recall = seed_recall(scope.recall, overlap);
        let request = Request::with_scores((self.data, self.eligible), target, recall, &work.progress);
        let tasks = seeds.iter().map(|&number| Seed { miner: self, number });
        search::run(&request, self.groups, tasks, (thread_count(work, seeds.len(), target.k)?, MEMORY))
    }
}

/// Fibonacci hashing, which spreads consecutive numbers evenly. Twice, so that no period of the numbers survives.
fn scatter(number: u64) -> u64 {
    const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
    let once = number.wrapping_add(1).wrapping_mul(GOLDEN);
    (once ^ once >> 32).wrapping_mul(GOLDEN)
}

struct Seed<'a> {
    miner: &'a Miner<'a>,
    number: u32,
}

impl Task for Seed<'_> {
    fn vector(&self) -> &[f32] {
        let dim = self.miner.seeds.dim();
        &self.miner.seeds.values()[self.number as usize * dim..][..dim]
    }

    fn finish(&mut self, request: &Request<'_>, query: &mut Query, found: &mut Found) -> Result<()> {
        let (Miner { places, options, found_rows, .. }, neighbors) =
            (self.miner, found.within_target(request, query)?);
        found_rows.fetch_add(neighbors.k(), Relaxed);
        let rows = (0..).zip(neighbors.ids()).zip(neighbors.scores()).map(|((rank, &id), &score)| {
            let rank = if options.by == MineBy::Rank { rank } else { 0 };
            (id, Place { rank, cost: ordered(request.data.space.settings.flip(score)), seed: self.number })
        });
        // Where seeds overlap, few rows improve, and threads can look for those side by side.
        let mut better = Vec::new();
        reserve(&mut better, neighbors.k())?;
        {
            let places = places.read().unwrap_or_else(PoisonError::into_inner);
            better.extend(rows.filter(|&(id, place)| places.improves(id, place)));
        }
        let mut places = places.write().unwrap_or_else(PoisonError::into_inner);
        better.into_iter().try_for_each(|(id, place)| places.offer(id, place))?;
        request.progress.advance(1)
    }
}

/// The positions of the best `n` distinct rows, by rank, cost and id. Of a row's equal places, the first counts.
pub fn best_places(rows: impl Iterator<Item = (i64, u32, f32)>, n: usize) -> Result<Vec<usize>> {
    let mut places = Places::new(MineBy::Rank, n);
    for (position, (id, rank, cost)) in (0..=u32::MAX).zip(rows) {
        let place = Place { rank, cost: ordered(cost), seed: position };
        if places.improves(id, place) {
            places.offer(id, place)?;
        }
    }
    Ok(places.into_best()?.into_iter().map(|(_, place)| place.seed as usize).collect())
}

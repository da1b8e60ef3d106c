//! The best distinct rows for many seeds, given a way to search for some seeds: in one index, or in shards.
//!
//! All seeds share one limit: a rank, or a cost. They are searched in random order, in stages that each are one batch,
//! and every result goes straight into the rows' `places`. After each stage, a `forecast` says where the n-th row will end
//! up, and the next stage searches only that far. Forecasts lean to the deep side, so the limit mostly falls. When it has to
//! rise, a few *scouts* go further to find a new one, and the seeds that fell short of that are searched again.

use std::sync::{Mutex, PoisonError, RwLock};

use bbc_collector::internal::{from_ordered, ordered};
use bbc_storage::internal::{check_room, reserve};

use super::forecast::Forecast;
use super::places::{Place, Places};
use crate::api::{Error, MineBy, MineOptions, Mined, Result};
use crate::data::scatter;
use crate::search::{Target, check_recall};

/// A stage doubles the seeds so far, but takes at most one in so many of all.
const MIN_STAGES: usize = 4;
/// So many seeds find a new limit. They are also the first stage.
const SCOUTS: usize = 8;
/// Scouts go for so many times the rows that seem to be needed.
const SCOUT_RESERVE: f64 = 1.5;
/// A forecast of a smaller share of the rows says little about how far there is to go.
const MIN_SHARE: f64 = 0.125;
/// Fewer rows say too little about where the others end.
const MIN_SCOUT_ROWS: usize = 128;
/// A census holds about so many rows.
const CENSUS_ROWS: f64 = 32_768.0;
/// Seeds that overlap are allowed fewer misses, down to one for so many. See [`seed_recall`].
const MAX_TIGHTENING: f64 = 3.0;

/// The recall that each seed needs for the set to have `recall`, if the seeds find `overlap` times its rows.
///
/// Seeds share their nearest rows, which they hardly miss. So their outer rows, where the misses are, make up more of the
/// set than of any one result.
fn seed_recall(recall: f64, overlap: f64) -> f64 {
    1.0 - (1.0 - recall) / overlap.sqrt().clamp(1.0, MAX_TIGHTENING)
}

/// Takes a seed's position among those that are being searched, and the ids and costs of its rows, best first.
pub type Offer<'a> = &'a (dyn Fn(usize, &[i64], &[f32]) -> Result<()> + Sync);
/// Searches for the seeds with these numbers, at a recall. A seed offers fewer than k rows only if it has no more in the radius.
pub(super) type Search<'a> = &'a (dyn Fn(&[u32], Target, f64, Offer<'_>) -> Result<()> + Sync);

struct Miner<'a> {
    search: Search<'a>,
    seeds: usize,
    options: &'a MineOptions,
    n: usize,
    places: RwLock<Places>,
}

struct Seed {
    number: u32,
    /// The level up to which its rows have been offered.
    reach: Option<u32>,
    /// The rows that its last search found.
    rows: usize,
}

/// The best `n` rows for so many `seeds`. Their scores are costs.
pub(super) fn best_rows(
    search: Search<'_>,
    (seeds, n): (usize, usize),
    options: &MineOptions,
) -> Result<Mined> {
    check_recall(options.scope.recall)?;
    options.work.thread_count(1)?;
    if !(1..=u32::MAX as usize).contains(&seeds) {
        return Err(Error::invalid(format!("mining needs 1 to {} seeds, but there are {seeds}", u32::MAX)));
    }
    if n == 0 {
        return Ok(Mined::default());
    }
    let miner = Miner { search, seeds, options, n, places: RwLock::new(Places::new(options.by, n)) };
    let found_rows = miner.search_all()?;

    let best = miner.places.into_inner().unwrap_or_else(PoisonError::into_inner).into_best()?;
    check_room(size_of_val(&best[..]))?;
    Ok(Mined {
        ids: best.iter().map(|&(id, _)| id).collect(),
        scores: best.iter().map(|(_, place)| from_ordered(place.cost)).collect(),
        seeds: best.iter().map(|(_, place)| place.seed as usize).collect(),
        depth: best.last().map_or(0, |(_, place)| place.rank as usize + 1),
        found_rows,
    })
}

impl Miner<'_> {
    /// Returns the rows that the seeds' last searches found, with repeats.
    fn search_all(&self) -> Result<usize> {
        let count = self.seeds;
        check_room((size_of::<Seed>() + size_of::<&Seed>()) * count)?;
        let mut seeds: Vec<_> =
            (0..count as u32).map(|number| Seed { number, reach: None, rows: 0 }).collect();
        seeds.sort_unstable_by_key(|seed| scatter(seed.number.into()));

        self.options.work.progress.begin("mining", count);
        let mut stage = 0..count.min(SCOUTS);
        let mut limit = self.scout(&mut seeds[stage.clone()], 2 * self.n / count, count as f64)?;
        // All seeds up to the end of the stage have reached the limit.
        loop {
            // With all seeds in, only the bound is sure.
            let (bound, is_last) = (self.bound()?, stage.end == count);
            if is_last && bound <= limit {
                return Ok(seeds.iter().map(|seed| seed.rows).sum());
            }
            let (mean_rows, variance) = spread(&seeds[stage.clone()]);
            let overlap = mean_rows * count as f64 / self.n as f64;
            let (level, share) = match self.forecast(limit.min(bound), stage.end, variance)? {
                Forecast::Level(level) => (level, 1.0),
                Forecast::Share(share) => (limit.min(bound), share.clamp(MIN_SHARE, 1.0)),
            };
            if is_last || share < 1.0 && limit < bound {
                let (len, growth) = (stage.len().min(SCOUTS), SCOUT_RESERVE / share);
                let scouts = &mut seeds[stage.start..][..len];
                let rows = scouts.iter().map(|seed| seed.rows).max().unwrap_or(0) as f64 * growth;
                limit = self.scout(scouts, rows as usize, overlap * growth)?.max(limit);
            } else {
                stage = stage.end..count.min(stage.end + stage.end.min(count.div_ceil(MIN_STAGES)));
                limit = level;
            }
            let short = seeds[..stage.end].iter_mut().filter(|seed| seed.reach < Some(limit)).collect();
            self.search(short, self.target(limit), seed_recall(self.options.scope.recall, overlap))?;
        }
    }

    /// The level of the n-th row so far.
    fn bound(&self) -> Result<u32> {
        self.places.write().unwrap_or_else(PoisonError::into_inner).last_level()
    }

    /// Where the bound will end up, once `searched` seeds have reached `limit`. `variance` is the relative one of a seed's rows.
    fn forecast(&self, limit: u32, searched: usize, variance: f64) -> Result<Forecast> {
        let places = self.places.read().unwrap_or_else(PoisonError::into_inner);
        let growth = self.seeds as f64 / searched as f64;
        let stride = (self.n as f64 / growth / CENSUS_ROWS).ceil().max(1.0);
        let census = places.census(limit, |id| scatter(id as u64) <= u64::MAX / stride as u64)?;
        // Seeds also vary in how many of their rows are new, which is taken to add 1.
        let variance = (variance + 1.0) * (1.0 - 1.0 / growth) / searched as f64;
        Ok(census.forecast((growth, variance), self.n as f64 / stride))
    }

    /// Offers the best `rows` of each scout, and returns a level that all of them have reached, at most the bound.
    fn scout(&self, scouts: &mut [Seed], rows: usize, overlap: f64) -> Result<u32> {
        let target = Target::top(rows.max(MIN_SCOUT_ROWS).min(self.n));
        self.search(scouts.iter_mut().collect(), target, seed_recall(self.options.scope.recall, overlap))?;
        Ok(scouts.iter().filter_map(|seed| seed.reach).fold(self.bound()?, u32::min))
    }

    fn target(&self, limit: u32) -> Target {
        match self.options.by {
            MineBy::Score if limit < ordered(f32::MAX) => Target { k: self.n, radius: from_ordered(limit) },
            MineBy::Score => Target::top(self.n),
            MineBy::Rank => Target::top(self.n.min(limit as usize + 1)),
        }
    }

    /// Offers the rows of these seeds that are within `target`.
    fn search(&self, seeds: Vec<&mut Seed>, target: Target, recall: f64) -> Result<()> {
        let numbers = Vec::from_iter(seeds.iter().map(|seed| seed.number));
        let seeds = Vec::from_iter(seeds.into_iter().map(Mutex::new));
        (self.search)(&numbers, target, recall, &|position, ids, costs| {
            self.offer(
                &mut seeds[position].lock().unwrap_or_else(PoisonError::into_inner),
                target,
                (ids, costs),
            )
        })
    }

    fn offer(&self, seed: &mut Seed, target: Target, (ids, costs): (&[i64], &[f32])) -> Result<()> {
        let by_rank = self.options.by == MineBy::Rank;
        let place = |rank: usize| Place {
            rank: if by_rank { rank as u32 } else { 0 },
            cost: ordered(costs[rank]),
            seed: seed.number,
        };
        let reach = match ids.len().checked_sub(1).filter(|_| ids.len() == target.k).map(place) {
            // No row behind a seed's first n can be among the best n.
            _ if ids.len() == self.n => u32::MAX,
            Some(last) if by_rank => last.rank,
            // Other rows may tie with the last.
            Some(last) => last.cost.saturating_sub(1),
            None if target.has_radius() => ordered(target.radius),
            None => u32::MAX,
        };
        // Where seeds overlap, few rows improve, and threads can look for those side by side.
        let mut better = Vec::new();
        reserve(&mut better, ids.len())?;
        {
            let places = self.places.read().unwrap_or_else(PoisonError::into_inner);
            let rows = ids.iter().enumerate().map(|(rank, &id)| (id, place(rank)));
            better.extend(rows.filter(|&(id, place)| places.improves(id, place)));
        }
        let mut places = self.places.write().unwrap_or_else(PoisonError::into_inner);
        better.into_iter().try_for_each(|(id, place)| places.offer(id, place))?;
        let is_new = seed.reach.is_none();
        (seed.reach, seed.rows) = (seed.reach.max(Some(reach)), ids.len());
        self.options.work.progress.advance(is_new.into())
    }
}

/// The mean of the seeds' rows, and their variance over its square.
fn spread(seeds: &[Seed]) -> (f64, f64) {
    let mean =
        |power| seeds.iter().map(|seed| (seed.rows as f64).powi(power)).sum::<f64>() / seeds.len() as f64;
    (mean(1), (mean(2) / mean(1).powi(2) - 1.0).max(0.0))
}

//! Mining: the best distinct rows for many seeds.
//!
//! All seeds share one limit: a rank, or a cost. They are searched in random order, in stages that each are one batch,
//! and every result goes straight into the rows' `places`. After each stage, a `forecast` says where the n-th row will end
//! up, and the next stage searches only that far. Forecasts lean to the deep side, so the limit mostly falls. When it has to
//! rise, a few *scouts* go further to find a new one, and the seeds that fell short of that are searched again.
//! Among many seeds, an `audit` of a few says how many misses each can really be allowed.

mod audit;
mod forecast;
mod places;

use std::sync::{PoisonError, RwLock};

use bbc_collector::internal::{from_ordered, ordered};
use bbc_storage::internal::{SlotSet, check_room, reserve};
use forecast::Forecast;
use places::{Place, Places};

use crate::api::{Error, MAX_MAGNITUDE, MineBy, MineOptions, Mined, Result, Vectors};
use crate::data::Data;
use crate::search::{self, Found, Query, Request, Resources, ScratchPool, Sink, Target, check_recall};

/// The working memory of the searches. With the places of a million rows, it stays under 1 GB.
const MEMORY: usize = 500 << 20;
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
pub fn seed_recall(recall: f64, overlap: f64) -> f64 {
    1.0 - (1.0 - recall) / overlap.sqrt().clamp(1.0, MAX_TIGHTENING)
}

struct Miner<'a> {
    data: &'a Data,
    scratch: &'a ScratchPool,
    eligible: &'a SlotSet,
    seeds: Vectors<'a>,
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

pub(crate) fn mine(
    data: &Data,
    scratch: &ScratchPool,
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
    let miner = Miner { data, scratch, eligible, seeds, options, n, places };
    let found_rows = miner.search_all()?;

    let best = miner.places.into_inner().unwrap_or_else(PoisonError::into_inner).into_best()?;
    check_room(size_of_val(&best[..]))?;
    Ok(Mined {
        ids: best.iter().map(|&(id, _)| id).collect(),
        scores: best.iter().map(|(_, place)| data.space.settings.flip(from_ordered(place.cost))).collect(),
        seeds: best.iter().map(|(_, place)| place.seed as usize).collect(),
        depth: best.last().map_or(0, |(_, place)| place.rank as usize + 1),
        found_rows,
    })
}

impl Miner<'_> {
    /// Returns the rows that the seeds' last searches found, with repeats.
    fn search_all(&self) -> Result<usize> {
        let count = self.seeds.len();
        check_room((size_of::<Seed>() + size_of::<&Seed>()) * count)?;
        let mut seeds: Vec<_> =
            (0..count as u32).map(|number| Seed { number, reach: None, rows: 0 }).collect();
        seeds.sort_unstable_by_key(|seed| scatter(seed.number.into()));

        self.options.work.progress.begin("mining", count);
        let mut stage = 0..count.min(SCOUTS);
        let mut limit = self.scout(&mut seeds[stage.clone()], 2 * self.n / count, count as f64)?;
        let (mut audited, mut relaxation) =
            (audit::size(count).filter(|_| self.options.scope.recall < 1.0), 1.0);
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
            let (target, misses) =
                (self.target(limit), 1.0 - seed_recall(self.options.scope.recall, overlap));
            // By then the forecasts have settled.
            if let Some(size) = audited.take_if(|&mut size| stage.start >= size) {
                let numbers = Vec::from_iter(seeds[count - size..].iter().map(|seed| seed.number));
                let search = |counts: Vec<audit::Count<'_>>, target, recall| {
                    self.run(counts.into_iter(), target, recall)
                };
                relaxation = audit::relaxation((self.seeds, &numbers), (target, misses), search)?;
            }
            let short = seeds[..stage.end].iter_mut().filter(|seed| seed.reach < Some(limit)).collect();
            self.search(short, target, 1.0 - (relaxation * misses).min(misses.max(audit::MAX_MISSES)))?;
        }
    }

    /// The level of the n-th row so far.
    fn bound(&self) -> Result<u32> {
        self.places.write().unwrap_or_else(PoisonError::into_inner).last_level()
    }

    /// Where the bound will end up, once `searched` seeds have reached `limit`. `variance` is the relative one of a seed's rows.
    fn forecast(&self, limit: u32, searched: usize, variance: f64) -> Result<Forecast> {
        let places = self.places.read().unwrap_or_else(PoisonError::into_inner);
        let growth = self.seeds.len() as f64 / searched as f64;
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
        self.run(seeds.into_iter().map(|seed| SeedSink { miner: self, seed }), target, recall)
    }

    fn run(
        &self,
        sinks: impl ExactSizeIterator<Item: Sink> + Send,
        target: Target,
        recall: f64,
    ) -> Result<()> {
        let work = &self.options.work;
        let request = Request::with_scores((self.data, self.eligible), target, recall, &work.progress);
        let resources = Resources::new(work, sinks.len(), target.k, MEMORY)?;
        search::run(&request, self.scratch, sinks, resources)
    }
}

/// The mean of the seeds' rows, and their variance over its square.
fn spread(seeds: &[Seed]) -> (f64, f64) {
    let mean =
        |power| seeds.iter().map(|seed| (seed.rows as f64).powi(power)).sum::<f64>() / seeds.len() as f64;
    (mean(1), (mean(2) / mean(1).powi(2) - 1.0).max(0.0))
}

/// Fibonacci hashing, which spreads consecutive numbers evenly. Twice, so that no period of the numbers survives.
fn scatter(number: u64) -> u64 {
    const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
    let once = number.wrapping_add(1).wrapping_mul(GOLDEN);
    (once ^ once >> 32).wrapping_mul(GOLDEN)
}

struct SeedSink<'a> {
    miner: &'a Miner<'a>,
    seed: &'a mut Seed,
}

impl Sink for SeedSink<'_> {
    fn vector(&self) -> &[f32] {
        let dim = self.miner.seeds.dim();
        &self.miner.seeds.values()[self.seed.number as usize * dim..][..dim]
    }

    fn take(&mut self, request: &Request<'_>, query: &mut Query, found: &mut Found) -> Result<()> {
        let (Miner { places, options, n, .. }, neighbors) =
            (self.miner, found.within_target(request, query)?);
        let place = |rank: usize| Place {
            rank: if options.by == MineBy::Rank { rank as u32 } else { 0 },
            cost: ordered(request.data.space.settings.flip(neighbors.scores()[rank])),
            seed: self.seed.number,
        };
        let rows = neighbors.ids().iter().enumerate().map(|(rank, &id)| (id, place(rank)));
        let reach = match neighbors.k().checked_sub(1).map(place) {
            // No row behind a seed's first n can be among the best n.
            _ if neighbors.k() == *n => u32::MAX,
            Some(last) if options.by == MineBy::Rank => last.rank,
            // Other rows may tie with the last.
            Some(last) if neighbors.k() == request.target.k => last.cost.saturating_sub(1),
            _ => ordered(request.target.radius),
        };
        // Where seeds overlap, few rows improve, and threads can look for those side by side.
        let mut better = Vec::new();
        reserve(&mut better, neighbors.k())?;
        {
            let places = places.read().unwrap_or_else(PoisonError::into_inner);
            better.extend(rows.filter(|&(id, place)| places.improves(id, place)));
        }
        let mut places = places.write().unwrap_or_else(PoisonError::into_inner);
        better.into_iter().try_for_each(|(id, place)| places.offer(id, place))?;
        let is_new = self.seed.reach.is_none();
        (self.seed.reach, self.seed.rows) = (self.seed.reach.max(Some(reach)), neighbors.k());
        request.progress.advance(is_new.into())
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

//! Measuring recall: real searches at each k and effort, against exact search.

use std::sync::{Mutex, PoisonError};

use bbc_collector::internal::Sorter;

use super::{Calibration, EFFORTS, Level};
use crate::filter::Place;
use crate::memory::Access;
use crate::search::{Effort, Found, Goal, Output, Plan, Probing, Query, Request, Scratch};
use crate::slots::SlotSet;
use crate::threads::share_out;
use crate::vectors::MAX_MAGNITUDE;
use crate::{Error, Index, Progress, Result, Vectors, WorkOptions};

/// Each k that is measured, and with how many queries. Recall varies less between queries as k grows.
const LEVELS: [(usize, usize); 9] = [
    (1, 384),
    (6, 384),
    (24, 384),
    (96, 384),
    (384, 384),
    (1536, 384),
    (6144, 256),
    (24_576, 128),
    (98_304, 96),
];
const MOST_QUERIES: usize = LEVELS[0].1;
/// The queries whose exact search shares the reading of the rows.
const GROUP: usize = 32;
/// A smaller index is always searched exactly.
const FEWEST_ROWS: usize = 1024;

/// One query's misses at each of its levels.
type Misses = Vec<[f64; EFFORTS]>;

impl Index {
    /// Makes the recall target hold for queries like these, in place of queries like the rows.
    ///
    /// A few hundred are enough, and at most 384 are used. They are saved with the index, which calibrates on
    /// them again as its rows change.
    ///
    /// # Errors
    /// If there are none, or they have the wrong length or a bad value.
    pub fn calibrate(&mut self, queries: Vectors<'_>, options: &WorkOptions) -> Result<()> {
        queries.check(self.dim(), MAX_MAGNITUDE, 0)?;
        if queries.is_empty() {
            return Err(Error::invalid("calibrating needs at least one query"));
        }
        let row = |number: usize| &queries.values()[number * self.dim()..][..self.dim()];
        self.recalibrate(spread_over(queries.len()).flat_map(row).copied().collect(), options)
    }

    /// Calibrates on `queries`, or if there are none on rows of the index, each left out of its own search.
    pub(crate) fn recalibrate(&mut self, queries: Vec<f32>, options: &WorkOptions) -> Result<()> {
        let threads = options.thread_count(MOST_QUERIES / GROUP)?;
        let levels = if self.len() < FEWEST_ROWS {
            Vec::new()
        } else if queries.is_empty() {
            let (places, mut rows) = (self.sample_places(), Vec::new());
            self.read_vectors(
                &places.iter().map(|place| place.slot).collect::<Vec<_>>(),
                Access::Scattered,
                &mut rows,
            );
            self.measure(&rows, &places, threads, &options.progress)?
        } else {
            self.measure(&queries, &[], threads, &options.progress)?
        };
        self.calibration = Calibration { levels, queries };
        self.history.changes_since_calibration = 0;
        Ok(())
    }

    fn sample_places(&self) -> Vec<Place> {
        let ends: Vec<usize> = self
            .live
            .counts()
            .iter()
            .scan(0, |end, &rows| Some(*end + rows as usize).inspect(|&sum| *end = sum))
            .collect();
        let place = |row: usize| {
            let list = ends.partition_point(|&end| end <= row);
            let slots = self.slots_of(list);
            Place { slot: slots[row + slots.len() - ends[list]], list: list as u32 }
        };
        spread_over(self.len()).map(place).collect()
    }

    fn measure(
        &self,
        queries: &[f32],
        own_places: &[Place],
        threads: usize,
        progress: &Progress,
    ) -> Result<Vec<Level>> {
        let count = queries.len() / self.dim();
        progress.begin("calibrating", count);
        let results = Mutex::new(vec![Misses::new(); count]);
        share_out(threads, queries.chunks(GROUP * self.dim()).enumerate(), |groups| {
            let mut trial = Trial::new(self, progress);
            let mut scratch = Scratch::default();
            for (group, vectors) in groups {
                let mut numbered = (group * GROUP..).zip(vectors.chunks_exact(self.dim()));
                let deepest = self.levels_for(group * GROUP).last().unwrap_or(1);
                let exact = request(self, &self.live, deepest + 1, Plan::Exact, progress);
                let measured = scratch.run(&exact, vectors, |_, truth| {
                    let (number, vector) = numbered.next().expect("one result for each query");
                    let misses =
                        trial.run(vector, own_places.get(number).copied(), self.levels_for(number), truth)?;
                    results.lock().unwrap_or_else(PoisonError::into_inner)[number] = misses;
                    progress.advance(1)
                })?;
                measured.into_iter().collect::<Result<()>>()?;
            }
            Ok(())
        })?;
        let results = results.into_inner().unwrap_or_else(PoisonError::into_inner);
        let level =
            |(at, k)| summarize(k, &results.iter().filter_map(|misses| misses.get(at)).collect::<Vec<_>>());
        Ok(self.levels_for(0).enumerate().map(level).collect())
    }

    /// The ks that query `number` is measured at.
    fn levels_for(&self, number: usize) -> impl Iterator<Item = usize> {
        LEVELS
            .into_iter()
            .filter(move |&(k, queries)| k <= self.len() / 2 && number < queries)
            .map(|(k, _)| k)
    }
}

/// At most `MOST_QUERIES` distinct numbers below `len`, of which every first few are evenly spread too.
fn spread_over(len: usize) -> impl Iterator<Item = usize> {
    let count = len.min(MOST_QUERIES);
    let mut strata: Vec<usize> = (0..count).collect();
    strata.sort_by_key(|stratum| stratum.reverse_bits());
    strata.into_iter().map(move |stratum| (2 * stratum + 1) * len / (2 * count))
}

fn request<'a>(
    index: &'a Index,
    eligible: &'a SlotSet,
    k: usize,
    plan: Plan,
    progress: &'a Progress,
) -> Request<'a> {
    Request { index, eligible, goal: Goal::top(k), plan, output: Output::Ids, progress, timed: false }
}

/// The mean misses of each effort, plus their standard error.
fn summarize(k: usize, queries: &[&[f64; EFFORTS]]) -> Level {
    let count = queries.len() as f64;
    let mut misses: [f32; EFFORTS] = std::array::from_fn(|effort| {
        let mean = queries.iter().map(|misses| misses[effort]).sum::<f64>() / count;
        let variance = queries.iter().map(|misses| (misses[effort] - mean).powi(2)).sum::<f64>() / count;
        // A few queries may agree by chance, and no sample shows that nothing is ever missed.
        let error = ((variance + mean * mean / count) / count).sqrt();
        (mean + error + 0.5 / (count * k as f64)) as f32
    });
    for effort in (0..EFFORTS - 1).rev() {
        misses[effort] = misses[effort].max(misses[effort + 1]);
    }
    Level { k: k as f32, misses }
}

/// One thread's memory for trying queries at all efforts.
struct Trial<'a> {
    index: &'a Index,
    progress: &'a Progress,
    eligible: SlotSet,
    scratch: Scratch,
    sorter: Sorter,
    /// One bit for each slot.
    is_true: Vec<u64>,
    strays: Vec<u32>,
    stray_costs: Vec<f32>,
}

impl<'a> Trial<'a> {
    fn new(index: &'a Index, progress: &'a Progress) -> Self {
        Self {
            index,
            progress,
            eligible: index.live.clone(),
            scratch: Scratch::default(),
            sorter: Sorter::default(),
            is_true: vec![0; index.rows.slots().div_ceil(64)],
            strays: Vec::new(),
            stray_costs: Vec::new(),
        }
    }

    fn run(
        &mut self,
        vector: &[f32],
        own: Option<Place>,
        ks: impl Iterator<Item = usize>,
        truth: &Found,
    ) -> Result<Misses> {
        let ranked = self
            .sorter
            .order(&truth.costs, |at| at)
            .filter(|&at| own.is_none_or(|own| own.slot != truth.slots[at]));
        let ranked: Vec<_> = ranked.map(|at| (truth.slots[at], truth.costs[at])).collect();
        own.inspect(|own| self.eligible.remove(own.slot, own.list));
        let mut all = Misses::new();
        for k in ks {
            ranked[..k].iter().for_each(|&(slot, _)| self.is_true[slot as usize / 64] |= 1 << (slot % 64));
            let mut misses = [0.0; EFFORTS];
            for (effort, misses) in misses.iter_mut().enumerate() {
                *misses =
                    self.count_misses(vector, k, Effort(effort as f32), ranked[k - 1].1)? as f64 / k as f64;
                // More effort would find the same rows.
                if *misses == 0.0 {
                    break;
                }
            }
            all.push(misses);
        }
        ranked.iter().for_each(|&(slot, _)| self.is_true[slot as usize / 64] = 0);
        own.inspect(|own| self.eligible.insert(own.slot, own.list));
        Ok(all)
    }

    /// How many of the rows found are not in the true top k and do not tie with its last one.
    fn count_misses(&mut self, vector: &[f32], k: usize, effort: Effort, kth_cost: f32) -> Result<usize> {
        let Self { index, is_true, strays, stray_costs, .. } = self;
        let request = request(
            index,
            &self.eligible,
            k,
            Plan::Cascade { effort, probing: Probing::Forecast },
            self.progress,
        );
        let count = |query: &mut Query, found: &mut Found| {
            found.keep_best(k - found.certain.len(), index.rows.ids());
            strays.clear();
            stray_costs.clear();
            let all = found.certain.iter().chain(&found.slots);
            strays.extend(all.filter(|&&slot| is_true[slot as usize / 64] >> (slot % 64) & 1 == 0));
            query.rerank(index, strays, stray_costs);
            stray_costs.iter().filter(|&&cost| cost > kth_cost).count()
        };
        Ok(self.scratch.run(&request, vector, count)?.into_iter().sum())
    }
}

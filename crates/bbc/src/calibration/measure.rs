//! Calibrating: first the cheapest balance of the two efforts, then the recall along it.

use super::trial::{Bench, Outcome, Trial};
use super::{Calibration, Level, RUNGS, effort_on};
use crate::filter::Place;
use crate::memory::Access;
use crate::vectors::MAX_MAGNITUDE;
use crate::{Error, Index, Result, Vectors, WorkOptions};

/// Each k that is measured, and with how many queries. Recall varies less between queries as k grows.
const LEVELS: [(usize, usize); 9] = [
    (1, 384),
    (6, 384),
    (24, 384),
    (96, 384),
    (384, 384),
    (1536, 384),
    (6144, 256),
    (24_576, 192),
    (98_304, 96),
];
const MOST_QUERIES: usize = LEVELS[0].1;
/// A smaller index is always searched exactly.
const FEWEST_ROWS: usize = 1024;

/// The balances that are tried, the rungs on which they are, and the misses at which they are compared.
const LEADS: [f32; 5] = [0.0, 0.6, 1.2, 2.0, 3.0];
const BALANCING_RUNGS: [f32; 3] = [1.2, 2.2, 3.2];
const BALANCING_MISSES: f64 = 0.04;
const BALANCING_QUERIES: usize = 64;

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
        let (threads, progress) = (options.thread_count(MOST_QUERIES)?, &options.progress);
        let levels = if self.len() < FEWEST_ROWS {
            Vec::new()
        } else if queries.is_empty() {
            let (places, mut rows) = (self.sample_places(), Vec::new());
            self.read_vectors(
                &places.iter().map(|place| place.slot).collect::<Vec<_>>(),
                Access::Scattered,
                &mut rows,
            );
            measure(&Bench { index: self, queries: &rows, own_places: &places, threads, progress })?
        } else {
            measure(&Bench { index: self, queries: &queries, own_places: &[], threads, progress })?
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
}

/// At most `MOST_QUERIES` distinct numbers below `len`, of which every first few are evenly spread too.
fn spread_over(len: usize) -> impl Iterator<Item = usize> {
    let count = len.min(MOST_QUERIES);
    let mut strata: Vec<usize> = (0..count).collect();
    strata.sort_by_key(|stratum| stratum.reverse_bits());
    strata.into_iter().map(move |stratum| (2 * stratum + 1) * len / (2 * count))
}

fn measure(bench: &Bench<'_>) -> Result<Vec<Level>> {
    let levels: Vec<_> = LEVELS.into_iter().filter(|&(k, _)| k <= bench.index.len() / 2).collect();
    let (small_k, large_k) = (96, (bench.index.len() / 16).clamp(96, 12_000));
    let [small_lead, large_lead] = balance(bench, [small_k, large_k])?;
    let lead = |k: usize| if k * k <= small_k * large_k { small_lead } else { large_lead };

    let mut trials = Vec::new();
    for &(k, queries) in &levels {
        trials.extend((0..RUNGS).map(|rung| Trial {
            k,
            effort: effort_on(rung as f32, lead(k)),
            // The highest efforts cost the most, and at large k their few misses need few queries.
            queries: if k > 300 { queries / [1, 1, 1, 1, 2, 4, 6, 12][rung] } else { queries },
            is_ascent: rung > 0,
        }));
    }
    let outcomes = bench.run("calibrating", &trials)?;
    Ok(levels
        .iter()
        .zip(outcomes.chunks(RUNGS))
        .map(|(&(k, _), outcomes)| summarize(k, lead(k), outcomes))
        .collect())
}

/// For each k, the lead that takes the least work. Where lists are hard to forecast, probing more pays; where
/// codes are coarse, wider bands do.
fn balance(bench: &Bench<'_>, ks: [usize; 2]) -> Result<[f32; 2]> {
    let trial = |k, lead: f32, rung| Trial {
        k,
        effort: effort_on(rung, lead),
        queries: BALANCING_QUERIES,
        is_ascent: false,
    };
    let trials = ks.map(|k| LEADS.map(|lead| BALANCING_RUNGS.map(|rung| trial(k, lead, rung))));
    let outcomes = bench.run("balancing", trials.as_flattened().as_flattened())?;
    let works: Vec<_> = outcomes.chunks(BALANCING_RUNGS.len()).map(log_work_at_target).collect();
    let cheapest = |works: &[f64]| {
        LEADS.into_iter().zip(works).min_by(|a, b| a.1.total_cmp(b.1)).map_or(0.0, |(lead, _)| lead)
    };
    Ok([cheapest(&works[..LEADS.len()]), cheapest(&works[LEADS.len()..])])
}

/// Reads the work at `BALANCING_MISSES` off the curve through these efforts' outcomes, on logarithmic axes.
fn log_work_at_target(efforts: &[Vec<Outcome>]) -> f64 {
    // Beyond the measured points, work is taken to go as this power of the misses.
    const SLOPE: f64 = -0.4;
    let point = |outcomes: &Vec<Outcome>| {
        let (misses, work) =
            (mean(outcomes, |outcome| outcome.misses), mean(outcomes, |outcome| outcome.work));
        ((misses.max(1e-4) / BALANCING_MISSES).ln(), work.ln())
    };
    let points: Vec<_> = efforts.iter().map(point).collect();
    match points.iter().position(|&(excess, _)| excess <= 0.0) {
        Some(0) => points[0].1 - SLOPE * points[0].0 / 2.0,
        Some(enough) => {
            let ((above, less), (below, more)) = (points[enough - 1], points[enough]);
            less + (more - less) * above / (above - below)
        }
        None => points.last().map_or(f64::INFINITY, |(excess, work)| work - 2.0 * SLOPE * excess),
    }
}

fn mean(outcomes: &[Outcome], value: impl Fn(&Outcome) -> f64) -> f64 {
    outcomes.iter().map(value).sum::<f64>() / outcomes.len() as f64
}

/// The mean misses of each effort, plus their standard error.
fn summarize(k: usize, lead: f32, efforts: &[Vec<Outcome>]) -> Level {
    let mut misses: [f32; RUNGS] = std::array::from_fn(|effort| {
        let (outcomes, count) = (&efforts[effort], efforts[effort].len() as f64);
        let misses = mean(outcomes, |outcome| outcome.misses);
        let variance = mean(outcomes, |outcome| (outcome.misses - misses).powi(2));
        // A few queries may agree by chance, and no sample shows that nothing is ever missed.
        let error = ((variance + misses * misses / count) / count).sqrt();
        (misses + error + 0.5 / (count * k as f64)) as f32
    });
    for effort in (0..RUNGS - 1).rev() {
        misses[effort] = misses[effort].max(misses[effort + 1]);
    }

    Level { k: k as f32, lead, misses }
}

//! Calibrating: first the cheapest balance of the two search parameters, then the recall along it.

mod trial;

use bbc_ivf::internal::ListId;
use bbc_storage::internal::Access;
use trial::{Outcome, QuerySet, Trial, Truth};

use crate::api::{Error, MAX_MAGNITUDE, Result, Vectors, WorkOptions};
use crate::data::{Data, Location};
use crate::recall::{Calibration, GRID_POINTS, Level, params_at};

// The constants were chosen by hand, to keep calibration a small part of a build. `bbc eval` shows the recall that
// they deliver; `docs/performance.md` has it for the real sets.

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
const MAX_QUERIES: usize = LEVELS[0].1;
/// A smaller index is always searched exactly.
const MIN_CALIBRATED_ROWS: usize = 1024;

/// The balances that are tried, the grid points on which they are, and the misses at which they are compared.
const MARGIN_OFFSETS: [f32; 5] = [0.0, 0.6, 1.2, 2.0, 3.0];
const BALANCING_POINTS: [f32; 3] = [1.2, 2.2, 3.2];
const BALANCING_MISSES: f64 = 0.04;
const BALANCING_QUERIES: usize = 64;
/// The balance is found for a small k, and for a large one that is at most a 16th of the rows.
const BALANCING_KS: [usize; 2] = [96, 12_000];
const MIN_ROWS_PER_NEIGHBOR: usize = 16;
/// Fewer misses than this cannot be told from none with so few queries.
const MIN_BALANCING_MISSES: f64 = 1e-4;

/// The highest grid points cost the most, and above this k their few misses need only a part of the queries.
const MAX_K_WITH_ALL_QUERIES: usize = 300;
const QUERY_DIVISORS: [usize; GRID_POINTS] = [1, 1, 1, 1, 2, 4, 6, 12];

pub(crate) fn calibrate(data: &mut Data, queries: Vectors<'_>, options: &WorkOptions) -> Result<()> {
    queries.check(data.dim(), MAX_MAGNITUDE, 0)?;
    if queries.is_empty() {
        return Err(Error::invalid("calibrating needs at least one query"));
    }
    let row = |number: usize| &queries.values()[number * data.dim()..][..data.dim()];
    recalibrate(data, evenly_spaced(queries.len()).flat_map(row).copied().collect(), options)
}

/// Calibrates on `queries`, or if there are none on rows of the data, each left out of its own search.
pub(crate) fn recalibrate(data: &mut Data, queries: Vec<f32>, options: &WorkOptions) -> Result<()> {
    let (threads, progress) = (options.thread_count(MAX_QUERIES)?, &options.progress);
    let levels = if data.len() < MIN_CALIBRATED_ROWS {
        Vec::new()
    } else if queries.is_empty() {
        let (locations, mut rows) = (sample_locations(data), Vec::new());
        data.read_vectors(
            &locations.iter().map(|row| row.slot).collect::<Vec<_>>(),
            Access::Scattered,
            &mut rows,
        );
        measure(&QuerySet { data, queries: &rows, own_locations: &locations, threads, progress })?
    } else {
        measure(&QuerySet { data, queries: &queries, own_locations: &[], threads, progress })?
    };
    data.calibration = Calibration { levels, queries };
    data.history.changes_since_calibration = 0;
    Ok(())
}

fn sample_locations(data: &Data) -> Vec<Location> {
    let ends: Vec<usize> = data
        .live
        .counts()
        .iter()
        .scan(0, |end, &rows| Some(*end + rows as usize).inspect(|&sum| *end = sum))
        .collect();
    let locate = |row: usize| {
        let list = ends.partition_point(|&end| end <= row);
        let slots = data.slots_of(ListId(list as u32));
        Location { slot: slots[row + slots.len() - ends[list]], list: ListId(list as u32) }
    };
    evenly_spaced(data.len()).map(locate).collect()
}

/// At most `MAX_QUERIES` distinct numbers below `len`, of which every first few are evenly spaced too.
fn evenly_spaced(len: usize) -> impl Iterator<Item = usize> {
    let count = len.min(MAX_QUERIES);
    let mut strata: Vec<usize> = (0..count).collect();
    strata.sort_by_key(|stratum| stratum.reverse_bits());
    strata.into_iter().map(move |stratum| (2 * stratum + 1) * len / (2 * count))
}

fn measure(set: &QuerySet<'_>) -> Result<Vec<Level>> {
    let levels: Vec<_> = LEVELS.into_iter().filter(|&(k, _)| k <= set.data.len() / 2).collect();
    let [small_k, large_k] = BALANCING_KS;
    let large_k = (set.data.len() / MIN_ROWS_PER_NEIGHBOR).clamp(small_k, large_k);
    let deepest = |query: usize| {
        let ks = levels
            .iter()
            .chain(&[(large_k, BALANCING_QUERIES)])
            .filter(|&&(_, queries)| query < queries)
            .map(|&(k, _)| k)
            .max();
        ks.unwrap_or(1)
    };
    let truths = set.truths(deepest)?;
    let [small_offset, large_offset] = balance(set, &truths, [small_k, large_k])?;
    let margin_offset = |k: usize| if k * k <= small_k * large_k { small_offset } else { large_offset };

    let mut trials = Vec::new();
    for &(k, queries) in &levels {
        trials.extend((0..GRID_POINTS).map(|point| Trial {
            k,
            params: params_at(point as f32, margin_offset(k)),
            queries: if k > MAX_K_WITH_ALL_QUERIES { queries / QUERY_DIVISORS[point] } else { queries },
            is_ascent: point > 0,
        }));
    }
    let outcomes = set.run("calibrating", &truths, &trials)?;
    Ok(levels
        .iter()
        .zip(outcomes.chunks(GRID_POINTS))
        .map(|(&(k, _), outcomes)| summarize(k, margin_offset(k), outcomes))
        .collect())
}

/// For each k, the margin offset that takes the least work. Where lists are hard to forecast, probing more pays; where
/// codes are coarse, wider margins do.
fn balance(set: &QuerySet<'_>, truths: &[Truth], ks: [usize; 2]) -> Result<[f32; 2]> {
    let trial = |k, margin_offset: f32, point| Trial {
        k,
        params: params_at(point, margin_offset),
        queries: BALANCING_QUERIES,
        is_ascent: false,
    };
    let trials = ks.map(|k| {
        MARGIN_OFFSETS.map(|margin_offset| BALANCING_POINTS.map(|point| trial(k, margin_offset, point)))
    });
    let outcomes = set.run("balancing", truths, trials.as_flattened().as_flattened())?;
    let works: Vec<_> = outcomes.chunks(BALANCING_POINTS.len()).map(log_work_at_target).collect();
    let cheapest = |works: &[f64]| {
        MARGIN_OFFSETS
            .into_iter()
            .zip(works)
            .min_by(|a, b| a.1.total_cmp(b.1))
            .map_or(0.0, |(margin_offset, _)| margin_offset)
    };
    Ok([cheapest(&works[..MARGIN_OFFSETS.len()]), cheapest(&works[MARGIN_OFFSETS.len()..])])
}

/// Reads the work at `BALANCING_MISSES` off the curve through these trials' outcomes, on logarithmic axes.
fn log_work_at_target(trials: &[Vec<Outcome>]) -> f64 {
    // Beyond the measured points, work is taken to go as this power of the misses.
    const SLOPE: f64 = -0.4;
    let point = |outcomes: &Vec<Outcome>| {
        let (misses, work) =
            (mean(outcomes, |outcome| outcome.misses), mean(outcomes, |outcome| outcome.work));
        ((misses.max(MIN_BALANCING_MISSES) / BALANCING_MISSES).ln(), work.ln())
    };
    let points: Vec<_> = trials.iter().map(point).collect();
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

/// The mean misses of each grid point, plus their standard error.
fn summarize(k: usize, margin_offset: f32, points: &[Vec<Outcome>]) -> Level {
    let mut misses: [f32; GRID_POINTS] = std::array::from_fn(|point| {
        let (outcomes, count) = (&points[point], points[point].len() as f64);
        let misses = mean(outcomes, |outcome| outcome.misses);
        let variance = mean(outcomes, |outcome| (outcome.misses - misses).powi(2));
        // A few queries may agree by chance, and no sample shows that nothing is ever missed.
        let error = ((variance + misses * misses / count) / count).sqrt();
        (misses + error + 0.5 / (count * k as f64)) as f32
    });
    for point in (0..GRID_POINTS - 1).rev() {
        misses[point] = misses[point].max(misses[point + 1]);
    }

    Level { k: k as f32, margin_offset, misses }
}

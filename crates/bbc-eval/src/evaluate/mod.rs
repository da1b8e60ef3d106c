//! Measures search settings: recall and error against the true neighbours, and time.

mod subject;
mod truth;

use std::ops::{Range, RangeInclusive};
use std::time::{Duration, Instant};

use bbc::{Result, SearchOptions, Stats};

pub use self::subject::Subject;
pub use self::truth::{Quality, Truth};

/// Queries that one setting runs before the next has its turn: few enough that a busy moment of the
/// machine slows all settings alike, and enough that each settles in the caches.
const TURN_QUERIES: RangeInclusive<usize> = 5..=25;
const WARM_UP_QUERIES: usize = 3;
/// The true neighbours that [`evaluate`] holds at once, at 12 bytes each.
const TRUTH_ROWS: usize = 1 << 24;

/// One setting, and what has been measured of it so far. The means are NaN before the first query.
#[derive(Clone, Debug)]
pub struct Trial {
    options: SearchOptions,
    ids_only: bool,
    time: Duration,
    qualities: Vec<Quality>,
    stats: Vec<Stats>,
}

impl Trial {
    /// A trial of `Index::search`, or of `Index::search_ids`, on one thread. Its k must be above 0.
    pub fn new(options: SearchOptions, ids_only: bool) -> Self {
        let options = options.threads(1);
        Self { options, ids_only, time: Duration::ZERO, qualities: Vec::new(), stats: Vec::new() }
    }

    /// The mean recall.
    pub fn recall(&self) -> f64 {
        mean(self.qualities.iter().map(|quality| quality.recall)).unwrap_or(f64::NAN)
    }

    /// The true and the estimated recall of each query that has an estimate.
    pub fn estimates(&self) -> impl Iterator<Item = (f64, f64)> {
        let pair = |(quality, stats): (&Quality, &Stats)| Some((quality.recall, stats.recall()?.into()));
        self.qualities.iter().zip(&self.stats).filter_map(pair)
    }

    /// The mean of those estimates.
    pub fn recall_estimated(&self) -> Option<f64> {
        mean(self.estimates().map(|(_, estimate)| estimate))
    }

    /// The recall of the 5th-percentile query, by nearest rank.
    pub fn recall_p5(&self) -> f64 {
        let mut recalls: Vec<f64> = self.qualities.iter().map(|quality| quality.recall).collect();
        recalls.sort_unstable_by(f64::total_cmp);
        recalls.get(recalls.len().saturating_sub(1) / 20).copied().unwrap_or(f64::NAN)
    }

    /// The mean of [`Quality::relative_error`].
    pub fn relative_error(&self) -> Option<f64> {
        mean(self.qualities.iter().filter_map(|quality| quality.relative_error))
    }

    /// The mean time of a query, in milliseconds.
    pub fn ms_per_query(&self) -> f64 {
        self.time.as_secs_f64() * 1e3 / self.stats.len() as f64
    }

    /// The mean of one count, such as `Stats::scanned`.
    pub fn mean_of(&self, count: impl Fn(&Stats) -> usize) -> f64 {
        mean(self.stats.iter().map(|stats| count(stats) as f64)).unwrap_or(f64::NAN)
    }

    /// The work of each query, in the order in which they ran.
    pub fn stats(&self) -> &[Stats] {
        &self.stats
    }

    /// Searches, and appends the ids to `found`. Keeping a copy and not the result lets the next
    /// query reuse its memory, as in a program that handles one result at a time.
    fn search(&self, index: &dyn Subject, query: &[f32], found: &mut Vec<i64>) -> Result<(Duration, Stats)> {
        let (start, mut work) = (Instant::now(), Default::default());
        index.search_one(query, &self.options, self.ids_only, &mut |ids, stats| {
            work = (start.elapsed(), stats);
            found.extend_from_slice(ids);
        })?;
        Ok(work)
    }

    fn take_turn(
        &mut self,
        index: &dyn Subject,
        queries: &[&[f32]],
        turn: Range<usize>,
        truth: &Truth,
    ) -> Result<()> {
        let mut found = Vec::new();
        for query in &queries[turn.clone()] {
            let (time, stats) = self.search(index, query, &mut found)?;
            self.time += time;
            self.stats.push(stats);
        }
        // Evaluation comes after all the timing, as it sweeps the caches.
        let k = found.len() / turn.len();
        for (number, found) in turn.zip(found.chunks_exact(k)) {
            self.qualities.push(truth.quality(index, number, queries[number], k, found)?);
        }
        Ok(())
    }
}

/// Adds `queries` to every trial, finding their true `max_k` neighbours on `threads` threads, a
/// bounded block at a time. `advance` is told how many searches were measured since its last call.
///
/// # Panics
/// If the index is empty, or a trial's k is 0 or above `max_k`.
pub fn evaluate(
    index: &dyn Subject,
    queries: &[&[f32]],
    max_k: usize,
    threads: Option<usize>,
    trials: &mut [Trial],
    advance: &dyn Fn(usize),
) -> Result<()> {
    // A setting that the index refuses fails here, before the costly exact search.
    warm_up(index, queries, trials)?;
    for block in queries.chunks((TRUTH_ROWS / max_k).max(1)) {
        measure(index, block, &Truth::of(index, block, max_k, threads)?, trials, advance)?;
    }
    Ok(())
}

/// Like [`evaluate`], for queries whose `truth` is known.
pub fn measure(
    index: &dyn Subject,
    queries: &[&[f32]],
    truth: &Truth,
    trials: &mut [Trial],
    advance: &dyn Fn(usize),
) -> Result<()> {
    warm_up(index, queries, trials)?;
    for (trial, turn) in schedule(trials.len(), queries.len()) {
        trials[trial].take_turn(index, queries, turn.clone(), truth)?;
        advance(turn.len());
    }
    Ok(())
}

/// Which trial runs which queries, in order. Each starts at a different query and wraps around, so
/// that none finds its rows left in the caches by the one before it.
fn schedule(trials: usize, queries: usize) -> impl Iterator<Item = (usize, Range<usize>)> {
    let length = (queries / trials.max(1)).clamp(*TURN_QUERIES.start(), *TURN_QUERIES.end());
    let turns = queries.div_ceil(length);
    (0..turns).flat_map(move |round| {
        (0..trials).map(move |trial| {
            let first = (round + trial * turns / trials) % turns * length;
            (trial, first..queries.min(first + length))
        })
    })
}

/// Lets each setting allocate its scratch memory, on a few queries.
fn warm_up(index: &dyn Subject, queries: &[&[f32]], trials: &[Trial]) -> Result<()> {
    for trial in trials {
        for query in queries.iter().rev().take(WARM_UP_QUERIES) {
            trial.search(index, query, &mut Vec::new())?;
        }
    }
    Ok(())
}

fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (sum, count) = values.fold((0.0, 0_usize), |(sum, count), value| (sum + value, count + 1));
    (count > 0).then(|| sum / count as f64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_trial_runs_every_query_once() {
        for (trials, queries) in [(1, 1), (3, 40), (24, 7), (5, 1003)] {
            let mut runs = vec![0; trials * queries];
            for (trial, turn) in schedule(trials, queries) {
                turn.for_each(|query| runs[trial * queries + query] += 1);
            }
            assert!(runs.iter().all(|&count| count == 1), "{trials} trials of {queries} queries");
        }
    }

    #[test]
    fn trials_alternate_on_different_queries() {
        let turns: Vec<_> = schedule(2, 100).take(4).collect();
        assert_eq!(turns, [(0, 0..25), (1, 50..75), (0, 25..50), (1, 75..100)]);
    }

    #[test]
    fn the_fifth_percentile_is_by_nearest_rank() {
        for (queries, rank) in [(1, 1), (20, 1), (21, 2), (100, 5), (1000, 50)] {
            let mut trial = Trial::new(SearchOptions::top(1), false);
            let quality = |rank| Quality { recall: f64::from(rank), relative_error: None };
            trial.qualities = (1..=queries).rev().map(quality).collect();
            assert_eq!(trial.recall_p5(), f64::from(rank));
        }
    }
}

//! Times settings against each other, on one thread, and evaluates what they find.
//!
//! Settings take turns of six queries, on indexes in memory. Quick settings run several times, and each query's best
//! time counts. Slow work, such as `minimal` and brute force, gets only the first quarter of the queries.

use std::time::{Duration, Instant};

use anyhow::Result;
use bbc::Stats;
use bbc::internal::stage_times;
use bbc_eval::internal::evaluate::Quality;
use rayon::prelude::*;
use serde::Serialize;

use crate::lab::Lab;
use crate::setting::Setting;

/// The queries that a setting runs before the next has its turn.
const TURN_QUERIES: usize = 6;
/// Quick settings run again until this has passed, and each query's best time counts.
const MIN_TIME: Duration = Duration::from_millis(200);

/// A setting and its means over some queries.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Point {
    #[serde(flatten)]
    pub(crate) setting: Setting,
    pub(crate) queries: usize,
    pub(crate) recall: f64,
    pub(crate) relative_error: f64,
    pub(crate) ms: f64,
    pub(crate) scanned: f64,
    pub(crate) reranked: f64,
    /// The milliseconds of each stage, for a staged setting.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) stages: Vec<(&'static str, f64)>,
}

impl Point {
    pub(crate) fn stage_ms(&self, stage: &str) -> f64 {
        self.stages.iter().find(|(name, _)| *name == stage).map_or(f64::NAN, |&(_, ms)| ms)
    }
}

pub(crate) fn mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len();
    values.sum::<f64>() / count as f64
}

pub(crate) fn milliseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

/// What is known of one setting on one query.
#[derive(Clone, Default)]
struct Run {
    best: Option<(Duration, Stats)>,
    unevaluated: Option<Vec<i64>>,
    quality: Option<Quality>,
}

impl Lab {
    /// Measures each setting on the first `queries` queries. The settings take short turns, so that a busy
    /// moment slows them alike, and neighbours work on different queries, so that none finds its rows cached.
    pub(crate) fn measure(&self, settings: &[Setting], queries: usize) -> Result<Vec<Point>> {
        for setting in settings {
            self.search(setting, self.data.query_count() - 1)?;
        }
        let mut runs = vec![vec![Run::default(); queries]; settings.len()];
        let (turns, start) = (queries.div_ceil(TURN_QUERIES), Instant::now());
        loop {
            for round in 0..turns {
                for (place, (setting, runs)) in settings.iter().zip(&mut runs).enumerate() {
                    let first = (round + place) % turns * TURN_QUERIES;
                    for (number, run) in runs.iter_mut().enumerate().skip(first).take(TURN_QUERIES) {
                        self.time(setting, number, run)?;
                    }
                }
                self.evaluate_runs(settings, &mut runs)?;
            }
            if self.data.quick || start.elapsed() >= MIN_TIME {
                return Ok(settings
                    .iter()
                    .zip(&runs)
                    .map(|(&setting, runs)| summarise(setting, runs))
                    .collect());
            }
        }
    }

    /// The mean recall on all queries, found on all threads.
    pub(crate) fn recall(&self, setting: &Setting) -> Result<f64> {
        let recall = |number| Ok(self.quality(setting.k, number, &self.search(setting, number)?.0)?.recall);
        let recalls: Vec<f64> =
            (0..self.data.query_count()).into_par_iter().map(recall).collect::<Result<_>>()?;
        Ok(mean(recalls.into_iter()))
    }

    fn time(&self, setting: &Setting, number: usize, run: &mut Run) -> Result<()> {
        let start = Instant::now();
        let (ids, stats) = self.search(setting, number)?;
        let time = start.elapsed();
        if run.best.is_none_or(|(best, _)| time < best) {
            run.best = Some((time, stats));
        }
        // Keeping a copy lets the next query reuse the result's memory, as it would in a program.
        run.unevaluated = run.quality.is_none().then(|| ids.clone());
        Ok(())
    }

    fn evaluate_runs(&self, settings: &[Setting], runs: &mut [Vec<Run>]) -> Result<()> {
        settings.par_iter().zip(runs).try_for_each(|(setting, runs)| {
            runs.par_iter_mut().enumerate().try_for_each(|(number, run)| {
                if let Some(found) = run.unevaluated.take() {
                    run.quality = Some(self.quality(setting.k, number, &found)?);
                }
                Ok(())
            })
        })
    }
}

fn summarise(setting: Setting, runs: &[Run]) -> Point {
    let timings: Vec<(Duration, Stats)> = runs.iter().filter_map(|run| run.best).collect();
    let qualities: Vec<Quality> = runs.iter().filter_map(|run| run.quality).collect();
    let of_stats = |value: &dyn Fn(&Stats) -> f64| mean(timings.iter().map(|(_, stats)| value(stats)));
    let stages = stage_times(&Stats::default()).into_iter().enumerate().filter(|_| setting.staged);
    Point {
        setting,
        queries: runs.len(),
        recall: mean(qualities.iter().map(|quality| quality.recall)),
        relative_error: mean(qualities.iter().map(|quality| quality.relative_error.unwrap_or(0.0))),
        ms: mean(timings.iter().map(|&(time, _)| milliseconds(time))),
        scanned: of_stats(&|stats| stats.scanned() as f64),
        reranked: of_stats(&|stats| stats.reranked() as f64),
        stages: stages
            .map(|(at, (name, _))| (name, of_stats(&|stats| milliseconds(stage_times(stats)[at].1))))
            .collect(),
    }
}

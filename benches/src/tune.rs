//! Finds each method's cheapest setting for recall 0.95.
//!
//! That is the mean recall on the measured queries, to within 0.0015 where the steps are that fine. `auto` has its
//! target tuned likewise. `early` and `pq-heap` each get the fastest of several pairs of `nprobe` and `candidates`.
//! `flat` shares the `nprobe` of `rabitq-heap`, and `minimal` that of `greedy`.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use anyhow::{Context, Result};

use crate::lab::Lab;
use crate::setting::{AUTO_PARAM, Pipeline, Setting};

pub(crate) const TARGET: f64 = 0.95;
/// A recall this far above the target is near enough: it costs about 2% of the time.
const TOLERANCE: f64 = 0.0015;
/// PQ trades lists against candidates. These are the multiples of the fewest lists that are tried.
const PROBE_GRID: [f64; 7] = [1.05, 1.15, 1.35, 1.7, 2.4, 3.5, 6.0];

impl Lab {
    /// The cheapest ids-only setting that reaches the target on all queries.
    pub(crate) fn tuned(&self, method: Pipeline, k: usize) -> Result<Setting> {
        if let Some(known) = self.nearest_tuned(method, k).filter(|known| known.k == k) {
            return Ok(known);
        }
        let (lists, rows) = (self.rabitq.index.nlist(), self.data.rows);
        let tune = |guess, range| -> Result<Vec<Setting>> {
            let param = min_sufficient(guess, range, |param| self.recall(&Setting::new(method, k, param)))?;
            Ok(vec![Setting::new(method, k, param.with_context(|| out_of_reach(method, k))?)])
        };
        let grown = |power: f64| {
            let smaller = self.nearest_tuned(method, k)?;
            Some((smaller.search_param as f64 * (k as f64 / smaller.k as f64).powf(power)) as usize)
        };
        let settings = match method {
            Pipeline::Auto => tune(grown(0.0).unwrap_or(AUTO_PARAM), AUTO_PARAM / 5..=AUTO_PARAM * 50)?,
            Pipeline::Greedy => tune(grown(0.35).unwrap_or(lists / 16), 1..=lists)?,
            Pipeline::RabitqHeap => tune(self.tuned(Pipeline::Greedy, k)?.search_param, 1..=lists)?,
            Pipeline::Hnsw => tune(grown(0.9).unwrap_or(k / 2), 1..=rows)?,
            Pipeline::Early | Pipeline::PqHeap => self.tune_pq(k)?,
            // These two return the other's set, but for the few rows that miss their bounds.
            Pipeline::Minimal => vec![Setting { method, ..self.tuned(Pipeline::Greedy, k)? }],
            Pipeline::Flat => vec![Setting { method, ..self.tuned(Pipeline::RabitqHeap, k)? }],
            Pipeline::BruteForce => vec![Setting::new(method, k, lists)],
        };
        let mut tuned = self.tuned.lock().expect("tuning does not panic");
        tuned.extend(settings.into_iter().map(|setting| ((setting.method, k), setting)));
        Ok(tuned[&(method, k)])
    }

    pub(crate) fn all_tuned(&self, methods: &[Pipeline], k: usize) -> Result<Vec<Setting>> {
        methods.iter().map(|&method| self.tuned(method, k)).collect()
    }

    /// The known setting of the largest k up to this one.
    fn nearest_tuned(&self, method: Pipeline, k: usize) -> Option<Setting> {
        let tuned = self.tuned.lock().expect("tuning does not panic");
        tuned.range((method, 0)..=(method, k)).next_back().map(|(_, &setting)| setting)
    }

    /// Walks along the grid until each of the two PQ methods has a slower point on both sides of its fastest.
    /// They re-rank the same candidates, so one search for those serves both.
    fn tune_pq(&self, k: usize) -> Result<Vec<Setting>> {
        let (min_lists, lists) = (self.tuned(Pipeline::RabitqHeap, k)?.search_param, self.pq.index.nlist());
        let smaller =
            self.nearest_tuned(Pipeline::Early, k).and_then(|known| Some((known.candidates?, known.k)));
        let mut guess = smaller.map_or(3 * k, |(candidates, at_k)| {
            k + ((candidates - at_k) as f64 * (k as f64 / at_k as f64).powf(0.7)) as usize
        });
        let mut grid = BTreeMap::new();
        let mut next = Some(2);
        loop {
            if let Some(grid_point) = next {
                let nprobe = ((min_lists as f64 * PROBE_GRID[grid_point]).ceil() as usize).min(lists);
                let setting = |method, candidates| Setting {
                    candidates: Some(candidates),
                    ..Setting::new(method, k, nprobe)
                };
                let recall = |candidates| self.recall(&setting(Pipeline::Early, candidates));
                let mut points = Vec::new();
                if let Some(candidates) = min_sufficient(guess, k..=self.data.rows, recall)? {
                    guess = candidates;
                    let both = [Pipeline::Early, Pipeline::PqHeap].map(|method| setting(method, candidates));
                    points = self.measure(&both, self.data.few_queries())?;
                }
                grid.insert(grid_point, points);
            }
            let fastest = |method: usize| {
                let timed =
                    grid.iter().filter_map(|(&grid_point, points)| Some((grid_point, points.get(method)?)));
                timed.min_by(|a, b| a.1.ms.total_cmp(&b.1.ms))
            };
            let best = fastest(0).zip(fastest(1));
            let wanted = match best {
                Some(((a, _), (b, _))) => vec![a + 1, b + 1, a.saturating_sub(1), b.saturating_sub(1)],
                None => (2..PROBE_GRID.len()).collect(),
            };
            next = wanted
                .into_iter()
                .find(|grid_point| *grid_point < PROBE_GRID.len() && !grid.contains_key(grid_point));
            if next.is_none() {
                let ((_, early), (_, heap)) = best.with_context(|| out_of_reach(Pipeline::Early, k))?;
                return Ok(vec![early.setting, heap.setting]);
            }
        }
    }
}

fn out_of_reach(method: Pipeline, k: usize) -> String {
    format!("{method} does not reach recall {TARGET} at k = {k} on this data")
}

/// About the smallest search parameter in `range` that reaches the target, if any does.
///
/// The share of misses falls roughly as a power of the parameter, so secant steps on the logarithms need three
/// or four costly calls of `recall`, where bisection needs ten.
fn min_sufficient(
    guess: usize,
    range: RangeInclusive<usize>,
    mut recall: impl FnMut(usize) -> Result<f64>,
) -> Result<Option<usize>> {
    let log_misses = |recall: f64| (1.0 - recall).max(1e-4).ln();
    // The values that are still possible.
    let (mut low, mut high) = range.into_inner();
    let (mut param, mut enough, mut last) = (guess.clamp(low, high), None, None);
    loop {
        let reached = recall(param)?;
        if reached >= TARGET {
            (enough, high) = (Some(param), param - 1);
        } else {
            low = param + 1;
        }
        let is_close = enough.is_some_and(|enough| enough.saturating_sub(low) <= enough / 100);
        if low > high || is_close || (TARGET..=TARGET + TOLERANCE).contains(&reached) {
            return Ok(enough);
        }
        let here = ((param as f64).ln(), log_misses(reached));
        let slope =
            last.replace(here).map_or(-1.0, |last| ((here.1 - last.1) / (here.0 - last.0)).min(-0.02));
        let step = (log_misses(TARGET + TOLERANCE / 2.0) - here.1) / slope;
        param = (here.0 + step.clamp(-1.4, 1.4)).exp().round() as usize;
        if !(low..=high).contains(&param) {
            let is_bracketed = enough.is_some() && (param > high || reached >= TARGET) && high < 4 * low;
            param = if is_bracketed { low.midpoint(high) } else { param.clamp(low, high) };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn search(guess: usize, recall: impl Fn(f64) -> f64) -> (Option<usize>, usize) {
        let mut calls = 0;
        let found = min_sufficient(guess, 1..=4096, |param| {
            calls += 1;
            Ok(recall(param as f64))
        });
        (found.unwrap(), calls)
    }

    #[test]
    fn a_smooth_curve_takes_few_calls() {
        let recall = |param: f64| 1.0 - (-(param / 50.0).sqrt()).exp();
        for guess in [100, 300, 700, 4000] {
            let (param, calls) = search(guess, recall);
            assert!((TARGET..=TARGET + TOLERANCE).contains(&recall(param.unwrap() as f64)));
            assert!(calls <= 5, "{calls} calls from {guess}");
        }
    }

    #[test]
    fn steps_and_flat_curves_end_at_their_edge() {
        for guess in [0, 30, 9999] {
            for edge in [1, 2, 37, 4096] {
                let (param, calls) = search(guess, |param| if param >= edge as f64 { 1.0 } else { 0.5 });
                assert_eq!(param, Some(edge));
                assert!(calls <= 25, "{calls} calls from {guess} to {edge}");
            }
            assert_eq!(search(guess, |_| 0.94).0, None);
        }
    }
}
